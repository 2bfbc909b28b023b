"""From images alone to a mosaic."""

import os
import threading

import numpy as np
import tifffile

import napari_montage as nm
from napari_montage.drawing.mosaic import Mosaic
from napari_montage.formats.project.settings_file import read_settings
from napari_montage.workflow.inputs.samples import sample_folder
from tests.helpers import (
    imaged,
    seam_errors,
)


def test_from_a_folder_of_numbered_tiles_to_a_mosaic(user, tmp_path):
    project, _ = imaged(tmp_path / "tiles", 2, 4, size=(256, 256))
    for number, row in enumerate([0, 1, 2, 3, 7, 6, 5, 4], 7):
        os.rename(project.tiles.images[row].path, tmp_path / f"tiles/img{number}.png")
    load, settings = user.dock.load, user.dock.settings
    user.press_and_pick(load.open, tmp_path / "tiles")
    assert "Nothing tells where the tiles lie" in user.dock.input.notes.text()
    assert user.picture().any(2).mean() > 0.2
    user.type_into(user.dock.input.grid.widgets["columns"].native, "4")
    user.key("Down", user.dock.input.grid.widgets["order"].native)
    assert (np.argsort(user.hub.frame.centres[4:, 0]) == [3, 2, 1, 0]).all()
    user.type_into(user.dock.input.reading.widgets["pixel_size"].native, "4")
    assert user.viewer.canvas.overlays.scale_bar.visible
    assert str(user.dock.layers["Mosaic"].units[0]) == "nanometer"

    user.press(user.dock.solve.find)
    assert nm.report(user.project)["trusted"]
    assert user.project.solution.quality.mean_residual_px < 0.15
    user.click(user.at("img8", 128, 128))
    assert user.hub.view.selection.tiles == (1,)
    user.export(tmp_path / "mosaic.ome.tif")
    (layer,) = user.viewer.open(tmp_path / "mosaic.ome.tif", plugin="napari")
    assert layer.data.shape == tifffile.imread(tmp_path / "mosaic.ome.tif").shape
    assert 860 < layer.data.shape[1] < 910
    user.press_and_pick(settings.save, tmp_path / "s.json")
    assert read_settings(tmp_path / "s.json").reading.order == "snake"


def test_a_dropped_folder_opens_and_napari_reads_the_zarr(user, tmp_path):
    user.drop(user.dock, sample_folder("section") / "images")
    user.wait()
    assert len(user.project.tiles) == 20
    user.key("W")
    user.press(user.dock.tools.snap)
    user.drag(user.at("r1_c1"), user.at("r1_c1") + (-30, 20))
    assert user.project.controls.placed.sum() == 1
    user.press(user.dock.solve.find)
    assert not user.project.controls.placed.any()
    assert nm.report(user.project)["trusted"]
    user.export(tmp_path / "m.ome.zarr")
    (layer,) = user.viewer.open(tmp_path / "m.ome.zarr")
    assert layer.multiscale
    assert np.asarray(layer.data[-1]).mean() > 100


def test_matching_a_tile_again_after_a_drag(user):
    user.sample("problems")
    truth = nm.load(sample_folder("problems") / "truth.json").stage
    user.key("W")
    user.press(user.dock.tools.snap)
    user.drag(user.at("r2_c3"), user.at("r2_c3") + (-40, -30))
    user.key("Shift+M")
    assert not user.project.controls.placed.any()
    user.key("H")
    user.click(user.at("r0_c0", 500, 215))
    user.press(user.dock.edit.buttons["wider"])
    errors = seam_errors(user.project, truth)
    assert max(error for pair, error in errors.items() if "r0_c3" not in pair) < 1


def test_an_export_can_be_cancelled(user, tmp_path, monkeypatch):
    user.sample("section")
    user.press(user.dock.save.mosaic)
    user.type_into(user.dock.save.dialog.rendering.widgets["scale"].native, "3")
    started, go_on, draw = threading.Event(), threading.Event(), Mosaic.draw
    monkeypatch.setattr(Mosaic, "draw", lambda *a: started.set() or (go_on.wait(60) and draw(*a)))
    user.export(tmp_path / "m.ome.zarr", wait=False)
    user.qtbot.waitUntil(
        lambda: started.is_set() and user.dock.activity.cancel.isEnabled(), timeout=30_000
    )
    user.press(user.dock.activity.cancel, wait=False)
    go_on.set()
    user.dock.shut_down()
    assert os.listdir(tmp_path) == []
