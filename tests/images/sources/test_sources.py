import cv2
import dask.array
import h5py
import mrcfile
import numpy as np
import pytest
import tensorstore
import tifffile
import zarr
from numpy.testing import assert_array_equal

import napari_montage as nm
from napari_montage.core.records.tile_images import Cutout, HeldArray, Imaging, TileImage
from napari_montage.images.plane import read_plane
from napari_montage.images.sources.opening import source_of

DEEP = np.random.default_rng(0).integers(1, 60_000, (20, 30, 5), np.uint16)
GREY, RGB = DEEP[..., 0], (DEEP[..., :3] >> 8).astype(np.uint8)
STACK = np.stack([GREY // 2, GREY])
WINDOW = (slice(3, 11), slice(25, 40))


def held(values, **more):
    return TileImage(found=True, array=HeldArray(values=values), **more)


def plain(path, pixels):
    cv2.imwrite(str(path), pixels[..., ::-1] if pixels.ndim == 3 else pixels)
    return TileImage(path=str(path))


def tiff(path, pixels, page=0, **options):
    tifffile.imwrite(path, pixels, **options)
    return TileImage(path=str(path), page=page)


def mrc(folder):
    mrcfile.write(folder / "a.mrc", STACK)
    return TileImage(path=str(folder / "a.mrc"), page=1)


INSIDE = Cutout(dataset="raw", x=2, y=2, z=3, width=30, height=20)


def hdf5(folder):
    with h5py.File(folder / "a.h5", "w") as file:
        file["raw"] = np.pad(STACK, 2)
    return TileImage(path=str(folder / "a.h5"), cutout=INSIDE)


def n5(folder):
    values = np.pad(STACK, 2).T
    spec = {"driver": "n5", "kvstore": {"driver": "file", "path": str(folder / "raw")}}
    dataset = tensorstore.open(spec, create=True, dtype=values.dtype, shape=values.shape).result()
    dataset[...] = values
    return TileImage(path=str(folder), cutout=INSIDE)


COLOURS = np.random.default_rng(1).integers(0, 256, (3, 256), np.uint16)
FIVE = {"photometric": "minisblack", "planarconfig": "contig"}
IMAGES = {
    "png": (lambda at: plain(at / "a.png", GREY), GREY),
    "colour png": (lambda at: plain(at / "a.png", RGB), RGB),
    "bmp": (lambda at: plain(at / "a.bmp", RGB), RGB),
    "pgm": (lambda at: plain(at / "a.pgm", GREY), GREY),
    "tiff page": (lambda at: tiff(at / "a.tif", STACK, page=1), GREY),
    "tiff of five": (lambda at: tiff(at / "a.tif", DEEP, **FIVE), DEEP),
    "palette": (
        lambda at: tiff(at / "a.tif", RGB[..., 0], colormap=COLOURS << 8),
        COLOURS.T.astype(np.uint8)[RGB[..., 0]],
    ),
    "mrc": (mrc, GREY),
    "hdf5": (hdf5, GREY),
    "n5": (n5, GREY),
    "numpy": (lambda _: held(RGB), RGB),
    "doubles": (lambda _: held(GREY.astype(">f8")), GREY.astype(np.float32)),
    "dask": (lambda _: held(dask.array.from_array(DEEP, chunks=8)), DEEP),
    "zarr": (lambda _: held(zarr.array(GREY, chunks=(8, 8))), GREY),
}


@pytest.mark.parametrize("kind", IMAGES)
def test_every_source_describes_itself_and_reads_any_channel_and_window(tmp_path, kind):
    make, values = IMAGES[kind]
    source, planes = source_of(make(tmp_path)), np.atleast_3d(values)
    channels = planes.shape[2]
    assert (source.shape, source.dtype, source.channels) == ((20, 30), values.dtype, channels)
    assert (source.levels, source.lossy) == (1, False)
    assert_array_equal(source.read(), values if channels == 3 else planes[..., 0], strict=True)
    assert source.read(grey=True).shape == (20, 30)
    for channel in range(channels):
        assert_array_equal(source.read(0, channel, WINDOW), planes[..., channel][WINDOW])
    with pytest.raises(nm.MontageError, match=f"channels?, so none numbered {channels} from 0"):
        source.read(channel=channels)
    with pytest.raises(nm.MontageError, match="1 level, so none numbered 1"):
        source.read(1)


def test_a_jpeg_has_four_levels_and_keeps_its_colours_apart(tmp_path):
    source = source_of(plain(tmp_path / "a.jpg", np.full((20, 30, 3), (200, 100, 30), np.uint8)))
    assert (source.dtype, source.channels, source.lossy) == (np.uint8, 3, True)
    shapes = [source.read(level, grey=True).shape for level in range(source.levels)]
    assert shapes == [(20, 30), (10, 15), (5, 8), (3, 4)]
    assert source.read(1, 2, grey=True).mean() == pytest.approx(30, abs=3)


def test_only_the_window_of_a_lazy_array_is_computed():
    computed = []

    def watch(block, block_id):
        computed.append(block_id)
        return block

    lazy = dask.array.from_array(GREY, chunks=10).map_blocks(watch, meta=GREY[:0, :0])
    source_of(held(lazy)).read(window=(slice(12, 15), slice(21, 30)))
    assert computed == [(1, 2)]


def test_what_is_read_does_not_share_the_memory_of_the_array():
    values = GREY.copy()
    assert not np.shares_memory(source_of(held(values)).read(), values)


def test_a_plane_has_the_channel_and_the_mask_that_its_tile_holds():
    mask = HeldArray(values=np.array([[True, False, True]]))
    plane = read_plane(held(DEEP, channel=3, mask_array=mask), (30, 20), Imaging(), 0)
    assert_array_equal(plane.pixels, DEEP[..., 3])
    assert_array_equal(plane.valid, np.tile(np.repeat([255, 0, 255], 10), (20, 1)))
