"""The canvas has true values, shows what is written, and tells of the tiles and their seams."""

import doctest
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_montage as nm
from napari_montage.ui.canvas.colours import UNMEASURED
from napari_montage.workflow.outputs.exporting import with_rendering
from tests.drawing.blending.sections import SPECIMEN
from tests.helpers import imaged, in_sections, section


def of_specimen(values, **options):
    """Four tiles that differ in brightness, at places between whole pixels."""
    at = np.array([(0, 0), (150, 3), (2, 140), (152, 143)])
    tiles = [
        values(SPECIMEN[y:, x:][:200, :200].astype(np.uint8), k) for k, (x, y) in enumerate(at)
    ]
    return nm.from_arrays(tiles, at + (0.3, 0.6) + 0.2 * np.arange(4)[:, None], **options)


def shown_and_written(user):
    """Give the part of the layer's slice on screen that the export covers, and the export."""
    layer, written = user.dock.layers["Mosaic"], nm.mosaic(user.project)[0].compute()
    assert layer.data_level == 0
    first = layer.world_to_data(user.at("0", 0, 0)[::-1]) - layer.corner_pixels[0]
    assert_allclose(first, first.round(), atol=1e-5)
    row, column = first.round().astype(int)
    return layer._slice.image.raw[row:, column:][: len(written), : written.shape[1]], written


