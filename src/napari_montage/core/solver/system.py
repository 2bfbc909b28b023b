"""The regularised least-squares system: assembled once, solved for any λ.

The unknown is the *step* from the prior to the solution: k complex numbers a tile, whose real
parts move x and whose imaginary parts move y. The solve minimises::

    Σ w |gap + A step|²  +  λ stepᴴ S step

A match's ``gap`` is the world vector from its q end to its p end under the prior. Its row of A
holds the `Basis.columns` at p and, negated, those at q. S is the diagonal `Basis.penalty`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from napari_montage.core.arrays import (
    Complexes,
    Floats,
    Indices,
    Mask,
    Numbers,
    as_complex,
    as_points,
    gram_by,
    mean_by,
    sum_by,
)
from napari_montage.core.errors import Progress
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.layout import graph
from napari_montage.core.linalg.block_matrix import BlockMatrix, SparsityPattern
from napari_montage.core.prior.first_placement import Prior
from napari_montage.core.prior.rigid_fit import DIFFERENCE
from napari_montage.core.records.matches import Matches

from .basis import Basis

_BATCH = 12_000
"""About so many matches are assembled at a time, so that they fit the processor's cache."""
_FURTHEST_MOVE = 0.25
"""The most that an end moves to agree with a reference, as a share of its tile's radius. Far
outside its tile a polynomial explodes, so a wild match is moved only so far."""
_SOFTEST = 1e-12
"""λ is raised to this share of `System.natural_lam`; below it rounding would hide it."""
_NO_STIFFNESS = 1e-13
"""A stiffness of translation below this share of a tile's weight is lost to rounding."""
_PRECISE, _MOST_REFINEMENTS = 1e-10, 3
"""A solve is repeated on its residual until it has this precision, at most so many times."""
_AIM = 5e-13
"""A back end that iterates goes on to this precision, which is near that of a direct one."""

_REFERENCE_GAIN, _CHECKING_GAIN = 1e-5, 1e-2
"""By how much a solve must shrink the residual: to give a reference for keeping scale, and to show
whether it has settled."""
_REFERENCE_LAM = 1e-4
"""The reference is solved at this share of the natural λ: so soft that it closes the seams."""
_NEAR = _REFERENCE_LAM**0.5
"""Gaps of less than this share of a tile's radius pull on its scale less than that λ holds it."""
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
        self.parts, self._reference = parts, reference
        self.fixed = parts.held | ~parts.prior.connected
        start = parts.prior.transforms if reference is None else self.transforms(reference)
        blocks, gradients = _pair_equations(parts, start, agreeing=reference is not None)
        self._normal = parts.pattern.assemble(blocks, self.fixed)
        self._rhs = -parts.pattern.gather(gradients)
        if reference is not None:  # The gaps were taken at the reference, not at the prior.
            self._rhs += self._normal.times(reference)
        self._weight_of_matches = self._normal.diagonal[:, 0]
        self._pins = graph.one_of_each(parts.prior.labels, self.fixed)
        self._latest: tuple[float, BlockMatrix] | None = None
        self.natural_lam = self._find_natural_lam()

    def _find_natural_lam(self) -> float:
        free = ~self.fixed
        linear_penalty = self.parts.basis.penalty[free, 1:3]
        ratios = self._weight_of_matches[free, None] / linear_penalty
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
            penalty = self._penalty(lam)
            pinned = self._pinned(penalty)
            penalty[pinned, 0] += self._weight_of_matches[pinned]
            self._latest = lam, self._normal.plus(penalty)
        return self._latest[1]

    def _penalty(self, lam: float) -> Floats:
        return max(lam, _SOFTEST * self.natural_lam) * self.parts.basis.penalty

    def _pinned(self, penalty: Floats) -> Mask:
        return self._pins & (penalty[:, 0] < _NO_STIFFNESS * self._weight_of_matches)

    def step(self, lam: float) -> tuple[Complexes, float]:
        """Solve for the ``(N, k)`` step from the prior, in world pixels.

        Also returns the precision reached, ``‖Kx − b‖ / ‖b‖``. While that is poor, the step is
        refined, up to three times.
        """
        matrix = self.matrix(lam)
        step, left = self._start(lam)
        if not (size := matrix.norm(self._rhs)):
            return np.zeros_like(step), 0.0
        precision = matrix.norm(left) / size
        for _ in range(1 + _MOST_REFINEMENTS):
            step += matrix.solve(left, _AIM / max(precision, _AIM))
            left = self._rhs - matrix.times(step)
            if (precision := matrix.norm(left) / size) <= _PRECISE:
                break
        return self._without_drift(step), precision

    def rough_step(self, lam: float, gain: float, like: System | None = None) -> Complexes:
        """Improve on the reference by one solve, which need only shrink its residual by ``gain``.

        The matrix of a system that is ``like`` this one can stand in, to spare a factorisation.
        """
        step, left = self._start(lam)
        return self._without_drift(step + (like or self).matrix(lam).solve(left, gain))

    def _start(self, lam: float) -> tuple[Complexes, Complexes]:
        """Give the step that a solve starts from, and its residual ``b − Kx``."""
        if self._reference is None:
            return np.zeros_like(self._rhs), self._rhs
        step, labels = self._reference.copy(), self.parts.prior.labels
        # Shift each group until its pinned tile is at zero, as it is in the matrix's solution.
        pinned = self._pinned(self._penalty(lam))
        step[:, 0] -= sum_by(labels[pinned], step[pinned, 0], len(labels))[labels]
        return step, self._rhs - self.matrix(lam).times(step)

    def _without_drift(self, step: Complexes) -> Complexes:
        """Take from each tile of a free group the group's mean shift, in place."""
        labels, stiffness = self.parts.prior.labels, self.parts.basis.penalty[:, 0]
        mean = mean_by(labels, step[:, 0], labels.max() + 1, stiffness if stiffness.any() else None)
        step[:, 0] -= mean[labels] * graph.any_in_group(labels, self._pins)
        return step


