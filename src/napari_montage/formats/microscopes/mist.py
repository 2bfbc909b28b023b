"""MIST's global positions, and the stitching vectors that other tools write in the same way."""

from __future__ import annotations

import re
from pathlib import Path

from napari_montage.core.records.tile_images import TileImage
from napari_montage.formats.base.listing import ListedTile, TileList, at_position, name_by_file
from napari_montage.formats.base.registry import Handlers
from napari_montage.formats.base.table import Numbers

from .acquisition import rows_of

_FILE = re.compile(r'(?:^|;)[\s"]*file\s*:\s*([^;"]*[^;"\s])', re.IGNORECASE)
_POSITION = re.compile(
    r'(?:^|;)[\s"]*position\s*:\s*\(\s*([^\s;()]+?)\s*,\s*([^\s;(),]+(?:,\d+)?)\s*\)', re.IGNORECASE
)
_SLICE = re.compile(r"global-positions-(\d{1,9})(?!\d)", re.IGNORECASE)


def _row(line: str) -> tuple[str, str, str] | None:
    """Give the file, x and y. Fields go by their keys, since tools reorder and omit some."""
    file, position = _FILE.search(line), _POSITION.search(line)
    return (file[1], position[1], position[2]) if file and position else None


def read_mist(path: Path) -> TileList:
    """Read one slice. MIST ends the name of the file in its number, which is taken as section."""
    listing, numbers = TileList(path=path, format="mist"), Numbers(path)
    z = float(found[1]) if (found := _SLICE.search(path.name)) else 0.0
    for line, (file, x, y) in rows_of(listing, path, _row, "'file: NAME; position: (X, Y);'"):
        place = at_position(numbers.read(x, line, "x"), numbers.read(y, line, "y"))
        listing.add(ListedTile(id="", z=z, coefficients=place, image=TileImage(path=file)))
    numbers.finish()
    return name_by_file(listing)


POSITIONS = Handlers(
    recognises=lambda probe: any(map(_row, probe.lines)),
    read_tiles=lambda request: read_mist(request.path),
)
