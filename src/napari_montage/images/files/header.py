"""The format and the size of an image, from its header alone."""

from __future__ import annotations

import io
import os
import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Literal

from napari_montage.core.errors import MontageError
from napari_montage.core.records.tile_images import TileImage

from .cutouts import cutout_size
from .mrc import Stack, stack_in
from .tiff import frame_in, has_second_page, no_such_frame, open_tiff

MAX_SIDE = 32_000
"""The longest side of a tile: OpenCV warps nothing beyond 32,767 px."""
MRC_SUFFIXES = (".mrc", ".mrcs", ".st", ".map")
TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_JPEG_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_ZIPPED_SUFFIXES = (".tif", ".tiff", ".png")
_MOST_UNZIPPED_BYTES = 2**31

Format = Literal["png", "jpeg", "tiff", "other"] | Stack
"""An MRC file is known by its parsed header."""


@contextmanager
def naming_faults(path: str, usual_cause: str) -> Iterator[None]:
    """Turn whatever a decoder raises into a `MontageError` that names the file."""
    try:
        yield
    except Exception as error:  # Each library has errors of its own, and few are documented.
        if isinstance(error, MontageError):
            cause = str(error)
        elif isinstance(error, MemoryError):
            cause = "there is not enough memory"
        elif isinstance(error, ImportError):
            cause = f"the package {error.name} is missing or broken"
        else:
            cause = getattr(error, "strerror", None) or usual_cause
        raise MontageError(f"{path}: cannot be read: {cause}.") from error


@contextmanager
def open_image(path: str) -> Iterator[tuple[IO[bytes], Format]]:
    """Open an image file, or the image in a ZIP file as ImageJ saves it, and tell its format."""
    with open(path, "rb") as outer:
        file = _unzipped(outer) if outer.peek(4).startswith(b"PK\x03\x04") else outer
        start = file.read(4)
        kind: Format = "other"
        if start == b"\x89PNG":
            kind = "png"
        elif start.startswith(b"\xff\xd8"):
            kind = "jpeg"
        elif start in TIFF_MARKS:
            kind = "tiff"
        elif (stack := stack_in(file)) and (stack.certain or path.lower().endswith(MRC_SUFFIXES)):
            kind = stack
        file.seek(0)
        yield file, kind


def _unzipped(file: IO[bytes]) -> IO[bytes]:
    with zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            name = member.filename.rpartition("/")[2].lower()
            if name.endswith(_ZIPPED_SUFFIXES) and not name.startswith("."):
                if member.file_size > _MOST_UNZIPPED_BYTES:
                    raise MontageError(f"it unpacks to over {_MOST_UNZIPPED_BYTES >> 30} GB")
                return io.BytesIO(archive.read(member))
    raise MontageError("this ZIP file holds no TIFF or PNG image")


def is_mrc(path: str | os.PathLike[str]) -> bool:
    """Say whether a file starts with an MRC header, whatever its name. This never raises."""
    try:
        with open(path, "rb") as file:
            stack = None if file.read(4) in TIFF_MARKS else stack_in(file)
    except (OSError, ValueError):
        return False
    return stack is not None and stack.certain


def size_of(image: TileImage) -> tuple[int, int]:
    """Give width and height of a tile's image, heeding all that says where in its file it is."""
    if image.cutout is None:
        return image_size(image.path, image.page, image.series)
    with naming_faults(image.path, "it is damaged, or neither HDF5 nor N5"):
        size = cutout_size(image.path, image.cutout)
    return _checked(image.path, size)


def image_size(path: str, page: int = 0, series: int = 0) -> tuple[int, int]:
    """Give width and height.

    JPEG and PNG are read here, since a general library takes ten times as long for each of a
    section's thousands of files.
    """
    with naming_faults(path, "it is damaged, or not an image"), open_image(path) as (file, kind):
        if kind == "tiff":
            with open_tiff(file) as tiff:
                frame = frame_in(tiff, page, series)
                size = frame.imagewidth, frame.imagelength
        elif isinstance(kind, Stack):
            if page + series >= kind.frames:
                raise no_such_frame(page + series, kind.frames)
            size = kind.width, kind.height
        elif page + series:
            raise MontageError(
                f"frame {page + series + 1:,} is asked for, but only TIFF and MRC files are read "
                "as stacks"
            )
        elif kind == "png":
            size = struct.unpack(">16xII", file.read(24))
        else:
            size = _jpeg_size(file) if kind == "jpeg" else _other_size(file)
    return _checked(path, size)


def stack_position(image: TileImage) -> tuple[int, bool] | None:
    """Give a tile's frame among all of its file, and whether that is a TIFF; None if no stack."""
    with naming_faults(image.path, "it is damaged"), open_image(image.path) as (file, kind):
        if isinstance(kind, Stack) and kind.frames > 1:
            return image.page + image.series, False
        if kind != "tiff" or not has_second_page(file):
            return None
        if image.series == 0:
            return image.page, True
        with open_tiff(file) as tiff:
            return frame_in(tiff, image.page, image.series).index, True


def _checked(path: str, size: tuple[int, int]) -> tuple[int, int]:
    if not 0 < min(size) <= max(size) <= MAX_SIDE:
        raise MontageError(
            f"{path}: {size[0]} × {size[1]} px is empty, or over {MAX_SIDE:,} a side."
        )
    return size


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


def _other_size(file: IO[bytes]) -> tuple[int, int]:
    from PIL import Image

    with Image.open(file) as image:
        return image.size
