from dataclasses import replace

import cv2
import numpy as np
import pytest

from napari_montage.core.arrays import as_complex
from napari_montage.matching.across.overview import Overview, overview_of
from napari_montage.matching.across.relating import match_overviews
from napari_montage.simulate.section import Grid
from tests.matching.across.stacks import cuts, dusty


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    return cuts(tmp_path_factory.mktemp("stack"), sections=5, blank=(3, 4))


@pytest.fixture(scope="module")
def overviews(stack):
    return [overview_of(cut.scene) for cut in stack]


def errors(a, b, found=None):
    p, q = found or match_overviews(overview_of(a.scene), overview_of(b.scene))
    return abs(a.in_tissue(p) - b.in_tissue(q))


@pytest.mark.parametrize(("other", "tolerance"), [(1, 1.5), (2, 4.0)])
def test_sections_are_matched_all_over(stack, overviews, other, tolerance):
    found = match_overviews(overviews[0], overviews[other])
    assert 36 <= len(found[0]) <= 200
    assert np.ptp(found[0], axis=0).min() > 350
    assert np.median(errors(stack[0], stack[other], found)) < tolerance


@pytest.mark.parametrize("angle", [0, 91, 180, 313])
def test_any_angle_with_shear_and_another_step_and_contrast(stack, overviews, angle):
    b, middle = overviews[1], np.array(overviews[1].pixels.shape[::-1]) / 2
    linear = cv2.getRotationMatrix2D((0, 0), angle, 1 / 1.5)[:, :2] @ [[1.03, 0.02], [0, 0.98]]
    matrix = np.column_stack([linear, 250 - linear @ middle])
    pixels = cv2.warpAffine(b.pixels // 3 + 20, matrix, (500, 500))
    valid = cv2.erode(cv2.warpAffine(b.valid, matrix, (500, 500), flags=cv2.INTER_NEAREST), None)
    far = Overview(pixels=pixels, valid=valid, origin=np.array([1e6, -2e5]), step=1.5 * b.step)
    p, q = match_overviews(overviews[0], far)
    q = b.origin + b.step * (((q - far.origin) / far.step - 250) @ np.linalg.inv(linear).T + middle)
    assert np.median(errors(stack[0], stack[1], (p, q))) < 2


def test_half_a_section_is_found_in_either_order(stack):
    half = stack[1].only([0, 1])
    assert np.median(errors(stack[0], half)) < 2
    assert np.median(errors(half, stack[0])) < 2


def test_a_pixel_lies_where_origin_and_step_say(tmp_path):
    (cut,) = cuts(tmp_path, grid=Grid(rows=1, columns=8, size=(256, 256)), sections=1)
    y, x = np.indices((256, 256))
    spot = (50 + 200 * np.exp(-((x - 120) ** 2 + (y - 90) ** 2) / 50)).astype(np.uint8)
    cut = cut.developed(tmp_path, lambda image, k: spot if k == 5 else image // 8 + 30)
    overview = overview_of(cut.scene)
    _, _, sizes, centres = cv2.connectedComponentsWithStats(np.uint8(overview.pixels == 255))
    at = centres[1 + sizes[1:, cv2.CC_STAT_AREA].argmax()] * overview.step + overview.origin
    assert overview.step > 1.5
    assert abs(as_complex(at - cut.scene.maps.forward(5, np.array([120.0, 90.0])))) < 0.5


@pytest.mark.parametrize("side", [2, 5])
def test_the_camera_neither_hides_the_tissue_nor_matches_itself(tmp_path, side):
    grid = Grid(rows=side, columns=side, size=(640 // side,) * 2, stage_error_px=0, turn_deg=0)
    stack = cuts(tmp_path, grid=grid, sections=4, blank=(2, 3), brightness=0.1)
    a, b, *blanks = (cut.developed(tmp_path, dusty) for cut in stack)
    assert np.median(errors(a, b)) < 2
    assert match_overviews(*(overview_of(cut.scene) for cut in blanks)) is None


def test_other_tissue_and_blank_sections_give_no_guess(tmp_path, overviews):
    own, (other,) = overviews[0], cuts(tmp_path, seed=1, sections=1)
    even = replace(own, pixels=np.full_like(own.pixels, 128))
    empty = replace(own, valid=np.zeros_like(own.valid))
    for a, b in [(own, overview_of(other.scene)), overviews[2:4], (even, even), (own, empty)]:
        assert match_overviews(a, b) is None


def test_unreadable_images_leave_a_hole_or_no_overview(tmp_path, stack, overviews):
    holed = overview_of(stack[0].broken(tmp_path, [3]).scene)
    assert 0.7 < holed.valid.sum() / overviews[0].valid.sum() < 0.85
    assert overview_of(stack[0].broken(tmp_path, [0, 1, 2, 3]).scene) is None
