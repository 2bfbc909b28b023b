"""Warps whose affine changes from place to place."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_montage.core.arrays import Floats, Indices, as_complex, as_points, lock

LOCAL_MODELS = {"translation": 0, "rigid": 1, "similarity": 1, "affine": 2}
"""What moving least squares can fit, and how many dimensions its landmarks must span for that."""
_REACH = 3
"""Nodes beyond a grid that a point reads when it lies one node outside, where shifts level off."""


@dataclass(frozen=True, eq=False, kw_only=True)
class DisplacementGrid:
    """Shifts at the nodes of a regular grid, blended between them. Beyond it, the outer ones hold.

    Attributes
    ----------
    corner, spacing : (2,) array
        The place of the first node, and the distance between nodes, as ``(x, y)`` in pixels.
    shifts : (rows, columns, 2) array
        What is added to a point that lies on each node, as ``(x, y)`` in pixels.
    order
        1 blends linearly. With 3, `shifts` are the control points of a cubic B-spline, which is
        smooth and passes near them; it is whole from the second node to the last but one.
    """

    corner: Floats
    spacing: Floats
    shifts: Floats
    order: int = 1

    def __post_init__(self) -> None:
        if self.shifts.ndim != 3 or self.shifts.shape[2] != 2 or not self.shifts.size:
            raise ValueError(f"a displacement grid of shape {self.shifts.shape}")
        if self.corner.shape != (2,) or self.spacing.shape != (2,) or self.spacing.min() <= 0:
            raise ValueError("a displacement grid without a corner and a positive spacing")
        if self.order not in (1, 3):
            raise ValueError(f"a displacement grid of order {self.order}")
        if not all(np.isfinite(part).all() for part in (self.corner, self.spacing, self.shifts)):
            raise ValueError("a displacement grid that is not finite")
        lock(self)

    def __call__(self, points: Floats) -> Floats:
        """Map ``(..., 2)`` points."""
        nodes = (points.reshape(-1, 2) - self.corner) / self.spacing
        shifts = _between_nodes(np.moveaxis(self.shifts, 2, 0), nodes, self.order)
        return points + shifts.T.reshape(points.shape)

    @property
    def layout(self) -> tuple[object, ...]:
        """What grids have in common if they differ only in their shifts."""
        return (*self.corner.tolist(), *self.spacing.tolist(), *self.shifts.shape, self.order)

    def weights(self, axis: int, places: Floats) -> Floats:
        """Give the ``(n, nodes)`` shares of the columns at some x, or of the rows at some y."""
        nodes = (places - self.corner[axis]) / self.spacing[axis]
        return _between_nodes(np.eye(self.shifts.shape[1 - axis]), nodes[:, None], self.order).T

    def as_linear(self, tolerance_px: float) -> DisplacementGrid:
        """Give a grid of order 1 that is fine enough to stay within a tolerance of this one."""
        if self.order == 1:
            return self
        padded = np.pad(self.shifts, ((1, 1), (1, 1), (0, 0)), "edge")
        # A chord departs by an eighth of the second difference. Each axis may use half the room.
        bends = [np.linalg.norm(np.diff(padded, 2, axis), axis=2).max() for axis in (1, 0)]
        parts = np.ceil(np.sqrt(np.divide(bends, 4 * tolerance_px))).clip(1)
        corner, spacing = self.corner - self.spacing, self.spacing / parts
        across, down = (
            self.weights(k, corner[k] + spacing[k] * np.arange((nodes + 1) * parts[k] + 1))
            for k, nodes in enumerate(self.shifts.shape[1::-1])
        )
        shifts = np.einsum("ir,jc,rck->ijk", down, across, self.shifts, optimize=True)
        return DisplacementGrid(corner=corner, spacing=spacing, shifts=shifts)

    def as_affine_field(self) -> AffineField:
        """Give a grid of order 1 as a field of affines, whose cells are centred on the nodes."""
        affines = np.zeros((3, 2, *self.shifts.shape[:2]))
        affines[0] = np.moveaxis(self.shifts, 2, 0)
        affines[1, 0] = affines[2, 1] = 1.0
        return AffineField(
            corner=self.corner - self.spacing / 2, cell=self.spacing, affines=affines, order=1
        )


class GridStack:
    """A displacement grid, or None, for each tile. Points of all of them are mapped in one pass.

    The grids lie one below the other in one array, with their outer nodes repeated between them.

    Attributes
    ----------
    has_grid : (N,) array
        Which tiles have one.
    """

    def __init__(self, grids: Sequence[DisplacementGrid | None]) -> None:
        present = [each for each in grids if each is not None]
        self._order = np.array([each.order if each else 0 for each in grids])
        self._orders = sorted({each.order for each in present})
        self.has_grid = self._order > 0
        self._number = np.cumsum(self.has_grid) - 1
        self._corner = np.array([each.corner for each in present])
        self._spacing = np.array([each.spacing for each in present])
        self._rows = np.array([len(each.shifts) for each in present], int)
        heights = self._rows + 2 * _REACH
        self._top = np.cumsum(heights) - heights
        columns = np.arange(max((each.shifts.shape[1] for each in present), default=0))
        self._planes = np.empty((2, heights.sum(), len(columns)))
        for each, top, height in zip(present, self._top.tolist(), heights.tolist(), strict=True):
            shifts = each.shifts.take(np.arange(height) - _REACH, 0, mode="clip")
            self._planes[:, top : top + height] = shifts.T.take(columns, 1, mode="clip").mT

    def __call__(self, rows: int | Indices, points: Floats) -> Floats:
        """Map ``(..., 2)`` points. The rows broadcast against ``...``."""
        each, moved, shape = flattened(rows, points)
        for order in self._orders:
            chosen = self._order[each] == order
            some = slice(None) if chosen.all() else chosen
            number = self._number[each[some]]
            nodes = (moved[some] - self._corner.take(number, 0)) / self._spacing.take(number, 0)
            nodes[:, 1] = nodes[:, 1].clip(-1, self._rows[number]) + self._top[number] + _REACH
            moved[some] += _between_nodes(self._planes, nodes, order).T
        return moved.reshape(shape)


def flattened(rows: int | Indices, points: Floats) -> tuple[Indices, Floats, tuple[int, ...]]:
    """Give the ``(n,)`` row of each point, an ``(n, 2)`` copy of the points, and their shape."""
    shape = (*np.broadcast_shapes(np.shape(rows), points.shape[:-1]), 2)
    copy = np.array(np.broadcast_to(points, shape), float, order="C")
    return np.broadcast_to(rows, shape[:-1]).ravel(), copy.reshape(-1, 2), shape


def _between_nodes(planes: Floats, nodes: Floats, order: int) -> Floats:
    """Read ``(P, rows, columns)`` planes at ``(n, 2)`` places ``(column, row)``: ``(P, n)``."""
    from scipy.ndimage import map_coordinates

    return np.array(
        [
            map_coordinates(plane, nodes.T[::-1], float, order, mode="nearest", prefilter=False)
            for plane in planes
        ]
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class AffineField:
    """An affine at the centre of each cell of a grid. Beyond the grid, the outer ones hold.

    Attributes
    ----------
    corner, cell : (2,) array
        Where the grid begins, and the width and height of a cell.
    affines : (3, 2, rows, columns) array
        The coefficients of 1, x and y, for x and y.
    order
        1 blends the affines of neighbouring cells linearly; 0 takes the nearest.
    """

    corner: Floats
    cell: Floats
    affines: Floats
    order: int

    def __call__(self, points: Floats) -> Floats:
        """Map ``(..., 2)`` points."""
        flat = points.reshape(-1, 2)
        planes = self.affines.reshape(6, *self.affines.shape[2:])
        local = _between_nodes(planes, (flat - self.corner) / self.cell - 0.5, self.order)
        shift, by_x, by_y = np.reshape(local, (3, 2, len(flat)))
        return (shift + by_x * flat[:, 0] + by_y * flat[:, 1]).T.reshape(points.shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class MovingLeastSquares:
    """Each point moves by the model that best fits the landmarks, of which near ones count most.

    The method is that of Schaefer, McPhail and Warren (2006).

    Attributes
    ----------
    model
        One of `LOCAL_MODELS`.
    alpha
        A landmark at a distance r counts with its weight over ``r ** (2 * alpha)``.
    sources, targets : (L, 2) array
        The landmarks, and where they go.
    weights : (L,) array
        All positive.
    """

    model: str
    alpha: float
    sources: Floats
    targets: Floats
    weights: Floats

    def __call__(self, points: Floats) -> Floats:
        """Map ``(..., 2)`` points."""
        flat = points.reshape(-1, 2)
        mapped = np.empty(flat.shape)
        batch = max(1, 20_000 // len(self.weights))  # It fits the processor's cache.
        for start in range(0, len(flat), batch):
            mapped[start : start + batch] = self._map(flat[start : start + batch])
        return mapped.reshape(points.shape)

    def _map(self, points: Floats) -> Floats:
        """Fit ``q = a · p + b · conj(p)`` in complex numbers, about the weighted centres."""
        at, sources, targets = map(as_complex, (points, self.sources, self.targets))
        away = sources - at[:, None]
        squared = away.real**2 + away.imag**2 + 1e-12
        weights = self.weights * (squared.min(1, keepdims=True) / squared) ** self.alpha
        weights /= weights.sum(1, keepdims=True)
        p_centre, q_centre = (weights * sources).sum(1), (weights * targets).sum(1)
        offset = at - p_centre
        if self.model == "translation":
            return as_points(q_centre + offset)
        p, q = sources - p_centre[:, None], targets - q_centre[:, None]
        weighted = weights * p
        spread, turn = (weighted.conj() * p).real.sum(1), (weighted.conj() * q).sum(1)
        if self.model == "affine":
            stretch, mirror = (weighted * p).sum(1), (weighted * q).sum(1)
            a, b = turn * spread - mirror * stretch.conj(), mirror * spread - turn * stretch
            moved, divisor = a * offset + b * offset.conj(), spread**2 - abs(stretch) ** 2
        else:
            moved, divisor = turn * offset, abs(turn) if self.model == "rigid" else spread
        # On a landmark the others may count for nothing, and then only its shift is known.
        return as_points(q_centre + np.divide(moved, divisor, out=offset, where=divisor > 1e-200))
