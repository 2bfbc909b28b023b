import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from napari_montage.drawing.scene import Window
from napari_montage.images.plane import Plane
from napari_montage.matching.signal.raster import PackedTile, Raster

RNG = np.random.default_rng(0)
PIXELS = RNG.random((83, 101), np.float32)
VALID = (RNG.random(PIXELS.shape) < 0.98) * np.uint8(255)
ORIGIN = np.array([-7.0, 4.0])


def packed(valid):
    return PackedTile(Plane(pixels=PIXELS, valid=valid, step=(1.0, 1.0)), ORIGIN)


@pytest.mark.parametrize("valid", [VALID, None], ids=["masked", "whole"])
@pytest.mark.parametrize(("x", "y"), [(20, 30), (-20, -9), (80, 70), (500, -500)])
@pytest.mark.parametrize("to_tile", [np.eye(3, 2, -1), [[1.3, -2.2], [0.96, 0.25], [-0.25, 0.96]]])
def test_a_packed_tile_is_drawn_as_its_whole_plane_is(valid, x, y, to_tile):
    mask = np.full_like(VALID, 255) if valid is None else valid
    whole = Raster(pixels=PIXELS, valid=mask, origin=ORIGIN, step=1.0)
    view = np.array(to_tile), Window(x=x, y=y, step=1.0, width=29, height=22), cv2.INTER_CUBIC
    (pixels, inside), (expected, expected_inside) = packed(valid).draw(*view), whole.draw(*view)
    assert_array_equal(inside, expected_inside)
    assert_allclose(
        pixels[inside > 0], expected[inside > 0], atol=0.05
    )  # Old OpenCVs round places.


@pytest.mark.parametrize("side", [1, 2, 4, 16])
def test_a_block_is_whole_only_if_all_its_pixels_hold_data(side):
    rows, columns = 83 // side, 101 // side
    blocks = VALID[: rows * side, : columns * side].reshape(rows, side, columns, side)
    assert_array_equal(packed(VALID).whole_blocks(side), blocks.min((1, 3)))
    assert_array_equal(packed(VALID).plane().valid, VALID)


def test_the_box_of_the_data_leaves_out_what_is_masked():
    valid = np.zeros_like(VALID)
    assert not packed(valid).box_of_data.any()
    valid[5, 99] = valid[60, 11] = 255
    assert_array_equal(packed(valid).box_of_data, [[11, 5], [100, 61]])
    assert_array_equal(packed(None).box_of_data, [[0, 0], [101, 83]])
