import cv2
import msgspec
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from napari_montage.core.errors import MontageError
from napari_montage.core.masks.regions import Region
from napari_montage.images.masking.dividing import divided


def speckle(seed, shape=(24, 36)):
    return np.random.default_rng(seed).random(shape) < 0.4


def test_regions_combine_like_arrays():
    a, b = speckle(0), speckle(1)
    first, second = Region.of(a), Region.of(b)
    assert first | second == Region.of(a | b)
    assert first & second == Region.of(a & b)
    assert_array_equal((first - second).pixels(), a & ~b)
    assert first.area == a.sum() and not first - first
    assert_array_equal(first.holds(np.dstack(np.indices(a.shape)[::-1]) + 0.4), a)


def test_resizing_takes_centres_and_touching_misses_nothing():
    a = speckle(2) & speckle(3)
    region = Region.of(a)
    assert_array_equal(region.resized((72, 72)).pixels(), a.repeat(3, 0).repeat(2, 1))
    assert_array_equal(region.resized((8, 12)).pixels(), a[1::3, 1::3])
    assert_array_equal(region.touching((8, 12)).pixels(), a.reshape(8, 3, 12, 3).any((1, 3)))


def test_a_polygon_holds_the_pixels_whose_centres_it_surrounds():
    polygon = np.array([[-9.3, 4.2], [30.1, -6.7], [17.4, 11.3], [44.6, 29.9], [3.2, 19.1]])
    outline = polygon.astype(np.float32)
    wanted = [
        [cv2.pointPolygonTest(outline, (x, y), measureDist=False) > 0 for x in range(36)]
        for y in range(24)
    ]
    assert_array_equal(Region.within((24, 36), polygon).pixels(), wanted)


def test_speckle_beyond_the_limit_is_refused():
    with pytest.raises(MontageError, match="too speckled"):
        Region.of(np.indices((1500, 1500)).sum(0) % 2 == 0)


@pytest.mark.parametrize("change", [{"shape": [3, 3]}, {"packed": "AAAA"}, {"shape": [0, 36]}])
def test_a_damaged_region_is_not_read(change):
    stored = msgspec.to_builtins(Region.of(speckle(0)))
    assert msgspec.convert(stored, Region) == Region.of(speckle(0))
    with pytest.raises(msgspec.ValidationError):
        msgspec.convert(stored | change, Region)


@pytest.mark.parametrize(
    ("line", "areas"),
    [
        ([(10, 99.5), (20, 99.5)], [30_000, 30_000]),
        ([(99.5, 900), (99.5, -50)], [20_000, 40_000]),
        ([(99.5, 150), (99.5, 49.5), (150, 49.5)], [30_000, 30_000]),
        ([(49.5, 20), (49.5, 500), (199.5, 500), (199.5, 20)], [10_000, 30_000, 20_000]),
        ([(9.5, 9.5), (59.5, 9.5), (59.5, 49.5), (9.5, 49.5), (9.5, 9.5)], [58_000, 2_000]),
        ([(400, 0), (350, 100)], [60_000]),
    ],
)
def test_a_line_runs_on_to_the_edges_and_loses_no_pixel(line, areas):
    pieces = divided(Region.whole((200, 300)), np.array(line, float), 0)
    assert [piece.area for piece in pieces] == areas


def test_a_band_and_a_crumb_belong_to_no_piece():
    whole = Region.whole((200, 300))
    upper, lower = divided(whole, np.array([(10, 100.0), (20, 100)]), 20)
    assert (upper.box[1, 1], lower.box[0, 1]) == (90, 111)
    assert len(divided(whole, np.array([(0, 20.0), (20, 0)]), 0)) == 1
