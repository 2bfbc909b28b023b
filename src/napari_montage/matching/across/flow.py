"""A smooth field of shifts, known at scattered points of which some are wrong."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from napari_montage.core.arrays import Floats, Indices, Mask, as_complex
from napari_montage.core.geometry.polynomials import monomials

_NEIGHBOURS = 12
_LEAST_SUPPORT = 3
_RIDGE = np.diag([0, 0.02, 0.02])
"""Keeps points on one line from tilting the field across it."""


class Flow:
    """The ``(n, 2)`` shifts at some points. Those within a tolerance of their field are sound."""

    def __init__(self, points: Floats, shifts: Floats, tolerance: float) -> None:
        self.points, self.shifts, self._tolerance = points, shifts, tolerance
        self._tree = KDTree(points)

    def __len__(self) -> int:
        return len(self.points)

    def at(self, places: Floats) -> tuple[Floats, Floats]:
        """Estimate the shifts at some places, and give their distances from the nearest point."""
        if not len(self):
            return np.zeros_like(places), np.full(len(places), np.inf)
        distance, near = self._tree.query(places, range(1, min(_NEIGHBOURS, len(self)) + 1))
        return self._fit(places, near)[0], distance[:, 0]

    def agreeing(self) -> Mask:
        """Mask the points whose shift is what their neighbours, agreeing themselves, expect."""
        if len(self) <= _LEAST_SUPPORT:
            return np.zeros(len(self), bool)
        expected, misses = self._from_others()
        support = (misses < self._tolerance).sum(1)
        close = np.linalg.norm(self.shifts - expected, axis=1) < self._tolerance
        return close & (support >= max(_LEAST_SUPPORT, misses.shape[1] / 3))

    def scatter(self) -> float:
        """Give the median distance of a shift from what its neighbours expect."""
        return float(np.median(np.linalg.norm(self.shifts - self._from_others()[0], axis=1)))

    def _from_others(self) -> tuple[Floats, Floats]:
        near = self._tree.query(self.points, range(2, min(_NEIGHBOURS + 1, len(self)) + 1))[1]
        return self._fit(self.points, near)

    def _fit(self, places: Floats, near: Indices) -> tuple[Floats, Floats]:
        """Fit a robust affine around each place. Give its value there, and how far it misses."""
        offsets, shifts = self.points[near] - places[:, None], self.shifts[near]
        spread = np.sqrt((offsets**2).mean((1, 2), keepdims=True)) + 1e-9
        terms = monomials(offsets / spread, 3)
        ranked, number = np.sort(shifts, axis=1), near.shape[1]
        median = (ranked[:, (number - 1) // 2] + ranked[:, number // 2]) / 2
        misses = abs(as_complex(shifts - median[:, None]))
        for _ in range(5):
            weight = 1 / (1 + (misses / self._tolerance) ** 2) ** 2
            weighted = (terms * (weight / weight.sum(1, keepdims=True))[..., None]).swapaxes(1, 2)
            fit = np.linalg.solve(weighted @ terms + _RIDGE, weighted @ shifts)
            misses = abs(as_complex(shifts - terms @ fit))
        return fit[:, 0], np.asarray(misses, float)
