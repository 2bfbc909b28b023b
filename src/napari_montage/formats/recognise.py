"""Tell what a file is from its content."""

from __future__ import annotations

import re
from pathlib import Path

from ..core.errors import MontageError
from . import point_matches
from .files import cause, read_utf8
from .layout import first_tile_line

_HEAD_BYTES = 2**18


def recognise(path: Path) -> str | None:
    """Name the format of a file, or give None. A file that cannot be read is an error."""
    try:
        with path.open("rb") as file:
            if file.read(4) == b"PK\x03\x04":
                return "project"
    except OSError as error:
        raise MontageError(f"{path}: cannot be read: {cause(error)}.") from None
    head = read_utf8(path, _HEAD_BYTES).decode(errors="replace")
    if not head.strip():
        raise MontageError(f"{path}: the file is empty.")
    if re.match(r'\s*(\[\s*([\[\]{]|$)|\{\s*("|\}|$))', head):
        key = re.search(
            r'"(tileId|tileSpecs|\w+IdToSpecMap|mipmapLevels)"|"(pId|qId|matches)"', head
        )
        return "json" if key is None else "render tiles" if key[1] else "render matches"
    lines = re.split(r"\r*\n|\r", head)
    if point_matches.COLUMNS.header(lines):
        return "match table"
    return "layout" if first_tile_line(lines) else None
