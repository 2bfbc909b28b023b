import os
import struct
from dataclasses import replace

import cv2
import numpy as np
import pytest
import tifffile

import napari_montage as nm
from napari_montage.core.records.tile_images import Imaging, TileImage
from napari_montage.images import store as store_module
from napari_montage.images.contrast import limits_of
from napari_montage.images.plane import read_plane
from napari_montage.images.sources.opening import image_size
from napari_montage.images.store import ImageStore
from tests.helpers import imaged

GREY = np.random.default_rng(0).integers(60, 200, (600, 800)).astype(np.uint8)


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif", "a.bmp"])
def test_sizes_come_from_headers_and_truncation_is_noticed(tmp_path, name):
    cv2.imwrite(path := str(tmp_path / name), GREY)
    assert image_size(path) == (800, 600)
    os.truncate(path, os.path.getsize(path) // 2)
    with pytest.raises(nm.MontageError, match=f"{name}: cannot be read"):
        read_plane(TileImage(path=path, found=True), (800, 600), Imaging(), 0)


def test_a_huge_image_is_refused_from_its_header(tmp_path):
    (tmp_path / "a.png").write_bytes(
        b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + struct.pack(">II", 10**6, 10**6)
    )
    with pytest.raises(nm.MontageError, match="over 32,000"):
        image_size(str(tmp_path / "a.png"))


@pytest.mark.parametrize("level", [0, 2, 4])
@pytest.mark.parametrize("name", ["a.png", "a.jpg"])
def test_padding_is_masked_but_black_tissue_is_not(tmp_path, name, level):
    image = GREY.copy()
    image[:, :96] = image[256:352, 384:480] = 0
    cv2.imwrite(path := str(tmp_path / name), image)
    valid = read_plane(TileImage(path=path, found=True), (800, 600), Imaging(), level).valid
    assert not valid[:, : 96 >> level].any()
    assert valid[:, 112 >> level :].all()


def test_the_cache_keeps_under_its_limit_and_drops_the_oldest(tmp_path):
    store = ImageStore(imaged(tmp_path)[0].tiles, limit_mb=1)
    for row in (0, 1, 2, 0, 3):
        store.get(row, 0)
    assert store.used_bytes <= 2**20
    assert [store.peek(row, 0)[1] for row in range(4)] == [True, False, True, True]


def test_thumbnails_are_kept_and_a_changed_image_refreshes_its_own(tmp_path, monkeypatch):
    tiles, read = imaged(tmp_path, 1, 2)[0].tiles, []
    monkeypatch.setattr(
        store_module, "read_plane", lambda *a: read.append(a[0].path) or read_plane(*a)
    )

    def open_all():
        return [ImageStore(tiles, thumbnails=True).get(row, 3).pixels for row in range(2)]

    first, second = open_all(), open_all()
    assert len(read) == 2
    assert (first[1] == second[1]).all()
    cv2.imwrite(tiles.images[1].path, np.full((512, 512), 77, np.uint8))
    assert (open_all()[1] == 77).all()
    assert read[2:] == [tiles.images[1].path]


def test_16_bit_data_gets_automatic_contrast(tmp_path):
    tiles = imaged(tmp_path, 1, 1)[0].tiles
    tifffile.imwrite(tmp_path / "a.tif", GREY[:512, :512].astype(np.uint16) + 30_000)
    for stated, wanted in (((0, 255), (30_060, 30_199)), ((100, 40_000), (100, 40_000))):
        deep = replace(
            tiles, images=(TileImage(path=str(tmp_path / "a.tif"), found=True, limits=stated),)
        )
        assert limits_of(deep, [ImageStore(deep).get(0, 0)]) == wanted


def test_a_lower_limit_drops_the_oldest_but_keeps_a_plane_beyond_it(tmp_path):
    store = ImageStore(imaged(tmp_path)[0].tiles)
    for row in (0, 1, 2, 0):
        store.get(row, 0)
    store.set_limit(0.6)
    assert [store.peek(row, 0)[1] for row in range(3)] == [True, False, True]
    store.set_limit(0.01)
    plane = store.get(1, 0)
    assert [store.peek(row, 2)[0] for row in range(3)] == [None, plane, None]
