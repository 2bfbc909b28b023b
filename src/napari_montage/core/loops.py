"""Find the seams that agree with themselves, but not with the loops of the tile graph.

A stiff affine montage is solved again and again, each seam weighing less the worse it fits.
A seam's offset and its shape are weighed apart: a false pair mostly has the right shape at the
wrong offset, and keeping the shape stops its tiles from twisting to hide the fault.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from . import graph, rigid
from .arrays import Complexes, Floats, Indices, Mask, as_points, gram_by, unit
from .errors import Progress
from .pattern import Pattern
from .seams import Seams
from .strays import typical

_FACTOR = 8.0
"""A false seam is this many times worse than the median seam of its kind."""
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
    limit_px : (E,) array
        The misfit beyond which a seam is false.
    """

    affine: Complexes
    gap: Complexes
    shape_px: Floats
    limit_px: Floats

    @property
    def fits(self) -> Mask:
        """The seams within their limit."""
        return np.hypot(abs(self.gap), self.shape_px) <= self.limit_px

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
    kind: Indices,
    noise_px: Floats,
    tiles: tuple[Floats, Floats],
    progress: Progress,
) -> LoopFit:
    """Fit the robust montage, given the `covariances` and each tile's radius and magnification.

    Every seam counts the same, so that a false one cannot win by having many matches.
    """
    radius, scale = tiles
    noise_px = np.maximum(noise_px, _LEAST_NOISE_PX)
    say = (noise_px.min() / noise_px) ** 2
    even = seams.magnified(scale).weighted(say / seams.weight)
    turn, centre, offset_trust, shape_trust = _rough_pose(pattern, even, kind, radius * scale)
    start = np.column_stack([centre, turn * scale, 1j * turn * scale])

    means = np.column_stack([np.ones(len(say)), as_points(seams.p)])
    means = np.hstack([means, -np.column_stack([np.ones(len(say)), as_points(seams.q)])])
    offset_blocks = means[:, :, None] * means[:, None, :]
    shape_blocks = np.zeros_like(offset_blocks)
    linear = np.array([1, 2, 4, 5])
    shape_blocks[:, linear[:, None], linear] = spread
    labels = graph.components(pattern.tiles, seams.edges)
    pins = graph.one_of_each(labels, np.zeros(pattern.tiles, bool))
    lam = _stiffness(even, radius * scale, float(noise_px.min()))
    penalty = np.column_stack([pins * 1.0, lam / scale**2, lam / scale**2])
    before = start[seams.edges].reshape(-1, 6, 1)

    fit = None
    for _ in range(25):
        progress("Checking loops", 0.15)
        blocks = offset_blocks * (say * offset_trust)[:, None, None]
        blocks += shape_blocks * (say * shape_trust)[:, None, None]
        matrix = pattern.assemble(blocks, np.zeros(pattern.tiles, bool), seams.pair).plus(penalty)
        slope = blocks @ as_points(before[..., 0])
        affine = start - matrix.solve(
            pattern.gather(slope[..., 0] + 1j * slope[..., 1], seams.pair)
        )
        both = affine[seams.edges].reshape(-1, 6)
        gap, axes = (both * means).sum(1), as_points(both[:, linear])
        shape = np.sqrt(np.maximum((axes * (spread @ axes)).sum((1, 2)), 0))
        usual = typical(np.hypot(abs(gap), shape), kind, np.ones(len(say), bool))
        if len(say) < _FEW_SEAMS:
            usual = np.minimum(usual, 3 * noise_px)
        usual = np.maximum(usual, noise_px)
        last, fit = fit, LoopFit(affine, gap, shape, np.maximum(_FACTOR * usual, _FLOOR_PX))
        calm = (np.hypot(abs(gap), shape) < 2 * usual).all()
        if calm or (last is not None and (abs(gap - last.gap) < 0.5 * usual).all()):
            break
        offset_trust = _cauchy(np.hypot(abs(gap), shape / 2), 2 * usual)
        shape_trust = _cauchy(shape, 6 * usual)
    assert fit is not None
    return fit


def _cauchy(error: Floats, scale: Floats) -> Floats:
    return np.maximum(1 / (1 + (error / scale) ** 2), 1e-9)


def _stiffness(seams: Seams, radius: Floats, noise_px: float) -> float:
    """Estimate noise² / strain², from how much longer each seam is in one tile than the other."""
    wide = rigid.spread_out(seams, radius)
    stretch = abs(np.log(seams.pp[wide] / seams.qq[wide])) / 2
    strain = max(float(np.median(stretch)) if wide.any() else 0.0, 1e-3)
    return (noise_px / strain) ** 2 / 4


def _rough_pose(
    pattern: Pattern, seams: Seams, kind: Indices, radius: Floats
) -> tuple[Complexes, Complexes, Floats, Floats]:
    """Place rigid tiles so that gross faults do not count; an affine would collapse under them.

    Returns the rotations and centres, and how far to trust each seam's offset and shape.
    """
    free, every = np.zeros(pattern.tiles, bool), np.ones(len(kind), bool)
    wide = rigid.spread_out(seams, radius)
    level = seams.weighted(1 / np.maximum(abs(seams.pq), 1e-9) * np.sqrt(abs(seams.pq)))
    shape_trust = np.ones(len(kind))
    for _ in range(8):
        upright = unit(np.zeros(pattern.tiles))
        turn = rigid.rotations(pattern, level.weighted(shape_trust), radius, free, upright)
        twist = abs(seams.twists(turn)) * wide
        limit = np.maximum(6 * typical(twist, kind, wide), 0.02)
        trust = np.maximum(np.minimum(1, limit / np.maximum(twist, 1e-12)) ** 2, 1e-6)
        settled, shape_trust = abs(np.log(trust / shape_trust)).max() < 0.3, trust
        if settled:
            break
    offset_trust = shape_trust
    for power in (1, 1, 1, 1, 2, 2, 2, 2):  # First the convex L1 loss, then one that lets go.
        weighted = seams.weighted(offset_trust)
        centre, _ = rigid.translations(pattern, weighted, turn, free, np.zeros_like(turn))
        gap = abs(seams.gaps(turn, centre))
        limit = np.maximum(4 * typical(gap, kind, every), _FLOOR_PX)
        trust = shape_trust * np.minimum(1, limit / np.maximum(gap, 1e-12)) ** power
        settled, offset_trust = abs(np.log(trust / offset_trust)).max() < 0.3, trust
        if settled and (power == 2 or trust.min() > 0.5):
            break
    return turn, centre, np.maximum(offset_trust, 1e-9), shape_trust
