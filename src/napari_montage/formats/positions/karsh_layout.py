"""Karsh layouts: a line a tile, ``z id a b tx c d ty column row camera path``."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from napari_montage.core.arrays import Indices
from napari_montage.core.errors import MontageError
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.tile_images import TileImage
from napari_montage.core.records.tiles import Tiles
from napari_montage.formats.base.camera_names import camera_name
from napari_montage.formats.base.listing import ListedTile, TileList
from napari_montage.formats.base.registry import Handlers
from napari_montage.formats.base.safe_writing import write_bytes
from napari_montage.formats.base.table import Numbers, is_blank, is_number, split, splits
from napari_montage.formats.base.text import read_lines
from napari_montage.images.files.locate import path_of

from .image_folder import remember_folder

_FIELDS, _CAMERA, _PATH = 12, 10, 11
_RENDER_FIELDS, _RENDER_SCOPE, _RENDER_Z = 16, 12, 14
"""Render's own export has more columns, and its first is the section id, not z."""
_ENTRIES = ("a", "b", "tx", "c", "d", "ty")
_LINES_INSPECTED = 100
"""The first tile is looked for below titles in so many lines, and so is our way of writing."""
_LEAST_NUMBERS = 5
"""Of the nine fields after the id. A damaged row still counts, so that its fault can be named."""
_LONGEST_ROUNDED = 14
"""A number with more characters was written in full, as neither a stage nor a person would."""


def first_tile_line(lines: Sequence[str]) -> tuple[int, str] | None:
    """Find the first line that is mostly numbers, below any title, and its delimiter."""
    for index, line in enumerate(lines[:_LINES_INSPECTED]):
        fitting = {
            delimiter: fields
            for delimiter, fields in splits(line)
            if sum(map(is_number, fields[2:_PATH])) >= _LEAST_NUMBERS
        }
        if fitting and not is_blank(line):
            return index, max(fitting, key=lambda delimiter: len(fitting[delimiter]) >= _FIELDS)
    return None


def read_layout(path: Path) -> TileList:
    """Read a layout. It holds no tile sizes."""
    lines = read_lines(path)
    if (first := first_tile_line(lines)) is None:
        raise MontageError(f"{path}: no line has the fields of a layout.")
    listing, numbers = TileList(path=path, format="layout"), Numbers(path)
    for number, line in enumerate(lines, 1):
        if is_blank(line):
            continue
        fields = split(line, first[1])
        if number <= first[0] and not (len(fields) > 4 and is_number(fields[0]) and "." in line):
            continue  # A title. A damaged row starts with its z, and names an image.
        if first[1] == " " or len(fields) < _FIELDS:
            fields = (
                _with_whole_path(split(line, " ")) if len(split(line, " ")) >= _FIELDS else fields
            )
        if len(fields) < _FIELDS:
            raise MontageError(
                f"{path}, line {number}: {len(fields)} fields, where a layout has {_FIELDS} "
                "(z, id, six numbers, column, row, camera, image)."
            )
        listing.add(_tile(fields, number, numbers))
    numbers.finish()
    _tell_sections_apart(listing)
    if all(tile.camera == "0" for tile in listing.tiles):  # The column cannot be left empty.
        for tile in listing.tiles:
            tile.camera = ""
    return listing


def _with_whole_path(fields: list[str]) -> list[str]:
    """Rejoin a path that was split at its spaces: it ends with the word that has a suffix."""
    ends = [k for k in range(_PATH, len(fields)) if re.search(r"\.[A-Za-z]\w{1,4}$", fields[k])]
    if not ends or is_number(fields[_PATH]) and len(fields) > _RENDER_FIELDS:
        return fields
    return [*fields[:_PATH], " ".join(fields[_PATH : ends[0] + 1]), *fields[ends[0] + 1 :]]


