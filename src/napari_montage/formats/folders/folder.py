"""A folder of images: which of them are tiles, and which section each belongs to."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np

from napari_montage.core.errors import MontageError, count
from napari_montage.core.records.ledger import some_names
from napari_montage.core.records.settings import Reading
from napari_montage.core.records.tile_images import TileImage
from napari_montage.formats.base.files import cause
from napari_montage.formats.base.listing import ListedTile, TileList, at_position, name_by_file
from napari_montage.formats.base.registry import Handlers, TileRequest
from napari_montage.formats.ours import is_our_picture
from napari_montage.formats.positions import ome
from napari_montage.formats.stacks.by_name import gather, named_layers
from napari_montage.formats.stacks.stack import Stack
from napari_montage.images.files.header import is_mrc

from .grid import grid_cells
from .names import natural, numbering, refuse_layers, shape_of, stem_of
from .patterned import read_patterned

MRC_SUFFIXES = (".mrc", ".mrcs", ".st", ".ali")
IMAGE_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".bmp", *MRC_SUFFIXES)
_FOREIGN_SUFFIXES = (".gif", ".webp", ".jp2", ".pgm", ".dm3", ".dm4", ".emd", ".czi", ".nd2")


@dataclass(frozen=True, kw_only=True)
class Contents:
    """The names of the images in a folder, in natural order.

    Attributes
    ----------
    unlike
        Those that are named unlike most.
    copies
        Those that differ from a tile by their suffix alone.
    foreign
        Those that are named like the tiles, in a format that is not read.
    exports
        Mosaics and plots that were written here.
    """

    tiles: list[str]
    unlike: list[str]
    copies: list[str]
    foreign: list[str]
    exports: list[str]

    def enter_others(self, listing: TileList, folder: Path) -> None:
        """Account for the images that no tile of a listing is made of."""
        used = {path for tile in listing.tiles for path in tile.paths}
        for names, why in (
            (self.tiles, "that the metadata give no place of their own"),
            (self.unlike, "named unlike the rest"),
            (self.copies, "with the name of a tile and another suffix"),
            (self.foreign, "in a format that is not read"),
        ):
            listing.add_unused([folder / name for name in names if name not in used], why)
        if self.exports:
            listing.notes.append(
                f"Passed over {count(len(self.exports), 'earlier export')} among the tiles: "
                f"{some_names(self.exports)}."
            )


def contents_of(folder: Path) -> Contents:
    """Sort the images of a folder into tiles and others."""
    try:
        entries = [e.name for e in os.scandir(folder) if e.name[0] != "." and not e.is_dir()]
    except OSError as error:
        raise MontageError(f"{folder}: cannot be read: {cause(error)}.") from None
    entries.sort(key=natural)
    names = [name for name in entries if name.lower().endswith(IMAGE_SUFFIXES)]
    if not (names := names or [name for name in entries if is_mrc(folder / name)]):
        raise MontageError(f"{folder}: the folder holds no images ({', '.join(IMAGE_SUFFIXES)}).")
    exports = _exports(folder, names)
    originals, copies = _without_copies([name for name in names if name not in exports])
    shapes = _by_shape(originals)
    usual = max(shapes.values(), key=len)
    tiles = usual if 2 * len(usual) > len(originals) else originals
    if len(shapes) > 1 and (layered := named_layers(originals)):
        tiles = [name for name in originals if name in layered]
    stems, own_shapes = set(map(stem_of, tiles)), {shape_of(tiles[0]), shape_of(usual[0])}
    foreign = [
        name
        for name in entries
        if name.lower().endswith(_FOREIGN_SUFFIXES)
        and shape_of(name) in own_shapes
        and stem_of(name) not in stems
    ]
    unlike = [name for name in originals if stem_of(name) not in stems]
    return Contents(
        tiles=tiles,
        unlike=unlike,
        copies=copies,
        foreign=foreign,
        exports=sorted(exports, key=natural),
    )


def _by_shape(names: Sequence[str]) -> dict[str, list[str]]:
    shapes = defaultdict(list)
    for name in names:
        shapes[shape_of(name)].append(name)
    return shapes


def _exports(folder: Path, names: Sequence[str]) -> set[str]:
    """Find our own images, opening one of each shape first. If all are ours, they are the tiles."""

    def is_export(name: str) -> bool:
        return is_our_picture(folder / name)

    groups = [own for own in _by_shape(names).values() if is_export(own[0]) or is_export(own[-1])]
    exports = {name for own in groups for name in own if is_export(name)}
    return exports if len(exports) < len(names) else set()


def _without_copies(names: Sequence[str]) -> tuple[list[str], list[str]]:
    """Of names that differ by their suffix alone, keep the one that comes first among suffixes."""
    rank = {suffix: k for k, suffix in enumerate(IMAGE_SUFFIXES)}
    best: dict[str, str] = {}
    for name in sorted(names, key=lambda name: rank.get(os.path.splitext(name)[1].lower(), 0)):
        best.setdefault(os.path.splitext(name)[0], name)
    kept = set(best.values())
    return [name for name in names if name in kept], [name for name in names if name not in kept]


def by_names(folder: Path, names: Sequence[str], stacks: Sequence[Stack] = ()) -> TileList:
    """List images, all at the origin; `grid_positions` arranges them once sizes are known.

    ``stacks`` has the layers of each image, if they are known.
    """
    listing = TileList(path=folder, format="folder")
    for name, stack in zip_longest(names, stacks):
        image, origin = TileImage(path=name), at_position(0, 0)
        listing.add(
            ListedTile(id="", z=0.0, coefficients=origin, image=image, record=name, stack=stack)
        )
    if len(named := named_layers(names)) == len(names):
        records = {each.place: each.record for each in reversed(named.values())}
        for tile in listing.tiles:
            tile.record = records[named[tile.record].place]
        gather(listing, [(named[name].place, named[name].key) for name in names])
        listing.tiles.sort(key=lambda tile: natural(tile.record))
    refuse_layers(folder, placing := [tile.record for tile in listing.tiles])
    if (sections := numbering(placing).of("section")) is not None:
        for tile, z in zip(listing.tiles, sections.tolist(), strict=True):
            tile.z = z
    return listing


def is_placed(listing: TileList, reading: Reading) -> bool:
    """Say whether a folder's images tell, by their names or their metadata, how some adjoin."""
    z = np.array([tile.z for tile in listing.tiles])
    if len(np.unique(z)) == len(z):
        return False
    names = [tile.record for tile in listing.tiles]
    return listing.format != "folder" or grid_cells(names, z, reading) is not None


def _by_ome_positions(folder: Path, contents: Contents, reading: Reading) -> TileList | None:
    first = folder / contents.tiles[0]
    if reading.columns or not ome.has_positions(first):
        return None
    # With positions, a name unlike the others' does not matter.
    fellows = [name for name in contents.unlike if ome.are_alike(first, folder / name)]
    files = [folder / name for name in contents.tiles + fellows]
    try:
        return ome.read_ome(folder, files, reading.pixel_size)
    except ome.NoPositions:
        if len(files) == 1:
            raise
        return None


def _read(request: TileRequest) -> TileList:
    folder, reading = request.path, request.reading
    if reading.pattern:
        return read_patterned(folder, reading, IMAGE_SUFFIXES)
    contents = contents_of(folder)
    listing = _by_ome_positions(folder, contents, reading) or by_names(folder, contents.tiles)
    contents.enter_others(listing, folder)
    return name_by_file(listing)


FOLDER = Handlers(recognises=lambda probe: probe.is_folder, read_tiles=_read)