def _pair_equations(
    parts: SystemParts, start: Transforms, *, agreeing: bool
) -> tuple[Numbers, Complexes]:
    """Give each pair's ``(P, 2k, 2k)`` part of ``AᴴWA``, and its ``(P, 2k)`` part of ``AᴴW gap``.

    One product gives both: the gaps under ``start`` ride along as the last columns of A.
    """
    matches, basis = parts.matches, parts.basis
    unknowns = 2 * basis.size
    width = unknowns + (1 if basis.is_complex else 2)  # Beside real columns, a gap is x and y.
    blocks = np.zeros(
        (len(matches.pairs), unknowns, unknowns), complex if basis.is_complex else float
    )
    gradients = np.zeros((len(matches.pairs), unknowns), complex)
    for rows, within, pair, a, b in _batches(matches):
        p, q = matches.p[rows], matches.q[rows]
        gaps = as_complex(start.apply(a, p) - start.apply(b, q))
        if agreeing:
            halves = gaps * 0.5
            p = p - _limited(start.pull_back(a, p, halves), basis.radius[a])
            q = q + _limited(start.pull_back(b, q, halves), basis.radius[b])
        columns = np.empty((width, len(pair)), blocks.dtype)
        columns[: basis.size] = basis.columns(a, p).T
        columns[basis.size : unknowns] = basis.columns(b, q).T
        columns[basis.size : unknowns] *= -1
        columns[unknowns:] = gaps if basis.is_complex else as_points(gaps).T
        grams = gram_by(pair, columns.T, parts.weight[rows], pair[-1] + 1)[:, :unknowns]
        blocks[within], with_gaps = grams[..., :unknowns], grams[..., unknowns:]
        gradients[within] = (
            with_gaps[..., 0] if basis.is_complex else with_gaps.view(complex)[..., 0]
        )
    return blocks, gradients


def _batches(matches: Matches) -> Iterator[tuple[slice, slice, Indices, Indices, Indices]]:
    """Cut the matches into batches of whole pairs.

    Yields
    ------
    rows, within
        The batch's part of the matches, and of the pairs.
    pair, a, b : (m,) arrays
        Each match's pair among those, its p tile and its q tile.
    """
    starts = np.unique(np.searchsorted(matches.pair, matches.pair[::_BATCH])).tolist()
    for start, stop in pairwise([*starts, len(matches)]):
        rows = slice(start, stop)
        pair = matches.pair[rows]
        within, pair = slice(pair[0], pair[-1] + 1), pair - pair[0]
        p_tile, q_tile = matches.pairs[within].T
        yield rows, within, pair, p_tile[pair], q_tile[pair]


def _limited(moves: Floats, radius: Floats) -> Floats:
    """Clip ``(M, 2)`` moves in tile pixels, given the ``(M,)`` radii of their tiles."""
    furthest = (_FURTHEST_MOVE * radius).repeat(2).reshape(-1, 2)
    return np.maximum(np.minimum(moves, furthest), -furthest)


def keeping_scale(parts: SystemParts, progress: Progress) -> System:
    """Build the scale-keeping system, about a reference that does not depend on λ.

    The reference starts at the prior, and is replaced by a soft solve about it until it settles.
    """
    reference = np.zeros((parts.pattern.tiles, parts.basis.size), complex)
    if parts.prior.is_rough:
        reference[:, 0] = _closing_shifts(parts)
    system = System(parts, reference)

    def is_settled(step: Complexes) -> bool:
        change_of_strain = abs(step - reference)[:, 1:] / parts.basis.radius[:, None]
        return bool(change_of_strain.max(initial=0.0) < _REFERENCE_SETTLED)

    lam = _REFERENCE_LAM * system.natural_lam
    for _ in range(_MOST_REFERENCES):
        progress("Keeping scale", 0.5)
        if is_settled(step := system.rough_step(lam, _REFERENCE_GAIN)):
            break
        reference, earlier, system = step, system, System(parts, step)
        if is_settled(system.rough_step(lam, _CHECKING_GAIN, like=earlier)):
            break
    return system


def _closing_shifts(parts: SystemParts) -> Complexes:
    """Find the ``(N,)`` shifts that bring a rough prior to its matches, unless it is near them."""
    matches, prior = parts.matches, parts.prior
    weight, pull = np.zeros(len(matches.pairs)), np.zeros(len(matches.pairs), complex)
    misfit = 0.0
    for rows, within, pair, a, b in _batches(matches):
        p, q, w = matches.p[rows], matches.q[rows], parts.weight[rows]
        gaps = as_complex(prior.transforms.apply(a, p) - prior.transforms.apply(b, q))
        weight[within] = sum_by(pair, w, 0)
        pull[within] = sum_by(pair, w * gaps, 0)
        misfit += (w * (gaps.real**2 + gaps.imag**2) / parts.basis.radius[a] ** 2).sum()
    if misfit <= _NEAR**2 * weight.sum():
        return np.zeros(parts.pattern.tiles, complex)
    fixed = parts.held | ~prior.connected
    pins = graph.one_of_each(prior.labels, fixed)
    blocks = weight[:, None, None] * np.outer(DIFFERENCE, DIFFERENCE)
    laplacian = parts.pattern.assemble(blocks, fixed | pins)
    rhs = -parts.pattern.gather(pull[:, None] * DIFFERENCE)
    return laplacian.solve(rhs)[:, 0]
