"""OME-Zarr 0.5 is valid, has the pixels of 0.4 in few files, and is known as ours."""

import os
from dataclasses import replace

import numpy as np
import pytest
import tensorstore
import zarr
from numpy.testing import assert_array_equal
from ome_zarr_models.v04.image import ImageAttrs
from ome_zarr_models.v05.image import Image

import napari_montage as nm
from napari_montage.core.errors import Cancelled
from napari_montage.formats.mosaics import shards
from napari_montage.formats.mosaics.reading import read_mosaic
from napari_montage.workflow.inputs.arrays import from_arrays
from napari_montage.workflow.outputs.exporting import export
from tests.helpers import in_sections
from tests.layered import layered, truth


def scattered(dtype, channels=(), sections=1):
    """Tiles across the borders of chunks, with empty chunks between them."""
    places = [(0, 0), (900, 930), (2050, 40)]
    tiles = np.random.default_rng(0).uniform(20, 250, (3 * sections, 150, 150, *channels))
    project = from_arrays(tiles.astype(dtype), places * sections)
    return in_sections(project, np.arange(sections).repeat(3))


def shard_files(folder):
    return [file for file in folder.glob("*/c/**/*") if file.is_file()]


@pytest.mark.parametrize(
    ("dtype", "channels", "sections"),
    [(np.uint8, (3,), 1), (np.float32, (), 1), (np.int16, (), 5), (np.uint8, (3,), 2)],
)
def test_independent_readers_find_the_pixels_of_version_4_in_many_shards(
    tmp_path, monkeypatch, dtype, channels, sections
):
    monkeypatch.setattr(shards, "_SHARD_SIDE", 2)
    project, plain, sharded = (
        scattered(dtype, channels, sections),
        tmp_path / "4.zarr",
        tmp_path / "5.zarr",
    )
    nm.render(project, plain)
    nm.render(project, sharded, zarr_version="0.5")
    assert len(shard_files(sharded)) > 3
    for level in "012":
        wanted = zarr.open_array(plain / level, mode="r")[:]
        assert_array_equal(zarr.open_array(sharded / level, mode="r")[:], wanted, strict=True)
        spec = {"driver": "zarr3", "kvstore": {"driver": "file", "path": str(sharded / level)}}
        assert_array_equal(tensorstore.open(spec).result().read().result(), wanted)


def test_the_metadata_follow_the_specification(tmp_path):
    old, new = tmp_path / "4.zarr", tmp_path / "5.zarr"
    for project in (layered(truth(2, 3, 2)), scattered(np.uint8), scattered(np.uint8, (3,), 2)):
        nm.render(project, old, scale=0.5)
        nm.render(project, new, scale=0.5, zarr_version="0.5")
        attributes = ImageAttrs.model_validate(zarr.open_group(old, mode="r").attrs.asdict())
        image = Image.from_zarr(zarr.open_group(new, mode="r"))  # It checks the arrays too.
        assert (attributes.multiscales[0].version, image.ome_zarr_version) == ("0.4", "0.5")


def test_a_volume_has_one_shard_for_each_level(tmp_path):
    nm.render(scattered(np.uint8, sections=6), tmp_path / "v.zarr", zarr_version="0.5")
    assert len(shard_files(tmp_path / "v.zarr")) == 3
    assert read_mosaic(tmp_path / "v.zarr").levels[0].chunksize == (1, 1024, 1024)


def test_either_version_replaces_the_other_but_not_what_was_added(tmp_path):
    project, path = scattered(np.uint8), tmp_path / "m.ome.zarr"
    for version in ("0.5", "0.4", "0.5", "0.5"):
        nm.render(project, path, zarr_version=version, scale=0.2)
        assert (path / "zarr.json").exists() == (version == "0.5")
    zarr.open_group(path, mode="a").create_group("labels")
    with pytest.raises(nm.MontageError, match="no output of napari-montage"):
        nm.render(project, path)


def test_a_cancelled_export_leaves_the_earlier_one(tmp_path):
    project, path = scattered(np.uint8, sections=3), tmp_path / "v.zarr"
    project = replace(project, rendering=replace(project.rendering, zarr_version="0.5"))
    nm.render(project, path, z=0)

    def cancel(step, share):
        if share > 0.5:
            raise Cancelled

    with pytest.raises(Cancelled):
        export(project, path, None, None, overwrite=False, progress=cancel)
    assert os.listdir(tmp_path) == ["v.zarr"]
    assert read_mosaic(path).levels[0].compute().shape == (1080, 2200)
