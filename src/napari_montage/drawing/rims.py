"""Trace the edges of tiles. A part of a cut tile has its own, and not its image's rectangle."""

from __future__ import annotations

from functools import lru_cache

import cv2
import numpy as np

from napari_montage.core.arrays import Floats, Indices
from napari_montage.core.geometry.sampling import edge_shares
from napari_montage.core.geometry.tile_maps import CoordinateFrame, to_tile_frame
from napari_montage.core.masks.regions import Region
from napari_montage.core.records.tiles import Tiles

_MOST_SIDE = 2048
"""A larger part is traced on a shrunk raster."""
_SLACK_PX = 1.0
"""A polygon stays so near to the pixels of that raster, which takes the stairs out of a slant."""

Rims = list[tuple[Indices, Floats]]
"""Groups of closed lines: the ``(R,)`` rows of their tiles, and ``(R, n, 2)`` points."""


def rims_of(tiles: Tiles, rows: Indices, per_side: int) -> Rims:
    """Trace some tiles in their tile frames, clockwise. The whole tiles are the first group.

    ``per_side`` is the number of points on each side, which follow the bends of a tile's map.
    """
    parts = {row: part for row in rows.tolist() if (part := tiles.images[row].part) is not None}
    whole = rows[~np.isin(rows, list(parts))]
    if per_side == 1:
        groups = [(whole, tiles.corners[whole] - 0.5)]
    else:
        raw = edge_shares(per_side) * tiles.size[whole, None] - 0.5
        framed = to_tile_frame(tiles, whole[:, None], raw, CoordinateFrame.RAW) if len(raw) else raw
        groups = [(whole, framed)]
    shares = np.arange(per_side)[:, None] / per_side
    for row, part in parts.items():
        for corners in _polygons(part.region):
            raw = corners[:, None] + shares * (np.roll(corners, -1, axis=0) - corners)[:, None]
            points = to_tile_frame(tiles, row, raw.reshape(-1, 2), CoordinateFrame.RAW)
            groups.append((np.array([row]), points[None]))
    return [group for group in groups if len(group[0])]


@lru_cache(256)
def _polygons(region: Region) -> list[Floats]:
    """Give the ``(n, 2)`` raw corners of each piece of a region, clockwise on screen."""
    shrink = max(max(region.shape) / _MOST_SIDE, 1)
    rows, columns = (max(round(side / shrink), 1) for side in region.shape)
    pixels = region.touching((rows, columns)).pixels().view(np.uint8)
    # A contour runs through pixels. These stand for the corners of the region's own.
    corners = cv2.dilate(np.pad(pixels, ((0, 1), (0, 1))), np.ones((2, 2), np.uint8))
    contours, _ = cv2.findContours(corners, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    step = np.array([region.shape[1] / columns, region.shape[0] / rows])
    simple = (cv2.approxPolyDP(each, _SLACK_PX, closed=True)[::-1, 0] for each in contours)
    return [each * step - 0.5 for each in simple if len(each) > 2]
