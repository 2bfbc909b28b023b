"""Open an image file, and tell its format from its header."""

from __future__ import annotations

import io
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Literal

from napari_montage.core.errors import MontageError
from napari_montage.core.records.tile_images import TileImage

from .mrc import Stack, stack_in
from .tiff import frame_in, has_second_page, open_tiff

MRC_SUFFIXES = (".mrc", ".mrcs", ".st", ".map")
TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ZIPPED_SUFFIXES = (".tif", ".tiff", ".png")
_MOST_UNZIPPED_BYTES = 2**31
"""A zipped image is unpacked in memory, so a small file must not be able to fill that."""

Format = Literal["png", "jpeg", "tiff", "other"] | Stack
"""An MRC file is known by its parsed header."""


@contextmanager
def naming_faults(path: str, usual_cause: str) -> Iterator[None]:
    """Turn whatever a decoder raises into a `MontageError` that names the file.

    ``usual_cause`` ends the message if the error itself has nothing to tell a user.
    """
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
