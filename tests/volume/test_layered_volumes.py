"""Channels through `align`, through saved transforms, and through the replacement of an image."""

import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.volume.runner.manifest import read_volume
from napari_montage.volume.runner.store import Store
from napari_montage.workflow.session.edits import replace_image
from tests.workflow.inputs.test_layering import (
    PLACES,
    STAGE,
    TILES,
    a_stack_for_each_channel,
    fiji,
    hyperstacks,
    layer,
)


def test_all_sections_are_matched_in_one_channel_and_keep_the_others(tmp_path):
    rng = np.random.default_rng(0)
    for z in range(3):
        (folder := tmp_path / f"in/sec{z}").mkdir(parents=True)
        rows = []
        for tile, place, at in zip(TILES, PLACES, STAGE, strict=True):
            for name in ("BSE", "SE"):  # The first section alone would choose the other one.
                noise = rng.integers(0, 600 if (name == "BSE") == (z > 0) else 9, tile.shape[2:])
                tifffile.imwrite(folder / f"{place}_{name}.tif", np.uint16(tile[1, 3] + noise))
                rows.append((f"{place}_{name}.tif", at))
        fiji(folder, rows)
    out = tmp_path / "out"
    assert nm.align(tmp_path / "in", output=out)["trusted"]
    projects = [
        Store(out).project(section.montage.project) for section in read_volume(out).sections
    ]
    assert [project.tiles.imaging.channel for project in projects] == [1, 1, 1]
    assert not main(["render", str(out), "-o", str(tmp_path / "v.ome.zarr")])
    assert zarr.open_array(tmp_path / "v.ome.zarr/0", mode="r").shape[:2] == (2, 3)


def test_matching_keeps_and_says_the_choice():
    project = nm.find_matches(nm.from_arrays(TILES, STAGE, channel_axis=0))
    assert (project.tiles.imaging.channel, project.tiles.imaging.plane) == (1, 3)
    assert any("channel 1, plane 3" in note for note in project.provenance.notes)


def test_saved_transforms_say_that_they_hold_one_layer(tmp_path):
    a_stack_for_each_channel(tmp_path)
    project = nm.solve(nm.find_matches(nm.load(tmp_path)))
    (note,) = nm.save(project, tmp_path / "t.json")
    assert "3 channels (BSE, DAPI, GFP) × 5 planes" in note


def test_a_new_image_brings_all_layers(tmp_path):
    hyperstacks(tmp_path)
    project = replace_image(nm.load(tmp_path), 0, str(tmp_path / "r1_c1.tif"))
    assert_array_equal(layer(project, 0, channel=2, plane=4).pixels, TILES[3][2, 4])
    tifffile.imwrite(tmp_path / "flat.tif", TILES[0][0, 0])
    with pytest.raises(nm.MontageError, match="it has 1 channel, but the tiles have 3"):
        replace_image(project, 0, str(tmp_path / "flat.tif"))
