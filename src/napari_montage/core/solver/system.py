"""The regularised least-squares system: assembled once, solved for any λ.

The unknown is the *step* from the prior to the solution: k complex numbers a tile, whose real
parts move x and whose imaginary parts move y. The solve minimises::

    Σ w |gap + A step|²  +  λ stepᴴ S step

A match's ``gap`` is the world vector from its q end to its p end under the prior. Its row of A
holds the `Basis.columns` at p and, negated, those at q. S is the diagonal `Basis.penalty`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_montage.core.arrays import (
    Complexes,
    Floats,
    Mask,
    Numbers,
    as_complex,
    as_points,
    gram_by,
    mean_by,
)
from napari_montage.core.errors import Progress
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.layout import graph
from napari_montage.core.linalg.block_matrix import BlockMatrix, SparsityPattern
from napari_montage.core.prior.first_placement import Prior
from napari_montage.core.records.matches import Matches

from .basis import Basis

_BATCH = 16_384
"""So many matches are assembled at a time, so that their columns fit the processor's cache."""
_FURTHEST_MOVE = 0.25
"""The most that an end moves to agree with a reference, as a share of its tile's radius. Far
outside its tile a polynomial explodes, so a wild match is moved only so far."""
_SOFTEST = 1e-12
"""λ is raised to this share of `System.natural_lam`; below it rounding would hide it."""
_NO_STIFFNESS = 1e-13
"""A stiffness of translation below this share of a tile's weight is lost to rounding."""
_PRECISE, _MOST_REFINEMENTS = 1e-10, 3
"""A solve is repeated on its residual until it has this precision, at most so many times."""

_REFERENCE_PRECISION = 2e-4
"""The precision that a reference for keeping scale needs."""
_REFERENCE_LAM = 1e-4
"""The reference is solved at this share of the natural λ: so soft that it closes the seams."""
_SETTLING_LAM = 1e3
"""At this multiple of the natural λ tiles only shift, which brings a rough prior to its matches."""
_REFERENCE_SETTLED, _MOST_REFERENCES = 3e-4, 6
"""The reference is renewed until no strain changes by this much, at most so many times."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SystemParts:
    """What a system is made of.

    Attributes
    ----------
    weight : (M,) array
        Zero for the matches that are not in use.
    held : (N,) array
        The tiles that stay at the prior.
    """

    pattern: SparsityPattern
    matches: Matches
    weight: Floats
    basis: Basis
    prior: Prior
    held: Mask


class System:
    """``(AᴴWA + λS) step = b``, where the step leads from the prior to the solution.

    Without a reference this is the estimator of Khairy et al. With one, the ends of each match
    are first moved until they agree under it, which removes the pull towards a smaller section.

    Parameters
    ----------
    reference : (N, k) complex array, optional
        A step that is near the solution.

    Attributes
    ----------
    fixed : (N,) array
        The tiles whose step is zero: the held ones, and those without matches.
    natural_lam
        The λ at which the prior weighs as much as a typical tile's matches. It scales with the
        weights and the tile size, so everything that depends on it does too.
    """

    def __init__(self, parts: SystemParts, reference: Complexes | None = None) -> None:
        self.parts = parts
        self.fixed = parts.held | ~parts.prior.connected
        start = parts.prior.transforms if reference is None else self.transforms(reference)
        blocks, gradients = _pair_equations(parts, start, agreeing=reference is not None)
        self._normal = parts.pattern.assemble(blocks, self.fixed)
        self._rhs = -parts.pattern.gather(gradients)
        if reference is not None:  # The gaps were taken at the reference, not at the prior.
            self._rhs += self._normal.times(reference)
        self._pins = graph.one_of_each(parts.prior.labels, self.fixed)
        self._latest: tuple[float, BlockMatrix] | None = None
        self.natural_lam = self._find_natural_lam()

    def _find_natural_lam(self) -> float:
        free = ~self.fixed
        weight_of_matches = self._normal.diagonal[free, :1]
        linear_penalty = self.parts.basis.penalty[free, 1:3]
        ratios = weight_of_matches / linear_penalty
        return float(np.median(ratios)) if ratios.size else 1.0

    def transforms(self, step: Complexes) -> Transforms:
        """Add an ``(N, k)`` step to the prior."""
        return self.parts.basis.add(self.parts.prior.transforms, step)

    def matrix(self, lam: float) -> BlockMatrix:
        """Regularise the normal matrix. The latest is kept, and with it its factorisation.

        Nothing but the prior says where a free group lies as a whole. Unless translation is
        stiff, one of its tiles is pinned, which changes nothing else, and `step` moves it back.
        """
        if self._latest is None or self._latest[0] != lam:
            penalty = max(lam, _SOFTEST * self.natural_lam) * self.parts.basis.penalty
            weight_of_matches = self._normal.diagonal[:, 0]
            pinned = self._pins & (penalty[:, 0] < _NO_STIFFNESS * weight_of_matches)
            penalty[pinned, 0] += weight_of_matches[pinned]
            self._latest = lam, self._normal.plus(penalty)
        return self._latest[1]

    def step(self, lam: float, enough: float = _PRECISE) -> tuple[Complexes, float]:
        """Solve for the ``(N, k)`` step from the prior, in world pixels.

        Also returns the precision reached, ``‖Kx − b‖ / ‖b‖``. While that is not ``enough``, the
        step is refined, up to three times.
        """
        matrix = self.matrix(lam)
        step = matrix.solve(self._rhs)
        precision = matrix.precision(step, self._rhs)
        for _ in range(_MOST_REFINEMENTS):
            if precision <= enough:
                break
            step += matrix.solve(self._rhs - matrix.times(step))
            precision = matrix.precision(step, self._rhs)
        step[:, 0] -= self._drift(step[:, 0])
        return step, precision

    def _drift(self, shift: Complexes) -> Complexes:
        """Give each tile of a free group the group's mean shift, and the other tiles zero."""
        labels, stiffness = self.parts.prior.labels, self.parts.basis.penalty[:, 0]
        mean = mean_by(labels, shift, labels.max() + 1, stiffness if stiffness.any() else None)
        return mean[labels] * graph.any_in_group(labels, self._pins)


