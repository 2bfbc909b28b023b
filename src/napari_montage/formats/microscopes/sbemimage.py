"""SBEMimage: all runs of an acquisition, from any one of its image lists.

Points are complex numbers ``x + iy`` in nm, with y down. They are turned so that the rows of a
grid run along x, as the scan lines of its images do.
"""

from __future__ import annotations

import cmath
import math
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

from napari_montage.core.errors import MontageError, count
from napari_montage.core.records.tile_images import TileImage
from napari_montage.formats.base.listing import ListedTile, TileList, at_position
from napari_montage.formats.base.registry import Handlers, TileRequest
from napari_montage.formats.base.table import Numbers
from napari_montage.formats.base.text import read_lines
from napari_montage.formats.positions.stretching import stretch_by_lenses
from napari_montage.formats.probe import Probe
from napari_montage.images.files.locate import Finder
from napari_montage.images.sources.opening import image_size

from .acquisition import (
    add_inputs,
    bare_name,
    folder_of,
    leave_out,
    leave_out_retaken,
    move_to_corner,
    rows_of,
)
from .sbemimage_logs import (
    Grid,
    Take,
    exported_row,
    kind_and_stamp,
    logs_in,
    overview_row,
    read_takes,
    tile_row,
)


@dataclass(frozen=True, kw_only=True)
class _Extent:
    """Where a grid lies: its corners, and what the positions in the list lack to be true."""

    low: complex
    high: complex
    offset: complex

    def touches(self, other: _Extent) -> bool:
        gaps = self.low - other.high, other.low - self.high
        return all(gap.real < 0 and gap.imag < 0 for gap in gaps)


def _grid(take: Take) -> Grid:
    assert take.grid is not None
    return take.grid


def _along_rows(point: complex, grid: Grid) -> complex:
    return point * cmath.rect(1, -math.radians(grid.degrees))


def _to_base(path: Path) -> str:
    """Spell the way from a list to the base folder, from which it names the images."""
    return {"logs": "../../", "meta": "../"}.get(folder_of(path).name.lower(), "")


def _with_grids(path: Path, takes: list[Take], pixel_size_nm: float) -> list[Take]:
    """Give every take a grid. The user's pixel size replaces the one that most tiles have."""
    stated = Counter(take.grid.pixel_nm for take in takes if take.grid)
    if not pixel_size_nm and stated.total() < len(takes):
        raise MontageError(
            f"{path}: no metadata_*.txt beside it states the pixel size of all its grids; "
            "give one (--pixel-size)."
        )
    factor = pixel_size_nm / stated.most_common(1)[0][0] if pixel_size_nm and stated else 1.0
    grids = {
        grid: replace(grid, pixel_nm=grid.pixel_nm * factor)
        if grid
        else Grid(pixel_nm=pixel_size_nm, degrees=0.0)
        for grid in {take.grid for take in takes}
    }
    return [replace(take, grid=grids[take.grid]) for take in takes]


def _extent(takes: list[Take], finder: Finder) -> _Extent | None:
    """Measure a grid on its fullest section, or give None if its images do not tell their size.

    SBEMimage lists a tile's centre less half the size of the grid, so grids of different sizes
    are offset from each other. That size is not logged, and is taken from the tiles.
    """
    fullest = Counter(take.section for take in takes).most_common(1)[0][0]
    takes = [take for take in takes if take.section == fullest]
    grid = _grid(takes[0])
    try:
        file = next(found[0] for take in takes if (found := finder.find(take.path)))
        tile = complex(*image_size(file)) * grid.pixel_nm
    except (StopIteration, MontageError):
        return None
    points = [_along_rows(take.position_nm, grid) for take in takes]
    low, high = (
        complex(pick(point.real for point in points), pick(point.imag for point in points))
        for pick in (min, max)
    )
    offset = _along_rows((high - low + tile) / 2, grid) - tile / 2
    return _Extent(low=low + offset, high=high + tile + offset, offset=offset)


def _montage(regions: dict[str, list[Take]], finder: Finder) -> dict[str, complex]:
    """Choose the grid with most tiles, and those that continue it. Give the offset of each."""
    main = max(regions, key=lambda name: (len(regions[name]), -_grid(regions[name][0]).pixel_nm))
    first = regions[main][0]
    alike = [name for name, takes in regions.items() if takes[0].grid == first.grid]
    if len(alike) == 1 or first.on_array:
        return {main: 0j}
    extents = {name: own for name in alike if (own := _extent(regions[name], finder))}
    if main not in extents:
        return {main: 0j}
    joined = [main]
    for name in joined:  # The list grows while it is walked.
        joined += [o for o in extents if o not in joined and extents[o].touches(extents[name])]
    return {name: extents[name].offset - extents[main].offset for name in joined}


