"""A folder of images whose names a `Pattern` explains."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import MontageError
from napari_montage.core.records.settings import Reading
from napari_montage.core.records.tile_images import TileImage
from napari_montage.formats.base.listing import ListedTile, TileList, at_position, name_by_file
from napari_montage.formats.ours import is_our_picture
from napari_montage.formats.stacks.by_name import gather
from napari_montage.formats.stacks.stack import FileKey
from napari_montage.images.sources.opening import image_size

from .grid import are_tile_steps, cells_near
from .names import natural
from .pattern import Layer, Pattern, Place

TileFiles = dict[Place, dict[Layer, str]]
"""The files of each tile, as paths within the folder."""


def files_by_tile(folder: Path, pattern: Pattern, names: Sequence[str]) -> TileFiles:
    """Sort the paths that fit a pattern by their tile, and by their channel and time."""
    tiles: TileFiles = defaultdict(dict)
    for name in names:
        if (parsed := pattern.parse(name)) is None:
            continue
        place, layer = parsed
        if (first := tiles[place].setdefault(layer, name)) != name:
            raise MontageError(
                f"{folder}: the pattern gives {first!r} and {name!r} the same place. "
                "Name what differs between them as {z}, {c} or {t}."
            )
    if not tiles:
        example = f" One is named {names[0]!r}." if names else ""
        raise MontageError(f"{folder}: no file fits the pattern {pattern.text!r}.{example}")
    in_order = sorted(tiles, key=lambda place: (place.section, natural(place.rest), place))
    return {place: tiles[place] for place in in_order}


def read_patterned(folder: Path, reading: Reading, suffixes: tuple[str, ...]) -> TileList:
    """Make a tile of all channels and times of each place. ``suffixes`` are those of images."""
    pattern = Pattern(reading.pattern)
    paths = (path for path in folder.glob("/".join(["[!.]*"] * (pattern.depth + 1))))
    names = sorted((path.relative_to(folder).as_posix() for path in paths), key=natural)
    names = [name for name in names if name.lower().endswith(suffixes)]
    tiles = files_by_tile(folder, pattern, names)
    listing, keys = TileList(path=folder, format="folder"), []
    for place, files in tiles.items():
        for layer, name in files.items():
            image, origin = TileImage(path=name), at_position(0, 0)
            listing.add(ListedTile(id="", z=place.section, coefficients=origin, image=image))
            keys.append((place, FileKey(time=layer.time, channel=layer.channel)))
    gather(listing, keys)
    _place(listing, folder, list(tiles), pattern, reading)
    fitting = {name for files in tiles.values() for name in files.values()}
    others = (folder / name for name in names if name not in fitting)
    unfit = [path for path in others if not is_our_picture(path)]
    listing.add_unused(unfit, "whose names do not fit the pattern")
    return name_by_file(listing)


def _place(
    listing: TileList, folder: Path, places: list[Place], pattern: Pattern, reading: Reading
) -> None:
    """Put the tiles at their x and y, if those can be pixels. Else record a name for the grid."""
    cells: Floats | None = None
    if {"row", "column"} & set(pattern.fields):
        cells = np.array([(place.column, place.row) for place in places])
    elif {"x", "y"} & set(pattern.fields):
        at = np.array([(place.x, place.y) for place in places])
        z = np.array([place.section for place in places])
        size = image_size(str(folder / listing.tiles[0].image.path))
        if not reading.columns and are_tile_steps(at, z, size):
            listing.format = "pattern"
            for tile, (x, y) in zip(listing.tiles, at.tolist(), strict=True):
                tile.coefficients = at_position(x, y)
            return
        cells = cells_near(at, z)
        listing.notes.append("x and y in the names are not taken as pixels, but as a grid.")
    if cells is not None:
        records = [f"row{row:.0f}_col{column:.0f}" for column, row in cells - cells.min(0)]
    elif "index" in pattern.fields:
        records = [f"{place.index:.0f}" for place in places]
    else:
        records = [str(number) for number in range(len(places))]
    for tile, record in zip(listing.tiles, records, strict=True):
        tile.record = record
