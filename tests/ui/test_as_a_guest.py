"""The plugin inside napari: its readers, keys and layers, and the state of the process."""

import gc
import os
import sys
import threading

import cv2
import mrcfile
import npe2
import numpy as np
import pyqtgraph
import pytest
import tifffile
from napari.components import ViewerModel
from napari.settings import get_settings
from numpy.testing import assert_allclose, assert_array_equal

import napari_montage as nm
from napari_montage.ui.background.precedence import yielding_often
from napari_montage.ui.canvas import mosaic_levels
from napari_montage.ui.canvas.layers import NAMES
from tests.helpers import imaged, section


def readers_of(name):
    manager = npe2.PluginManager.instance()
    manager.discover()
    return {reader.plugin_name for reader in manager.iter_compatible_readers([str(name)])}


def test_no_file_of_naparis_own_readers_is_claimed(tmp_path):
    assert readers_of(tmp_path) == {"napari"}
    builtin = npe2.PluginManager.instance().get_manifest("napari").contributions.readers
    for pattern in {pattern for reader in builtin for pattern in reader.filename_patterns}:
        assert "napari-montage" not in readers_of(pattern.replace("*", "a")), pattern
    for name in ("a.mrc", "a.st", "a.mrc.mdoc", "a.json", "a.json.gz", "a.montage", "a.tsv"):
        assert readers_of(name) == {"napari-montage"}


def test_napari_opens_folders_tables_and_ome_tiffs_without_being_told_how(tmp_path):
    assert readers_of("a.montage") == {"napari-montage"}
    imaged(tmp_path / "tiles", 1, 2, size=(128, 128))
    tifffile.imwrite(tmp_path / "a.ome.tif", np.ones((8, 9), np.uint8))
    (tmp_path / "points.csv").write_text("index,axis-0,axis-1\n0,1,2\n")
    names = ("tiles", "a.ome.tif", "points.csv")
    layers = ViewerModel().open([tmp_path / name for name in names], plugin=None)
    assert [layer.data.shape for layer in layers] == [(2, 128, 128), (8, 9), (1, 2)]


def test_folders_and_tables_still_open_as_tiles(user, tmp_path):
    imaged(tmp_path / "tiles", 2, 2, size=(128, 128))
    table = tmp_path / "tiles.csv"
    table.write_text("file,x,y\ntiles/r0_c0.png,0,0\ntiles/r0_c1.png,110,0\n")
    canvas = user.viewer.window._qt_viewer
    user.drop(canvas, table)
    user.wait()
    assert len(user.project.tiles) == 2
    user.drop(canvas, tmp_path / "tiles")
    assert user.viewer.layers["tiles"].data.shape == (4, 128, 128)
    user.press(user.dock.offer.open)
    assert len(user.project.tiles) == 4
    assert [layer.name for layer in user.viewer.layers] == list(NAMES)
    assert user.picture().any(2).mean() > 0.3
    for command, path, tiles in (("open_tile_file", table, 2), ("open_folder", "tiles", 4)):
        user.pick(tmp_path / path)
        user.menu(f"napari-montage.{command}")
        assert len(user.project.tiles) == tiles


def test_an_exported_mosaic_opens_in_place(user, tmp_path):
    project, _ = imaged(tmp_path / "tiles", 2, 2, size=(256, 256))
    far = project.stage.moved(1, 3e5 + 700j)
    user.open(nm.Project(project.tiles, far, project.matches, project.controls))
    options = user.dock.settings
    options.rendering.widgets["scale"].value = 0.5
    for name in NAMES[1:3]:
        user.dock.layers.show(name, False)
    for name in ("m.ome.tif", "m.ome.zarr"):
        user.press_and_pick(user.dock.save.mosaic, tmp_path / name)
    live = user.picture()[:800, :, 0]  # napari's status bar takes a row or leaves it.
    user.dock.layers.show("Mosaic", False)

    def assert_in_place():
        user.wait()
        seen = user.picture()[:800, :, 0]
        both = (live > 0) & (seen > 0)
        assert both.sum() > 0.97 * (live > 0).sum()
        assert np.corrcoef(live[both], seen[both])[0, 1] > 0.85

    for name in ("m.ome.tif", "m.ome.zarr"):
        user.viewer.window._qt_viewer._qt_open([str(tmp_path / name)], stack=False)  # File > Open
        assert_in_place()
        user.viewer.layers.pop()
        user.drop(user.dock, tmp_path / name)
        assert_in_place()
        layer = user.viewer.layers.pop()
    user.viewer.layers.append(layer)
    options.reading.widgets["pixel_size"].value = 4
    assert_in_place()
    assert_allclose(layer.scale, 8)
    assert len(user.project.tiles) == 4


def test_keys_act_only_in_the_dock_or_on_its_layers(user):
    user.open(section()[0])
    user.click(user.at("r1_c1"))
    user.key("Shift+F")
    user.key("W")
    points = user.viewer.add_points()
    for key in ("Ctrl+Z", "Shift+X", "Ctrl+Shift+Left", "."):
        user.key(key)
    user.drag(user.at("r1_c1"), user.at("r1_c1") + 40)
    assert user.hub.session.undo_label == "Freeze 1 tile"
    for key, label in (("Ctrl+Z", None), ("Ctrl+Shift+Z", "Freeze 1 tile"), (",", "Turn 1 tile")):
        user.key(key, user.dock.solve.solve.parent())
        assert user.hub.session.undo_label == label
    user.viewer.layers.selection.active = user.dock.layers["Outlines"]
    user.key("Ctrl+Z")
    assert user.hub.session.undo_label == "Freeze 1 tile"
    assert not (points.keymap or user.dock.layers["Mosaic"].keymap)


