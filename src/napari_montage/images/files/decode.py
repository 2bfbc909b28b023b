"""From an image file to an array."""

from __future__ import annotations

from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from napari_montage.core.errors import MontageError
from napari_montage.core.records.tile_images import TileImage

from .cutouts import read_cutout
from .header import image_size, naming_faults, open_image, size_of
from .mrc import Stack
from .tiff import frame_in, open_tiff, read_frame

Pixels = NDArray[Any]
"""``(rows, columns)`` or ``(rows, columns, 3)``, of uint8, uint16, int16 or float32."""

_REDUCED = (
    0,
    cv2.IMREAD_REDUCED_GRAYSCALE_2,
    cv2.IMREAD_REDUCED_GRAYSCALE_4,
    cv2.IMREAD_REDUCED_GRAYSCALE_8,
)


def pixels_of(image: TileImage, level: int = 0, grey: bool = False) -> tuple[Pixels, int, bool]:
    """Do what `decode` does for a tile's image, heeding all that says where in its file it is."""
    if image.cutout is None:
        return decode(image.path, image.page, level, grey, image.series)
    size_of(image)  # Refuses a huge image before any memory goes to it.
    with naming_faults(image.path, "it is damaged, or its compression is not supported"):
        return _tidy(read_cutout(image.path, image.cutout), grey), 0, False


def decode(
    path: str, page: int = 0, level: int = 0, grey: bool = False, series: int = 0
) -> tuple[Pixels, int, bool]:
    """Read an image, shrunk by up to ``2 ** level`` where its format makes that cheaper.

    Returns the pixels, the level that they have, and whether the format is lossy. Every failure
    is a `MontageError` that names the file.
    """
    image_size(path, page, series)  # Refuses a huge image before any memory goes to it.
    with naming_faults(path, "it is cut short or damaged"), open_image(path) as (file, kind):
        if kind == "jpeg":
            level = min(level, 3)
            return _tidy(_jpeg(file.read(), level, grey), grey), level, True
        if kind == "tiff":
            with open_tiff(file) as tiff:
                pixels = read_frame(frame_in(tiff, page, series))
        elif isinstance(kind, Stack):
            pixels = kind.read(file, page + series)
        else:
            pixels = _by_opencv(file.read(), cv2.IMREAD_ANYDEPTH | cv2.IMREAD_ANYCOLOR)
        return _tidy(pixels, grey), 0, False


def _by_opencv(data: bytes, flags: int) -> Pixels:
    pixels = cv2.imdecode(np.frombuffer(data, np.uint8), flags | cv2.IMREAD_IGNORE_ORIENTATION)
    if pixels is None:
        raise ValueError
    return pixels[..., 2::-1] if pixels.ndim == 3 else pixels


def _jpeg(data: bytes, level: int, grey: bool) -> Pixels:
    if data.rfind(b"\xff\xd9") < data.rfind(b"\xff\xda"):  # No end mark after the last scan.
        raise ValueError  # The decoder would paint the missing part grey.
    return _by_opencv(data, _REDUCED[level] | (0 if grey else cv2.IMREAD_ANYCOLOR))


def _tidy(pixels: Pixels, grey: bool) -> Pixels:
    """Bring an array to one of the kinds that OpenCV can warp."""
    if pixels.dtype.kind not in "buif":
        raise MontageError(f"its pixels are {pixels.dtype}, not real numbers")
    if pixels.dtype.kind == "b":
        pixels = pixels * np.uint8(255)
    small = {"u1": np.uint8, "u2": np.uint16, "i1": np.int16, "i2": np.int16}
    pixels = np.ascontiguousarray(pixels, small.get(pixels.dtype.str[1:], np.float32))
    return to_grey(pixels) if grey else pixels


def to_grey(pixels: Pixels) -> Pixels:
    """Mix colour channels."""
    if pixels.ndim == 2:
        return pixels
    return cv2.transform(pixels, np.array([[0.299, 0.587, 0.114]]))


def cast(values: Pixels, dtype: np.dtype[Any]) -> Pixels:
    """Round and clip to a type."""
    depths = {"uint8": cv2.CV_8U, "uint16": cv2.CV_16U, "int16": cv2.CV_16S}
    return cv2.addWeighted(values, 1, values, 0, 0, dtype=depths.get(dtype.name, cv2.CV_32F))
