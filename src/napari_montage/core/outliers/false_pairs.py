"""Find the seams that agree with themselves, but not with the loops of the tile graph.

A stiff affine montage is solved again and again, each seam weighing less the worse it fits.
A seam's offset and its shape are weighed apart: a false pair mostly has the right shape at the
wrong offset, and keeping the shape stops its tiles from twisting to hide the fault.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from napari_montage.core.arrays import (
    Complexes,
    Floats,
    Indices,
    Mask,
    as_complex,
    as_points,
    gram_by,
)
from napari_montage.core.errors import Progress
from napari_montage.core.layout import graph
from napari_montage.core.linalg.block_matrix import SparsityPattern
from napari_montage.core.prior import rigid_fit
from napari_montage.core.prior.seam_moments import SeamMoments

from .rough_pose import LEAST_FALSE_PX, LEAST_TRUST, find_rough_pose

FALSE_FACTOR = 8.0
"""A false seam is this many times worse than the median seam."""
_SHAPE_ALLOWANCE = 2
"""A seam's shape may be off by so many times as much as its offset."""
_LEAST_NOISE_PX, _LEAST_STRAIN = 0.2, 1e-3
"""Floors on the two estimates whose ratio gives λ. Either is zero on exact data."""
_FEW_SEAMS, _MOST_USUAL = 40, 3
"""Among fewer seams, one false one can spoil the median, so it is capped at so many noises."""
_OFFSET_SCALE, _SHAPE_SCALE = 2, 6
"""At so many usual misfits, a seam's offset, and its shape, count half."""
_SETTLED, _MOST_ROUNDS = 0.5, 25
"""The fit ends when no gap moves by this share of the usual misfit, or after so many rounds."""
_LINEAR = np.array([1, 2, 4, 5])
"""A seam has six unknowns: those of 1, x and y in its p tile, then in its q tile. These are the
ones of x and y."""


@dataclass(frozen=True, eq=False, kw_only=True)
class LoopFit:
    """The robust montage, and how each of the E seams fits it.

    Attributes
    ----------
    affine : (N, 3) array
        Complex coefficients of 1, x and y, for centred points.
    gap : (E,) array
        The mean vector from the q ends to the p ends.
    shape_px : (E,) array
        The root mean square of what is left without the gap.
    limit_px
        The gap beyond which a seam is false.
    """

    affine: Complexes
    gap: Complexes
    shape_px: Floats
    limit_px: float

    @property
    def sound(self) -> Mask:
        """The seams that would fit at some offset."""
        return self.shape_px <= _SHAPE_ALLOWANCE * self.limit_px

    @property
    def fits(self) -> Mask:
        """The seams that fit as they are. Where the tissue is warped, shape and gap err alike."""
        return self.sound & (abs(self.gap) <= self.limit_px + self.shape_px)

    def apply(self, tiles: Indices, points: Complexes) -> Complexes:
        """Map centred points of some tiles into the robust montage."""
        shift, along_x, along_y = self.affine[tiles].T
        return shift + along_x * points.real + along_y * points.imag


@dataclass(frozen=True, eq=False, kw_only=True)
class SeamGraph:
    """The seams to be judged, and what the fit must know of their tiles.

    Attributes
    ----------
    seams
        Of matches that all weigh 1.
    covariance : (E, 4, 4) array
        From `covariances`.
    radius, magnification : (N,) arrays
        Half the mean side of each tile in its own pixels, and the world pixels for one of those.
    """

    pattern: SparsityPattern
    seams: SeamMoments
    covariance: Floats
    radius: Floats
    magnification: Floats

    def only(self, mask: Mask) -> SeamGraph:
        """Keep some seams."""
        return replace(self, seams=self.seams.only(mask), covariance=self.covariance[mask])


def covariances(seams: SeamMoments, seam: Indices, p: Complexes, q: Complexes) -> Floats:
    """Compute the ``(E, 4, 4)`` covariance of the x and y of p and of −q, within each seam.

    ``seam``, ``p`` and ``q`` are the ``(M,)`` matches that ``seams`` sums up.
    """
    columns = np.hstack([as_points(p - seams.p[seam]), as_points(seams.q[seam] - q)])
    sums = gram_by(seam, columns, np.ones(len(seam)), len(seams.pair))
    return sums / seams.number[:, None, None]


