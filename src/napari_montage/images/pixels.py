"""The arrays that OpenCV can warp, and conversions between them.

OpenCV is imported on first use, since reading the sizes of tiles does without it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_montage.core.errors import MontageError

Pixels = NDArray[Any]
"""``(rows, columns)`` or RGB ``(rows, columns, 3)``, of uint8, uint16, int16 or float32."""

_KEPT_TYPES = {"b1": np.uint8, "u1": np.uint8, "u2": np.uint16, "i1": np.int16, "i2": np.int16}
"""The integer types that OpenCV warps, by the stored types that they hold without loss."""
_LUMA = np.array([[0.299, 0.587, 0.114]])
"""The weights of red, green and blue in ITU-R BT.601, which JPEG uses too."""


def pixel_type(stored: np.dtype[Any]) -> np.dtype[Any]:
    """Give the type of `Pixels` that values of any type are read as."""
    return np.dtype(_KEPT_TYPES.get(stored.str[1:], np.float32))


def as_pixels(values: NDArray[Any]) -> Pixels:
    """Bring values to their `pixel_type`, contiguous and in native byte order. True is 255."""
    if values.dtype.kind not in "buif":
        raise MontageError(f"its pixels are {values.dtype}, not real numbers")
    if values.dtype.kind == "b":
        values = values * np.uint8(255)
    return np.ascontiguousarray(values, pixel_type(values.dtype))


def to_grey(pixels: Pixels) -> Pixels:
    """Mix RGB to ``(rows, columns)`` of the same type. Grey pixels are handed back."""
    import cv2

    return pixels if pixels.ndim == 2 else cv2.transform(pixels, _LUMA)


def cast(values: Pixels, dtype: np.dtype[Any]) -> Pixels:
    """Round and clip to one of the types of `Pixels`."""
    import cv2

    depths = {"uint8": cv2.CV_8U, "uint16": cv2.CV_16U, "int16": cv2.CV_16S}
    return cv2.addWeighted(values, 1, values, 0, 0, dtype=depths.get(dtype.name, cv2.CV_32F))
