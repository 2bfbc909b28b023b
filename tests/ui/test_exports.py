"""Exports open lazily, a layer for each channel, and lie on the live mosaic at every level."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_montage as nm
from tests.layered import COLOURS, NAMES, ORIGIN, layered, truth


@pytest.mark.parametrize(("name", "version"), [("m.ome.tif", "0.4"), ("m.ome.zarr", "0.5")])
@pytest.mark.parametrize("by_napari", [False, True])
def test_each_channel_is_a_lazy_pyramid_in_its_place(user, tmp_path, name, version, by_napari):
    project, path = layered(truth(planes=2)), tmp_path / name
    user.open(project)
    nm.render(project, path, scale=2, region=(30, 20, 1000.5, 100.5), zarr_version=version)
    if by_napari:
        user.viewer.open(path, plugin="napari")
    else:
        user.drop(user.dock, path)
    user.wait()
    layers = [layer for layer in user.viewer.layers if layer.name.startswith(name)]
    assert len(layers) == 3
    assert [each.name for each in user.dock.layers.channels] == [f"Mosaic {n}" for n in NAMES]
    chart = user.dock.layers.camera.chart
    for layer, channel, colour in zip(layers, NAMES, COLOURS, strict=True):
        assert channel in layer.name
        assert_allclose(255 * layer.colormap.colors[-1, :3], colour, atol=0.01)
        assert layer.level_shapes.tolist() == [[2, 201, 2001], [2, 101, 1001]]
        assert not isinstance(layer.data[0], np.ndarray)
        assert_array_equal(layer.downsample_factors, [[1, 1, 1], [1, 2, 2]])
        corner = chart.from_viewer(layer.data_to_world((0, -0.5, -0.5)))
        assert_allclose(corner, ORIGIN + (30, 20) - 0.5)
        assert_allclose(layer.scale[1:], chart.unit / 2)
    assert user.picture().any()
    for layer in layers:
        user.viewer.layers.remove(layer)
