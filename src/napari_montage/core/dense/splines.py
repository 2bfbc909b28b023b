"""Turn a field into thin-plate splines, which other programs can evaluate.

A spline passes through the nodes of the field. A node's pull on such a spline dies away within a
few nodes, so a large field is cut into windows with a margin: where the tiles of two windows
overlap, their splines agree to a hundredth of a pixel.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, ndimage

from napari_montage.core.arrays import Complexes, Indices, as_points, mean_by, renumbered
from napari_montage.core.geometry.lenses import ThinPlateSpline, spline_kernel
from napari_montage.core.geometry.polynomials import monomials
from napari_montage.core.geometry.section_field import spline_in_pixels

from .fields import Field

_MOST_IN_ONE = 1000
"""A field of up to so many nodes is one spline."""
_WINDOW, _MARGIN = 16, 4
"""In nodes: the side of the squares whose tiles share a spline, and the margin around these."""


def splines_of(
    field: Field, tiles: Indices, points: Complexes
) -> tuple[list[ThinPlateSpline], Indices]:
    """Give splines for some tiles, and the one that each of ``(n,)`` points that cover them gets.

    ``tiles`` says which tile each point belongs to.
    """
    window = np.zeros(len(points), np.intp)
    if field.covered.sum() > _MOST_IN_ONE:
        middles = mean_by(tiles, points - field.corner, tiles.max() + 1)[tiles]
        column, row = (as_points(middles) // (_WINDOW * field.spacing)).T
        window = renumbered(column + 1j * row)
    splines, nodes = [], field.nodes
    for k in range(window.max() + 1):
        used = np.zeros_like(field.covered)
        used.flat[field.around(points[window == k])[0]] = True
        used = ndimage.maximum_filter(used, 2 * _MARGIN + 1) & field.covered
        splines.append(_through(nodes[used], field.shifts[used]))
    return splines, window


def _through(nodes: Complexes, shifts: Complexes) -> ThinPlateSpline:
    landmarks = as_points(nodes)
    middle, unit = landmarks.mean(0), float(np.ptp(landmarks, axis=0).max())
    marks = (landmarks - middle) / unit
    plane = monomials(marks, 3)
    system = np.block([[np.zeros((3, 3)), plane.T], [plane, spline_kernel(marks, marks)]])
    fit = linalg.lu_solve(linalg.lu_factor(system), np.pad(as_points(shifts), ((3, 0), (0, 0))))
    return spline_in_pixels(landmarks, fit[:3], fit[3:], middle, unit)
