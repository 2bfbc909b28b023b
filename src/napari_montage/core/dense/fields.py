"""A field of shifts, given at the nodes of a square lattice that all sections share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from napari_montage.core.arrays import Complexes, Floats, Indices, Mask, as_points, mean_by

_UNDOING_STEPS = 5
"""Each shrinks the miss by the field's slope, which is rarely above a fifth."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Field:
    """What is added to each point of a section. Between the nodes it is blended linearly.

    Attributes
    ----------
    corner, spacing
        The node in row i and column j lies at ``corner + spacing · (j + 1j · i)``, in pixels. The
        corner is a whole multiple of the spacing, so the nodes of all fields coincide.
    shifts : (rows, columns) array
        In pixels.
    covered : (rows, columns) array
        The nodes that tissue lies next to. Each of the others repeats the nearest of these.
    """

    corner: complex
    spacing: float
    shifts: Complexes
    covered: Mask

    @classmethod
    def through(cls, points: Complexes, shifts: Complexes, spacing: float) -> Field:
        """Average the shifts of ``(n,)`` points, which lie closer together than the nodes."""
        cells = np.floor(as_points(points) / spacing)
        columns, rows = np.ptp(cells, axis=0).astype(int) + 2
        blank = cls(
            corner=complex(*cells.min(0)) * spacing,
            spacing=spacing,
            shifts=np.zeros((rows, columns), complex),
            covered=np.zeros((rows, columns), bool),
        )
        nodes, shares = blank.around(points)
        blank.covered.flat[nodes] = True
        means = mean_by(nodes, shifts[:, None], rows * columns, shares + 1e-9)
        return blank.with_values(means[blank.covered.ravel()])

    @property
    def nodes(self) -> Complexes:
        """The ``(rows, columns)`` places of the nodes."""
        row, column = np.indices(self.covered.shape)
        return np.asarray(self.corner + self.spacing * (column + 1j * row))

    @property
    def values(self) -> Complexes:
        """The shifts of the covered nodes, row by row."""
        return self.shifts[self.covered]

    @cached_property
    def numbers(self) -> Indices:
        """For each of the ``(rows, columns)`` nodes, the place in `values` of its shift."""
        nearest = ndimage.distance_transform_edt(~self.covered, None, False, True)
        return (self.covered.cumsum().reshape(self.covered.shape) - 1)[tuple(nearest)]

    def with_values(self, values: Complexes) -> Field:
        """Replace the `values`."""
        return replace(self, shifts=values[self.numbers])

    def around(self, points: Complexes) -> tuple[Indices, Floats]:
        """Give the flat ``(..., 4)`` indices of the nodes around some points, and their shares."""
        rows, columns = self.covered.shape
        at = (points - self.corner) / self.spacing
        x, y = at.real.clip(0, columns - 1), at.imag.clip(0, rows - 1)
        column, row = np.minimum(x.astype(int), columns - 2), np.minimum(y.astype(int), rows - 2)
        x, y = x - column, y - row
        shares = np.stack([(1 - x) * (1 - y), x * (1 - y), (1 - x) * y, x * y], -1)
        return (row * columns + column)[..., None] + [0, 1, columns, columns + 1], shares

    def nearest(self, points: Complexes) -> tuple[Indices, Mask]:
        """Give the flat index of the node nearest to each point, and whether it is covered."""
        at = np.rint(as_points((points - self.corner) / self.spacing)).astype(np.intp)
        within = at.clip(0, np.subtract(self.covered.shape[::-1], 1))
        nodes = within[..., 1] * self.covered.shape[1] + within[..., 0]
        return nodes, self.covered.ravel()[nodes] & (at == within).all(-1)

    def at(self, points: Complexes) -> Complexes:
        """Give the shifts at some points."""
        nodes, shares = self.around(points)
        return np.einsum("...k,...k->...", self.shifts.ravel()[nodes], shares)

    def undo(self, moved: Complexes) -> Complexes:
        """Find the points that the field moves to some places."""
        points = moved
        for _ in range(_UNDOING_STEPS):
            points = moved - self.at(points)
        return points

    def within(self, low: complex, high: complex) -> Field | None:
        """Keep the nodes that bear on a box. None means that no tissue lies in it."""
        box = as_points((np.array([low, high]) - self.corner) / self.spacing)
        (left, top), (right, bottom) = (np.floor(box) + [[0], [2]]).clip(0).astype(int)
        area = np.s_[top:bottom, left:right]
        if min(self.covered[area].shape) < 2 or not self.covered[area].any():
            return None
        corner = self.corner + self.spacing * complex(left, top)
        return replace(self, corner=corner, shifts=self.shifts[area], covered=self.covered[area])

    def area_ratio(self) -> float:
        """Give the mean factor by which the field changes the area of its cells."""
        moved, covered = (self.nodes + self.shifts) / self.spacing, self.covered
        falling, rising = moved[1:, 1:] - moved[:-1, :-1], moved[1:, :-1] - moved[:-1, 1:]
        whole = covered[1:, 1:] & covered[:-1, :-1] & covered[1:, :-1] & covered[:-1, 1:]
        return float((falling.conj() * rising).imag[whole].mean() / 2) if whole.any() else 1.0