def test_the_mosaic_layer_can_be_duplicated_and_saved(user, tmp_path, monkeypatch):
    project, _ = imaged(tmp_path / "tiles", 2, 2, size=(256, 256))
    user.open(project)
    mosaic = user.dock.layers["Mosaic"]
    pixels = np.asarray(mosaic.data[0])
    assert (pixels[..., 3] > 0).sum() > 400**2
    user.pick(tmp_path / "layer.tif")
    user.menu("napari.window.file.save_layers_dialog.selected")
    assert_array_equal(tifffile.imread(tmp_path / "layer.tif"), pixels)

    user.viewer.layers.selection = set(user.viewer.layers)
    user.menu("napari.layer.duplicate")
    copy = user.viewer.layers["Mosaic copy"]
    arrows = user.viewer.layers["Residuals copy"].data.copy()
    user.open(imaged(tmp_path / "other", 1, 3, seed=1, size=(128, 128))[0])
    assert [user.dock.layers[name].name for name in NAMES] == list(NAMES)
    assert_array_equal(user.viewer.layers["Residuals copy"].data, arrows)
    copy.save(str(tmp_path / "copy.png"))
    assert_array_equal(cv2.imread(tmp_path / "copy.png", -1)[..., 0], pixels[..., 0])

    with monkeypatch.context() as small, pytest.raises(nm.MontageError, match="too large"):
        small.setattr(mosaic_levels, "_MOST_PIXELS", 1000)
        mosaic.save(str(tmp_path / "layer.tif"))
    assert_array_equal(tifffile.imread(tmp_path / "layer.tif"), pixels)


def test_the_mosaic_comes_back_after_napari_has_made_other_layers_of_it(user, tmp_path):
    user.open(imaged(tmp_path, 2, 2, size=(128, 128))[0])
    layers, mosaic = user.viewer.layers, user.dock.layers["Mosaic"]
    box, pixels = user.dock.overlay.shown["Mosaic"], np.asarray(mosaic.data[0])
    for command in ("extract_multiscale_level", "split_rgb"):
        level = np.asarray(mosaic.data[mosaic.data_level])
        layers.selection.active = mosaic
        user.menu(f"napari.layer.{command}")
        made = [layer for layer in layers if layer not in map(user.dock.layers.__getitem__, NAMES)]
        assert box.isChecked() == (mosaic in layers) == (command != "split_rgb")
        user.open(section()[0])
        if command == "split_rgb":
            assert_array_equal(made[0].data[0], pixels[..., 0])
        else:
            assert_array_equal(np.asarray(made[0].data), level)
        for layer in made:
            layers.remove(layer)
        user.open(imaged(tmp_path, 2, 2, size=(128, 128))[0])
        assert user.dock.layers["Mosaic"] is mosaic
        assert box.isChecked()
        assert user.picture().any(2).mean() > 0.3


def test_the_layers_survive_a_look_in_3d(user, tmp_path):
    user.open(imaged(tmp_path, 2, 2, size=(128, 128))[0])
    user.viewer.dims.ndisplay = 3
    user.press(user.dock.solve.placement.buttons["stage"])
    assert user.picture().any()
    user.viewer.dims.ndisplay = 2
    user.wait()
    assert user.picture().any(2).mean() > 0.2


def test_the_process_is_left_as_it_was(user, tmp_path):
    def state():
        viewer = user.viewer
        hooks = [*viewer.keymap, *viewer.mouse_drag_callbacks, *viewer.mouse_move_callbacks]
        settings = get_settings().plugins.model_dump(), dict(pyqtgraph.CONFIG_OPTIONS)
        collector = gc.get_threshold(), gc.get_freeze_count()
        return (
            sys.getswitchinterval(),
            cv2.getNumThreads(),
            collector,
            dict(os.environ),
            settings,
            hooks,
        )

    user.viewer.window.remove_dock_widget(user.dock)
    before = state()
    user.open_dock()
    imaged(tmp_path, 2, 2, size=(256, 256))
    user.press_and_pick(user.dock.load.folder, tmp_path)
    user.press(user.dock.load.find)
    assert user.project.solution is not None
    assert state()[:-1] == before[:-1]
    user.viewer.window.remove_dock_widget(user.dock)
    assert state() == before
    assert not any(layer.keymap for layer in user.viewer.layers)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("montage")]


def test_a_switch_interval_that_the_host_sets_during_a_job_stands():
    usual = sys.getswitchinterval()
    with yielding_often():
        assert sys.getswitchinterval() < usual
        sys.setswitchinterval(0.02)
    chosen = sys.getswitchinterval()
    sys.setswitchinterval(usual)
    assert chosen == pytest.approx(0.02)


def test_an_mrc_stack_opens_in_the_dock(user, tmp_path):
    with mrcfile.new(tmp_path / "montage.st") as stack:
        stack.set_data(np.ones((2, 64, 64), np.int16))
    (tmp_path / "montage.st.mdoc").write_text(
        "".join(f"[ZValue = {k}]\nPieceCoordinates = {56 * k} 0 0\n\n" for k in range(2))
    )
    user.viewer.open(tmp_path / "montage.st", plugin=None)
    user.wait()
    assert_allclose(np.diff(user.hub.frame.centres, axis=0), [[56, 0]])
