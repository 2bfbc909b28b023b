"""Bands of a known course on simulated tissue, and what only looks like one."""

import cv2
import numpy as np
import pytest

from napari_montage.core.geometry.polylines import evenly, offsets_from
from napari_montage.images.folds.bands import find_bands, persists
from napari_montage.simulate.tissue import RESIN, tissue

SIDE = 640
PLACES = np.arange(SIDE) + 1j * np.arange(SIDE)[:, None]
ALL = np.ones((SIDE, SIDE), np.uint8)
_ALONG = np.linspace(-20, SIDE + 20, 30)
CURVED = _ALONG + 1j * (150 + 0.5 * _ALONG + 35 * np.sin(_ALONG / 90))
STRAIGHT = np.array([200 - 20j, 420 + 660j])
ENDING_INSIDE = np.array([120 + 500j, 300 + 330j, 450 + 150j])


@pytest.fixture(scope="module")
def plain():
    return tissue((SIDE, SIDE), np.random.default_rng(0))


def banded(picture, line, width, grey=15, share=1.0):
    cover = np.zeros(picture.shape, np.float32)
    points = np.rint(16 * np.c_[line.real, line.imag]).astype(np.int32)
    cv2.polylines(cover, [points], False, share, width, shift=4)
    cover = cv2.GaussianBlur(cover, (0, 0), 1)
    noise = np.random.default_rng(1).normal(0, 4, picture.shape)
    return picture * (1 - cover) + grey * cover + noise


def inside(line):
    points = evenly(line, 4)
    return points[(np.abs(np.c_[points.real, points.imag] - SIDE / 2) < SIDE / 2).all(1)]


@pytest.mark.parametrize(
    ("line", "width", "grey", "share"),
    [
        (CURVED, 12, 15, 1),
        (CURVED, 30, 15, 1),
        (STRAIGHT, 4, 255, 1),
        (STRAIGHT, 12, 0, 0.65),
        (ENDING_INSIDE, 8, 15, 1),
        (ENDING_INSIDE, 10, 255, 1),
    ],
    ids=["fold", "wide fold", "crack", "faint fold", "short fold", "short tear"],
)
def test_a_band_is_found_from_end_to_end(plain, line, width, grey, share):
    (band,) = find_bands(banded(plain, line, width, grey, share), ALL, finest=2)
    assert band.is_dark == (grey < 128)
    assert width < band.width < 2 * width + 6
    assert abs(offsets_from(band.line, inside(line))).max() < width / 2 + 2
    assert abs(offsets_from(line, inside(band.line))).max() < width / 2 + 6


def test_a_fold_and_a_tear_may_cross(plain):
    picture = banded(banded(plain, CURVED, 12), STRAIGHT, 6, 255)
    fold, tear = find_bands(picture, ALL, finest=2)
    assert (fold.is_dark, tear.is_dark) == (True, False)
    assert abs(offsets_from(fold.line, inside(CURVED))).max() < 6


def test_what_only_looks_like_a_band_is_none(plain):
    beyond = offsets_from(CURVED, PLACES.ravel()).reshape(PLACES.shape) > 0
    ring = 320 + 320j + 150 * np.exp(1j * np.linspace(0, 2 * np.pi, 60))
    pictures = {
        "tissue": plain,
        "blank": np.full_like(plain, 100),
        "the rim of the section": banded(np.where(beyond, RESIN, plain), CURVED, 10),
        "a line in resin": banded(np.where(PLACES.real > 100, RESIN, plain), STRAIGHT, 10),
        "a grid bar": banded(plain, STRAIGHT, 40, 0),
        "myelin": banded(plain, ring, 10),
        "a mitochondrion": banded(plain, np.array([250 + 300j, 400 + 340j]), 30),
    }
    assert [name for name, each in pictures.items() if find_bands(each, ALL, finest=2)] == []
    gap = banded(np.ones_like(plain) * 999, CURVED, 12, 0) > 990
    assert find_bands(plain * gap, gap.astype(np.uint8), finest=2) == []
    assert find_bands(plain, 0 * ALL) == find_bands(plain[:20, :20], ALL[:20, :20]) == []


def test_a_band_persists_where_the_next_section_has_one_nearby(plain):
    (band,) = find_bands(banded(plain, CURVED, 12), ALL, finest=2)
    assert persists(band, banded(plain.T, CURVED + 15j, 10), ALL) is True
    assert persists(band, banded(plain.T, STRAIGHT, 12), ALL) is False
    assert persists(band, plain, (PLACES.real < 200).astype(np.uint8)) is None


def test_real_tissue_has_no_folds(shared):
    files = sorted((shared / "data/vnc-sections").iterdir())[::4]
    for file in [*files, shared / "data/mussel-sem/1_1_2.png"]:
        picture = cv2.imread(str(file), cv2.IMREAD_GRAYSCALE)
        assert find_bands(picture, np.ones_like(picture), finest=2) == [], file.name
