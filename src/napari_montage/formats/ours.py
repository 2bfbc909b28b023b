"""Recognise the files that this program, in any release, has written.

Images, projects and settings bear a mark. The formats of other programs have no room for one,
so they are known by the exact way in which they are spelled here. In doubt a file is not ours.
"""

from __future__ import annotations

import json
import re
import zipfile
from pathlib import Path

import msgspec

from napari_montage.formats.mosaics.reading import MARK, has_additions, place_of

_HEAD_BYTES = 2**22
_BEGINNINGS = re.compile(
    rb"""
    \{\n\ \ "format":\ "napari-montage\ settings",
    | \{\n\ "version":\ "[^"]+",\n\ "settings":\ \{\n\ \ "model":  # A report.
    | lambda,keep_scale,mean_residual_px,mean_area,min_area,max_area,area_deviation,worst_shear\n
    | problem,severity,kind,tile,z,stage_x_px,stage_y_px,size,unit,image,what,try\n
    | dim\ =\ [23]\n(multiseries\ =\ true\n)?\n[^\n]+;\ \d*;\ \((-?\d+\.\d{3}(,\ |\)\n)){2,3}
    | \[\n\n\]\n\Z  # No point matches.
    """,
    re.VERBOSE,
)
_FIRST_MEMBER = re.compile(
    rb'(?:\[|\{[^\n]*"tileIdToSpecMap": \{)\n(?:"(?:[^"\\]|\\.)*":)?(\{[^\n]+\}),?\n'
)
_SWEEP_PICTURE = b"tEXtSoftware\0" + f"{MARK}: sweep".encode()


def is_mosaic(path: Path) -> bool:
    """Say whether a file or folder is a mosaic, or a volume, that was exported here."""
    return place_of(path) is not None


def is_ours(path: Path) -> bool:
    """Say whether replacing a file or folder would lose nothing but an earlier output."""
    try:
        if path.is_dir():
            return not any(path.iterdir()) or (is_mosaic(path) and not has_additions(path))
        if not path.is_file():
            return False
        if path.suffix.lower() in (".tif", ".tiff"):
            return not path.stat().st_size or is_mosaic(path)
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES if path.suffix.lower() != ".png" else 512)
        if head.startswith(b"\x89PNG"):
            return _SWEEP_PICTURE in head or is_mosaic(path)
        if head.startswith(b"PK"):
            return _is_project(path)
        return (
            not head or bool(_BEGINNINGS.match(head)) or _is_render_json(head) or _is_layout(head)
        )
    except (OSError, ValueError, KeyError, RecursionError, zipfile.BadZipFile):
        return False


def _is_project(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive, archive.open("project.json") as document:
        return f"{MARK} project".encode() in document.read(100)


def _is_render_json(head: bytes) -> bool:
    """Tile specs and point matches are written one to a line, without a blank."""
    if not (found := _FIRST_MEMBER.match(head)):
        return False
    member = json.loads(found[1])
    if not ({"tileId", "transforms"} <= member.keys() or {"pId", "matchCount"} <= member.keys()):
        return False
    if re.search(rb"NaN|Infinity|\\ud", found[1]):  # Only Python's own encoder spells these.
        return json.dumps(member).encode() == found[1]
    return msgspec.json.encode(member) == found[1]


def _is_layout(head: bytes) -> bool:
    """Solved numbers are written in full and no longer, where stages and people round them."""
    rows = [line.split("\t") for line in head.decode(errors="replace").split("\n")[:-1][:100]]
    numbers = [field for row in rows for field in row[2:8]]
    whole = bool(rows) and all(len(row) >= 12 for row in rows)
    exact = whole and all(repr(float(text)) == text for text in numbers)
    return exact and (len(rows) == 1 or any(len(text) > 14 for text in numbers))
