"""Polynomials and thin-plate splines that stand in for displacement grids, over a box.

Other programs know these two. A spline is fitted by least squares, with its landmarks at the
corners of cells that are quartered wherever it misses. Grids of one layout are fitted together,
so that they share landmarks and a factorisation.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import polynomial

from napari_montage.core.arrays import Floats, Indices, as_complex, as_points

from .affines import IDENTITY
from .lenses import Polynomial, ThinPlateSpline, Warp, grid, spline_kernel
from .local_warps import DisplacementGrid
from .polynomials import exponents, monomials

TOLERANCE_PX = 0.015
"""What a stand-in may miss on its samples: a quarter of the error of the best seams."""

_DEGREES = (1, 2, 3, 5, 7, 9)
"""Of the polynomials that are tried. Higher ones run wild just beyond the box."""
_LEAST_SAMPLES = 60
"""Along each side of the box, for a polynomial. A fine grid gets more."""
_FIRST_CELLS = 6
"""Along the longer side of the box."""
_UNITS = 256
"""Places are counted in so many parts of a first cell. That allows six rounds of quartering."""
_CHECKS_A_CELL = 4
"""A spline is checked at so many steps along each side of a cell, and fitted at every other."""
_MOST_LANDMARKS = 3000
"""More would take a minute to fit."""
_RIDGE = 1e-7
"""Keeps the landmarks outside the box, which no sample lies near, from huge weights."""
_CORNERS = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])


def stand_ins(grids: Sequence[DisplacementGrid], box: Floats) -> list[Warp]:
    """Approximate grids of one layout within `TOLERANCE_PX`, over a ``(2, 2)`` box.

    Each gets the first that is near enough: a polynomial, a spline, or a fine linear grid. Linear
    grids have kinks that neither of the others could follow, and stand for themselves.
    """
    if grids[0].order == 1:
        return list(grids)
    found: dict[int, Warp] = dict(_polynomials(grids, box))
    if rest := [k for k in range(len(grids)) if k not in found]:
        found |= {rest[k]: spline for k, spline in _splines([grids[k] for k in rest], box).items()}
    return [found.get(k) or each.as_linear(TOLERANCE_PX) for k, each in enumerate(grids)]


def _shifts_at(grids: Sequence[DisplacementGrid], points: Floats) -> Floats:
    """Give the shifts of G grids at ``(n, 2)`` points, as ``(n, 2 · G)``: x, y, x, y ..."""
    from scipy.sparse import csr_array

    shifts = np.concatenate([each.shifts for each in grids], axis=2)
    factors = []
    for axis, nodes in enumerate(np.indices(shifts.shape[:2]).reshape(2, -1)[::-1]):
        places, place_of = np.unique(points[:, axis], return_inverse=True)
        factors.append(csr_array(grids[0].weights(axis, places))[:, nodes][place_of])
    return (factors[0] * factors[1]) @ shifts.reshape(-1, shifts.shape[2])


def _lengths(vectors: Floats) -> Floats:
    """Measure ``(n, 2 · G)`` vectors: ``(n, G)``."""
    return np.sqrt(vectors[:, ::2] ** 2 + vectors[:, 1::2] ** 2)


def _polynomials(grids: Sequence[DisplacementGrid], box: Floats) -> dict[int, Polynomial]:
    """Give the grids that a polynomial fits the one of lowest degree, by their number."""
    middle, half = box.mean(0), np.ptp(box, axis=0) / 2
    # Samples that crowd towards the rim bring least squares near the least largest error.
    # In the middle they are still no further apart than the nodes.
    per_side = max(_LEAST_SAMPLES, int(np.pi * (half / grids[0].spacing).max()) + 2)
    at = np.cos(grid(np.full(2, np.pi), per_side))
    points = middle + half * at
    shifts, found = _shifts_at(grids, points), {}
    for degree in _DEGREES:
        terms = (degree + 1) * (degree + 2) // 2
        fit = np.linalg.pinv(monomials(at, terms)) @ shifts
        coefficients = _expansion(terms, middle, half) @ fit
        # This is judged in pixels, as it will be used: far from the origin, rounding spoils it.
        misses = _lengths(monomials(points, terms) @ coefficients - shifts).max(0)
        for k in np.flatnonzero(misses <= TOLERANCE_PX).tolist():
            if k not in found:
                found[k] = Polynomial(coefficients[:, 2 * k : 2 * k + 2] + np.eye(terms, 2, -1))
        if len(found) == len(grids):
            break
    return found


def _expansion(terms: int, middle: Floats, half: Floats) -> Floats:
    """Give the matrix that turns coefficients of ``(point − middle) / half`` into the point's."""
    powers = np.array(exponents(terms)).T
    matrix, degree = np.ones((terms, terms)), int(powers.max())
    for power, centre, unit in zip(powers, middle, half, strict=True):
        expanded = np.zeros((degree + 1, degree + 1))
        for n in range(degree + 1):
            expanded[: n + 1, n] = polynomial.polypow([-centre / unit, 1 / unit], n)
        matrix *= expanded[np.ix_(power, power)]
    return matrix


