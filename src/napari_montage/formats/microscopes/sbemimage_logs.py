"""What SBEMimage writes into ``meta/logs`` for each run: a list of images, and their metadata.

The metadata are Python literals. The few values that are needed are picked out as text, so nothing
in them is evaluated, and nothing else of them is kept, such as the operators' addresses.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

from napari_montage.core.errors import MontageError
from napari_montage.formats.base.listing import TileList
from napari_montage.formats.base.table import Numbers
from napari_montage.formats.base.text import read_lines, read_utf8

from .acquisition import (
    IMAGE_ENDING,
    add_inputs,
    bare_name,
    checked_pixel_size,
    image_row,
    names_in,
    rows_of,
)

_TILE = re.compile(
    r"[_\\/](?P<region>g\d{1,9}|(?=[ar]\d)(?:a(?P<array>\d{1,9}))?_?(?P<roi>r\d{1,9})?)"
    rf"_t(?P<tile>\d{{1,9}})(?:_s\d+)?{IMAGE_ENDING}$",
    re.IGNORECASE,
)
_OVERVIEW = re.compile(rf"_ov\d+_s\d+{IMAGE_ENDING}$", re.IGNORECASE)
_LOG = re.compile(r"(imagelist_ov|imagelist|metadata)_(.*?)\.txt(?:\.gz)?", re.IGNORECASE)
_NUMPY_SCALAR = re.compile(r"(?:np|numpy)\.\w+\(([^()]*)\)")
"""How NumPy 2 spells its numbers in a literal: ``np.float64(10.0)``."""
_GROUPED = re.compile(r"-?\d{1,3}[.,]\d{3}")
_HEAD_BYTES = 4096
"""So much tells whether a file is empty."""


@dataclass(frozen=True, kw_only=True)
class Grid:
    """How a grid was imaged in one run. The angle is that of its rows, from x toward y."""

    pixel_nm: float
    degrees: float


@dataclass(frozen=True, kw_only=True)
class Take:
    """One line of an image list.

    Attributes
    ----------
    path
        From the base folder of the acquisition.
    region
        The grid, as ``g0001``, or in array tomography the region of interest, as ``r0001``.
    on_array
        Whether the section is one of an array, and so has a place and an angle of its own.
    position_nm
        The tile's centre as ``x + iy``, less half the size of its grid.
    grid
        None if no metadata describe it.
    """

    path: str
    region: str
    tile: int
    section: float
    on_array: bool
    position_nm: complex
    grid: Grid | None


@dataclass(frozen=True, kw_only=True)
class _Metadata:
    """The grids of a run by their numbers, and the number of each image's grid."""

    grids: dict[int, Grid]
    grid_of: dict[str, int]


def tile_row(line: str) -> list[str] | None:
    """Split a line of a list of tiles: path, x, y and z in nm, and the slice."""
    return image_row(line, _TILE, 4)


def exported_row(line: str) -> list[str] | None:
    """Split a line of the export for TrakEM2: path, x and y in pixels, and the slice."""
    return image_row(line, _TILE, 3)


def overview_row(line: str) -> list[str] | None:
    """Split a line of a list of overviews."""
    return image_row(line, _OVERVIEW, 4)


def kind_and_stamp(name: str) -> tuple[str, str]:
    """Split a name such as ``imagelist_STAMP.txt``. Any other name gives two empty texts."""
    found = _LOG.fullmatch(name)
    return (found[1].lower(), found[2].lower()) if found else ("", "")


def logs_in(folder: Path, kind: str) -> list[Path]:
    """List the logs of one kind in the order of their runs. A run that took nothing has none."""
    files = [folder / name for name in names_in(folder) if kind_and_stamp(name)[0] == kind]
    return [file for file in files if read_utf8(file, _HEAD_BYTES).strip()]


def _items(line: str, key: str) -> list[str]:
    """Give the items of the flat list under a key, as text."""
    found = re.search(rf"""['"]{key}['"]\s*:\s*\[([^\[\]]*)\]""", line)
    items = _NUMPY_SCALAR.sub(r"\1", found[1]).split(",") if found else []
    return [item.strip(" '\"") for item in items if item.strip()]


def _read_metadata(path: Path) -> _Metadata:
    metadata, numbers = _Metadata(grids={}, grid_of={}), Numbers(path)
    for number, line in enumerate(read_lines(path), 1):
        label = line.partition(":")[0].strip()
        if label == "SESSION":
            grids, sizes, angles = (
                [numbers.read(item, number, key) for item in _items(line, key)]
                for key in ("grids", "pixel_sizes", "rotation_angles")
            )
            grids, angles = grids or [*range(len(sizes))], angles or [0.0] * len(sizes)
            if not len(grids) == len(sizes) == len(angles):
                raise MontageError(
                    f"{path}, line {number}: there is not one pixel size and angle for each grid."
                )
            for grid, size, angle in zip(grids, sizes, angles, strict=True):
                pixel_nm = checked_pixel_size(size, path)
                metadata.grids[int(grid)] = Grid(pixel_nm=pixel_nm, degrees=angle)
        elif label == "TILE":
            index = re.search(r"""tileid['"]\s*:\s*['"](\d{1,9})\.""", line)
            file = re.search(r"""filename['"]\s*:\s*(['"])(.*?)\1""", line)
            if index and file:
                metadata.grid_of[bare_name(file[2]).casefold()] = int(index[1])
    return metadata


def read_takes(listing: TileList, lists: list[Path]) -> list[Take]:
    """Read some lists of one folder, each with the metadata of its run.

    A list without any has those of the last run before it, or else those of the first.
    """
    logs = logs_in(lists[0].parent, "metadata")
    runs = {kind_and_stamp(log.name)[1]: _read_metadata(log) for log in logs}
    runs = {stamp: run for stamp, run in runs.items() if run.grids}
    add_inputs(listing, (*lists, *logs))
    takes = []
    for path in lists:
        stamp = kind_and_stamp(path.name)[1]
        nearest = max((own for own in runs if own <= stamp), default=min(runs, default=""))
        takes += _read_list(listing, path, runs.get(nearest, _Metadata(grids={}, grid_of={})))
    return takes


def _read_list(listing: TileList, path: Path, metadata: _Metadata) -> list[Take]:
    takes, numbers = [], Numbers(path)
    what = "a tile with its x, y, z and slice; the file may be cut off"
    for line, (file, *fields) in rows_of(listing, path, tile_row, what):
        if grouped := next(filter(_GROUPED.fullmatch, fields), None):
            raise MontageError(
                f"{path}, line {line}: {grouped!r} is no whole number of nm. "
                "Save the file without thousands separators."
            )
        x, y, _, counter = (
            numbers.read(text, line, key)
            for text, key in zip(fields, ("x", "y", "z", "the slice"), strict=True)
        )
        name = _TILE.search(file)
        assert name is not None
        region = name["region"].lower()
        if region.startswith("g"):
            index = int(region[1:])
        else:  # Only the metadata tell which grid it is. Without a line there, take the first.
            region = (name["roi"] or "r0000").lower()
            index = metadata.grid_of.get(bare_name(file).casefold(), min(metadata.grids, default=0))
        takes.append(
            Take(
                path=file.replace("\\", "/"),
                region=region,
                tile=int(name["tile"]),
                section=float(name["array"] or counter),
                on_array=bool(name["array"]),
                position_nm=complex(x, y),
                grid=metadata.grids.get(index),
            )
        )
    return takes
