"""Paint areas of a tile, such as dirt, so that they are neither matched nor drawn."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import MontageError, count
from napari_montage.core.masks.parts import raster_of, shown_matches
from napari_montage.core.masks.regions import Region, Shape
from napari_montage.core.records.ledger import Omission
from napari_montage.core.records.project import Project

FURTHEST_PX = 1e7
"""A point that is further from the origin is a slip, and would overflow in drawing."""
_DROPPED = "lay on paint, in a cut, or between parts that were joined."


def mask(project: Project, tile: str, area: ArrayLike, *, erase: bool = False) -> Project:
    """Paint an area of a tile, such as dirt, so that it is neither matched nor drawn.

    Paint adds to earlier paint, and to the tile's own mask, crop and padding. Where a neighbour
    covers the area, the mosaic shows the neighbour.

    Parameters
    ----------
    project
        It is not changed.
    tile
        The id of a tile, or of a part of one.
    area
        A boolean ``(rows, columns)`` array that spans the tile at any resolution, and is true on
        the area. Or the ``(n, 2)`` corners of a polygon, as ``(x, y)`` in the tile's raw pixels.
    erase
        Take the paint off the area instead; ``[[True]]`` is the whole tile.

    Returns
    -------
    Project
        Without a solution, and without the matches that lay on the paint. Erasing does not bring
        those back; `find_matches` does.

    Raises
    ------
    MontageError
        If the area is of neither kind, misses the tile, or would leave nothing of it.

    Examples
    --------
    >>> import napari_montage as nm
    >>> project = nm.load("sample_data/section/tiles.json", "sample_data/section/matches.json")
    >>> tile = project.tiles.ids[0]
    >>> painted = nm.mask(project, tile, [(300, 100), (600, 100), (600, 250), (300, 250)])
    >>> len(painted.matches) < len(project.matches)
    True
    >>> clean = nm.mask(painted, tile, [[True]], erase=True)
    >>> clean.tiles.images == project.tiles.images
    True
    """
    row = int(project.tiles.rows([tile])[0])
    region = _region_of(area, raster_of(project.tiles, row), f"Tile {tile!r}")
    paint = project.tiles.images[row].paint
    if erase:
        return with_paint(project, row, paint - region) if paint else project
    return with_paint(project, row, paint | region if paint else region)


def with_paint(project: Project, row: int, paint: Region) -> Project:
    """Replace all the paint of a tile, as when a brush stroke has ended."""
    tiles, image = project.tiles, project.tiles.images[row]
    painted = replace(image, paint=paint.resized(raster_of(tiles, row)) or None)
    if painted == image:
        return project
    if painted.paint and not painted.shown(painted.paint.shape):
        raise MontageError(
            f"Tile {tiles.ids[row]!r}: the paint would leave nothing of it. Exclude it instead."
        )
    images = (*tiles.images[:row], painted, *tiles.images[row + 1 :])
    return remasked(replace(project, tiles=replace(tiles, images=images)), [tiles.ids[row]])


def remasked(project: Project, ids: Collection[str]) -> Project:
    """Forget what no longer holds once some tiles have other masks, and enter the lost matches."""
    matches, ledger = shown_matches(project.tiles, project.matches), project.provenance.omissions
    if number := len(project.matches) - len(matches):
        number += sum(each.number for each in ledger if each.text.endswith(_DROPPED))
        text = f"Left out {count(number, 'match')} that {_DROPPED}"
        others = (each for each in ledger if not each.text.endswith(_DROPPED))
        ledger = (*others, Omission(kind="match", number=number, text=text, asked=True))
    provenance = replace(project.provenance, omissions=ledger)
    return replace(project, matches=matches, provenance=provenance, solution=None).unseen(ids)


def checked_points(points: ArrayLike, least: int, wanted: str) -> Floats:
    """Give ``(n, 2)`` points without repeats in a row, or refuse them by saying what is wanted."""
    try:
        at = np.array(points, float)
    except (TypeError, ValueError):
        raise MontageError(f"{wanted}, but this is no table of numbers.") from None
    if at.ndim != 2 or at.shape[1] != 2:
        raise MontageError(f"{wanted}, but these are numbers of the shape {at.shape}.")
    if not (abs(at) <= FURTHEST_PX).all():
        raise MontageError(f"{wanted}, but one is NaN or beyond {FURTHEST_PX:,.0f} px.")
    at = at[np.diff(at, axis=0, prepend=np.nan).any(1)]
    if len(at) < least:
        raise MontageError(f"{wanted}, but it has {count(len(at), 'distinct point')}.")
    return at


def _region_of(area: ArrayLike, shape: Shape, name: str) -> Region:
    wanted = f"{name}: an area is a 2D boolean array, or a polygon of three or more (x, y) points"
    try:
        values = np.asarray(area)
    except ValueError:
        raise MontageError(f"{wanted}, but its rows are of unequal length.") from None
    if values.dtype != bool:
        if region := Region.within(shape, checked_points(values, 3, wanted)):
            return region
        raise MontageError(
            f"{name}: the polygon holds none of its {shape[1]} × {shape[0]} pixels. Give the "
            "corners as (x, y) in the tile's raw pixels."
        )
    if values.ndim != 2 or not values.size:
        raise MontageError(f"{wanted}, but this array has the shape {values.shape}.")
    return Region.of(values).resized(shape)