def _splines(grids: Sequence[DisplacementGrid], box: Floats) -> dict[int, ThinPlateSpline]:
    """Fit splines to the grids, by their number. One that is too rough for any is left out."""
    extent = np.ptp(box, axis=0)
    across, down = first = np.ceil(_FIRST_CELLS * extent / extent.max()).astype(np.intp)
    unit = extent / (_UNITS * first)
    # A cell is the x and the y of its first corner, and its side.
    cells = _UNITS * np.array([(x, y, 1) for y in range(down) for x in range(across)])
    widest = (grids[0].spacing / unit).min()
    waiting, found = list(range(len(grids))), {}
    while len(marks := _landmarks(cells, _UNITS * first)) <= _MOST_LANDMARKS:
        some, landmarks = [grids[k] for k in waiting], _shortened(box[0] + marks * unit)
        fitted = box[0] + _samples(cells, _CHECKS_A_CELL // 2, np.inf)[0] * unit
        affines, weights = _fit(fitted, _shifts_at(some, fitted), landmarks)
        places, starts, place_of = _samples(cells, _CHECKS_A_CELL, widest)
        points = box[0] + places * unit
        misses = monomials(points, 3) @ affines - _shifts_at(some, points)
        for start in range(0, len(points), 256):  # So many rows of the kernel fit the cache.
            part = slice(start, start + 256)
            misses[part] += spline_kernel(points[part], landmarks) @ weights
        is_off = np.logical_or.reduceat((_lengths(misses) > TOLERANCE_PX)[place_of], starts)
        for k in np.flatnonzero(~is_off.any(0)).tolist():
            own = slice(2 * k, 2 * k + 2)
            found[waiting[k]] = ThinPlateSpline(
                affine=Polynomial(affines[:, own] + IDENTITY),
                landmarks=landmarks,
                weights=weights[:, own].copy(),
            )
        waiting, votes = [k for k in waiting if k not in found], is_off.sum(1)
        chosen = (votes > votes.max() / 4) & (cells[:, 2] > _CHECKS_A_CELL)
        if not chosen.any():
            break
        quarters = [
            cells[chosen] * (1, 1, 0) + cells[chosen, 2:] // 2 * (*at, 1) for at in _CORNERS
        ]
        cells = np.concatenate([cells[~chosen], *quarters])
    return found


def _landmarks(cells: Indices, end: Indices) -> Indices:
    """Give the corners of the cells, and a ring outside: a spline is straight at its last ones."""
    sides = cells[:, None, 2:]
    corners = cells[:, None, :2] + sides * _CORNERS
    outward = sides * ((corners == end).astype(np.intp) - (corners == 0))
    return np.unique(np.reshape([corners + outward * axes for axes in _CORNERS], (-1, 2)), axis=0)


def _samples(cells: Indices, steps: int, widest: float) -> tuple[Floats, Indices, Indices]:
    """Cover each cell with at least so many steps a side, none of them wider than some units.

    Returns
    -------
    places : (n, 2) array
        Each of them once.
    starts, place_of : array
        The samples of a cell are ``places[place_of]``, from its start to that of the next.
    """
    patterns = {
        side: grid(np.full(2, side), max(steps, int(np.ceil(side / widest))) + 1)
        for side in np.unique(cells[:, 2]).tolist()
    }
    each = [patterns[side] + (x, y) for x, y, side in cells.tolist()]
    places, place_of = np.unique(as_complex(np.concatenate(each)), return_inverse=True)
    return as_points(places), np.cumsum([0, *map(len, each[:-1])]), place_of


def _fit(points: Floats, shifts: Floats, landmarks: Floats) -> tuple[Floats, Floats]:
    """Fit the ``(3, m)`` affine parts and ``(L, m)`` weights of splines to ``(n, m)`` shifts."""
    from scipy.linalg import qr_multiply, solve_triangular

    middle, side = points.mean(0), np.ptp(points, axis=0).max()
    # The weights must sum to nothing, and have no moment, for the spline to stay tame outside.
    allowed = np.linalg.qr(monomials(landmarks - middle, 3), mode="complete")[0][:, 3:] / side**2
    columns = np.hstack([spline_kernel(points, landmarks) @ allowed, monomials(points, 3)])
    ridge = _RIDGE * np.eye(*allowed.T.shape)
    wanted = np.pad(shifts, ((0, len(ridge)), (0, 0)))
    projected, upper = qr_multiply(np.vstack([columns, ridge]), wanted.T)
    fit = solve_triangular(upper, projected.T)
    return fit[-3:], _shortened(allowed @ fit[:-3])


def _shortened(values: Floats) -> Floats:
    """Round to single precision, which halves what a compressed file needs."""
    return values.astype(np.float32).astype(float)