def _pair_equations(
    parts: SystemParts, start: Transforms, *, agreeing: bool
) -> tuple[Numbers, Complexes]:
    """Give each pair's ``(P, 2k, 2k)`` part of ``AᴴWA``, and its ``(P, 2k)`` part of ``AᴴW gap``.

    One product gives both: the gaps under ``start`` ride along as the last columns of A.
    """
    matches, basis = parts.matches, parts.basis
    unknowns = 2 * basis.size
    width = unknowns + (1 if basis.is_complex else 2)  # Beside real columns, a gap is x and y.
    grams = np.zeros((len(matches.pairs), width, width), complex if basis.is_complex else float)
    for first in range(0, len(matches), _BATCH):
        rows = slice(first, first + _BATCH)
        pair, p, q = matches.pair[rows], matches.p[rows], matches.q[rows]
        a, b = matches.pairs[pair].T
        gaps = as_complex(start.apply(a, p) - start.apply(b, q))
        if agreeing:
            p = p - _limited(start.pull_back(a, p, gaps / 2), basis.radius[a, None])
            q = q + _limited(start.pull_back(b, q, gaps / 2), basis.radius[b, None])
        gap_columns = gaps[:, None] if basis.is_complex else as_points(gaps)
        columns = np.hstack([basis.columns(a, p), -basis.columns(b, q), gap_columns])
        low, high = pair[0], pair[-1] + 1
        grams[low:high] += gram_by(pair - low, columns, parts.weight[rows], high - low)
    blocks, with_gaps = grams[:, :unknowns, :unknowns], grams[:, :unknowns, unknowns:]
    return blocks, with_gaps[..., 0] if basis.is_complex else as_complex(with_gaps)


def _limited(moves: Floats, radius: Floats) -> Floats:
    """Clip ``(M, 2)`` moves in tile pixels, given the ``(M, 1)`` radii of their tiles."""
    furthest = _FURTHEST_MOVE * radius
    return moves.clip(-furthest, furthest)


def keeping_scale(parts: SystemParts, progress: Progress) -> System:
    """Build the scale-keeping system, about a reference that does not depend on λ.

    The reference starts at the prior, and is replaced by a soft solve about it until it settles.
    """
    reference = np.zeros((parts.pattern.tiles, parts.basis.size), complex)
    if parts.prior.is_rough:
        plain = System(parts)
        reference, _ = plain.step(_SETTLING_LAM * plain.natural_lam, _REFERENCE_PRECISION)
    system = System(parts, reference)
    for _ in range(_MOST_REFERENCES):
        progress("Keeping scale", 0.5)
        step, _ = system.step(_REFERENCE_LAM * system.natural_lam, _REFERENCE_PRECISION)
        change_of_strain = abs(step - reference)[:, 1:] / parts.basis.radius[:, None]
        if change_of_strain.max(initial=0.0) < _REFERENCE_SETTLED:
            break
        reference = step
        system = System(parts, reference)
    return system
