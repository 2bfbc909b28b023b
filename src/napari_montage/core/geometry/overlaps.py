"""Which tiles overlap, and where."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask
from napari_montage.core.masks.parts import are_shown, first_parts, is_masked_by_hand, own_corners
from napari_montage.core.records.tiles import Tiles

from .lenses import grid
from .polynomials import Transforms

SEAM_LENGTH = 0.45
"""A seam runs along this share of a side at least; in a brick pattern it has about half."""
_SEAM_WIDTH = 0.02
"""A narrower overlap, as a share of a side, is within the error of a stage."""
_MOST_IN_A_CELL = 48
"""Tiles piled deeper than this are compared with only so many others."""
_SAMPLES = 48
"""Paint and cuts are looked up at so many points along each side of a common box."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Overlaps:
    """Pairs of tiles of one section, with their common box in the frame of the first.

    Attributes
    ----------
    pairs : (P, 2) array
    low, high : (P, 2) array
        Corners of the box. Where the tiles are apart, high is below low. Paint and cuts narrow
        it to what both tiles show, and leave it no width if that is nothing.
    is_seam : (P,) array
        Whether the overlap runs along a side, rather than touching at a corner.
    """

    pairs: Indices
    low: Floats
    high: Floats
    is_seam: Mask


def touching_boxes(low: Floats, high: Floats, layer: Indices) -> Indices:
    """List the sorted pairs of ``(N, 2)`` boxes that intersect within a layer."""
    cell = max(float(np.median(high - low)), float((high - low).max()) / 32, 1e-9)
    first, last = (np.floor((v - low.min(0)) / cell).astype(np.int64) for v in (low, high))
    span = last - first + 1
    cells = span.prod(1)
    box = np.arange(len(low)).repeat(cells)
    within = np.arange(len(box)) - (np.cumsum(cells) - cells)[box]
    x, y = first[box, 0] + within % span[box, 0], first[box, 1] + within // span[box, 0]
    order = np.lexsort((x, y, layer[box]))
    box, moved = box[order], np.diff([x[order], y[order], layer[box[order]]], prepend=-1).any(0)
    place = np.cumsum(moved)
    keys = [np.zeros(0, np.intp)]
    for step in range(1, min(np.bincount(place).max(), _MOST_IN_A_CELL)):
        same = place[:-step] == place[step:]
        a, b = box[:-step][same], box[step:][same]
        meet = ((low[a] < high[b]) & (low[b] < high[a])).all(1)
        keys.append((a * len(low) + b)[meet])
    ordered = np.sort(np.concatenate(keys))
    return np.column_stack(np.divmod(ordered[np.diff(ordered, prepend=-1) != 0], len(low)))


def common_boxes(tiles: Tiles, transforms: Transforms, pairs: Indices) -> Overlaps:
    """Intersect the second tile of each pair with the first."""
    a, b = pairs.T
    flat = transforms.linearised(tiles.centres)
    corners = own_corners(tiles)
    world = flat.apply(b[:, None], corners[b])
    theirs = flat.undo_tangent(a[:, None], world, tiles.centres[a, None])
    centres, halves = corners.mean(1), np.maximum(np.ptp(corners, axis=1) / 2, 0.5)
    low = np.maximum(theirs.min(1), (centres - halves)[a])
    high = np.minimum(theirs.max(1), (centres + halves)[a])
    filled = np.ones(len(pairs))
    masked = is_masked_by_hand(tiles)[pairs].any(1) & (high > low).all(1)
    if masked.any():
        low[masked], high[masked], filled[masked] = _shown_by_both(
            tiles, flat, pairs[masked], low[masked], high[masked]
        )
    share = (high - low) / (2 * np.minimum(tiles.halves[a], tiles.halves[b]))
    return Overlaps(
        pairs=pairs,
        low=low,
        high=high,
        is_seam=(share.max(1) > SEAM_LENGTH) & (share.min(1) * filled > _SEAM_WIDTH),
    )


def _shown_by_both(
    tiles: Tiles, flat: Transforms, pairs: Indices, low: Floats, high: Floats
) -> tuple[Floats, Floats, Floats]:
    """Narrow ``(P, 2)`` boxes to what paint and cuts leave, and give the share that this fills."""
    (a, b), size = pairs.T, high - low
    points = low[:, None] + size[:, None] * grid(np.ones(2), _SAMPLES)
    theirs = flat.undo_tangent(b[:, None], flat.apply(a[:, None], points), tiles.centres[b, None])
    both = are_shown(tiles, a, points) & are_shown(tiles, b, theirs)
    step, meet = size / (_SAMPLES - 1), both.any(1, keepdims=True)
    least = np.maximum(points.min(1, where=both[..., None], initial=np.inf) - step, low)
    most = np.minimum(points.max(1, where=both[..., None], initial=-np.inf) + step, high)
    # Masks that do not meet keep the length of their box: a search may yet bring them together.
    is_across = np.arange(2) == size.argmin(1, keepdims=True)
    least, most = np.where(meet, least, low), np.where(meet, most, np.where(is_across, low, high))
    return least, most, both.mean(1) * size.prod(1) / np.maximum((most - least).prod(1), 1)


def find_overlaps(
    tiles: Tiles, transforms: Transforms, among: Mask, margin: float = 0.0
) -> Overlaps:
    """Find the overlaps among some tiles, and the pairs that a margin in pixels would join.

    The parts of one cut tile are never a pair.
    """
    rows = np.flatnonzero(among)
    if len(rows) < 2:
        return common_boxes(tiles, transforms, np.zeros((0, 2), np.intp))
    corners = transforms.apply_each(tiles.corners)[rows]
    layer = np.unique(tiles.z[rows], return_inverse=True)[1]
    pairs = rows[touching_boxes(corners.min(1), corners.max(1) + margin, layer)]
    pairs = pairs[np.ptp(first_parts(tiles)[pairs], axis=1) > 0]
    found = common_boxes(tiles, transforms, pairs)
    keep = (found.high - found.low > -margin).all(1)
    return Overlaps(
        pairs=pairs[keep], low=found.low[keep], high=found.high[keep], is_seam=found.is_seam[keep]
    )
