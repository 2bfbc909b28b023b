from dataclasses import replace

import cv2
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_montage as nm
from napari_montage.drawing.mosaic import whole_window
from napari_montage.drawing.scene import Window
from napari_montage.workflow.inputs.arrays import from_arrays
from napari_montage.workflow.session.winning import not_on_top, on_top
from tests.drawing.blending.sections import SPECIMEN, drawn, imaged, in_bytes, mosaic_of, scene_of

EVEN = in_bytes(SPECIMEN[:400, :640]) // 2 * 2
"""The right tile is made one brighter, so that a pixel's parity tells its tile."""


def pair(spoil=lambda left, right: None):
    """Give two tiles that overlap from x = 240 to 400."""
    left, right = EVEN[:, :400].copy(), EVEN[:, 240:] + 1
    spoil(left, right)
    return from_arrays([left, right], [(0, 0), (240, 0)], ids=["left", "right"])


def test_the_cut_goes_round_what_has_moved():
    def spoil(left, right):
        right[100:300, 40:130] = np.roll(right, 15, 0)[100:300, 40:130]

    project = pair(spoil)
    moved = np.s_[100:300, 280:370]
    assert len(np.unique(drawn(project, blend="hard")[moved] % 2)) == 2
    assert len(np.unique(drawn(project, blend="seam")[moved] % 2)) == 1


@pytest.mark.parametrize("grey", [255, 128, 3])
def test_a_blank_area_is_taken_from_the_other_tile(grey):
    def spoil(left, right):
        left[60:160, 240:330] = grey
        right[240:340, 70:160] = grey

    assert abs(drawn(pair(spoil), blend="seam") - EVEN).max() == 1


def test_paint_is_taken_from_the_other_tile():
    dirty = pair(lambda left, right: cv2.circle(left, (280, 200), 30, 0, -1))
    painted = nm.mask(dirty, "left", [(245, 165), (315, 165), (315, 235), (245, 235)])
    assert abs(drawn(painted, blend="seam") - EVEN).max() == 1


def noisy_grid():
    """Give 3 × 3 tiles whose values modulo 16 are their numbers."""
    rng = np.random.default_rng(0)
    return imaged(3, lambda t, k: (t * 8 + rng.normal(0, 30, t.shape)).astype("u2") * 16 + k + 16)


def test_any_region_has_the_pixels_of_the_whole():
    project = noisy_grid()
    whole, window = drawn(project, blend="seam"), whole_window(scene_of(project))
    assert whole.min() > 0
    for x, y in [(0, 0), (197, 230), (411, 399), (230, 17)]:
        part = mosaic_of(project, blend="seam").draw(window.part(x, y, 61, 250))
        assert_array_equal(part, whole[y : y + 250, x : x + 61])


def test_a_smaller_scale_has_the_same_cut():
    project = pair(lambda left, right: right.__iadd__(40))
    whole = drawn(project, blend="seam") - EVEN > 20
    window = Window(x=0.5, y=0.5, step=2.0, width=320, height=200)
    half = mosaic_of(project, blend="seam").draw(window) - cv2.resize(EVEN * 1.0, (320, 200)) > 20
    assert ((half != whole[::2, ::2]) & (half != whole[1::2, 1::2])).mean() < 0.002


@pytest.mark.parametrize("blend", ["feather", "hard", "seam"])
def test_winners_are_drawn_whole_and_the_latest_on_top(blend):
    project = on_top(on_top(noisy_grid(), ["4"]), ["0"])
    owner = drawn(project, blend=blend) % 16
    assert (owner[:256, :256] == 0).all()
    assert (owner[256:464, 208:464] == 4).all()
    assert not_on_top(project, ["0"]).winners == ("4",)


def test_a_winner_gives_way_where_it_is_painted_and_wins_with_all_its_parts():
    project = nm.mask(on_top(pair(), ["right"]), "right", [(0, 0), (50, 0), (50, 50), (0, 50)])
    is_right = drawn(nm.cut(project, "right", [(0, 200), (400, 200)])) % 2 == 1
    assert not is_right[:48, :288].any()
    assert is_right[60:, 240:].all()


def test_an_unknown_winner_is_refused_and_a_lost_one_passed_over():
    with pytest.raises(nm.MontageError, match="no tile with the id 'middle'"):
        on_top(pair(), ["middle"])
    assert_array_equal(drawn(replace(pair(), winners=("middle",))), drawn(pair()))