def test_the_canvas_has_the_values_of_the_export_under_naparis_controls(user):
    project = of_specimen(lambda tile, k: tile * np.uint16(40) + np.uint16(3000 + 300 * k))
    user.open(project)
    layer, pictures = user.dock.layers["Mosaic"], []
    assert layer.dtype == np.uint16 and 3000 < layer.contrast_limits[0] < 8000
    place = user.at("0", 40, 50)
    assert layer.get_value(place[::-1], world=True) == (0, 40 * int(SPECIMEN[50, 40]) + 3000)
    layer.contrast_limits = limits = [2000, 20000]
    for change in (
        lambda p: p,
        lambda p: with_rendering(p, {"blend": "hard"}),
        lambda p: with_rendering(p, {"blend": "seam"}),
        lambda p: nm.mask(p, "1", [(0, 50), (40, 50), (40, 90)]),
        lambda p: nm.on_top(p, ["2"]),
        lambda p: with_rendering(p, {"match_brightness": True}),
    ):
        user.hub.edit("Change", change)
        user.wait()
        shown, written = shown_and_written(user)
        assert_allclose(shown, written, atol=1)
        assert not any(np.array_equal(written, earlier) for earlier in pictures)
        pictures.append(written)
    assert layer.contrast_limits == limits

    layer.colormap, layer.gamma = "red", 0.5
    at, value = user.on_screen(place), layer.get_value(place[::-1], world=True)[1]
    wanted = (255 * ((value - 2000) / 18000) ** 0.5, 0, 0)
    assert_allclose(user.picture()[at.y(), at.x()], wanted, atol=10)

    user.open(of_specimen(lambda tile, k: np.dstack([tile, tile // 2, 255 - tile])))
    assert user.dock.layers["Mosaic"].rgb and layer not in user.viewer.layers
    assert_allclose(*shown_and_written(user), atol=1)
    user.open(of_specimen(lambda tile, k: tile / np.float32(-1000)))
    assert -0.26 < user.dock.layers["Mosaic"].contrast_limits[1] < 0
    assert_allclose(*shown_and_written(user), atol=1e-4)


def test_seams_and_tiles_have_features_colours_and_names(user, tmp_path):
    user.open(imaged(tmp_path, 2, 3, size=(256, 256))[0])
    seams, tiles = user.dock.layers["Seams"], user.dock.layers["Tiles"]
    assert set(seams.features["state"]) == {"unchecked"}
    assert_allclose(seams.edge_color - UNMEASURED, 0, atol=1e-6)
    user.press(user.dock.solve.check)
    for layer, table in ((seams, nm.seams_table), (tiles, nm.tiles_table)):
        pd.testing.assert_frame_equal(layer.features, pd.DataFrame(table(user.project)))
    first = seams.data[0]
    between = (user.at("r0_c0", 128, 128) + user.at("r0_c1", 128, 128)) / 2
    assert_allclose((first[0] + first[1] / 2)[::-1], between, atol=4)
    assert abs(first[1, 0]) > 150 > 20 * abs(first[1, 1])

    user.click(user.at("r0_c0", 60, 60))
    for _ in range(7):
        user.key("Ctrl+Shift+Left")
    table = seams.features
    is_off, is_good = (table["state"] == state for state in ("off", "good"))
    assert set(table["first"][is_off]) == {"r0_c0"} and is_good.sum() >= 4
    redness = seams.edge_color[:, 0] - seams.edge_color[:, 1]
    assert redness[is_off].min() > 0.3 > -0.2 > redness[is_good].max()
    assert "△ 1 moved" in user.dock.legend.line.text()

    def lettered():
        return (np.abs(user.picture() - (255, 0, 128)).sum(2) < 30).sum()

    before = lettered()
    user.key("T")
    assert lettered() > before + 50 and user.dock.overlay.shown["Names"].isChecked()
    assert user.dock.layers["Names"].text.values.tolist() == list(user.project.tiles.ids)
    user.open(section(1, 2)[0])
    assert len(user.dock.layers["Names"].data) == 2
    user.key("T")
    assert not user.dock.layers["Names"].visible
    assert not tiles.visible and (len(tiles.features), len(seams.features)) == (2, 1)


def test_the_scales_hold_still_until_they_are_refitted(user):
    user.open(section(noise_px=1.0)[0])
    scales, refits = user.dock.layers.scales, []
    user.hub.refitted.connect(lambda: refits.append(True))
    first = scales.colour_range, scales.magnification
    user.hub.edit(
        "Shrink",
        lambda p: replace(p, settings=nm.Settings(lam=1e-3, keep_scale=False), solution=None),
    )
    user.wait()
    assert (scales.colour_range, scales.magnification) == first and not refits
    user.key("Shift+A")
    low, high = scales.colour_range
    assert refits and low < user.project.solution.quality.deformation.mean_area < first[0][0]
    assert user.dock.legend.tiles.texts == (f"{low:g}", "tile area", f"{high:g}")
    assert user.dock.legend.height() <= 36
    assert user.dock.overlay.minimumSizeHint().width() <= 312


def test_projects_pass_between_the_console_and_the_dock(user, monkeypatch):
    with pytest.raises(nm.MontageError, match="Open some tiles"):
        nm.current(user.viewer)
    monkeypatch.chdir(Path(__file__).parents[3])
    seen = []
    for function in (nm.show, nm.current):
        (example,) = doctest.DocTestFinder().find(function, globs={"viewer": user.viewer})
        assert tuple(doctest.DocTestRunner().run(example)) == (0, 4)
        user.wait()
        seen.append(nm.current(user.viewer))
    first = seen[0]
    assert first.solution is not None and seen[1].controls.frozen.sum() == 2
    nm.show(in_sections(section(2, 2, seed=1)[0], [7] * 4), user.viewer)
    user.wait()
    assert user.dock.layers["Tiles"].features["z"].tolist() == [7] * 4
    user.key("Ctrl+Z")
    user.key("Ctrl+Z")
    assert nm.current(user.viewer).same_as(first)
    assert_array_equal(user.dock.layers["Tiles"].features["id"], first.tiles.ids)
    with pytest.raises(nm.MontageError, match="not a str"):
        nm.show("tiles.json", user.viewer)


def test_long_names_are_thinned_until_none_overprints(user):
    user.sample("section")
    tiles = user.project.tiles
    long_ids = tuple(f"15121505413200{row:04}.2.0" for row in range(len(tiles)))
    user.open(replace(user.project, tiles=replace(tiles, ids=long_ids), solution=None))
    user.key("T")
    on_screen = user.dock.layers["Names"].data[:, ::-1] / user.dock.layers.camera.pixel
    gaps = [abs(first - second) for first, second in combinations(on_screen, 2)]
    assert gaps and all(x > 260 or y > 20 for x, y in gaps)
