"""Cubic B-splines over a tile: their columns, their prior, and the warp that they stand for.

Places are *shares* of a box, from 0 to 1. A spline of n cells has n + 3 control points a side,
of which the first and the last lie one cell outside.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from math import comb

import numpy as np
from scipy import sparse

from napari_montage.core.arrays import Complexes, Floats, Indices, Numbers, as_points
from napari_montage.core.geometry.lenses import grid
from napari_montage.core.geometry.local_warps import DisplacementGrid


def _along(shares: Floats, cells: int) -> tuple[Indices, Floats]:
    """Give the four control points that bear on each of ``(n,)`` shares, and their weights."""
    at = shares.clip(0, 1) * cells
    cell = np.minimum(at.astype(np.intp), cells - 1)
    t = at - cell
    rest = 1 - t
    weights = [rest**2 * rest, t**2 * (3 * t - 6) + 4, rest**2 * (3 * rest - 6) + 4, t**2 * t]
    return cell[:, None] + np.arange(4), np.column_stack(weights) / 6


def line_columns(shares: Floats, cells: int) -> Floats:
    """Evaluate a spline along one axis: ``(n, cells + 3)``."""
    columns, (points, weights) = np.zeros((len(shares), cells + 3)), _along(shares, cells)
    np.put_along_axis(columns, points, weights, axis=1)
    return columns


def area_entries(shares: Floats, cells: int) -> tuple[Indices, Floats]:
    """Give the 16 control points, row by row, that bear on ``(n, 2)`` shares, and their weights."""
    (column, by_x), (row, by_y) = (_along(along, cells) for along in shares.T)
    points = row[:, :, None] * (cells + 3) + column[:, None]
    return points.reshape(-1, 16), (by_y[:, :, None] * by_x[:, None]).reshape(-1, 16)


def area_columns(shares: Floats, cells: int) -> sparse.csr_array:
    """Spread `area_entries` over all control points: ``(n, (cells + 3)²)``."""
    points, weights = area_entries(shares, cells)
    starts = np.arange(len(shares) + 1) * points.shape[1]
    shape = (len(shares), (cells + 3) ** 2)
    return sparse.csr_array((weights.ravel(), points.ravel(), starts), shape)


@cache
def smoothness(cells: int, reach: float, axes: int) -> sparse.csr_array:
    """Give the precision of control points that vary by about 1, and alike within a reach.

    It charges for the size, the slope, the bending and the change of bending, as a Matérn
    process does. Far from any measurement such a field returns to zero.

    Parameters
    ----------
    reach
        As a share of the side.
    axes
        1 for a line, 2 for an area.
    """
    plain = np.eye(cells + 3)
    steps = [np.diff(plain, order, axis=0) * (reach * cells) ** order for order in range(4)]
    costs = [step.T @ step for step in steps]
    if axes == 1:
        precision = costs[0] + 3 * costs[1] + 3 * costs[2] + costs[3]
    else:  # The terms of (1 + ∂x² + ∂y²)³.
        orders = [(i, j) for i in range(4) for j in range(4 - i)]
        terms = [comb(3, i) * comb(3 - i, j) * np.kron(costs[i], costs[j]) for i, j in orders]
        precision = np.sum(terms, axis=0)
    return sparse.csr_array(precision * np.median(np.diag(np.linalg.inv(precision))))


def control_points(field: Callable[[Floats], Numbers], cells: int) -> Numbers:
    """Fit a spline to a function from ``(n, 2)`` shares to ``(n, ...)`` values.

    Returns ``(cells + 3, cells + 3, ...)`` control points, by row and column.
    """
    samples = 2 * cells + 3
    values = field(grid(np.ones(2), samples))
    fit = np.linalg.pinv(line_columns(np.linspace(0, 1, samples), cells))
    values = values.reshape(samples, samples, *values.shape[1:])
    return np.einsum("ri,cj,ij...->rc...", fit, fit, values, optimize=True)


def as_warp(points: Complexes, box: Floats) -> DisplacementGrid:
    """Make the warp of square control points ``x + iy``, over a box's least and greatest corner."""
    spacing = (box[1] - box[0]) / (len(points) - 3)
    return DisplacementGrid(
        corner=box[0] - spacing, spacing=spacing, shifts=as_points(points), order=3
    )
