"""The linear model of what each tile does on its own: an affine, and perhaps a field.

A tile's map is its rigid *pose*, plus a polynomial and a field, both in world pixels and held as
complex numbers ``x + iy``. Every unknown has a Gaussian prior, so the fit is the most probable one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import sparse

from napari_montage.core.arrays import (
    Complexes,
    Floats,
    Indices,
    Mask,
    Numbers,
    as_complex,
    as_points,
)
from napari_montage.core.geometry.lenses import grid
from napari_montage.core.geometry.local_warps import DisplacementGrid
from napari_montage.core.geometry.polynomials import Transforms, monomials
from napari_montage.core.layout import graph
from napari_montage.core.linalg.backends import Backend
from napari_montage.core.records.matches import Matches

from . import splines

POLYNOMIALS = ("polynomial2", "polynomial3")
"""The fields that are simpler than an elastic one."""
_TERMS = {"none": 3, "polynomial2": 6, "polynomial3": 10, "elastic": 3}
_CELLS, _REACH = 8, 0.2
"""The cells a side of an elastic field, and the share of a side within which it is alike."""
_FREE_PX = 1e4
"""The prior of a translation: as good as none. One tile of each group says where that lies."""
_HELD = 1e12
"""The precision, in px⁻², of every unknown of a tile that is held."""
AREA_SAMPLES = 17
"""A correction keeps the area of its nearest affine, on a grid of so many points a side."""
_ROBUST_SIGMAS = 3.0
"""A gap of so many standard errors halves the weight of its match."""
_MOST_ROUNDS, _SETTLED = 6, 0.9
"""Fields are fitted again until nine tenths of the gaps no longer shrink to this share."""
_MOST_NOISE_PX = 1.0
"""Of a greater gap, the rest is misfit."""
_RAYLEIGH_MEDIAN = 1.386
"""The median of a squared gap, in units of the variance along one axis."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Posed:
    """What the fit knows of the N tiles.

    Attributes
    ----------
    pose
        Where they would lie if they were rigid.
    boxes : (N, 2, 2) array
        The least and greatest corner of each, in the frame of the matches.
    held : (N,) array
        The tiles that must stay at their pose.
    settled : (N,) array
        The tiles that get no field, since the matches already lie after theirs.
    stiffness : (N,) array
        The user's factors.
    terms
        The monomials of the solver's model: 3, 6 or 10.
    backend
        What factorises.
    """

    pose: Transforms
    boxes: Floats
    held: Mask
    settled: Mask
    stiffness: Floats
    terms: int
    backend: Backend

    def shares(self, rows: Indices, points: Floats) -> Floats:
        """Express ``(n, 2)`` points as shares of the boxes of their tiles."""
        low, high = self.boxes[rows].swapaxes(0, 1)
        return (points - low) / (high - low)


@dataclass(frozen=True, kw_only=True)
class Freedom:
    """How far tiles are expected to deform.

    Attributes
    ----------
    field
        What a tile has beyond its affine: ``"none"``, one of `POLYNOMIALS`, or ``"elastic"``.
    stiffness
        One over the variance of the field, in px⁻².
    strain
        The usual stretch, shear and turn of a tile against its pose.
    """

    field: str = "elastic"
    stiffness: float = 1.0
    strain: float = 0.005


def curved_part(shares: Floats, values: Numbers, on_grid: Numbers) -> Numbers:
    """Take the nearest affine off ``(n, k)`` values, given them on the `AREA_SAMPLES` grid too."""
    return values - monomials(shares, 3) @ (_to_nearest_affine() @ on_grid)


@cache
def _to_nearest_affine() -> Numbers:
    return np.linalg.pinv(monomials(grid(np.ones(2), AREA_SAMPLES), 3))


def _polynomial(shares: Floats, terms: int) -> Floats:
    """Evaluate 1, x and y about the centre, and then higher terms that hold no affine."""
    values, on_grid = (
        monomials(2 * v - 1, terms) for v in (shares, grid(np.ones(2), AREA_SAMPLES))
    )
    values[:, 3:] = curved_part(shares, values[:, 3:], on_grid[:, 3:])
    return values


