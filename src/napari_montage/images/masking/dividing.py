"""Divide the pixels of a tile along a line."""

from __future__ import annotations

import cv2
import numpy as np

from napari_montage.core.arrays import Floats, as_complex, as_points
from napari_montage.core.masks.regions import Region, Shape

LEAST_PART_PX = 32**2
"""A smaller crumb has no room for the three patches that the matcher needs to place it."""
_ARC_POINTS = 9
"""So many points close a line round the tile, on chords that keep well clear of it."""
_FRACTION_BITS = 4
"""OpenCV draws to a sixteenth of a pixel with these."""


def divided(region: Region, line: Floats, width_px: float) -> list[Region]:
    """Give the connected pieces that a line leaves of a region, from the top, without crumbs.

    Parameters
    ----------
    line : (n, 2) array
        In raw pixels, with no point twice in a row. An end that lies in the raster runs straight
        on to its edge, unless the line is a closed loop.
    width_px
        That of the band along the line which belongs to no piece.
    """
    if (line[0] == line[-1]).all():
        side = Region.within(region.shape, line)
    else:
        line = _extended(line, region.shape)
        side = Region.within(region.shape, _closed(line, region.shape))
    rest = region - band(region.shape, line, width_px)
    pieces = [*_pieces(rest & side), *_pieces(rest - side)]
    return sorted(pieces, key=lambda piece: piece.edges[0])


def band(shape: Shape, line: Floats, width_px: float) -> Region:
    """Take the pixels within half a width of an ``(n, 2)`` line, to about a pixel."""
    pixels = np.zeros(shape, np.uint8)
    if thickness := round(width_px):
        points = np.rint(line * 2**_FRACTION_BITS).astype(np.int32)
        cv2.polylines(
            pixels, [points], isClosed=False, color=(1,), thickness=thickness, shift=_FRACTION_BITS
        )
    return Region.of(pixels.view(bool))


def _extended(line: Floats, shape: Shape) -> Floats:
    """Continue the ends that lie in the raster, until they have left it."""
    size = np.array(shape[::-1])

    def beyond(end: Floats, before: Floats) -> list[Floats]:
        if (end < -0.5).any() or (end > size - 0.5).any():
            return []
        return [end + (end - before) * size.sum() / np.linalg.norm(end - before)]

    return np.array([*beyond(line[0], line[1]), *line, *beyond(line[-1], line[-2])])


def _closed(line: Floats, shape: Shape) -> Floats:
    """Join the ends, which lie outside the raster, by way of a wide circle about it."""
    centre = complex(shape[1] - 1, shape[0] - 1) / 2
    start, end = np.angle(as_complex(line[[0, -1]]) - centre)
    radius = 2 * max(abs(as_complex(line) - centre).max(), sum(shape))
    arc = centre + radius * np.exp(1j * np.linspace(end, start, _ARC_POINTS))
    return np.vstack([line, as_points(arc)])


def _pieces(region: Region) -> list[Region]:
    if region.area < LEAST_PART_PX:
        return []
    _, labels, facts, _ = cv2.connectedComponentsWithStats(region.pixels().view(np.uint8))
    large = np.flatnonzero(facts[1:, cv2.CC_STAT_AREA] >= LEAST_PART_PX) + 1
    return [Region.of(labels == label) for label in large.tolist()]
