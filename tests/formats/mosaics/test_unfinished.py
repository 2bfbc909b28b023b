"""An OME-Zarr that is filled plane by plane equals one that is written in one go."""

import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

from napari_montage.core.errors import MontageError
from napari_montage.core.records.layers import Layer, Layers
from napari_montage.formats.mosaics import shards
from napari_montage.formats.mosaics.contents import Axes, Place
from napari_montage.formats.mosaics.recognising import place_of
from napari_montage.formats.mosaics.unfinished import Unfinished
from napari_montage.formats.mosaics.zarr_writing import Pyramid, write_zarr
from napari_montage.images.canvas import CHUNK, Canvas

SHAPES = ((CHUNK + 8, CHUNK + 6), (CHUNK // 2 + 4, CHUNK // 2 + 3))
PLANES = 5


def pyramid_of(version):
    canvas = Canvas(shapes=SHAPES, channels=(), dtype=np.dtype("u1"), pixel_size_nm=None)
    axes = Axes(layers=Layers(channels=2, planes=PLANES))
    return Pyramid(canvas=canvas, place=Place(), axes=axes, version=version)


def pictures(plane, midway=lambda: None):
    for channel in range(2):

        def stream(sink, value=10 * plane + channel + 1):
            sink(0, 1, 1, np.full((8, 6), value, "u1"))
            midway()
            sink(1, 0, 0, np.full(SHAPES[1], value + 100, "u1"))

        yield Layer(0, channel, plane), stream


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_planes_come_in_any_order_and_any_step_may_be_repeated(tmp_path, monkeypatch, version):
    monkeypatch.setattr(
        shards, "_SHARD_SIDE", 2
    )  # A shard has one plane at level 0, and four at 1.
    pyramid, target = pyramid_of(version), tmp_path / "parts.zarr"
    planes = [4, 0, 3, 0, 1]
    for plane in planes:
        export = Unfinished.begin(target, "key", pyramid)
        export.add(pyramid, pictures(plane), range(plane, plane + 1))
    assert len(export.slabs()) == (2 if version == "0.5" else 0)
    for slab in 2 * export.slabs():
        export.join(pyramid, slab)
    assert not target.exists() and place_of(export.folder / "image") is None
    export.finish(target, pyramid, {})
    assert list(tmp_path.iterdir()) == [target] and place_of(target) == Place()
    every = (each for plane in sorted(set(planes)) for each in pictures(plane))
    write_zarr(tmp_path / "whole.zarr", every, pyramid)
    for level in "01":
        parts, whole = (zarr.open_array(path / level)[:] for path in sorted(tmp_path.iterdir()))
        assert_array_equal(parts, whole)
    assert parts[:, :, 0, 0].tolist() == [[101, 111, 0, 131, 141], [102, 112, 0, 132, 142]]


def test_a_worker_of_a_killed_run_adds_nothing_to_the_next(tmp_path):
    pyramid, target = pyramid_of("0.5"), tmp_path / "v.zarr"
    export = Unfinished.begin(target, "key", pyramid)
    stragglers = pictures(0, midway=lambda: Unfinished.begin(target, "key", pyramid))
    with pytest.raises(MontageError, match="cannot be written"):
        export.add(pyramid, stragglers, range(1))
    assert export.slabs() == []
