"""Cut tiles along a fold or a tear into parts that move apart, and join them again.

A part is a tile of its own, with the whole image and all its maps. The first part takes the row
of what was cut and the others are appended, so a cut changes no other tile's row.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import count, islice
from operator import and_, or_

import numpy as np
from numpy.typing import ArrayLike

from napari_montage.core.arrays import Floats, Indices, as_complex, as_points, changed, unit
from napari_montage.core.errors import MontageError
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.geometry.tile_maps import CoordinateFrame, from_tile_frame, to_tile_frame
from napari_montage.core.layout.sections import part_of
from napari_montage.core.masks.parts import first_parts, raster_of
from napari_montage.core.masks.regions import Region
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Project
from napari_montage.core.records.tile_images import Part, TileImage
from napari_montage.core.records.tiles import Tiles
from napari_montage.drawing.scene import Scene
from napari_montage.formats.base.json_text import decode
from napari_montage.images.masking.dividing import LEAST_PART_PX, band, divided

from .edits import anchored_at
from .painting import checked_points, remasked, with_paint

_WIDEST_PX = 10_000
"""No fold is so wide, and OpenCV draws no line of more than 32,767 px."""
_STEP_PX = 16
"""A world line is carried into a tile at points so far apart. No warp bends much between them."""
_A_LINE = "a line is two or more (x, y) points"


def cut(project: Project, tile: str, line: ArrayLike, *, width: float = 0.0) -> Project:
    """Cut a tile along a fold or a tear, into parts that a solve may move apart.

    The parts are named ``ID#1``, ``ID#2`` and so on, from the top. Each is a tile with the place,
    the warps and the controls of the whole, and can be painted or cut again. Crumbs of fewer than
    1,024 pixels are left out.

    Parameters
    ----------
    project
        It is not changed.
    tile
        The id of a tile, or of a part of one.
    line
        ``(n, 2)`` points, as ``(x, y)`` in the tile's raw pixels. Its ends run straight on to the
        edges of the tile. A line that ends on its first point cuts out what it surrounds.
    width
        The width, in pixels, of a band along the line that is neither matched nor drawn.

    Returns
    -------
    Project
        Without a solution. Each match has gone to the part that it lies on. A seam across a tear
        was seldom matched on both sides of it, so call `find_matches` next.

    Raises
    ------
    MontageError
        If the line does not divide the tile.

    Examples
    --------
    >>> import napari_montage as nm
    >>> project = nm.load("sample_data/section/tiles.json")
    >>> parted = nm.cut(project, "r1_c1", [(0, 180), (200, 220)], width=6)
    >>> [name for name in parted.tiles.ids if "#" in name]
    ['r1_c1#1', 'r1_c1#2']
    >>> nm.report(nm.solve(nm.find_matches(parted)))["trusted"]
    True
    """
    tiles, row = project.tiles, int(project.tiles.rows([tile])[0])
    points = checked_points(line, 2, f"Tile {tile!r}: {_A_LINE}")
    pieces = _pieces(tiles, row, points, _checked_width(width))
    if len(pieces) < 2:
        rows, columns = raster_of(tiles, row)
        raise MontageError(
            f"Tile {tile!r}: the line does not divide it into parts of {LEAST_PART_PX:,} pixels or "
            f"more. Give it as (x, y) in the tile's {columns} × {rows} raw pixels."
        )
    if project.solution is not None:
        project = anchored_at(project, project.solution.transforms)
    return _in_parts(project, row, pieces)


def cut_through(
    project: Project,
    z: float,
    line: ArrayLike,
    shown: Transforms,
    *,
    width: float = 0.0,
    among: Indices | None = None,
) -> Project:
    """Cut all tiles of a section that one line crosses, as a fold runs through their overlaps.

    Where it only clips a tile, the band and the crumb are painted out.

    Parameters
    ----------
    line : (n, 2) array
        In world pixels, as is the ``width``. It runs on to the edges of the tiles that it ends in.
    shown
        Where all tiles lie in the world, as the user sees them.
    among
        The only rows to cut, if not all.
    """
    tiles, width = project.tiles, _checked_width(width)
    points = _dense(checked_points(line, 2, _A_LINE.capitalize()))
    rows = np.flatnonzero((tiles.z == z) & ~project.controls.excluded)
    rows = rows if among is None else np.intersect1d(rows, among)
    scene = Scene(tiles=tiles, transforms=shown, rows=rows)
    project, reach = anchored_at(project, shown), width + _STEP_PX
    for row in rows[~scene.is_collapsed[rows]].tolist():
        low, high = scene.boxes[row]
        near = np.flatnonzero(((points > low - reach) & (points < high + reach)).all(1))
        if len(near):
            raw = scene.maps.inverse(row, points[max(near[0] - 1, 0) : near[-1] + 2])
            project = _crossed(project, row, raw, min(width / scene.scales[row], _WIDEST_PX))
    if project.tiles is tiles:
        raise MontageError("The line divides no tile.")
    return project


def band_outline(line: Floats, width: float) -> Floats:
    """Trace the band along an ``(n, 2)`` line: out on one side, and back on the other."""
    if len(line) < 2:
        return line
    at = as_complex(line)
    aside = 0.5j * width * unit(np.gradient(at))
    return as_points(np.concatenate([at + aside, (at - aside)[::-1]]))


def join(project: Project, row: int) -> Project:
    """Make the whole tile again of a part and all its siblings. It follows the largest of them."""
    tiles = project.tiles
    if (part := tiles.images[row].part) is None:
        raise MontageError(f"Tile {tiles.ids[row]!r} is not cut.")
    family = first_parts(tiles)
    rows = np.flatnonzero(family == family[row])
    images = [tiles.images[k] for k in rows]
    if len({image.unmasked() for image in images}) > 1 or part.whole in tiles.row_of:
        raise MontageError(
            f"The parts of {part.whole!r} cannot be joined: their images or mask files differ, "
            "or another tile has that id."
        )
    regions = [_region(tiles, k) for k in rows.tolist()]
    largest = rows[np.argmax([region.area for region in regions])]
    stays = changed(np.ones(len(tiles), bool), rows[1:], False)
    order = changed(np.arange(len(tiles)), rows[0], largest)[stays]
    whole = replace(images[0], part=None, paint=_paint_of_whole(images, regions))
    joined = _renamed(part_of(project, order), {int(rows[0]): (part.whole, whole)})

    def moved(ends: Indices, points: Floats) -> tuple[Indices, Floats]:
        own, points = np.isin(ends, rows), points.copy()
        raw = from_tile_frame(tiles, ends[own], points[own], CoordinateFrame.RAW)
        points[own] = to_tile_frame(tiles, largest, raw, CoordinateFrame.RAW)
        return np.where(own, rows[0], np.cumsum(stays)[ends] - 1), points

    old = project.matches
    joined = _with_ends(joined, old, moved(old.p_tile, old.p), moved(old.q_tile, old.q))
    return _with_heirs(joined, {tiles.ids[k]: [part.whole] for k in rows})


def _paint_of_whole(images: Sequence[TileImage], regions: Sequence[Region]) -> Region | None:
    """Take each part's paint on its own pixels, and elsewhere what they all have."""
    nothing = regions[0] - regions[0]
    paints = [image.paint or nothing for image in images]
    return reduce(or_, map(and_, paints, regions), reduce(and_, paints)) or None