def _add_tiles(listing: TileList, takes: list[Take], offsets: dict[str, complex]) -> None:
    """Place the tiles in a world whose pixels are as large as those of most."""
    unit = Counter(_grid(take).pixel_nm for take in takes).most_common(1)[0][0]
    listing.pixel_size_nm = unit
    # Turning about a tile keeps the sections together where the angle changes between runs.
    pivot = takes[0].position_nm
    to_base = _to_base(Path(listing.path))
    for take in takes:
        grid = _grid(take)
        at = (_along_rows(take.position_nm - pivot, grid) + offsets[take.region] + pivot) / unit
        scale = grid.pixel_nm / unit
        listing.add(
            ListedTile(
                id=bare_name(take.path),
                z=take.section,
                coefficients=(at.real, at.imag, scale, 0.0, 0.0, scale),
                image=TileImage(path=to_base + take.path),
            )
        )
    if takes[0].on_array:
        move_to_corner(listing)
    stretch_by_lenses(listing)
    if any(_grid(take).degrees % 360 for take in takes):
        listing.notes.append("The grid is turned on the stage, and is shown along its rows.")


def _leave_out_regions(listing: TileList, others: list[Take]) -> None:
    unit = listing.pixel_size_nm or 0.0
    for region in dict.fromkeys(take.region for take in others):
        takes = [take for take in others if take.region == region]
        pixel_nm = _grid(takes[0]).pixel_nm
        why = "is a montage of its own" if pixel_nm == unit else f"has pixels of {pixel_nm:g} nm"
        leave_out(
            listing,
            [bare_name(take.path) for take in takes],
            "tile",
            f"of {region}, which {why}",
            asked=False,
            kind="tile",
            remedy=f"To stitch one grid, copy its lines to {region}.txt beside the lists, "
            "and open that.",
        )


def _leave_out_overviews(listing: TileList, folder: Path) -> None:
    lists = logs_in(folder, "imagelist_ov")
    rows = (overview_row(line) for path in lists for line in read_lines(path))
    names = list(dict.fromkeys(bare_name(row[0]) for row in rows if row))
    leave_out(listing, names, "overview", "of the sections", asked=True)
    add_inputs(listing, lists)


def read_sbemimage(path: Path, pixel_size_nm: float) -> TileList:
    """Read the lists of all runs. One that is not named ``imagelist_*.txt`` is read alone."""
    listing, folder = TileList(path=path, format="sbemimage"), folder_of(path)
    is_whole = bool(kind_and_stamp(path.name)[0])
    lists = logs_in(path.parent, "imagelist") if is_whole else [path]
    if not lists or not (takes := read_takes(listing, lists)):
        raise MontageError(f"{path}: neither it nor an imagelist_*.txt beside it lists tiles.")
    if len(lists) > 1:
        listing.notes.append(f"Read the image lists of {count(len(lists), 'run')}.")

    takes = _with_grids(path, takes, pixel_size_nm)
    latest = {(take.region, take.section, take.tile): take for take in takes}
    earlier = [take for take in takes if take is not latest[take.region, take.section, take.tile]]
    leave_out_retaken(listing, [bare_name(take.path) for take in earlier])
    regions = defaultdict(list)
    for take in latest.values():
        regions[take.region].append(take)

    offsets = _montage(regions, Finder([folder.parent.parent, folder]))
    _add_tiles(listing, [take for take in latest.values() if take.region in offsets], offsets)
    if len(offsets) > 1:
        listing.notes.append(f"The grids {', '.join(offsets)} overlap, and make one montage.")
    _leave_out_regions(listing, [take for take in latest.values() if take.region not in offsets])
    if is_whole:
        _leave_out_overviews(listing, path.parent)
    return listing


def _read_export(path: Path) -> TileList:
    """Read the list that SBEMimage exports for TrakEM2, as it stands."""
    listing, numbers = TileList(path=path, format="sbemimage"), Numbers(path)
    to_base = _to_base(path)
    for line, (file, *fields) in rows_of(listing, path, exported_row, "a tile, x, y and slice"):
        x, y, z = (numbers.read(text, line, "the position") for text in fields)
        image = TileImage(path=to_base + file)
        listing.add(
            ListedTile(id=bare_name(file), z=z, coefficients=at_position(x, y), image=image)
        )
    numbers.finish()
    return listing


def _is_export(probe: Probe) -> bool:
    is_log = kind_and_stamp(probe.path.name)[0] or any(map(tile_row, probe.lines))
    return not is_log and any(map(exported_row, probe.lines))


def _is_image_list(probe: Probe) -> bool:
    kind = kind_and_stamp(probe.path.name)[0]
    if kind == "imagelist" and not (probe.is_folder or probe.start):
        return True  # Its run was stopped before the first tile.
    row = overview_row if kind == "imagelist_ov" else tile_row
    return any(map(row, probe.lines)) or _is_export(probe)


def _read(request: TileRequest) -> TileList:
    if _is_export(Probe(request.path)):
        return _read_export(request.path)
    return read_sbemimage(request.path, request.reading.pixel_size)


IMAGE_LIST = Handlers(recognises=_is_image_list, read_tiles=_read)
