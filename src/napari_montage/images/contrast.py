"""Choose the grey values that show as black and white."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np
from numpy.typing import NDArray

from napari_montage.core.records.tiles import Tiles

from .greys import EIGHT_BITS, Limits, StatedRange, span_of
from .pixels import Pixels
from .plane import Plane


def limits_of(tiles: Tiles, planes: Sequence[Plane]) -> Limits:
    """Use all of 8 bits. Stretch deeper data to the range that its file states, or that it has.

    Render states 0 to 255 by default, whatever the data, so that counts as no statement.
    """
    if all(plane.pixels.dtype == np.uint8 for plane in planes):
        return EIGHT_BITS
    stated = StatedRange.of(tiles)
    if stated is not None and stated.of_deeper != EIGHT_BITS:
        return stated.limits(planes[0].pixels.dtype, invert=tiles.imaging.invert)
    return span_of(planes)


def to_bytes(pixels: Pixels, limits: Limits) -> NDArray[np.uint8]:
    """Map the limits to 0 and 255."""
    if pixels.dtype == np.uint8 and limits == (0, 255):
        return pixels
    gain = 255 / (limits[1] - limits[0])
    return cv2.addWeighted(pixels, gain, pixels, 0, -limits[0] * gain, dtype=cv2.CV_8U)  # type: ignore[return-value]
