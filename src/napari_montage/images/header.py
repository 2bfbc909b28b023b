"""The size of an image, from its header alone."""

from __future__ import annotations

import os
import struct
from typing import IO, TYPE_CHECKING

from ..core.errors import MontageError
from ..core.tiles import TileImage

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage

MAX_SIDE = 32_000
"""The longest side of a tile: OpenCV warps nothing beyond 32,767 px."""
MRC_SUFFIXES = (".mrc", ".mrcs", ".st", ".map")
TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_JPEG_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}


def size_of(image: TileImage) -> tuple[int, int]:
    """Give width and height of a tile's image, heeding all that says where in its file it is."""
    return image_size(image.path, image.page, image.series)


def is_mrc(path: str | os.PathLike[str]) -> bool:
    """Say whether a file starts with an MRC header, whatever its name. This never raises."""
    try:
        with open(path, "rb") as file:
            start, length = file.read(1024), os.fstat(file.fileno()).st_size
    except (OSError, ValueError):
        return False
    for order in "<>" if len(start) == 1024 and not start.startswith(TIFF_MARKS) else "":
        width, height, frames, mode = struct.unpack_from(order + "4i", start)
        if mode in (0, 1, 2, 3, 4, 6, 12, 16, 101) and min(width, height, frames) > 0:
            axes = sorted(struct.unpack_from(order + "3i", start, 64))
            if start[208:211] == b"MAP" or (axes == [1, 2, 3] and width * height <= 2 * length):
                return True
    return False


def tiff_frame(tiff: TiffFile, page: int, series: int) -> TiffPage:
    """Find a frame of a TIFF file."""
    if series == 0 or len(tiff.series) == 1:
        return tiff.pages[page + series].aspage()
    if (frame := tiff.series[series][page]) is None:
        raise IndexError
    return frame.aspage()


def image_size(path: str, page: int = 0, series: int = 0) -> tuple[int, int]:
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
                size = _other_size(path, page, series, start)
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


def _other_size(path: str, page: int, series: int, start: bytes) -> tuple[int, int]:
    if start.startswith(TIFF_MARKS):
        import tifffile

        with tifffile.TiffFile(path) as tiff:
            frame = tiff_frame(tiff, page, series)
            return frame.imagewidth, frame.imagelength
    if path.lower().endswith(MRC_SUFFIXES) or is_mrc(path):
        width, height, frames = struct.unpack(
            "<3i" if start[3] == 0 and start[2] == 0 else ">3i", start[:12]
        )
        if page + series >= frames:
            raise IndexError
        return width, height
    from PIL import Image

    try:
        with Image.open(path) as image:
            return image.size
    except Image.DecompressionBombError:
        raise ValueError from None
