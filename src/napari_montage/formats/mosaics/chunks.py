"""Where a chunk lies in its level, and its full size in a file."""

from __future__ import annotations

import numpy as np

from napari_montage.images.canvas import CHUNK
from napari_montage.images.pixels import Pixels


def area_of(row: int, column: int, pixels: Pixels) -> tuple[slice, slice]:
    """Give the rows and columns that the pixels of a chunk fill."""
    top, left = row * CHUNK, column * CHUNK
    return slice(top, top + pixels.shape[0]), slice(left, left + pixels.shape[1])


def whole_chunk(pixels: Pixels) -> Pixels:
    """Fill up a chunk at the edge with zeros, since files hold whole ones."""
    whole = np.zeros((CHUNK, CHUNK, *pixels.shape[2:]), pixels.dtype)
    whole[area_of(0, 0, pixels)] = pixels
    return whole
