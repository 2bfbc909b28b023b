"""The size of an image, from its header alone."""

from __future__ import annotations

import struct
from typing import IO

from ..core.errors import MontageError

MAX_SIDE = 32_000
"""The longest side of a tile: OpenCV warps nothing beyond 32,767 px."""
MRC_SUFFIXES = (".mrc", ".mrcs", ".st", ".map")
TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_JPEG_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}


def image_size(path: str, page: int = 0) -> tuple[int, int]:
    """Give width and height.

    JPEG and PNG are read here, since a general library takes ten times as long for each of a
    section's thousands of files.
    """
    try:
        with open(path, "rb") as file:
            start = file.read(24)
            if start.startswith(b"\x89PNG"):
                size = struct.unpack(">II", start[16:])
            elif start.startswith(b"\xff\xd8"):
                size = _jpeg_size(file)
            else:
                size = _other_size(path, page, start)
    except (OSError, ValueError, LookupError, struct.error) as error:
        reason = getattr(error, "strerror", None) or "it is damaged, or not an image"
        raise MontageError(f"{path}: cannot be read: {reason}.") from None
    if not 0 < min(size) <= max(size) <= MAX_SIDE:
        raise MontageError(
            f"{path}: {size[0]} × {size[1]} px is empty, or over {MAX_SIDE:,} a side."
        )
    return size[0], size[1]


def _jpeg_size(file: IO[bytes]) -> tuple[int, int]:
    file.seek(2)
    while True:
        lead, marker, length = struct.unpack(">BBH", file.read(4))
        if lead != 0xFF or length < 2:
            raise ValueError
        if marker in _JPEG_FRAMES:
            height, width = struct.unpack(">xHH", file.read(5))
            return width, height
        file.seek(-3 if marker == 0xFF else length - 2, 1)


def _other_size(path: str, page: int, start: bytes) -> tuple[int, int]:
    if start.startswith(TIFF_MARKS):
        import tifffile

        with tifffile.TiffFile(path) as tiff:
            frame = tiff.pages[page].aspage()
            return frame.imagewidth, frame.imagelength
    if path.lower().endswith(MRC_SUFFIXES):
        width, height, frames = struct.unpack(
            "<3i" if start[3] == 0 and start[2] == 0 else ">3i", start[:12]
        )
        if page >= frames:
            raise IndexError
        return width, height
    from PIL import Image

    try:
        with Image.open(path) as image:
            return image.size
    except Image.DecompressionBombError:
        raise ValueError from None
