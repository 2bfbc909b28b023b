"""What napari hands to the plugin, and what it keeps for its own readers."""

import mrcfile
import npe2
import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from numpy.testing import assert_allclose

import napari_montage as nm
from napari_montage.ui.canvas.layers import NAMES
from napari_montage.workflow.inputs.samples import sample_folder
from tests.helpers import (
    imaged,
    seam_errors,
)


@pytest.fixture(scope="module", autouse=True)
def discovered_plugins():
    npe2.PluginManager.instance().discover()


def readers_of(name):
    manager = npe2.PluginManager.instance()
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
    user.dock.save.dialog.rendering.widgets["scale"].value = 0.5
    for name in NAMES[1:4]:
        user.dock.layers.show(name, False)
    for name in ("m.ome.tif", "m.ome.zarr"):
        user.export(tmp_path / name)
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
    user.dock.input.reading.widgets["pixel_size"].value = 4
    assert_in_place()
    assert_allclose(layer.scale, 8)
    assert len(user.project.tiles) == 4


def test_an_mrc_stack_opens_in_the_dock(user, tmp_path):
    with mrcfile.new(tmp_path / "montage.st") as stack:
        stack.set_data(np.ones((2, 64, 64), np.int16))
    (tmp_path / "montage.st.mdoc").write_text(
        "".join(f"[ZValue = {k}]\nPieceCoordinates = {56 * k} 0 0\n\n" for k in range(2))
    )
    user.viewer.open(tmp_path / "montage.st", plugin=None)
    user.wait()
    assert_allclose(np.diff(user.hub.frame.centres, axis=0), [[56, 0]])


def test_the_raw_sample_opens_with_images_and_no_matches(user):
    user.sample("raw")
    assert [image.found for image in user.project.tiles.images] == [True] * 12
    assert not len(user.project.matches)


@pytest.mark.parametrize("default_correction", [None])
def test_the_sample_opens_solved_and_checked(user):
    user.sample("section")
    assert "In the pixels the seams are 0.0" in user.dock.solve.status.text()
    assert nm.report(user.project)["trusted"]
    assert (
        max(
            seam_errors(
                user.project, nm.load(sample_folder("section") / "truth.json").stage
            ).values()
        )
        < 1.5
    )
