"""Which tiles are parts of one image, and which of their points are painted out or cut off."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask, changed
from napari_montage.core.geometry.tile_maps import CoordinateFrame, from_tile_frame, to_tile_frame
from napari_montage.core.layout import graph
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.tiles import Tiles

from .regions import Shape


def raster_of(tiles: Tiles, row: int) -> Shape:
    """Give the rows and columns of a tile's raw pixels."""
    columns, rows = np.ceil(tiles.size[row]).astype(int).tolist()
    return rows, columns


def is_part(tiles: Tiles) -> Mask:
    """Mask the ``(N,)`` tiles that are parts of a cut one."""
    return np.array([image.part is not None for image in tiles.images])


def is_masked_by_hand(tiles: Tiles) -> Mask:
    """Mask the ``(N,)`` tiles that are painted, or parts."""
    return np.array([image.is_masked_by_hand for image in tiles.images])


def first_parts(tiles: Tiles) -> Indices:
    """Give each tile the row of the first part of its image. A whole tile gets its own."""
    rows = np.arange(len(tiles))
    first: dict[tuple[float, str], int] = {}
    for row, image in enumerate(tiles.images):
        if image.part is not None:
            rows[row] = first.setdefault((tiles.z[row], image.part.whole), row)
    return rows


def once_each(tiles: Tiles) -> Mask:
    """Mask the ``(N,)`` tiles so that a cut one counts once."""
    return first_parts(tiles) == np.arange(len(tiles))


def has_neighbours(tiles: Tiles) -> bool:
    """Say whether some section has two images. The parts of one make no seam."""
    return len(np.unique(tiles.z)) < int(once_each(tiles).sum())


def tied_across_cuts(tiles: Tiles, pairs: Indices) -> Indices:
    """Label the ``(N,)`` groups that ``(P, 2)`` pairs would make if no tile were cut."""
    first = first_parts(tiles)
    return graph.components(len(tiles), first[pairs])[first]


def own_corners(tiles: Tiles) -> Floats:
    """Give the ``(N, 4, 2)`` corners in the tile frame. A part has those of the box around it."""
    corners = tiles.corners.copy()
    for row, image in enumerate(tiles.images):
        if image.part is not None:
            (x0, y0), (x1, y1) = image.part.region.box
            raw = np.array([[x0, y0], [x1, y0], [x1, y1], [x0, y1]])
            corners[row] = to_tile_frame(tiles, row, raw, CoordinateFrame.RAW)
    return corners


def are_shown(tiles: Tiles, rows: Indices, points: Floats) -> Mask:
    """Mask the points that are neither painted out nor cut off.

    Parameters
    ----------
    rows : (n,) array
        The tile of each point, or of each set of points.
    points : (n, ..., 2) array
        In the tile frames.
    """
    shown = np.ones(points.shape[:-1], bool)
    for row in np.unique(rows[is_masked_by_hand(tiles)[rows]]).tolist():
        own = rows == row
        raw = points[own]
        if tiles.has_warps:
            raw = from_tile_frame(tiles, row, raw, CoordinateFrame.RAW)
        shown[own] = tiles.images[row].shows(raw)
    return shown


def shown_matches(tiles: Tiles, matches: Matches) -> Matches:
    """Drop the matches that have an end on paint or off its part, or both ends in one tile."""
    is_masked, is_loop = is_masked_by_hand(tiles)[matches.pairs], np.equal(*matches.pairs.T)
    rows = np.flatnonzero((is_masked.any(1) | is_loop)[matches.pair])
    p_tile, q_tile = matches.pairs[matches.pair[rows]].T
    is_shown = are_shown(tiles, p_tile, matches.p[rows]) & are_shown(tiles, q_tile, matches.q[rows])
    if not len(gone := rows[~is_shown | (p_tile == q_tile)]):
        return matches
    kept = np.flatnonzero(changed(np.ones(len(matches), bool), gone, False))
    columns = {n: getattr(matches, n).take(kept, axis=0) for n in ("p", "q", "weight", "status")}
    left = np.bincount(matches.pair[kept], minlength=len(matches.pairs))
    pair = np.arange(np.count_nonzero(left)).repeat(left[left > 0])
    return replace(matches, pairs=matches.pairs[left > 0], pair=pair, **columns)
