import cv2
import numpy as np
import pytest

from napari_montage.matching.across.shrinking import shrunk


@pytest.mark.parametrize("factor", [1.0, 1.37, 2.0, 7.3])
def test_it_averages_areas_as_opencv_does(factor):
    picture = np.random.default_rng(0).random((61, 90), np.float32)
    padded = np.pad(picture, (0, int(factor) + 1))
    expected = cv2.resize(padded, None, None, 1 / factor, 1 / factor, cv2.INTER_AREA)
    np.testing.assert_allclose(shrunk(picture, factor), expected, atol=2e-3)
