"""The dock's layers, under napari's own commands too."""

import threading

import cv2
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import napari_montage as nm
from napari_montage.core.arrays import as_complex
from napari_montage.ui.canvas import mosaic_levels
from napari_montage.ui.canvas.layers import NAMES
from tests.helpers import (
    imaged,
    section,
    staged,
)
from tests.layered import layered, truth


def test_the_mosaic_is_sharp_at_full_resolution_and_lies_under_its_outlines(user, tmp_path):
    project, _ = imaged(tmp_path, 1, 2)
    user.open(staged(project, project.stage.moved(1, 1e6 + 2e6j)))
    user.press(user.dock.overlay.placement.buttons["stage"])
    user.hub.fly_to(user.at("r0_c0", 100, 100), user.at("r0_c0", 200, 200))
    user.wait()
    source, picture = cv2.imread(project.tiles.images[0].path, 0), user.picture()
    seen = [
        picture[p.y(), p.x(), 0]
        for p in (user.on_screen(user.at("r0_c0", x, x)) for x in range(100, 200))
    ]
    assert abs(np.array(seen) - source.diagonal()[100:200]).mean() < 2.5
    layer = user.dock.layers["Mosaic"]
    row, column = np.rint(
        layer.world_to_data(user.dock.layers["Outlines"].vertices[0] + 0.5)
    ).astype(int)
    assert_array_equal(layer.data[0][row : row + 50, column : column + 50], source[:50, :50])


def test_a_vast_empty_square_is_drawn_at_the_size_of_the_screen(user, tmp_path):
    project, _ = imaged(tmp_path, 2, 2, size=(256, 256))
    far = staged(
        project, project.stage.moved(1, 290 * as_complex(project.stage.coefficients[:, 0]))
    )
    user.open(nm.Project(far.tiles, far.stage, section(1, 1)[0].matches, far.controls))
    layer = user.dock.layers["Mosaic"]
    assert min(layer.data[0].shape[:2]) > 60_000
    assert np.ptp(layer.corner_pixels, axis=0).max() < 2000
    user.hub.fly_to(user.at("r1_c1", 0, 0), user.at("r1_c1", 256, 256))
    user.wait()
    assert user.picture().any(2).mean() > 0.4


def test_the_section_stays_in_view_when_its_grid_changes(user, tmp_path):
    imaged(tmp_path, 3, 5, size=(256, 256))
    load, camera = user.dock.load, user.dock.layers.camera
    user.press_and_pick(load.open, tmp_path)
    user.press(user.dock.solve.find)
    columns = user.dock.input.grid.widgets["columns"].native
    for key, widget in (("Up", columns), ("Up", columns), ("Ctrl+Z", None), ("Ctrl+Z", None)):
        user.key(key, widget)
        (low, high), (first, last) = camera.box(), user.hub.scene.bounds()
        assert (low < first).all() and (last < high).all()
        assert user.picture().any(2).mean() > 0.2

    user.hub.fly_to(user.at("r1_c1", 60, 60), user.at("r1_c1", 200, 200))
    user.wait()
    before = user.on_screen(user.at("r1_c1", 128, 128))
    user.key("Up", columns)
    assert (user.on_screen(user.at("r1_c1", 128, 128)) - before).manhattanLength() < 4
    assert user.picture().any(2).mean() > 0.9


def test_the_mosaic_layer_can_be_duplicated_and_saved(user, tmp_path, monkeypatch):
    project, _ = imaged(tmp_path / "tiles", 2, 2, size=(256, 256))
    user.open(project)
    mosaic = user.dock.layers["Mosaic"]
    pixels = np.asarray(mosaic.data[0])
    assert (pixels > 0).sum() > 400**2
    user.pick(tmp_path / "layer.tif")
    user.menu("napari.window.file.save_layers_dialog.selected")
    assert_array_equal(tifffile.imread(tmp_path / "layer.tif"), pixels)

    exported = nm.mosaic(user.project)[0].compute()
    user.viewer.layers.save(str(tmp_path / "all"))
    assert_array_equal(tifffile.imread(tmp_path / "all" / "Mosaic.ome.tif"), exported)
    assert len(list((tmp_path / "all").iterdir())) == len(NAMES)
    assert "first,second,matches" in (tmp_path / "all" / "Seams.csv").read_text()
    (tmp_path / "Seams.csv").write_text("mine")
    with pytest.raises(nm.MontageError, match="Choose another folder"):
        user.viewer.layers.save(str(tmp_path))
    assert (tmp_path / "Seams.csv").read_text() == "mine"
    assert not (tmp_path / "Mosaic.ome.tif").exists()
    other = user.viewer.add_image(pixels[:90])
    other.save(str(tmp_path / "other.ome.tif"))
    assert_array_equal(tifffile.imread(tmp_path / "other.ome.tif"), pixels[:90])
    with pytest.raises(nm.MontageError, match="Choose another name"):
        mosaic.save(str(tmp_path / "other.ome.tif"))

    user.viewer.layers.selection = set(user.viewer.layers)
    user.menu("napari.layer.duplicate")
    copy = user.viewer.layers["Mosaic copy"]
    arrows = user.viewer.layers["Residuals copy"].data.copy()
    user.open(imaged(tmp_path / "other", 1, 3, seed=1, size=(128, 128))[0])
    assert [user.dock.layers[name].name for name in NAMES] == list(NAMES)
    assert_array_equal(user.viewer.layers["Residuals copy"].data, arrows)
    copy.save(str(tmp_path / "copy.png"))
    assert_array_equal(cv2.imread(tmp_path / "copy.png", -1), pixels)
    copy.save(str(tmp_path / "copy.ome.tif"))
    assert_array_equal(tifffile.imread(tmp_path / "copy.ome.tif"), exported)

    with monkeypatch.context() as small, pytest.raises(nm.MontageError, match="too large"):
        small.setattr(mosaic_levels, "_MOST_PIXELS", 1000)
        mosaic.save(str(tmp_path / "layer.tif"))
    assert_array_equal(tifffile.imread(tmp_path / "layer.tif"), pixels)