@cache
def _field_prior(terms: int) -> sparse.coo_array:
    """Give the precision of one tile's field, after so many terms of a polynomial."""
    none = sparse.csr_array((terms, terms))
    return sparse.block_diag([none, splines.smoothness(_CELLS, _REACH, 2)])


class TileFit:
    """The system of some matches, under one kind of field. Only the tiles with matches are in it.

    Attributes
    ----------
    rows : (R,) array
        Those tiles.
    design : (M, R · k) sparse array
        How each unknown changes each match's gap.
    """

    def __init__(self, posed: Posed, matches: Matches, field: str) -> None:
        self.posed, self.field = posed, field
        self.rows = np.unique(matches.pairs)
        groups = graph.components(len(posed.held), matches.pairs)
        self._pinned = graph.one_of_each(groups, posed.held)[self.rows]
        self._terms = max(posed.terms, _TERMS[field])
        self._size = self._terms + (field == "elastic") * (_CELLS + 3) ** 2
        ends = ((matches.p_tile, matches.p), (matches.q_tile, matches.q))
        self.design = self._columns(*ends[0]) - self._columns(*ends[1])
        self._transposed = self.design.T.tocsr()

    def _columns(self, tiles: Indices, points: Floats) -> sparse.csr_array:
        shares = self.posed.shares(tiles, points)
        values = _polynomial(shares, self._terms)
        places = np.broadcast_to(np.arange(self._terms), values.shape)
        if self.field == "elastic":
            nodes, weights = splines.area_entries(shares, _CELLS)
            values, places = np.hstack([values, weights]), np.hstack([places, self._terms + nodes])
        places = places + self._size * np.searchsorted(self.rows, tiles)[:, None]
        starts = np.arange(len(tiles) + 1) * values.shape[1]
        shape = (len(tiles), self._size * len(self.rows))
        return sparse.csr_array((values.ravel(), places.ravel(), starts), shape)

    def _prior(self, freedom: Freedom) -> sparse.csr_array:
        posed, rows = self.posed, self.rows
        radius = np.ptp(posed.boxes[rows], axis=1).mean(1) / 2
        diagonal = np.zeros((len(rows), self._size))
        diagonal[:, 1 : posed.terms] = (freedom.strain * radius[:, None]) ** -2
        diagonal[:, posed.terms : self._terms] = freedom.stiffness
        diagonal *= posed.stiffness[rows, None]
        diagonal[:, 0] = np.where(self._pinned, 1.0, _FREE_PX**-2)
        diagonal[posed.held[rows]] = diagonal[posed.settled[rows], posed.terms :] = _HELD
        prior = sparse.diags_array(diagonal.ravel())
        if self.field != "elastic":
            return prior
        each = sparse.diags_array(freedom.stiffness * posed.stiffness[rows])
        return prior + sparse.kron(each, _field_prior(self._terms), format="csr")

    def factorised(self, weight: Floats, freedom: Freedom) -> Normal:
        """Weigh the matches by one over their variances, in px⁻², and factorise."""
        weighted = self._transposed.copy()
        weighted.data *= weight[weighted.indices]
        matrix = weighted @ self.design + self._prior(freedom)
        return Normal(weighted, matrix, self.posed.backend)

    def strain(self, unknowns: Complexes) -> float:
        """Estimate `Freedom.strain` from a fit."""
        radius = np.ptp(self.posed.boxes[self.rows], axis=1).mean(1) / 2
        slopes = as_points(unknowns.reshape(len(self.rows), -1)[:, 1:3]) / radius[:, None, None]
        return float(np.sqrt(np.median((slopes**2).mean((1, 2)))))

    def warps(self, unknowns: Complexes) -> dict[int, DisplacementGrid]:
        """Give the field of each free tile as a warp of its frame, by row.

        Its nearest affine is left to the solver, whose figures of area and shear then hold for
        the whole map.
        """
        posed, rows, each = self.posed, self.rows, unknowns.reshape(len(self.rows), -1)
        if self.field == "elastic":
            points = each[:, self._terms :]
            on_grid = splines.area_columns(grid(np.ones(2), AREA_SAMPLES), _CELLS) @ points.T
            nodes = (grid(np.full(2, _CELLS + 2), _CELLS + 3) - 1) / _CELLS
            points = curved_part(nodes, points.T, on_grid).T.reshape(len(rows), _CELLS + 3, -1)
        elif self._terms > posed.terms:
            terms = splines.control_points(lambda v: _polynomial(v, self._terms), _CELLS)
            points = np.moveaxis(terms[..., posed.terms :] @ each[:, posed.terms :].T, 2, 0)
        else:
            return {}
        linear = posed.pose.linearised(posed.boxes.mean(1)).coefficients[rows]
        linear[:, 1:] += as_points(each[:, 1:3] / (np.ptp(posed.boxes[rows], axis=1) / 2))
        own = np.arange(len(rows))[:, None, None]
        in_tile = Transforms(linear).pull_back(own, np.zeros((len(rows), 1, 1, 2)), points)
        return {
            row: splines.as_warp(as_complex(in_tile[k]), posed.boxes[row])
            for k, row in enumerate(rows.tolist())
            if not (posed.held[row] or posed.settled[row])
        }


