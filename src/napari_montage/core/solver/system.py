"""The regularised least-squares system: assembled once, solved for any λ."""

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
from napari_montage.core.linalg.block_matrix import Matrix, Pattern
from napari_montage.core.prior.first_placement import Prior
from napari_montage.core.records.matches import Matches

from .models import Basis

_BATCH = 16_384
_FURTHEST = 0.25
_ROUGHLY = 2e-4
"""The precision that a reference for keeping scale needs."""
SOFTEST = 1e-12
"""λ is raised to this share of `System.natural_lam`; below it rounding would hide it."""


@dataclass(frozen=True, eq=False)
class Terms:
    """What a system is made of. ``weight`` is zero for the matches that are not in use."""

    pattern: Pattern
    matches: Matches
    weight: Floats
    basis: Basis
    prior: Prior
    held: Mask


class System:
    """``(AᵀWA + λS) step = b``, where the step leads from the prior to the solution.

    Without a reference this is the estimator of Khairy et al. With one, the ends of each match
    are first moved until they agree under it, which removes the pull towards a smaller section.

    Attributes
    ----------
    natural_lam
        The λ at which the prior weighs as much as a typical tile's matches. It scales with the
        weights and the tile size, so everything that depends on it does too.
    """

    def __init__(self, terms: Terms, reference: Complexes | None = None) -> None:
        self.terms = terms
        basis, k = terms.basis, terms.basis.size
        start = terms.prior.transforms if reference is None else self.transforms(reference)
        grams = _grams(terms, start, agreeing=reference is not None)
        self.fixed = terms.held | ~terms.prior.connected
        self._normal = terms.pattern.assemble(grams[:, : 2 * k, : 2 * k], self.fixed)
        slope = grams[:, : 2 * k, 2 * k :]
        self._rhs = -terms.pattern.gather(slope[..., 0] if basis.is_complex else as_complex(slope))
        if reference is not None:
            self._rhs += self._normal.times(reference)
        self._pins = graph.one_of_each(terms.prior.labels, self.fixed)
        self._latest: tuple[float, Matrix] | None = None
        diagonal, penalty = self._normal.diagonal[~self.fixed], basis.penalty[~self.fixed]
        ratios = diagonal[:, :1] / penalty[:, 1:3]
        self.natural_lam = float(np.median(ratios)) if ratios.size else 1.0

    def transforms(self, step: Complexes) -> Transforms:
        """Add a step to the prior."""
        return self.terms.basis.add(self.terms.prior.transforms, step)

    def matrix(self, lam: float) -> Matrix:
        """Regularise the normal matrix.

        Nothing but the prior says where a free group lies as a whole. Unless translation is
        stiff, one of its tiles is pinned, which changes nothing else, and `step` moves it back.
        """
        if self._latest is None or self._latest[0] != lam:
            penalty = max(lam, SOFTEST * self.natural_lam) * self.terms.basis.penalty
            support = self._normal.diagonal[:, 0]
            penalty[:, 0] += support * self._pins * (penalty[:, 0] < 1e-13 * support)
            self._latest = lam, self._normal.plus(penalty)
        return self._latest[1]

    def step(self, lam: float, enough: float = 1e-10) -> tuple[Complexes, float]:
        """Solve for the ``(N, k)`` step from the prior, and give the precision reached.

        If that is not enough, the step is refined, up to three times.
        """
        matrix = self.matrix(lam)
        step = matrix.solve(self._rhs)
        precision = matrix.precision(step, self._rhs)
        for _ in range(3):
            if precision <= enough:
                break
            step += matrix.solve(self._rhs - matrix.times(step))
            precision = matrix.precision(step, self._rhs)
        labels, cost = self.terms.prior.labels, self.terms.basis.penalty[:, 0]
        drift = mean_by(labels, step[:, 0], labels.max() + 1, cost if cost.any() else None)
        step[:, 0] -= (drift * np.bincount(labels, self._pins))[labels]
        return step, precision


def _grams(terms: Terms, start: Transforms, agreeing: bool) -> Numbers:
    """Give each pair's ``CᴴWC``, for the columns C of its p tile, its q tile, and its gaps.

    Matches are taken in batches that fit the processor's cache.
    """
    matches, basis = terms.matches, terms.basis
    width = 2 * basis.size + (1 if basis.is_complex else 2)
    grams = np.zeros((len(matches.pairs), width, width), complex if basis.is_complex else float)
    for first in range(0, len(matches), _BATCH):
        rows = slice(first, first + _BATCH)
        pair, p, q = matches.pair[rows], matches.p[rows], matches.q[rows]
        a, b = matches.pairs[pair].T
        gaps = as_complex(start.apply(a, p) - start.apply(b, q))
        if agreeing:
            # Far outside its tile a polynomial explodes, so a wild match is moved only so far.
            far = _FURTHEST * basis.radius[a, None], _FURTHEST * basis.radius[b, None]
            p = p - start.pull_back(a, p, gaps / 2).clip(-far[0], far[0])
            q = q + start.pull_back(b, q, gaps / 2).clip(-far[1], far[1])
        target = gaps[:, None] if basis.is_complex else as_points(gaps)
        columns = np.hstack([basis.columns(a, p), -basis.columns(b, q), target])
        low, high = pair[0], pair[-1] + 1
        grams[low:high] += gram_by(pair - low, columns, terms.weight[rows], high - low)
    return grams


def keeping_scale(terms: Terms, progress: Progress) -> System:
    """Build the scale-keeping system, about a reference that does not depend on λ."""
    step = np.zeros((terms.pattern.tiles, terms.basis.size), complex)
    if terms.prior.is_rough:
        plain = System(terms)
        step, _ = plain.step(1e3 * plain.natural_lam, _ROUGHLY)
    system = System(terms, step)
    for _ in range(6):
        progress("Keeping scale", 0.5)
        before, (step, _) = step, system.step(1e-4 * system.natural_lam, _ROUGHLY)
        if (abs(step - before)[:, 1:] / terms.basis.radius[:, None]).max(initial=0.0) < 3e-4:
            break
        system = System(terms, step)
    return system