def test_the_mosaic_comes_back_after_napari_has_made_other_layers_of_it(user, tmp_path):
    user.open(imaged(tmp_path, 2, 2, size=(128, 128))[0])
    layers, mosaic = user.viewer.layers, user.dock.layers["Mosaic"]
    box, pixels = user.dock.overlay.shown["Mosaic"], np.asarray(mosaic.data[0])
    for command in ("extract_multiscale_level", "convert_to_labels"):
        level = np.asarray(mosaic.data[mosaic.data_level])
        layers.selection.active = mosaic
        user.menu(f"napari.layer.{command}")
        made = [layer for layer in layers if layer not in map(user.dock.layers.__getitem__, NAMES)]
        assert box.isChecked() == (mosaic in layers) == (command != "convert_to_labels")
        user.open(section()[0])
        if command == "convert_to_labels":
            assert_array_equal(made[0].data[0], pixels)
        else:
            assert_array_equal(np.asarray(made[0].data), level)
        for layer in made:
            layers.remove(layer)
        user.open(imaged(tmp_path, 2, 2, size=(128, 128))[0])
        assert user.dock.layers["Mosaic"] is mosaic
        assert box.isChecked()
        assert user.picture().any(2).mean() > 0.3


def test_a_new_dock_takes_over_the_layers_of_other_channels_and_units(user, errors):
    user.keep_painting()
    user.open(layered(truth(channels=2, planes=1)))
    user.viewer.window.remove_dock_widget(user.dock)
    user.open_dock()
    user.open(section()[0])
    assert [layer.name for layer in user.viewer.layers] == list(NAMES) and not errors


def test_the_layers_survive_a_look_in_3d(user, tmp_path):
    user.keep_painting()
    user.open(imaged(tmp_path, 2, 2, size=(128, 128))[0])
    user.viewer.dims.ndisplay = 3
    user.press(user.dock.overlay.placement.buttons["stage"])
    assert user.picture().any()
    user.viewer.dims.ndisplay = 2
    user.wait()
    assert user.picture().any(2).mean() > 0.2


def test_layers_come_with_the_data_and_come_back(user):
    user.viewer.layers.clear()
    user.viewer.window.remove_dock_widget(user.dock)
    user.open_dock()
    user.wait()
    assert not user.viewer.layers
    user.keep_painting()
    user.sample("section")
    user.viewer.layers.clear()
    user.press(user.dock.overlay.placement.buttons["prior"])
    user.sample("problems")
    assert [layer.name for layer in user.viewer.layers] == list(NAMES)
    user.viewer.window.remove_dock_widget(user.dock)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("montage")]
    user.open_dock()
    user.sample("section")
    assert [layer.name for layer in user.viewer.layers] == list(NAMES)
    assert user.picture().any(2).mean() > 0.3


def test_each_layer_has_one_set_of_controls_although_they_are_made_ahead(user):
    user.viewer.layers.clear()
    user.open(section(2, 2)[0])
    controls = user.viewer.window._qt_viewer.controls
    assert set(controls.widgets) == set(user.viewer.layers)
    assert controls.count() == len(NAMES) + 1  # One is for no layer.
    assert controls.currentWidget() is controls.widgets[user.dock.layers["Mosaic"]]


def test_a_dock_that_opened_nothing_leaves_no_controls(user):
    user.viewer.layers.clear()
    user.viewer.window.remove_dock_widget(user.dock)
    user.open_dock()
    user.viewer.window.remove_dock_widget(user.dock)
    assert not user.viewer.window._qt_viewer.controls.widgets
