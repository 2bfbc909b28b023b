"""Choose the grey values that show as black and white."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np
from numpy.typing import NDArray

from ..core.tiles import Tiles
from .decode import Pixels
from .plane import Plane

Limits = tuple[float, float]


def limits_of(tiles: Tiles, planes: Sequence[Plane]) -> Limits:
    """Use all of 8 bits. Stretch deeper data to the range that its file states, or that it has.

    Render states 0 to 255 by default, whatever the data, so that counts as no statement.
    """
    if all(plane.pixels.dtype == np.uint8 for plane in planes):
        return 0.0, 255.0
    stated = next((image.limits for image in tiles.images if image.limits), None)
    if stated and stated != (0, 255) and stated[0] < stated[1] and not tiles.imaging.invert:
        return stated
    data = [
        p.pixels if p.valid is None or not p.valid.any() else p.pixels[p.valid > 0] for p in planes
    ]
    values = np.concatenate([each.ravel()[:: each.size // 20_000 + 1] for each in data])
    low, high = np.percentile(values, (0.2, 99.8)).tolist()
    return low, high if high > low else low + 1


def to_bytes(pixels: Pixels, limits: Limits) -> NDArray[np.uint8]:
    """Map the limits to 0 and 255."""
    if pixels.dtype == np.uint8 and limits == (0, 255):
        return pixels
    gain = 255 / (limits[1] - limits[0])
    return cv2.addWeighted(pixels, gain, pixels, 0, -limits[0] * gain, dtype=cv2.CV_8U)  # type: ignore[return-value]
