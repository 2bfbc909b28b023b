"""Sample a map as densely as it needs, and invert it.

Places in a box are *shares* of its width and height, from 0 to 1. A grid has a power of two of
*cells* a side, so that halving them keeps every point and adds those between.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from napari_montage.core.arrays import Floats, Indices, as_complex

from .lenses import Blend, Lens, Warp, grid
from .local_warps import AffineField, DisplacementGrid
from .polynomials import monomials

Landing = Callable[[Floats], Floats]
"""Maps ``(n, 2)`` shares to where they land, for one box or for several: ``(..., n, 2)``."""

LEAST_CELLS, MOST_CELLS = 4, 256
"""Fewer cells a side could hide a cubic; more would chase the jumps of a broken map for ever."""
BEND_MARGIN = 1.25
"""Between its samples, a map may depart from an affine so many times as far as on them."""
TOLERANCE_PX = 0.05
"""A bend that the samples may miss. It does not show in the pixels."""
INVERSE_TOLERANCE_PX = 1e-4
"""The step at which inverting stops: the precision of the float32 that OpenCV resamples with."""
_MOST_STEPS = 30
"""Enough for that, where a map's slope departs from its affine's by up to two thirds."""
_TRUSTED_BEYOND = 0.05
"""How far beyond its box, as a share of it, a fitted map is still believed."""


def edge_shares(per_side: int) -> Floats:
    """Trace the edge of a box, clockwise from its origin: ``(4 · per_side, 2)`` shares."""
    corners = np.array([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]])
    along = np.arange(per_side)[:, None] / per_side
    sides = np.roll(corners, -1, axis=0) - corners
    return (corners[:, None] + along * sides[:, None]).reshape(-1, 2)


def first_cells(warp: Warp, side_px: float) -> int:
    """Give the cells to start from, so that no node of a gridded warp hides between samples."""
    cells, detail_px = LEAST_CELLS, _detail_px(warp)
    while cells < MOST_CELLS and side_px / cells > detail_px:
        cells *= 2
    return cells


def _detail_px(warp: Warp) -> float:
    match warp:
        case DisplacementGrid():
            return float(warp.spacing.min())
        case AffineField():
            return float(warp.cell.min())
        case Blend():
            return min(_detail_px(warp.a), _detail_px(warp.b))
        case Lens():
            return min(map(_detail_px, warp.steps), default=np.inf)
    return np.inf


def sample_edges(landing: Landing, cells: int, tolerance_px: float) -> Floats:
    """Trace the edges of boxes, halving the steps until that moves no edge beyond a tolerance."""
    while True:
        cells *= 2
        edges = landing(edge_shares(cells))
        known, added = as_complex(edges[..., ::2, :]), as_complex(edges[..., 1::2, :])
        expected = (known + np.roll(known, -1, axis=-1)) / 2
        if cells >= MOST_CELLS or abs(added - expected).max(initial=0.0) <= tolerance_px:
            return edges


def fit_affines(landing: Landing, cells: int) -> tuple[Floats, Floats]:
    """Fit ``(..., 3, 2)`` affines of shares on one grid. Also give how far each map departs."""
    shares = grid(np.ones(2), cells + 1)
    landed = landing(shares)
    affines = np.linalg.pinv(monomials(shares, 3)) @ landed
    return affines, _departure_px(affines, shares, landed)


def cells_for_affines(landing: Landing, cells: int, tolerance_px: float) -> int:
    """Halve the cells until a finer grid finds no bend beyond the margin and a tolerance."""
    while cells < MOST_CELLS:
        affines, bend_px = fit_affines(landing, cells)
        finer = grid(np.ones(2), 2 * cells + 1)
        found_px = _departure_px(affines, finer, landing(finer))
        if not (found_px > BEND_MARGIN * bend_px + tolerance_px).any():
            break
        cells *= 2
    return cells


def _departure_px(affines: Floats, shares: Floats, landed: Floats) -> Floats:
    return np.linalg.norm(monomials(shares, 3) @ affines - landed, axis=-1).max(-1)


def nearest_affine(warp: Warp, size: Floats) -> tuple[Floats, float]:
    """Fit the ``(3, 2)`` affine nearest to a warp, over the box from the origin to a size.

    Also give how far the warp departs from it.
    """

    def landing(shares: Floats) -> Floats:
        return warp(shares * size)

    cells = cells_for_affines(landing, first_cells(warp, size.max()), TOLERANCE_PX)
    affine, bend_px = fit_affines(landing, cells)
    affine[1:] /= size[:, None]
    return affine, float(bend_px)


def invert(
    warp: Warp, targets: Floats, size: Floats, affine: Floats, tolerance_px: float
) -> Floats:
    """Find the points that a mild warp sends to ``(n, 2)`` targets.

    Parameters
    ----------
    size : (2,) array
        The warp holds from the origin to here. Fitted polynomials run wild outside their tile,
        so from a little beyond this box the warp is continued by its nearest affine.
    affine : (3, 2) array
        That affine.
    tolerance_px
        A point is left where it is once it moves by less.
    """
    backward = np.linalg.pinv(affine[1:])

    def steps(some: Indices, points: Floats) -> Floats:
        inside = trusted(points, np.zeros(2), size)
        return (targets[some] - warp(inside) - (points - inside) @ affine[1:]) @ backward

    return settle(steps, (targets - affine[0]) @ backward, tolerance_px)


def trusted(points: Floats, corner: Floats, size: Floats) -> Floats:
    """Move points to where a map that was fitted over a box is still believed."""
    return np.clip(points, corner - _TRUSTED_BEYOND * size, corner + (1 + _TRUSTED_BEYOND) * size)


def settle(
    steps: Callable[[Indices, Floats], Floats], start: Floats, tolerance_px: float
) -> Floats:
    """Move each of ``(n, 2)`` points until its step is below a tolerance.

    ``steps`` is given the numbers and the places of the points that still move.
    """
    points, moving = start.astype(float), np.arange(len(start))
    for _ in range(_MOST_STEPS):
        if not len(moving):
            break
        step = steps(moving, points[moving])
        points[moving] += step
        moving = moving[abs(as_complex(step)) >= tolerance_px]
    return points