def _checked_width(width: float) -> float:
    if not (isinstance(width, int | float | np.number) and 0 <= width <= _WIDEST_PX):
        raise MontageError(f"The width is {width!r}; it must be from 0 to {_WIDEST_PX:,} pixels.")
    return float(width)


def _dense(line: Floats) -> Floats:
    """Add points along a line, keeping its own."""
    at = as_complex(line)
    along = np.append(0, abs(np.diff(at)).cumsum())
    steps = np.linspace(0, along[-1], int(along[-1] / _STEP_PX) + 2)
    return as_points(np.interp(np.union1d(along, steps), along, at))


def _region(tiles: Tiles, row: int) -> Region:
    part = tiles.images[row].part
    return Region.whole(raster_of(tiles, row)) if part is None else part.region


def _pieces(tiles: Tiles, row: int, line: Floats, width: float) -> list[Region]:
    """Divide a tile, and pass over the pieces of which paint leaves only a crumb."""
    pieces, paint = divided(_region(tiles, row), line, width), tiles.images[row].paint
    return [piece for piece in pieces if not paint or (piece - paint).area >= LEAST_PART_PX]


def _crossed(project: Project, row: int, line: Floats, width: float) -> Project:
    """Cut a tile if a line in its raw pixels, or the band along it, touches it."""
    tiles, region = project.tiles, _region(project.tiles, row)
    if not region & band(region.shape, line, max(width, 1)):
        return project
    pieces = _pieces(tiles, row, line, width)
    if len(pieces) != 1:
        return _in_parts(project, row, pieces) if pieces else project
    lost, paint = region - pieces[0], tiles.images[row].paint
    return with_paint(project, row, paint | lost if paint else lost)


