"""Fiji's ``TileConfiguration.txt``."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from napari_montage.core.arrays import Indices, as_complex, as_points, unit
from napari_montage.core.errors import MontageError
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.geometry.tile_warps import warps_of
from napari_montage.core.records.tile_images import TileImage
from napari_montage.core.records.tiles import Tiles
from napari_montage.formats.base.files import relative
from napari_montage.formats.base.listing import ListedTile, TileList, at_position, name_by_file
from napari_montage.formats.base.registry import Handlers
from napari_montage.formats.base.safe_writing import write_bytes
from napari_montage.formats.base.table import Numbers, is_blank
from napari_montage.formats.base.text import read_lines
from napari_montage.formats.stacks.by_name import gather_listed
from napari_montage.images.files.locate import Finder

from .series import Series, series_of
from .tables import IMAGE_NAME, is_named_with_hash

TILE_LINE = re.compile(
    r'^\s*"?(?P<name>[^;]*?)"?\s*;\s*(?P<series>\d{0,9})\s*;\s*"?\((?P<place>[^()]*)\)"?[\s;]*$'
)
_AS_WRITTEN = re.compile(
    rb"dim = [23]\n(multiseries = true\n)?\n[^\n]+; \d*; \((-?\d+\.\d{3}(, |\)\n)){2,3}"
)
_MULTISERIES = re.compile(r"\W*multiseries\s*=\s*true", re.IGNORECASE)


def read_tile_configuration(path: Path) -> TileList:
    """Read names, series and positions.

    A third coordinate is an offset in planes. Whole ones with flat images are thus sections.
    """
    listing, numbers = TileList(path=path, format="fiji"), Numbers(path)
    lines, commented = read_lines(path), []
    for number, line in enumerate(lines, 1):
        found = TILE_LINE.match(line)
        if found and is_blank(line) and not is_named_with_hash(path, found["name"]):
            if "." in found["name"]:
                commented.append(found["name"].lstrip("# "))
        elif found:
            # With decimal commas, a blank or a semicolon tells the coordinates apart.
            place = found["place"].strip()
            parts = re.split(r"\s*;\s*|,\s+" if re.search(r";|,\s", place) else r"\s*,\s*", place)
            if len(parts) not in (2, 3):
                raise MontageError(
                    f"{path}, line {number}: ({place}) is not two or three coordinates."
                )
            x, y, *height = (numbers.read(p.strip(), number, "the position") for p in parts)
            z = height[0] if height else 0.0
            image = TileImage(path=found["name"], series=int(found["series"] or 0))
            listing.add(ListedTile(id="", z=z, coefficients=at_position(x, y), image=image))
        elif not is_blank(line) and (listing.tiles or _is_damaged_tile(line)):
            raise MontageError(f"{path}, line {number}: this is not of the form 'name; ; (x, y)'.")
    numbers.finish()
    listing.add_commented(commented)
    finder = Finder([path.parent])
    multiseries = any(_MULTISERIES.match(line) and not is_blank(line) for line in lines)
    _settle_series(listing, finder, multiseries=multiseries)
    if len({tile.z for tile in listing.tiles}) > 1:
        first, paged = listing.tiles[0].image, any(tile.image.page for tile in listing.tiles)
        series = _series(finder, first.path)[first.series :]
        is_stack = bool(series) and series[0].planes > 1 and not paged
        listing.z_is_height = is_stack or any(tile.z % 1 for tile in listing.tiles)
        for tile in listing.tiles if is_stack else ():
            tile.first_plane = tile.z
    gather_listed(listing, [tile.image.path for tile in listing.tiles])
    return name_by_file(listing)


def _is_damaged_tile(line: str) -> bool:
    return bool(re.search(r"\.\w+\s*;", line) or (IMAGE_NAME.search(line) and "(" in line))


def _series(finder: Finder, name: str) -> list[Series]:
    found = finder.find(name)
    return series_of(found[0]) if found else []


def _settle_series(listing: TileList, finder: Finder, *, multiseries: bool) -> None:
    """Decide what the second field counts in each file.

    Fiji ignores it unless the header says ``multiseries``. Numbers beyond a file's series count
    its frames, as they do in some files that napari-montage wrote.
    """
    by_file = defaultdict(list)
    for tile in listing.tiles:
        by_file[tile.image.path].append(tile)
    for name, tiles in by_file.items():
        if not (last := max(tile.image.series for tile in tiles)):
            continue
        if not multiseries and len(tiles) == 1:
            tiles[0].image = TileImage(path=name)
        elif 0 < len(_series(finder, name)) <= last:
            for tile in tiles:
                tile.image = TileImage(path=name, page=tile.image.series)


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
    series = _series_numbers(path, [tiles.images[row] for row in rows])
    stacked, paged = np.ptp(tiles.z[rows]) > 0, any(series)
    dimensions = 3 if stacked else 2
    lines = [f"dim = {dimensions}"]
    if paged:
        lines.append("multiseries = true")
    lines.append("")
    for row, at, number in zip(rows.tolist(), as_points(shifts).tolist(), series, strict=True):
        image = tiles.images[row]
        is_file = image.found and image.array is None
        name = relative(image.path, path.absolute().parent) if is_file else image.path
        if not name or re.search(r"[;\r\n]", name):
            raise MontageError(
                f"{path}: tile {tiles.ids[row]!r} has no image name that Fiji could read."
            )
        place = ", ".join(f"{value:.3f}" for value in [*at, tiles.z[row]][:dimensions])
        name = "./" + name if name.startswith(("dim", "multiseries", "#")) else name
        lines.append(f"{name}; {number if paged else ''}; ({place})")
    write_bytes(path, ("\n".join(lines) + "\n").encode(errors="backslashreplace"))
    return float(abs(corners - raw - shifts[:, None]).max())


def _series_numbers(path: Path, images: Sequence[TileImage]) -> list[int]:
    """Give the series that each image begins. Fiji can name no other frame of a file."""
    files = {image.path for image in images if image.page}
    starts = {file: [series.first_page for series in series_of(file)] for file in files}
    numbers = []
    for image in images:
        if image.cutout or image.page and (image.series or image.page not in starts[image.path]):
            raise MontageError(
                f"{path}: Fiji's format can name a series, but not one frame of {image.path}. "
                "Save Render tile specs (.json) or a project instead."
            )
        numbers.append(starts[image.path].index(image.page) if image.page else image.series)
    return numbers


def _write(path: Path, tiles: Tiles, transforms: Transforms, rows: Indices) -> list[str]:
    lost = write_tile_configuration(path, tiles, transforms, rows)
    notes = [f"This format keeps translation only, which moves corners by up to {lost:.2f} px."]
    if tiles.has_warps:
        bend_px = warps_of(tiles).nearest.bend_px[rows].max()
        notes.append(
            "It loses the lens and any elastic fields, which bend tiles by up to "
            f"{bend_px:.2f} px. Save as .json to keep them."
        )
    return notes


FIJI = Handlers(
    recognises=lambda probe: any(map(TILE_LINE.match, probe.lines)),
    read_tiles=lambda request: read_tile_configuration(request.path),
    write_tiles=_write,
    is_ours=lambda path, head: bool(_AS_WRITTEN.match(head)),
)
