"""Recognise the files that this program, in any release, has written.

Images, projects and settings bear a mark. The formats of other programs have no room for one,
so they are known by the exact way in which they are spelled here. In doubt a file is not ours.
"""

from __future__ import annotations

import zipfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from .base.registry import Format, Holds
from .known import FORMATS
from .mosaics.recognising import place_of

_TEXT_HEAD_BYTES = 2**22
"""Enough for the first tile spec, with a spline of many landmarks."""
_PICTURE_HEAD_BYTES = 512
"""A PNG names the program that wrote it before its pixels."""
_UNPARSABLE = (OSError, ValueError, KeyError, RecursionError, zipfile.BadZipFile)
_PICTURES = [each for each in FORMATS.built_in if each.holds in (Holds.MOSAIC, Holds.SWEEP)]


def is_mosaic(path: Path) -> bool:
    """Say whether a file or folder is a mosaic, or a volume, that was exported here."""
    return place_of(path) is not None


def is_our_picture(path: Path) -> bool:
    """Say whether an image is a mosaic or a plot that was written here, and so is no tile."""
    return _is_claimed(path, _PICTURES, _PICTURE_HEAD_BYTES)


def is_ours(path: Path) -> bool:
    """Say whether replacing a file or folder would lose nothing but an earlier output."""
    try:
        if path.is_dir():
            is_empty = not any(path.iterdir())
        elif path.is_file():
            is_empty = not path.stat().st_size
        else:
            return False
    except (OSError, ValueError):
        return False
    return is_empty or _is_claimed(path, FORMATS, _TEXT_HEAD_BYTES)


def _is_claimed(path: Path, formats: Iterable[Format], head_bytes: int) -> bool:
    head = b""
    try:
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(head_bytes)
    except OSError:
        return False
    asked = set()  # Formats may share their code.
    for each in formats:
        if (wrote := each.handlers.is_ours) is not None and wrote not in asked:
            asked.add(wrote)
            with suppress(*_UNPARSABLE):
                if wrote(path, head):
                    return True
    return False
