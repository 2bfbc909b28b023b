import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage

from napari_montage.images.plane import Plane
from napari_montage.matching.signal.raster import PackedTile
from napari_montage.matching.signal.tile_signal import TileSignal
from napari_montage.matching.within.guesses import at_a_glance, by_correlation

SIDE, SEARCH = 256, 100
EXPECTED = np.array([[-200.0, 0], [1, 0], [0, 1]])


def tissue(seed=0):
    return ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(300, 500)), 1.5)


def tile(scene, x, y):
    pixels = scene[y : y + SIDE, x : x + SIDE].astype(np.float32)
    return TileSignal(PackedTile(Plane(pixels=pixels, valid=None, step=(1.0, 1.0)), np.zeros(2)))


@pytest.mark.parametrize(("x", "y"), [(200, 0), (187, 13), (214, 31), (161, 8)])
def test_a_glance_gives_the_peak_that_all_pixels_give(x, y):
    a, b = tile(tissue(), 0, 0), tile(tissue(), x, y)
    guess = at_a_glance(a, b, EXPECTED, SEARCH)
    assert_array_equal(guess[0], (-x, -y))
    assert_array_equal(guess, by_correlation(a, b, EXPECTED, SEARCH).best())


def test_a_glance_does_not_settle_other_tissue():
    assert at_a_glance(tile(tissue(), 0, 0), tile(tissue(1), 200, 0), EXPECTED, SEARCH) is None


@pytest.mark.parametrize("period", [9, 16, 45])
def test_a_glance_does_not_settle_a_texture_that_repeats(period):
    scene = np.tile(tissue()[:period, :period], (60, 60))
    assert at_a_glance(tile(scene, 0, 0), tile(scene, 200, 0), EXPECTED, SEARCH) is None