class Normal:
    """The factorised normal equations of a `TileFit`.

    Attributes
    ----------
    weighted : (R · k, M) sparse array
        The transposed design, times the weights.
    """

    def __init__(
        self, weighted: sparse.csr_array, matrix: sparse.csr_array, backend: Backend
    ) -> None:
        self.weighted = weighted
        self._scale = matrix.diagonal()[:, None] ** -0.5  # Held and free tiles differ by 10²⁰.
        scale = self._scale[:, 0]
        data = matrix.data * scale[matrix.indices] * scale.repeat(np.diff(matrix.indptr))
        matrix = sparse.csr_matrix((data, matrix.indices, matrix.indptr), matrix.shape).tocsc()
        self._factor = backend.analyse(matrix, 1)
        self._factor.factorise(matrix.data)

    def solve(self, right: Complexes) -> Complexes:
        """Solve for ``(R · k, ...)`` right-hand sides."""
        parts = as_points(right).reshape(len(right), -1)
        solution = self._scale * self._factor.solve(self._scale * parts)
        return as_complex(solution.reshape(*right.shape, 2))

    def closing(self, gaps: Complexes) -> Complexes:
        """Give the unknowns that best close ``(M,)`` gaps."""
        return -self.solve(self.weighted @ gaps)


def robust_weights(weight: Floats, gaps: Complexes) -> Floats:
    """Allow for the misfit that the gaps show, and lower the weights of wild ones (Cauchy's).

    The misfit is added to each variance. As a factor it would also weaken the matches on resin,
    whose noise is far above it.
    """
    used, squared, robust = weight > 0, abs(gaps[weight > 0]) ** 2, np.zeros(len(weight))
    misfit = max(float(np.median(squared / _RAYLEIGH_MEDIAN - 1 / weight[used])), 0.0)
    robust[used] = 1 / (1 / weight[used] + misfit + squared / _ROBUST_SIGMAS**2)
    return robust


def agreeing(posed: Posed, matches: Matches, gaps: Complexes) -> Matches:
    """Move the q ends across the gaps that a fit has left, for evaluating shapes there.

    Otherwise the noise of a match is also in its row of the design. Shrinking the overlaps would
    then seem to close the seams, and a supple model would do so.
    """
    limited = gaps * (_MOST_NOISE_PX / np.maximum(abs(gaps), _MOST_NOISE_PX))
    return replace(matches, q=matches.q + posed.pose.pull_back(matches.q_tile, matches.q, limited))


def fit_fields(
    posed: Posed, matches: Matches, gaps: Complexes, freedom: Freedom
) -> dict[int, DisplacementGrid]:
    """Fit the fields of the free tiles that have matches, by row.

    ``gaps`` are what the best fit so far leaves of the ``(M,)`` matches, in world pixels.
    """
    posed_gaps = matches.gaps(posed.pose)
    for _ in range(_MOST_ROUNDS):  # Each knows better how well the matches can be fitted.
        before = np.quantile(abs(gaps), 0.9)
        fit = TileFit(posed, agreeing(posed, matches, gaps), freedom.field)
        unknowns = fit.factorised(robust_weights(matches.weight, gaps), freedom).closing(posed_gaps)
        gaps = posed_gaps + fit.design @ unknowns
        if np.quantile(abs(gaps), 0.9) > _SETTLED * before:
            break
    return fit.warps(unknowns)
