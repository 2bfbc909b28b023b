import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_montage as nm
from napari_montage.core.errors import silent
from napari_montage.core.layout.sections import part_of
from napari_montage.core.records.layers import Layer
from napari_montage.drawing import mosaic
from napari_montage.drawing.blending import estimating
from napari_montage.drawing.live import LiveMosaic
from napari_montage.drawing.styles import Style
from napari_montage.images.store import ImageStore
from napari_montage.workflow.brightness import is_brightness_due, level, with_brightness
from napari_montage.workflow.inputs.arrays import from_arrays
from napari_montage.workflow.session.winning import on_top
from tests.drawing.blending.sections import (
    BOTH,
    SPECIMEN,
    STEP,
    asking,
    drawn,
    scene_of,
    shaded,
)


@pytest.fixture(scope="module")
def project():
    return with_brightness(asking(shaded(3), **BOTH))


def test_nothing_is_estimated_unasked_or_twice(project):
    plain = shaded(2)
    assert with_brightness(plain) is plain
    assert with_brightness(project) is project


def test_a_saved_project_is_drawn_alike_without_a_new_estimate(project, tmp_path, monkeypatch):
    project = on_top(project, ["4"])
    nm.save(project, tmp_path / "a.montage")
    again = nm.load(tmp_path / "a.montage")
    monkeypatch.delattr(mosaic, "estimate_brightness")
    assert again.winners == ("4",) and not is_brightness_due(again)
    assert_array_equal(drawn(again), drawn(project))


def test_it_survives_cuts_paint_and_subsets(project):
    assert not is_brightness_due(nm.cut(project, "4", [(0, 128), (256, 128)]))
    assert not is_brightness_due(nm.mask(project, "4", [(0, 0), (30, 0), (0, 30)]))
    part = part_of(project, np.array([4, 0]))
    assert not is_brightness_due(part)
    assert_array_equal(drawn(part)[:STEP, :STEP], drawn(project)[:STEP, :STEP])


def test_other_options_or_a_new_image_make_it_due(project):
    assert is_brightness_due(asking(project, flat_field=False))
    assert is_brightness_due(project.without_brightness_of(4))
    assert not is_brightness_due(asking(project, blend="seam", scale=0.5))
    assert scene_of(asking(project, flat_field=False, match_brightness=False)).brightness is None


def test_a_solve_makes_it_due_only_if_it_moves_tiles(project):
    assert not is_brightness_due(nm.solve(nm.find_matches(project)))
    images = [image.array.values for image in project.tiles.images]
    places = project.stage.coefficients[:, 0] + 9 * np.eye(9)[4, :, None]
    rough = with_brightness(asking(from_arrays(images, places), **BOTH))
    solved = nm.solve(nm.find_matches(rough))
    assert is_brightness_due(solved)
    assert with_brightness(solved).solution is solved.solution
    assert len(with_brightness(solved).brightness) == 1


def test_the_canvas_shows_the_brightness_and_the_winners_of_the_export(project):
    dirty = shaded(3, lambda tile, k: np.uint8(tile + 30 * (k == 4) * (np.arange(256) < 20)))
    project = on_top(replace(dirty, brightness=project.brightness), ["4"])
    project = asking(project, **BOTH)
    scene, live = scene_of(project), LiveMosaic(lambda: None, lambda: None)
    try:
        live.show(ImageStore(scene.tiles), scene, Style(blend=project.rendering.blend))
        on_screen = live.exact(mosaic.whole_window(scene))
    finally:
        live.close()
    assert_array_equal(on_screen, drawn(project))


def test_each_channel_has_its_own_brightness_and_all_share_one_cut():
    rng, images = np.random.default_rng(0), []
    for k, gains in enumerate([(1.0, 0.8), (0.9, 1.0)]):
        views = np.dstack([SPECIMEN[top : top + 256, 180 * k :][:, :256] for top in (0, 500)])
        pixels = 8 * views * gains + rng.normal(0, 9, views.shape)
        images.append(pixels.astype(np.uint16) * 2 + k)  # A pixel's parity tells its tile.
    project = from_arrays(images, [(0, 0), (180, 0)], channel_axis=2)
    project = level(project, flat_field=False)
    ratios = [each.gain[1] / each.gain[0] for each in project.brightness if each.channel >= 0]
    assert_allclose(ratios, [1 / 0.9, 0.8], atol=0.02)
    scene, options = scene_of(project), asking(project, blend="seam", match_brightness=False)
    window = mosaic.whole_window(scene)
    first, second = (
        mosaic.Mosaic(scene.at_layer(Layer(0, c, 0)), window, options.rendering, silent).draw(
            window
        )
        for c in (0, 1)
    )
    assert_array_equal(first % 2, second % 2)
    assert len(np.unique((first % 2).argmax(1))) > 3


def test_more_tiles_need_no_more_memory_for_pixels(monkeypatch):
    monkeypatch.setattr(estimating, "_MEMORY_MB", 2)
    tile = np.tile(SPECIMEN[:448, :448].astype(np.uint16), (2, 2))[:512, :512]

    def peak(side):
        places = 448 * np.array(list(np.ndindex(side, side)))
        project = asking(from_arrays([tile] * side**2, places), match_brightness=True)
        tracemalloc.start()
        with_brightness(project)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert (peak(14) - peak(9)) / (14**2 - 9**2) < 60_000  # A small copy of a tile takes 131 kB.
