"""Plain lists of file, x and y: a table with a header, or FEABAS's coordinate files."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path
from unicodedata import normalize

from napari_montage.core.errors import MontageError
from napari_montage.core.records.tile_images import TileImage
from napari_montage.formats.base.listing import ListedTile, TileList, at_position, name_by_file
from napari_montage.formats.base.registry import Handlers
from napari_montage.formats.base.table import (
    HASHED,
    Columns,
    Numbers,
    Table,
    is_blank,
    is_number,
    splits,
)
from napari_montage.formats.base.text import read_lines
from napari_montage.formats.base.units import NANOMETRES, PIXEL, nanometres, unit_in
from napari_montage.formats.folders.names import natural
from napari_montage.formats.probe import Probe
from napari_montage.formats.stacks.by_name import gather, gather_listed
from napari_montage.formats.stacks.stack import FileKey

Row = dict[str, str]


def _axis_names(axis: str) -> dict[str, None]:
    """Spell the longer names of a coordinate, as an ordered set."""
    words = ("", "stage", "pos", "position", "stagepos", "stageposition", "coord", "coordinate")
    stems = [stem for word in words for stem in (word + axis, axis + word)]
    units = ("", *NANOMETRES, *(f"in{unit}" for unit in NANOMETRES))
    return dict.fromkeys(stem + unit for stem in stems for unit in units)


COLUMNS = Columns(
    required={
        "file": ("file", "filename", "path", "filepath", "imagepath", "imagefile"),
        "x": ("x",),
        "y": ("y",),
    },
    optional={
        "z": ("z",),
        "section": ("section",),
        "id": ("id", "tileid"),
        "name": (),
        "channel": (),
        "time": (),
    },
    coordinates=("x", "y"),
    spare={
        "file": ("image", "imagename", "name", "tilename", "tile"),
        "name": ("name", "tilename"),
        "channel": ("channel", "ch"),
        "time": ("timepoint", "t", "time"),
        **{axis: _axis_names(axis) for axis in "xyz"},
    },
)
FEABAS_HEADER = re.compile(
    r'^\s*"?\{(ROOT_DIR|RESOLUTION|TILE_SIZE)\}"?[\s;,]*(.*?)[\s;,]*$', re.IGNORECASE
)
IMAGE_NAME = re.compile(r"\.(tiff?|png|jpe?g|bmp|mrc)\b", re.IGNORECASE)
_LAYER_SLACK = 1.25
"""A table still lists each place for every channel if a fifth of those rows are missing."""


def _scales(path: Path, units: Sequence[str], pixel_size_nm: float) -> list[float]:
    """Give the pixels in a unit of x and of y. A unit that only one of them states is both's."""
    scales = []
    for unit in (units[0] or units[1] or "px", units[1] or units[0] or "px"):
        if (length := nanometres(unit)) is None:
            raise MontageError(
                f"{path}: the positions are in {unit!r}, which is no known unit. "
                "Write px, Å, nm, µm, mm or m, as in 'x (µm)'."
            )
        if length != PIXEL and not pixel_size_nm:
            raise MontageError(
                f"{path}: the positions are in {unit}; give the pixel size (--pixel-size)."
            )
        scales.append(1.0 if length == PIXEL else length / pixel_size_nm)
    return scales


def is_named_with_hash(path: Path, name: str) -> bool:
    """Say whether the ``#`` before an image in a list is part of its name, and no comment."""
    return os.path.isfile(path.parent / name.replace("\\", "/"))


def read_position_table(path: Path, pixel_size_nm: float) -> TileList:
    """Read a table. Positions are in pixels, unless it names a unit of length."""
    listing, numbers = TileList(path=path, format="table"), Numbers(path)
    table = Table(path, COLUMNS, "tile positions")
    x_scale, y_scale = _scales(path, [table.units["x"], table.units["y"]], pixel_size_nm)
    rows = _rows_in_use(table, listing, path)
    names = {row.get("name", "") for row in rows.values()}
    id_column = "name" if "id" not in table.titles and len(names - {""}) == len(rows) else "id"
    z_column = next((c for c in ("section", "z") if any(r.get(c) for r in rows.values())), None)
    for line, row in rows.items():
        x, y = (numbers.read(row[axis], line, axis) for axis in "xy")
        if z_column and not row.get(z_column):
            raise MontageError(f"{path}, line {line}: {z_column} is empty, unlike in other rows.")
        z = numbers.read(row[z_column], line, z_column) if z_column else 0.0
        if "." not in row["file"]:
            raise MontageError(
                f"{path}, line {line}: {row['file']!r} is not the name of an image file."
            )
        place = at_position(x * x_scale, y * y_scale)
        listing.add(
            ListedTile(
                id=row.get(id_column, ""),
                z=z,
                coefficients=place,
                image=TileImage(path=row["file"]),
            )
        )
    numbers.finish()
    if z_column == "z":
        # A number of a section has no unit, and is whole as a rule.
        is_length = bool(nanometres(table.units["z"])) or table.titles["z"].lower() != "z"
        listing.z_is_height = is_length or any(tile.z % 1 for tile in listing.tiles)
    _gather_layers(listing, list(rows.values()))
    return name_by_file(listing)