def fit_loops(judged: SeamGraph, gauge: Mask, noise_px: float, progress: Progress) -> LoopFit:
    """Fit the robust montage. Every seam counts the same, so a false one cannot win by numbers.

    Parameters
    ----------
    gauge : (E,) array
        The seams whose strain and misfit set the standard.
    noise_px
        The median residual of a match within its own seam.
    """
    noise_px = max(noise_px, _LEAST_NOISE_PX)
    scale, radius = judged.magnification, judged.radius * judged.magnification
    even = judged.seams.magnified(scale).weighted(1 / judged.seams.weight)
    rough = find_rough_pose(judged.pattern, even, gauge, radius)
    start = np.column_stack([rough.centre, rough.turn * scale, 1j * rough.turn * scale])
    lam = (noise_px / _strain(even, gauge, radius)) ** 2 / 4  # σ² / τ², with τ twice the median.
    montage = _StiffMontage(judged, start, lam)

    offset_trust, shape_trust = rough.offset_trust, rough.shape_trust
    most_usual = _MOST_USUAL * noise_px if gauge.sum() < _FEW_SEAMS else np.inf
    last_gap = np.full(len(gauge), np.inf + 0j)
    for _ in range(_MOST_ROUNDS):
        progress("Checking loops", 0.15)
        affine = montage.solve(offset_trust, shape_trust)
        gap, shape = montage.misfits(affine)
        misfit = np.hypot(abs(gap), shape)
        usual = float(np.clip(np.median(misfit[gauge]), noise_px, most_usual))
        all_fit = (misfit < _OFFSET_SCALE * usual).all()
        if all_fit or (abs(gap - last_gap) < _SETTLED * usual).all():
            break
        offset_error = np.hypot(abs(gap), shape / _SHAPE_ALLOWANCE)
        offset_trust = _cauchy(offset_error, _OFFSET_SCALE * usual)
        shape_trust = _cauchy(shape, _SHAPE_SCALE * usual)
        last_gap = gap
    return LoopFit(
        affine=affine, gap=gap, shape_px=shape, limit_px=max(FALSE_FACTOR * usual, LEAST_FALSE_PX)
    )


class _StiffMontage:
    """An affine for each tile, held by λ to an ``(N, 3)`` start, laid out as `LoopFit.affine`.

    The mean squared gap of a seam's matches is the squared gap of its centroids, the *offset*,
    plus a quadratic form of their covariance, the *shape*. Each has its own 6 × 6 block.
    """

    def __init__(self, judged: SeamGraph, start: Complexes, lam: float) -> None:
        self._pattern, self._seams, self._start = judged.pattern, judged.seams, start
        self._covariance = judged.covariance
        seams, ones = judged.seams, np.ones((len(judged.covariance), 1))
        self._offset_rows = np.hstack([ones, as_points(seams.p), -ones, -as_points(seams.q)])
        self._offset_blocks = self._offset_rows[:, :, None] * self._offset_rows[:, None, :]
        self._shape_blocks = np.zeros_like(self._offset_blocks)
        self._shape_blocks[:, _LINEAR[:, None], _LINEAR] = judged.covariance
        self._start_by_seam = as_points(self._by_seam(start))
        self._none_held = np.zeros(len(start), bool)
        pins = graph.one_of_each(graph.components(len(start), seams.edges), self._none_held)
        stiffness = lam / judged.magnification**2
        self._penalty = np.column_stack([pins.astype(float), stiffness, stiffness])

    def solve(self, offset_trust: Floats, shape_trust: Floats) -> Complexes:
        """Give the ``(N, 3)`` affines, with ``(E,)`` weights on the offsets and on the shapes."""
        pattern, pair = self._pattern, self._seams.pair
        blocks = self._offset_blocks * offset_trust[:, None, None]
        blocks += self._shape_blocks * shape_trust[:, None, None]
        gradient = pattern.gather(as_complex(blocks @ self._start_by_seam), pair)
        matrix = pattern.assemble(blocks, self._none_held, pair).plus(self._penalty)
        return self._start - matrix.solve(gradient)

    def misfits(self, affine: Complexes) -> tuple[Complexes, Floats]:
        """Give `LoopFit.gap` and `LoopFit.shape_px`."""
        unknowns = self._by_seam(affine)
        gap = (unknowns * self._offset_rows).sum(1)
        axes = as_points(unknowns[:, _LINEAR])
        variance = (axes * (self._covariance @ axes)).sum((1, 2))
        return gap, np.sqrt(np.maximum(variance, 0))

    def _by_seam(self, affine: Complexes) -> Complexes:
        return affine[self._seams.edges].reshape(-1, 6)


def _cauchy(error: Floats, scale: float) -> Floats:
    """Give the weights of the Cauchy loss, which are a half at ``scale``."""
    return np.maximum(1 / (1 + (error / scale) ** 2), LEAST_TRUST)


def _strain(seams: SeamMoments, gauge: Mask, radius: Floats) -> float:
    """Estimate the strain of tiles, from how much longer each seam is in one than the other."""
    measured = rigid_fit.spread_out(seams, radius) & gauge
    if not measured.any():
        return _LEAST_STRAIN
    stretch = abs(np.log(seams.pp[measured] / seams.qq[measured])) / 2
    return max(float(np.median(stretch)), _LEAST_STRAIN)