def _in_parts(project: Project, row: int, pieces: Sequence[Region]) -> Project:
    """Replace a tile by two or more parts. A part that is cut leaves its id to the first."""
    tiles, image = project.tiles, project.tiles.images[row]
    whole = tiles.ids[row] if image.part is None else image.part.whole
    free = (name for k in count(1) if (name := f"{whole}#{k}") not in tiles.row_of)
    names = [next(free) if image.part is None else tiles.ids[row], *islice(free, len(pieces) - 1)]
    rows = [row, *range(len(tiles), len(tiles) + len(pieces) - 1)]
    images = [replace(image, part=Part(whole=whole, region=piece)) for piece in pieces]
    copied = part_of(project, np.append(np.arange(len(tiles)), [row] * (len(pieces) - 1)))
    parted = _renamed(copied, dict(zip(rows, zip(names, images, strict=True), strict=True)))

    def moved(ends: Indices, points: Floats) -> tuple[Indices, Floats]:
        own = ends == row
        raw = from_tile_frame(tiles, ends[own], points[own], CoordinateFrame.RAW)
        # An end on no piece goes to the first, which does not show it, and so it is dropped.
        piece = np.argmax([piece.holds(raw) for piece in pieces], axis=0)
        return changed(ends, own, np.take(rows, piece)), points

    old = project.matches
    parted = _with_ends(parted, old, moved(old.p_tile, old.p), moved(old.q_tile, old.q))
    return _with_heirs(parted, {tiles.ids[row]: names})


def _renamed(project: Project, new: Mapping[int, tuple[str, TileImage]]) -> Project:
    """Give some rows another id and image."""
    tiles, origin = project.tiles, project.tiles.origin
    ids, images, records = list(tiles.ids), list(tiles.images), list(origin.records)
    for row, (name, image) in new.items():
        ids[row], images[row] = name, image
        if origin.format == "render":
            records[row] = json.dumps({**decode(records[row]), "tileId": name})
    origin = replace(origin, records=tuple(records))
    tiles = replace(tiles, ids=tuple(ids), images=tuple(images), origin=origin)
    return replace(project, tiles=tiles)


def _with_ends(
    project: Project, old: Matches, p: tuple[Indices, Floats], q: tuple[Indices, Floats]
) -> Project:
    """Give matches other tiles and points for their two ends."""
    matches = Matches.grouped(p[0], q[0], p[1], q[1], old.weight, status=old.status)
    return replace(project, matches=matches)


def _with_heirs(project: Project, heirs: Mapping[str, Sequence[str]]) -> Project:
    """Pass what is noted of some ids on to those that take their place."""
    known = project.provenance

    def passed_on(*ids: str) -> tuple[str, ...]:
        return tuple(dict.fromkeys(heir for name in ids for heir in heirs.get(name, [name])))

    provenance = replace(
        known,
        vouched=passed_on(*known.vouched),
        outdated=passed_on(*known.outdated),
        ambiguous=tuple(
            (a, b) for p, q in known.ambiguous for a in passed_on(p) for b in passed_on(q)
        ),
    )
    return remasked(replace(project, provenance=provenance), {*heirs, *passed_on(*heirs)})
