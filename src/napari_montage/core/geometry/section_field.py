"""One smooth field that carries a seamless montage to its place in the volume."""

from __future__ import annotations

import numpy as np

from napari_montage.core.arrays import Floats, at_most, spread_sample

from .lenses import Lens, Polynomial, ThinPlateSpline, Warp, spline_kernel
from .local_warps import DisplacementGrid
from .polynomials import monomials

_MOST_LANDMARKS = 600
_SAMPLES_A_LANDMARK = 16
_SMOOTHING = 0.1
"""Keeps the spline from folding where overlapping tiles disagree about a place."""
_LEAST_TABULATED = 100
"""A spline with fewer landmarks is as quick as a table."""
_NODES_A_LANDMARK, _RIM_NODES, _MOST_CHECKS = (2, 4), 6, 2000
"""Along each axis of the tables that are tried; around their points; and the points checked."""


def fit_field(source: Floats, target: Floats) -> ThinPlateSpline:
    """Fit a thin-plate spline, by least squares, to ``(N, n, 2)`` points of N tiles."""
    number = min(2 * len(source) + 2, _MOST_LANDMARKS)
    source, target = source.reshape(-1, 2), target.reshape(-1, 2)
    some = np.random.default_rng(0).permutation(len(source))[: _SAMPLES_A_LANDMARK * number]
    source, target = source[some], target[some]
    landmarks = source[spread_sample(source, number)]
    middle, unit = source.mean(0), float(np.ptp(source, axis=0).max())
    at, marks = (source - middle) / unit, (landmarks - middle) / unit
    # The weights must sum to nothing, and have no moment, for the field to stay affine far away.
    allowed = np.linalg.qr(monomials(marks, 3), mode="complete")[0][:, 3:]
    columns = np.hstack([monomials(at, 3), spline_kernel(at, marks) @ allowed])
    normal = columns.T @ columns
    normal[3:, 3:] += _SMOOTHING / number * allowed.T @ spline_kernel(marks, marks) @ allowed
    fit = np.linalg.lstsq(normal, columns.T @ (target - source), rcond=1e-15)[0]
    return spline_in_pixels(landmarks, fit[:3], allowed @ fit[3:], middle, unit)


def spline_in_pixels(
    landmarks: Floats, plane: Floats, weights: Floats, middle: Floats, unit: float
) -> ThinPlateSpline:
    """Make the map of a spline of shifts that was fitted to ``(point − middle) / unit``.

    ``plane`` is its ``(3, 2)`` affine part, and ``weights`` are those of the ``(L, 2)`` landmarks.
    """
    marks = (landmarks - middle) / unit
    # In pixels, r² ln r gains a multiple of r², which these weights sum to a constant.
    shift = plane[0] - middle @ plane[1:] / unit - np.log(unit) * (marks**2).sum(1) @ weights
    affine = Polynomial(np.vstack([shift, np.eye(2) + plane[1:] / unit]))
    return ThinPlateSpline(affine=affine, landmarks=landmarks, weights=weights / unit**2)


def tabulated(field: Warp, points: Floats, tolerance_px: float) -> Warp:
    """Replace a large spline by a grid that is within a tolerance of it at some ``(n, 2)`` points.

    A spline costs a logarithm for each landmark at every point. Any other warp is given back.
    """
    from scipy.ndimage import spline_filter
    from scipy.spatial import KDTree

    spline = field.steps[0] if isinstance(field, Lens) and len(field.steps) == 1 else field
    if not isinstance(spline, ThinPlateSpline) or not len(points):
        return field
    if len(marks := spline.landmarks) < _LEAST_TABULATED:
        return field
    extent, checked = np.ptp(points, axis=0), points[at_most(len(points), _MOST_CHECKS)]
    apart = max(np.median(KDTree(marks).query(marks, [2])[0]), extent.max() / len(marks) * 2)
    for spacing in apart / np.array(_NODES_A_LANDMARK):
        corner = points.min(0) - _RIM_NODES * spacing
        columns, rows = (extent / spacing).astype(int) + 2 * _RIM_NODES + 2
        nodes = corner + spacing * np.indices((columns, rows)).T
        planes = np.moveaxis(spline(nodes) - nodes, 2, 0)
        shifts = np.dstack([spline_filter(plane, mode="nearest") for plane in planes])
        table = DisplacementGrid(corner=corner, spacing=np.full(2, spacing), shifts=shifts, order=3)
        if abs(table(checked) - spline(checked)).max() < tolerance_px:
            return table
    return field
