"""The pyramid that a viewer is given."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_montage as nm
from napari_montage.core.errors import silent
from napari_montage.workflow.outputs import lazy_mosaic
from tests.layered import NAMES, ORIGIN, layered, truth


@pytest.mark.parametrize("most_held", [0, 2**24])
def test_a_pyramid_to_view_has_the_pixels_and_the_place_of_the_export(monkeypatch, most_held):
    monkeypatch.setattr(lazy_mosaic, "_MOST_HELD", most_held)
    project = layered(truth(channels=2, planes=2))
    mosaic, drawn = lazy_mosaic.mosaic_to_view(project, 0.0, silent)
    finest, coarse = (level.compute() for level in nm.mosaic(project))
    assert (mosaic.axes, mosaic.names, mosaic.pixel_size_nm) == ("cz", NAMES[:2], 4)
    assert mosaic.origin == tuple(ORIGIN[::-1]) and not drawn.doubts()
    assert_array_equal(mosaic.levels[0], finest)
    own = np.asarray(mosaic.levels[1])
    assert (own.shape, own.dtype) == (coarse.shape, coarse.dtype)
    assert np.median(abs(own.astype(int) - coarse)) < 0.02 * coarse.mean()
