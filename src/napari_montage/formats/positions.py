"""Plain lists of file, x and y: a table with a header, or FEABAS's coordinate files."""

from __future__ import annotations

import re
from pathlib import Path

from ..core.errors import MontageError
from ..core.tiles import TileImage
from .files import read_lines
from .listing import NANOMETRES, ListedTile, TileList, at_position, name_by_file
from .table import Columns, Numbers, Table, is_blank, is_number, splits


def _axis_names(axis: str) -> list[str]:
    stems = (axis, f"stage{axis}", f"pos{axis}", f"position{axis}", f"{axis}pos", f"{axis}position")
    return [stem + unit for stem in stems for unit in ("", "px", "pixels", *NANOMETRES)]


COLUMNS = Columns(
    required={
        "file": ("file", "filename", "path", "filepath", "image", "imagepath", "imagefile", "name"),
        "x": _axis_names("x"),
        "y": _axis_names("y"),
    },
    optional={"z": ("z", "section"), "id": ("id", "tileid")},
)
FEABAS_HEADER = re.compile(
    r'^\s*"?\{(ROOT_DIR|RESOLUTION|TILE_SIZE)\}"?[\s;,]*(.*?)[\s;,]*$', re.IGNORECASE
)


def read_position_table(path: Path, pixel_size_nm: float) -> TileList:
    """Read a table. Positions are in pixels, unless their header names a unit of length."""
    listing, numbers = TileList(path, "table"), Numbers(path)
    table, scales = Table(path, COLUMNS, "tile positions"), {}
    for axis in "xy":
        found = re.search(rf"({'|'.join(NANOMETRES)})\W*$", table.titles[axis].lower())
        if found and not pixel_size_nm:
            raise MontageError(
                f"{path}: the positions are in {found[1]}; give the pixel size (--pixel-size)."
            )
        scales[axis] = NANOMETRES[found[1]] / pixel_size_nm if found else 1.0
    for line, row in table:
        x, y = (numbers.read(row[axis], line, axis) * scales[axis] for axis in "xy")
        z = numbers.read(row.get("z", ""), line, "z") if "z" in table.titles else 0.0
        if "." not in row["file"]:
            raise MontageError(
                f"{path}, line {line}: {row['file']!r} is not the name of an image file."
            )
        listing.add(ListedTile(row.get("id", ""), z, at_position(x, y), TileImage(row["file"])))
    numbers.finish()
    return name_by_file(listing)


def coordinate_row(line: str) -> tuple[str, list[str]] | None:
    """Split a line into the path of an image and the two or four numbers after it."""
    for delimiter, fields in splits(line):
        for length in (4, 2):
            name, numbers = " ".join(fields[:-length]), fields[-length:]
            one_name = len(fields) == length + 1 or delimiter == " "
            if one_name and re.search(r"\.[A-Za-z]\w{1,4}$", name) and all(map(is_number, numbers)):
                return name, numbers
    return None


def read_feabas(path: Path) -> TileList:
    """Read FEABAS's coordinates, or any such list without a header."""
    listing, numbers = TileList(path, "feabas"), Numbers(path)
    root, size = "", None
    for number, line in enumerate(read_lines(path), 1):
        if is_blank(line):
            continue
        if header := FEABAS_HEADER.match(line):
            key, value = header[1].upper(), header[2].strip('"')
            if key == "ROOT_DIR":
                root = value.rstrip("/\\") + "/" if value else ""
            elif key == "RESOLUTION":
                listing.pixel_size_nm = numbers.read(value, number, key)
            else:  # Height, then width.
                sides = [numbers.read(side, number, key) for side in re.split(r'[\s;,"]+', value)]
                size = sides[-1], sides[0]
        elif row := coordinate_row(line):
            x, y, *far = (numbers.read(text, number, "the position") for text in row[1])
            own = (far[0] - x, far[1] - y) if far else None
            listing.add(
                ListedTile("", 0.0, at_position(x, y), TileImage(root + row[0]), size or own)
            )
        elif listing.tiles or re.search(r"\.(tiff?|png|jpe?g|bmp)\b", line, re.IGNORECASE):
            raise MontageError(
                f"{path}, line {number}: this is not an image followed by its x and y."
            )
    numbers.finish()
    return name_by_file(listing)
