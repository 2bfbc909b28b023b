"""Find the seams that agree with themselves, but not with the loops of the tile graph.

A stiff affine montage is solved again and again, each seam weighing less the worse it fits.
A seam's offset and its shape are weighed apart: a false pair mostly has the right shape at the
wrong offset, and keeping the shape stops its tiles from twisting to hide the fault.
"""

from __future__ import annotations

from dataclasses import dataclass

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
from napari_montage.core.linalg.block_matrix import Pattern
from napari_montage.core.prior import rigid_fit
from napari_montage.core.prior.seam_moments import Seams

_FACTOR = 8.0
"""A false seam is this many times worse than the median seam."""
_FLOOR_PX = 4.0
_LEAST_NOISE_PX = 0.2
_FEW_SEAMS = 40
"""Among fewer, one false seam can spoil the median."""


@dataclass(frozen=True, eq=False)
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
        return self.shape_px <= 2 * self.limit_px

    @property
    def fits(self) -> Mask:
        """The seams that fit as they are. Where the tissue is warped, shape and gap err alike."""
        return self.sound & (abs(self.gap) <= self.limit_px + self.shape_px)

    def apply(self, tiles: Indices, points: Complexes) -> Complexes:
        """Map centred points."""
        shift, along_x, along_y = self.affine[tiles].T
        return shift + along_x * points.real + along_y * points.imag


def covariances(seams: Seams, seam: Indices, p: Complexes, q: Complexes) -> Floats:
    """Compute the ``(E, 4, 4)`` covariance of ``(p, −q)`` within each seam."""
    columns = np.hstack([as_points(p - seams.p[seam]), as_points(seams.q[seam] - q)])
    sums = gram_by(seam, columns, np.ones(len(seam)), len(seams.pair))
    return sums / seams.number[:, None, None]


def fit_loops(
    pattern: Pattern,
    seams: Seams,
    spread: Floats,
    gauge: Mask,
    noise_px: float,
    tiles: tuple[Floats, Floats],
    progress: Progress,
) -> LoopFit:
    """Fit the robust montage. Every seam counts the same, so a false one cannot win by numbers.

    Parameters
    ----------
    spread
        The `covariances` of the seams.
    gauge
        The seams whose strain and misfit set the standard.
    tiles
        The radius and the magnification of each tile.
    """
    radius, scale = tiles
    noise_px = max(noise_px, _LEAST_NOISE_PX)
    even = seams.magnified(scale).weighted(1 / seams.weight)
    turn, centre, offset_trust, shape_trust = _rough_pose(pattern, even, gauge, radius * scale)
    start = np.column_stack([centre, turn * scale, 1j * turn * scale])

    ones, free = np.ones((len(gauge), 1)), np.zeros(pattern.tiles, bool)
    means = np.hstack([ones, as_points(seams.p), -ones, -as_points(seams.q)])
    offset_blocks = means[:, :, None] * means[:, None, :]
    shape_blocks = np.zeros_like(offset_blocks)
    linear = np.array([1, 2, 4, 5])
    shape_blocks[:, linear[:, None], linear] = spread
    pins = graph.one_of_each(graph.components(pattern.tiles, seams.edges), free)
    lam = (noise_px / _strain(even, gauge, radius * scale)) ** 2 / 4
    penalty = np.column_stack([pins * 1.0, lam / scale**2, lam / scale**2])
    before = as_points(start[seams.edges].reshape(-1, 6))

    last = np.full(len(gauge), np.inf + 0j)
    for _ in range(25):
        progress("Checking loops", 0.15)
        blocks = offset_blocks * offset_trust[:, None, None]
        blocks += shape_blocks * shape_trust[:, None, None]
        slope = pattern.gather(as_complex(blocks @ before), seams.pair)
        affine = start - pattern.assemble(blocks, free, seams.pair).plus(penalty).solve(slope)
        both = affine[seams.edges].reshape(-1, 6)
        gap, axes = (both * means).sum(1), as_points(both[:, linear])
        shape = np.sqrt(np.maximum((axes * (spread @ axes)).sum((1, 2)), 0))
        misfit = np.hypot(abs(gap), shape)
        most = 3 * noise_px if gauge.sum() < _FEW_SEAMS else np.inf
        usual = float(np.clip(np.median(misfit[gauge]), noise_px, most))
        if (misfit < 2 * usual).all() or (abs(gap - last) < 0.5 * usual).all():
            break
        offset_trust = _cauchy(np.hypot(abs(gap), shape / 2), 2 * usual)
        shape_trust, last = _cauchy(shape, 6 * usual), gap
    return LoopFit(affine, gap, shape, max(_FACTOR * usual, _FLOOR_PX))


def _cauchy(error: Floats, scale: float) -> Floats:
    return np.maximum(1 / (1 + (error / scale) ** 2), 1e-9)


def _strain(seams: Seams, gauge: Mask, radius: Floats) -> float:
    """Estimate the strain of tiles, from how much longer each seam is in one than the other."""
    wide = rigid_fit.spread_out(seams, radius) & gauge
    stretch = abs(np.log(seams.pp[wide] / seams.qq[wide])) / 2
    return max(float(np.median(stretch)) if wide.any() else 0.0, 1e-3)


def _rough_pose(
    pattern: Pattern, seams: Seams, gauge: Mask, radius: Floats
) -> tuple[Complexes, Complexes, Floats, Floats]:
    """Place rigid tiles so that gross faults do not count; an affine would collapse under them.

    Returns the rotations and centres, and how far to trust each seam's offset and shape.
    """
    free, upright = np.zeros(pattern.tiles, bool), np.ones(pattern.tiles, complex)
    wide = rigid_fit.spread_out(seams, radius)
    level = seams.weighted(np.maximum(abs(seams.pq), 1e-9) ** -0.5)
    shape_trust = np.ones(len(gauge))
    for _ in range(8):
        turn = rigid_fit.rotations(pattern, level.weighted(shape_trust), radius, free, upright)
        twist = abs(seams.twists(turn)) * wide
        limit = max(6 * float(np.median(twist[gauge])), 0.02)
        trust = np.maximum((limit / np.maximum(twist, limit)) ** 2, 1e-6)
        settled, shape_trust = abs(np.log(trust / shape_trust)).max() < 0.3, trust
        if settled:
            break
    offset_trust = shape_trust
    for power in (1, 1, 1, 1, 2, 2, 2, 2):  # First the convex L1 loss, then one that lets go.
        centre, _ = rigid_fit.translations(
            pattern, seams.weighted(offset_trust), turn, free, 0 * turn
        )
        gap = abs(seams.gaps(turn, centre))
        limit = max(4 * float(np.median(gap[gauge])), _FLOOR_PX)
        trust = np.maximum(shape_trust * (limit / np.maximum(gap, limit)) ** power, 1e-9)
        settled, offset_trust = abs(np.log(trust / offset_trust)).max() < 0.3, trust
        if settled and (power == 2 or trust.min() > 0.5):
            break
    return turn, centre, offset_trust, shape_trust
