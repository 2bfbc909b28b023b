"""Delmic FAST-EM: a folder for each section, with the fields of one megafield."""

from __future__ import annotations

import re
from pathlib import Path

from napari_montage.core.errors import MontageError
from napari_montage.core.records.tile_images import TileImage
from napari_montage.formats.base.listing import ListedTile, TileList, at_position
from napari_montage.formats.base.registry import Handlers
from napari_montage.formats.base.table import Numbers
from napari_montage.formats.base.text import read_utf8
from napari_montage.formats.probe import Probe

from .acquisition import (
    add_inputs,
    bare_name,
    checked_pixel_size,
    child,
    folder_of,
    last_part,
    leave_out,
    names_in,
    number_in,
    rows_of,
    section_in,
)

_METADATA, _POSITIONS = "mega_field_meta_data.yaml", "positions.txt"
_COPIES = ("corrected", "postcorrection")
"""Subfolders that hold the same fields under the same names, with their brightness corrected."""
_FIELD = re.compile(r"(\d{3})_(\d{3})_0\.tiff?", re.IGNORECASE)
_POSITION = re.compile(
    rf'[\s"]*(?P<file>(?:\S*[\\/])?{_FIELD.pattern})\s+at\s+'
    r'(?P<x>[^\s,]+)\s*,\s*(?P<y>[^\s,"]+)[\s",;]*',
    re.IGNORECASE,
)


def _pixel_size(path: Path) -> float | None:
    """Read the pixel size in nm from the metadata, if they have one."""
    import yaml  # type: ignore[import-untyped]  # Recognising other files does without it.

    try:
        metadata = yaml.safe_load(read_utf8(path))
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{path}, line {mark.line + 1}" if mark else path
        raise MontageError(f"{place}: this is not plain YAML; the file may be damaged.") from None
    size = metadata.get("pixel_size") if isinstance(metadata, dict) else None
    if size is None:
        return None
    if not isinstance(size, str | int | float):
        raise MontageError(f"{path}: pixel_size is not one number.")
    return checked_pixel_size(number_in(str(size), f"{path}: pixel_size"), path)


def _positions(listing: TileList, path: Path) -> list[tuple[str, float, float]]:
    """List each field's name, with its x and y in pixels."""
    numbers, placed = Numbers(path), []
    for line, row in rows_of(listing, path, _POSITION.fullmatch, "'FILE at X, Y'"):
        x, y = (numbers.read(row[axis], line, axis) for axis in "xy")
        placed.append((last_part(row["file"]), x, y))
    return placed


def read_fastem(path: Path) -> TileList:
    """Read the fields beside the metadata or the positions; either file stands for both.

    Without positions, the fields go on a grid like a folder's, with the user's overlap.
    """
    folder = folder_of(path)
    home = folder.parent if folder.name.lower() in _COPIES else folder
    copies = [found for name in _COPIES if (found := child(folder, name)) and found.is_dir()]
    is_metadata = path.suffix.lower() in (".yaml", ".yml")
    metadata = path if is_metadata else _first(_METADATA, folder, home)
    positions = _first(_POSITIONS, folder, home, *copies) if is_metadata else path

    listing = TileList(path=path, format="fastem" if positions else "folder")
    listing.pixel_size_nm = _pixel_size(metadata) if metadata else None
    fields = [name for name in names_in(folder) if _FIELD.fullmatch(name)]
    if positions:
        placed = _positions(listing, positions)
    elif fields:
        placed = [(name, 0.0, 0.0) for name in fields]
        listing.notes.append(f"There is no {_POSITIONS}, so the fields are placed by their names.")
    else:
        raise MontageError(f"{path}: there are no fields such as 000_000_0.tiff beside it.")

    z = _section_of(home.name)
    section = home.name.encode(errors="backslashreplace").decode()
    for name, x, y in placed:
        row, column, _ = name.split("_")
        listing.add(
            ListedTile(
                id=f"{section}_{bare_name(name)}",  # All sections have the same names.
                z=z,
                coefficients=at_position(x, y),
                image=TileImage(path=name),
                record="" if positions else f"r{row}_c{column}.tiff",
            )
        )
    listed = {name.casefold() for name, _, _ in placed}
    unlisted = [folder / name for name in fields if name.casefold() not in listed]
    listing.add_unused(unlisted, f"that {_POSITIONS} does not list")
    remedy = "To stitch those instead, name their folder with --images."
    names = [copy.name for copy in copies]
    leave_out(listing, names, "folder", "of corrected copies", asked=True, remedy=remedy)
    add_inputs(listing, filter(None, (metadata, positions)))
    return listing


def _first(name: str, *folders: Path) -> Path | None:
    return next(filter(None, (child(folder, name) for folder in folders)), None)


def _section_of(folder: str) -> float:
    """Take the section that a folder's name states, or else its last number."""
    stated, numbers = section_in(folder), re.findall(r"\d{1,9}", folder)
    return float(stated if stated is not None else numbers[-1] if numbers else 0)


def _is_fastem(probe: Probe) -> bool:
    is_metadata = probe.path.name.lower() == _METADATA and bool(probe.text)
    return is_metadata or any(map(_POSITION.fullmatch, probe.lines))


MEGAFIELD = Handlers(recognises=_is_fastem, read_tiles=lambda request: read_fastem(request.path))
