"""Zeiss MultiSEM: a list for each section, of an image for each beam of each field."""

from __future__ import annotations

import re
from pathlib import Path

from napari_montage.core.errors import MontageError
from napari_montage.core.records.tile_images import TileImage
from napari_montage.formats.base.listing import ListedTile, TileList, at_position
from napari_montage.formats.base.registry import Handlers
from napari_montage.formats.base.table import Numbers

from .acquisition import (
    IMAGE_ENDING,
    add_inputs,
    bare_name,
    child,
    folder_of,
    image_row,
    last_part,
    leave_out,
    leave_out_retaken,
    move_to_corner,
    rows_of,
)

_FULL_LIST, _THUMBNAIL_LIST = "full_image_coordinates.txt", "full_thumbnail_coordinates.txt"
_NAME = re.compile(
    r"(?:^|[\\/])(?P<thumbnail>thumbnail_)?(?P<section>\d{3,4})_(?P<field>\d{6})_(?P<beam>\d{3})"
    rf"_(?P<time>\d[^\\/]*){IMAGE_ENDING}$",
    re.IGNORECASE,
)
_SECTION_FOLDER = re.compile(r"\d+_S(\d{1,9})R\d", re.IGNORECASE)


def _row(line: str) -> list[str] | None:
    """Give the path, x, y, and a last field that means nothing."""
    return image_row(line, _NAME, 3) or image_row(line, _NAME, 2)


def _section_of(folder: Path) -> int | None:
    """Read 56 from ``021_S56R1``. The 21, which the images repeat, is its turn in the run."""
    found = _SECTION_FOLDER.match(folder.name) or _SECTION_FOLDER.match(folder.parent.name)
    return int(found[1]) if found else None


def read_multisem(path: Path) -> TileList:
    """Read the list of a section or of one field. Positions are in pixels."""
    listing, numbers = TileList(path=path, format="multisem"), Numbers(path)
    section = _section_of(folder_of(path))
    takes: dict[tuple[str, ...], list[tuple[str, ListedTile]]] = {}
    strays, thumbnails, lengths = [], [], set()
    for line, (file, x, y, *rest) in rows_of(listing, path, _row, "an image with its x and y"):
        lengths.add(len(rest))
        if len(lengths) > 1:
            raise MontageError(f"{path}, line {line}: this line or those above it lack a number.")
        name, folders = _NAME.search(file), re.split(r"[\\/]+", file)[:-1]
        assert name is not None
        if name["thumbnail"]:
            thumbnails.append(last_part(file))
        elif folders and not folders[-1].isdecimal():
            strays.append(file)
        else:
            tile = ListedTile(
                id=bare_name(file),
                z=float(name["section"] if section is None else section),
                coefficients=at_position(numbers.read(x, line, "x"), numbers.read(y, line, "y")),
                image=TileImage(path=file),
                camera=f"beam {int(name['beam'])}",
            )
            place = name.group("section", "field", "beam")
            takes.setdefault(place, []).append((name["time"], tile))
    numbers.finish()
    if thumbnails and not takes:
        return _instead_of_thumbnails(path)

    earlier = []
    for own in takes.values():
        *replaced, latest = (tile for _, tile in sorted(own, key=lambda take: take[0]))
        earlier += [tile.id for tile in replaced]
        listing.add(latest)
    move_to_corner(listing)
    leave_out_retaken(listing, earlier)
    leave_out(listing, strays, "image", "outside the numbered folders of fields", asked=True)
    leave_out(listing, thumbnails, "thumbnail", "of the tiles", asked=True)
    if beside := child(path.parent, _THUMBNAIL_LIST):
        leave_out(listing, [beside.name], "list", "of thumbnails", asked=True)
        add_inputs(listing, [beside])
    return listing


def _instead_of_thumbnails(path: Path) -> TileList:
    full = child(path.parent, _FULL_LIST)
    if full is None or full.name == path.name:
        raise MontageError(f"{path}: this lists thumbnails. Open the section's {_FULL_LIST}.")
    listing = read_multisem(full)
    listing.notes.append(f"Read {full.name}, since {path.name} lists thumbnails.")
    return listing


COORDINATES = Handlers(
    recognises=lambda probe: any(map(_row, probe.lines)),
    read_tiles=lambda request: read_multisem(request.path),
)
