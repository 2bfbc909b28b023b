"""Fiji's ``TileConfiguration.txt``."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from ..core.arrays import Indices, as_complex, as_points, unit
from ..core.errors import MontageError
from ..core.tiles import TileImage, Tiles
from ..core.transforms import Transforms
from .files import read_lines, relative, write_bytes
from .listing import ListedTile, TileList, at_position, name_by_file
from .table import Numbers, is_blank

TILE_LINE = re.compile(
    r'^\s*"?(?P<name>[^;#]*?)"?\s*;\s*(?P<series>\d*)\s*;\s*"?\((?P<place>[^()]*)\)"?[\s;]*$'
)


def read_tile_configuration(path: Path) -> TileList:
    """Read names and positions. A third coordinate is the section."""
    listing, numbers = TileList(path, "fiji"), Numbers(path)
    for number, line in enumerate(read_lines(path), 1):
        if found := TILE_LINE.match(line):
            # With decimal commas, a blank or a semicolon tells the coordinates apart.
            place = found["place"].strip()
            parts = re.split(r"\s*;\s*|,\s+" if re.search(r";|,\s", place) else r"\s*,\s*", place)
            if len(parts) not in (2, 3):
                raise MontageError(
                    f"{path}, line {number}: ({place}) is not two or three coordinates."
                )
            x, y, z = (*(numbers.read(p.strip(), number, "the position") for p in parts), 0.0)[:3]
            image = TileImage(found["name"], page=int(found["series"] or 0))
            listing.add(ListedTile("", z, at_position(x, y), image))
        elif not is_blank(line) and (listing.tiles or re.search(r"\.\w+\s*;", line)):
            raise MontageError(f"{path}, line {number}: this is not of the form 'name; ; (x, y)'.")
    numbers.finish()
    return name_by_file(listing)


def is_tile_configuration(path: Path) -> bool:
    """Say whether a file to write is named as Fiji's are."""
    name = path.name.lower()
    return name.endswith(".txt") and (
        "tileconfiguration" in name or name.endswith(".registered.txt")
    )


def write_tile_configuration(
    path: Path, tiles: Tiles, transforms: Transforms, rows: Indices
) -> float:
    """Write translations only, and give the worst error of a corner that this makes, in pixels.

    The rotation that all tiles share is taken out first, since the format cannot hold it.
    """
    turn = unit(transforms.pose(tiles.centres)[0][rows].sum())
    corners = as_complex(transforms.apply_each(tiles.corners))[rows] / turn
    raw = as_complex(np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * tiles.size[rows, None])
    shifts = (corners - raw).mean(1)
    stacked, paged = np.ptp(tiles.z[rows]) > 0, any(tiles.images[row].page for row in rows)
    lines = [f"dim = {3 if stacked else 2}", *["multiseries = true"] * paged, ""]
    for row, at in zip(rows.tolist(), as_points(shifts).tolist(), strict=True):
        image = tiles.images[row]
        name = relative(image.path, path.absolute().parent) if image.found else image.path
        if not name or re.search(r"[;#\r\n]", name):
            raise MontageError(
                f"{path}: tile {tiles.ids[row]!r} has no image name that Fiji could read."
            )
        place = ", ".join(f"{value:.3f}" for value in [*at, tiles.z[row]][: 2 + int(stacked)])
        name = "./" + name if name.startswith(("dim", "multiseries")) else name
        lines.append(f"{name}; {image.page if paged else ''}; ({place})")
    write_bytes(path, ("\n".join(lines) + "\n").encode(errors="backslashreplace"))
    return float(abs(corners - raw - shifts[:, None]).max())