def _tile(fields: list[str], line: int, numbers: Numbers) -> ListedTile:
    terms = {"6": 6, "12": 12, "20": 20}.get(fields[2], 0)
    if terms and len(fields) == _RENDER_FIELDS - 5 + terms:  # Render's line for a polynomial.
        v = [numbers.read(text, line, "a coefficient") for text in fields[3 : 3 + terms]]
        coefficients = tuple(v[k + axis * terms // 2] for k in range(terms // 2) for axis in (0, 1))
        fields = fields[:8] + fields[3 + terms :]
    else:
        a, b, tx, c, d, ty = (numbers.read(fields[k], line, n) for k, n in enumerate(_ENTRIES, 2))
        coefficients = (tx, ty, a, c, b, d)
    for name, text in zip(("column", "row"), fields[8:10], strict=True):
        if text != "null" and numbers.read(text, line, name) % 1:
            raise MontageError(
                f"{numbers.path}, line {line}: the {name} {text!r} is not a whole number."
            )
    from_render = len(fields) >= _RENDER_FIELDS
    z = numbers.read(fields[_RENDER_Z if from_render else 0], line, "z")
    if not from_render:
        fields[0] = fields[0].replace(",", ".")
    image = TileImage(path="" if fields[_PATH] == "null" else path_of(fields[_PATH]))
    group = fields[0] if from_render else str(z)
    return ListedTile(
        id=fields[1],
        z=z,
        coefficients=coefficients,
        image=image,
        group=group,
        record="\t".join(fields),
        camera=camera_name(fields[_RENDER_SCOPE] if from_render else None, fields[_CAMERA]),
    )


def _tell_sections_apart(listing: TileList) -> None:
    """Layouts often number the tiles of each section anew. Then a tile is ``id.z``."""
    names = Counter(tile.id for tile in listing.tiles)
    if len(names) < len({(tile.id, tile.z) for tile in listing.tiles}):
        for tile in listing.tiles:
            tile.id = f"{tile.id}.{tile.z}"
        listing.notes.append("Tile ids repeat between sections, so each has its z added to it.")


def layout_would_lose(tiles: Tiles, *, is_polynomial: bool) -> str | None:
    """Say what a layout cannot hold, if there is anything."""
    if any(tiles.elastic) or any(lens.correction for lens in tiles.lenses):
        return "a layout would lose the correction of the distortion"
    if tiles.has_warps:
        return "a layout would lose the lens transforms"
    if is_polynomial:
        return "a layout would lose the polynomial terms"
    if any(image.page or image.series or image.cutout for image in tiles.images):
        return "a layout would lose the frame numbers of the images"
    return None


def write_layout(path: Path, tiles: Tiles, transforms: Transforms, rows: Indices) -> list[str]:
    """Write some tiles. Of a layout that was read, only the six numbers change."""
    lines, cameras = [], _camera_numbers(tiles)
    if tiles.origin.format != "layout":  # Other readers of layouts expect ascending z.
        rows = rows[tiles.z[rows].argsort(kind="stable")]
    for row in rows.tolist():
        image = tiles.images[row]
        if tiles.origin.format == "layout":
            fields = tiles.origin.records[row].split("\t")
        else:
            z = repr(float(tiles.z[row])).removesuffix(".0")
            fields = [z, tiles.ids[row], *["0"] * 8, cameras[row], image.path or "null"]
        if image.replaced:
            fields[_PATH] = image.path
        if any(re.search(r"[\t\r\n]", field) for field in fields):
            raise MontageError(
                f"{path}: the id or path of tile {tiles.ids[row]!r} has a tab or line break."
            )
        (tx, ty), (a, c), (b, d) = transforms.coefficients[row, :3].tolist()
        fields[2:8] = map(repr, (a, b, tx, c, d, ty))
        lines.append("\t".join(fields) + "\n")
    write_bytes(path, "".join(lines).encode(errors="backslashreplace"))
    if tiles.origin.format != "layout":  # New lines have whole paths.
        return []
    return remember_folder(path, tiles, lambda record: path_of(record.split("\t")[_PATH]))


def _camera_numbers(tiles: Tiles) -> list[str]:
    """Give each tile's camera as a whole number, which other readers of layouts expect."""
    names = tiles.cameras or ("0",) * len(tiles)
    if all(name.isdecimal() for name in names):
        return list(names)
    numbers = {name: str(number) for number, name in enumerate(sorted(set(names)))}
    return [numbers[name] for name in names]


def _is_ours(path: Path, head: bytes) -> bool:
    """Solved numbers are written in full and no longer, where stages and people round them."""
    whole_lines = head.decode(errors="replace").split("\n")[:-1]
    rows = [line.split("\t") for line in whole_lines[:_LINES_INSPECTED]]
    if not rows or any(len(row) < _FIELDS for row in rows):
        return False
    numbers = [field for row in rows for field in row[2:8]]
    if any(repr(float(text)) != text for text in numbers):
        return False
    return len(rows) == 1 or any(len(text) > _LONGEST_ROUNDED for text in numbers)


LAYOUT = Handlers(
    recognises=lambda probe: first_tile_line(probe.lines) is not None,
    read_tiles=lambda request: read_layout(request.path),
    write_tiles=write_layout,
    would_lose=layout_would_lose,
    is_ours=_is_ours,
)
