"""Files of one image, which OpenCV decodes: PNG, JPEG and the rarer formats.

The headers of PNG and JPEG are read here, since a general library takes ten times as long for
each of a section's thousands of files. OpenCV is imported only when pixels are read.
"""

from __future__ import annotations

import struct
from functools import cached_property
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from napari_montage.images.files.header import naming_faults, open_image
from napari_montage.images.files.tiff import is_grey_palette
from napari_montage.images.pixels import pixel_type

from .protocol import WHOLE, Area, BaseSource

_PNG_GREY, _PNG_PALETTE = 0, 3
"""Colour types of PNG. OpenCV turns all but the first into RGB."""
_PNG_HEADER_BYTES = 33
_JPEG_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
"""The markers that start a frame, whose header has the size."""
_JPEG_SCAN, _JPEG_END = b"\xff\xda", b"\xff\xd9"


class _PlainSource(BaseSource):
    def _values(self, level: int, window: Area, *, grey: bool) -> NDArray[Any]:
        import cv2

        return _decoded(_bytes_of(self.name), cv2.IMREAD_ANYDEPTH | cv2.IMREAD_ANYCOLOR)[window]


class PngSource(_PlainSource):
    """A PNG file. Its alpha is no channel, and a palette of greys is grey."""

    def __init__(self, path: str, file: IO[bytes]) -> None:
        width, height = struct.unpack(">16xII", file.read(24))
        bits, colour_type = file.read(2).ljust(2, b"\0")  # The size counts even if these are cut.
        self.name, self.shape = path, (height, width)
        self.dtype = np.dtype(np.uint16 if bits == 16 else np.uint8)
        is_grey = colour_type == _PNG_GREY or (colour_type == _PNG_PALETTE and _has_greys(file))
        self.channels = 1 if is_grey else 3


class JpegSource(BaseSource):
    """A JPEG file. Its decoder gives a half, a quarter and an eighth of the size for less work."""

    dtype = np.dtype(np.uint8)
    levels = 4
    lossy = True

    def __init__(self, path: str, file: IO[bytes]) -> None:
        height, width, components = _jpeg_frame(file)
        self.name, self.shape = path, (height, width)
        self.channels = 1 if components == 1 else 3

    def _values(self, level: int, window: Area, *, grey: bool) -> NDArray[Any]:
        import cv2

        data = _bytes_of(self.name)
        if not data.endswith(_JPEG_END) and data.rfind(_JPEG_END) < data.rfind(_JPEG_SCAN):
            raise EOFError  # The decoder would paint the missing part grey.
        at_level = (
            cv2.IMREAD_GRAYSCALE,
            cv2.IMREAD_REDUCED_GRAYSCALE_2,
            cv2.IMREAD_REDUCED_GRAYSCALE_4,
            cv2.IMREAD_REDUCED_GRAYSCALE_8,
        )
        return _decoded(data, at_level[level] | (0 if grey else cv2.IMREAD_ANYCOLOR))[window]


class OtherSource(_PlainSource):
    """A BMP, WebP or other file. Only decoding it tells its type and its channels."""

    def __init__(self, path: str, file: IO[bytes]) -> None:
        from PIL import Image

        with Image.open(file) as image:
            self.name, self.shape = path, (image.height, image.width)

    @cached_property
    def _first_pixel(self) -> NDArray[Any]:
        with naming_faults(self.name, self.usual_fault):
            return np.array(self._values(0, WHOLE, grey=False)[0, 0])

    @cached_property
    def dtype(self) -> np.dtype[Any]:  # type: ignore[override]
        """The type that `read` gives."""
        return pixel_type(self._first_pixel.dtype)

    @cached_property
    def channels(self) -> int:  # type: ignore[override]
        """One, or three for colour."""
        return self._first_pixel.size

    @property
    def is_colour(self) -> bool:
        """Always, if there are several channels; so `read` need not decode twice to know."""
        return True


def _bytes_of(path: str) -> bytes:
    with open_image(path) as (file, _):
        return file.read()


def _decoded(data: bytes, flags: int) -> NDArray[Any]:
    """Decode to grey, or to red, green and blue in this order."""
    import cv2

    pixels = cv2.imdecode(np.frombuffer(data, np.uint8), flags | cv2.IMREAD_IGNORE_ORIENTATION)
    if pixels is None:
        raise ValueError
    return pixels[..., 2::-1] if pixels.ndim == 3 else pixels


def _has_greys(png: IO[bytes]) -> bool:
    """Walk the chunks of a PNG up to its palette, and say whether that is grey."""
    png.seek(_PNG_HEADER_BYTES)
    while True:
        length, kind = struct.unpack(">I4s", png.read(8))
        if kind == b"PLTE":
            return is_grey_palette(np.frombuffer(png.read(length), np.uint8).reshape(-1, 3))
        png.seek(length + 4, 1)  # A checksum follows the data.


def _jpeg_frame(file: IO[bytes]) -> tuple[int, ...]:
    """Walk the segments up to the frame. Give its height, width and number of components."""
    file.seek(2)
    while True:
        lead, marker, length = struct.unpack(">BBH", file.read(4))
        if lead != 0xFF or length < 2:
            raise ValueError
        if marker in _JPEG_FRAMES:
            return struct.unpack(">xHHB", file.read(6))
        is_fill_byte = marker == 0xFF
        file.seek(-3 if is_fill_byte else length - 2, 1)