def _rows_in_use(table: Table, listing: TileList, path: Path) -> dict[int, Row]:
    """Give the rows by line. One that starts with ``#`` is a comment only where that is plain."""
    rows = dict(table)
    commented = [row["file"] for row in table.commented_rows() if "." in row["file"]]
    hashed = {line: row for line, row in rows.items() if HASHED in row}
    plain = [row for row in rows.values() if HASHED not in row] if hashed else []
    taken = {column: {row.get(column) for row in plain} for column in ("file", "id", "name")}
    for line, row in hashed.items():
        first = row[HASHED]
        if first == "file":
            is_tile = is_named_with_hash(path, row["file"]) or not plain
        elif first in ("id", "name"):
            is_tile = row[first].lstrip("#") not in taken[first]
        else:
            is_tile = not first
        if not is_tile or row["file"] in taken["file"] or "." not in row["file"]:
            commented.append(rows.pop(line)["file"].lstrip("#"))
    listing.add_commented(commented)
    return rows


def _gather_layers(listing: TileList, rows: Sequence[Row]) -> None:
    """Join the rows that a table has for each channel or time of one place."""
    places = [(0 if listing.z_is_height else t.z, t.coefficients) for t in listing.tiles]
    columns = [
        column
        for column in ("channel", "time")
        if 1 < (layers := len({row.get(column, "") for row in rows})) <= len(rows) / 2
        and len(set(places)) * layers <= _LAYER_SLACK * len(rows)
    ]
    if not columns:
        gather_listed(listing, [tile.image.path for tile in listing.tiles])
        return
    cells = [{key: normalize("NFC", row.get(key, "")) for key in columns} for row in rows]
    times = sorted({each.get("time", "") for each in cells}, key=natural)
    rank = {time: float(number) for number, time in enumerate(times)}
    keys = [FileKey(rank[each.get("time", "")], each.get("channel", "")) for each in cells]
    at_heights = [(tile.z, tile.coefficients) for tile in listing.tiles]
    if not any(gather(listing, list(zip(at, keys, strict=True))) for at in (places, at_heights)):
        raise MontageError(
            f"{listing.path}: one place has several rows with the same {' and '.join(columns)}. "
            "Keep one of them."
        )


def coordinate_row(line: str) -> tuple[str, list[str]] | None:
    """Split a line into the path of an image and the two or four numbers after it."""
    for delimiter, fields in splits(line):
        for length in (4, 2):
            name, numbers = " ".join(fields[:-length]), fields[-length:]
            one_name = len(fields) == length + 1 or delimiter == " "
            if one_name and re.search(r"\.[A-Za-z]\w{1,4}$", name) and all(map(is_number, numbers)):
                return name, numbers
    return None


def _units_above(line: str) -> list[str]:
    """Find the units of x and y in what may be a header with titles that are not known."""
    for delimiter, fields in splits(line.lstrip("# ")):
        if len(fields) in (3, 5):
            units = [t if nanometres(t) is not None else unit_in(t) for t in fields[1:3]]
            known = all(nanometres(unit) is not None for unit in units)
            if known or (delimiter != " " and all(units) and units[0] == units[1]):
                return units
    return []


def read_feabas(path: Path, pixel_size_nm: float) -> TileList:
    """Read FEABAS's coordinates, or any such list without a known header."""
    listing, numbers = TileList(path=path, format="feabas"), Numbers(path)
    root, size, scales, commented = "", None, [1.0, 1.0], []
    for number, line in enumerate(read_lines(path), 1):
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
            if is_blank(line) and not is_named_with_hash(path, root + row[0]):
                commented.append(row[0].lstrip("# "))
                continue
            x, y, *far = (
                numbers.read(text, number, "the position") * scales[k % 2]
                for k, text in enumerate(row[1])
            )
            own = (far[0] - x, far[1] - y) if far else None
            listing.add(
                ListedTile(
                    id="",
                    z=0.0,
                    coefficients=at_position(x, y),
                    image=TileImage(path=root + row[0]),
                    size=size or own,
                )
            )
        elif not is_blank(line) and (listing.tiles or IMAGE_NAME.search(line)):
            raise MontageError(
                f"{path}, line {number}: this is not an image followed by its x and y."
            )
        elif not listing.tiles and (units := _units_above(line)):
            scales = _scales(path, units, pixel_size_nm or listing.pixel_size_nm or 0.0)
    numbers.finish()
    listing.add_commented(commented)
    return name_by_file(listing)


def _is_feabas(probe: Probe) -> bool:
    return any(FEABAS_HEADER.match(line) or coordinate_row(line) for line in probe.lines)


TABLE = Handlers(
    recognises=lambda probe: COLUMNS.header(probe.lines) is not None,
    read_tiles=lambda request: read_position_table(request.path, request.reading.pixel_size),
)
FEABAS = Handlers(
    recognises=_is_feabas,
    read_tiles=lambda request: read_feabas(request.path, request.reading.pixel_size),
)
