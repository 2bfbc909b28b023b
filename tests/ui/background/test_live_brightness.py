"""Brightness and the order of tiles are the same on the canvas as in the export."""

import numpy as np
import pytest
import tifffile

import napari_montage as nm
from napari_montage.drawing.scene import Window
from napari_montage.formats.mosaics.reading import place_of
from napari_montage.simulate.raw_maps import RawRecipe
from napari_montage.simulate.raw_tiles import make_raw_section
from napari_montage.simulate.section import Grid


@pytest.fixture(scope="module")
def shaded():
    recipe = RawRecipe(grid=Grid(rows=2, columns=3, size=(256, 256), overlap=0.25), vignette=0.3)
    return nm.find_matches(make_raw_section(recipe)[0])


def canvas_and_export(user, path):
    """Give both pictures on one raster, and the raster."""
    user.export(path)
    exported, place = tifffile.imread(path), place_of(path)
    height, width = exported.shape
    window = Window(x=place.x, y=place.y, step=1, width=width, height=height)
    return user.dock.layers.mosaic.exact(window).astype(int), exported.astype(int), window


def test_brightness_is_estimated_once_drawn_as_exported_and_saved(user, shaded, tmp_path):
    user.open(shaded)
    plain, _, _ = canvas_and_export(user, tmp_path / "plain.ome.tif")
    before = user.picture()
    for name in ("flat_field", "match_brightness"):
        user.press(user.dock.save.dialog.rendering.widgets[name].native)
    (estimate,) = user.project.asked_brightness
    assert abs(user.picture() - before).mean() > 0.5
    drawn, exported, _ = canvas_and_export(user, tmp_path / "even.ome.tif")
    assert np.median(abs(drawn - exported)) <= 1 < np.median(abs(plain - exported))
    user.key("Ctrl+Z")
    user.key("Ctrl+Shift+Z")
    user.type_into(user.dock.lam.number, "5000")
    assert user.project.asked_brightness == (estimate,)
    user.press_and_pick(user.dock.save.project, tmp_path / "even.montage")
    assert len(nm.load(tmp_path / "even.montage").asked_brightness) == 1


def test_a_tile_in_front_wins_on_the_canvas_and_in_the_export(user, shaded, tmp_path):
    user.open(shaded)
    user.click(user.at("r0_c0", 60, 60))
    user.press(user.dock.edit.buttons["front"])
    assert user.hub.session.has_edits
    assert user.hub.scene.rows[-1] == 0
    drawn, exported, window = canvas_and_export(user, tmp_path / "m.ome.tif")
    x, y = (user.at("r0_c0", 210, 40) - (window.x, window.y)).astype(int)
    assert abs(drawn - exported)[y : y + 100, x : x + 30].mean() < 2
    user.key("Shift+B")
    assert user.project.winners == ()
    user.key("Ctrl+Z")
    assert user.project.winners == ("r0_c0",)
