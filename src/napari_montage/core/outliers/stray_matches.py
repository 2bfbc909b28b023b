"""Find the matches that disagree with the rest of their own pair.

All seams are fitted at once. Those with equally many matches form a batch, whose points are an
``(R, n)`` array with a row for each seam.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_montage.core.arrays import (
    Complexes,
    Floats,
    Indices,
    Mask,
    equal_runs,
    mean_by,
    median_by,
    sum_by,
)

LEAST_CHECKED = 4
"""A smaller pair has no consensus to disagree with."""
_FACTOR = 6.0
"""A stray is this many median residuals off: seven standard deviations of Gaussian noise."""
_FLOOR_PX = 1.0
"""A match that is nearer is no stray, however exact the others are."""
_NOISIER = 3
"""A seam may be so many times as noisy as its kind. Beyond that, its fit may have failed."""
_QUICK_TRIALS, _THOROUGH_TRIALS = 5, 80
"""The similarities that every seam tries, and those that a doubtful one tries afterwards."""
_ERRORS_AT_ONCE = 10_000
"""Trials are made together until they give so many errors, which fit the cache."""
_DOUBTFUL_SHARE = 1 / 4
"""With more strays than this, the quick trials may all have drawn one."""
_AFFINE_ROUNDS = 2
"""So many times, at most, an affine is fitted to the matches that agree so far."""
_LEAST_SUPPORT_ONE_IN = 5
"""In a large seam, a consensus must hold one match in so many."""
_SAME_POINT_PX = 1e-6
"""Two matches that are nearer give no rotation or scale, only a shift."""
_RIDGE, _LEAST_SPREAD = 1e-4, 1e-9
"""These keep the affine of a seam determined if its points lie on one line, or on one spot."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Consensus:
    """The outcome for E seams with M matches.

    Attributes
    ----------
    agrees : (M,) array
        The matches that belong to the consensus of their seam. A seam may have none.
    limit_px : (E,) array
        How far off a match may be.
    noise_px : (E,) array
        The median residual within the seams of this one's kind; 0 if none could be checked.
    """

    agrees: Mask
    limit_px: Floats
    noise_px: Floats


def find_consensus(seam: Indices, kind: Indices, p: Complexes, q: Complexes) -> Consensus:
    """Fit each seam robustly: a similarity through two matches, then an affine through all near it.

    Parameters
    ----------
    seam : (M,) array
        The seam of each match, ascending.
    kind : (E,) array
        A label for each seam. Seams of one kind are taken to have like noise.
    p, q : (M,) complex arrays
        The ends, in pixels.
    """
    fits = _SeamFits(seam, kind, p, q)
    agrees = fits.near_a_similarity()
    for _ in range(_AFFINE_ROUNDS):
        before, consensus = agrees, fits.near_an_affine(agrees)
        agrees = consensus.agrees
        if (agrees == before).all():
            break
    support = sum_by(seam, agrees, len(kind))
    majority = fits.number / 2 + 1
    needed = np.maximum(np.minimum(majority, LEAST_CHECKED), fits.number / _LEAST_SUPPORT_ONE_IN)
    has_consensus = ~fits.checked | (support >= needed)
    return Consensus(
        agrees=agrees & has_consensus[seam],
        limit_px=consensus.limit_px,
        noise_px=consensus.noise_px,
    )


class _SeamFits:
    """The two fits of `find_consensus`, and the batches that they share."""

    def __init__(self, seam: Indices, kind: Indices, p: Complexes, q: Complexes) -> None:
        self._seam, self._kind, self._p, self._q = seam, kind, p, q
        self.number = np.bincount(seam, minlength=len(kind))
        self.checked = self.number >= LEAST_CHECKED
        self._batches = [
            (seams, rows) for seams, rows in equal_runs(seam, len(kind)) if self.checked[seams[0]]
        ]

    def near_a_similarity(self) -> Mask:
        """Mask the matches near their seam's best similarity through two of them (RANSAC)."""
        seam, p, q = self._seam, self._p, self._q
        rng = np.random.default_rng(0)
        error, median = np.zeros(len(seam)), np.zeros(len(self._kind))
        for seams, rows in self._batches:
            error[rows] = _best_similarity(p[rows], q[rows], _QUICK_TRIALS, None, rng)
            median[seams] = _median_error(error[rows], spent=2)
        noise = self._noise(median)

        strays = sum_by(seam, error > _limit(median, noise)[seam], len(median))
        doubtful = (median > _NOISIER * noise) | (strays > _DOUBTFUL_SHARE * self.number)
        usual_limit = _limit(noise, noise)
        for all_seams, all_rows in self._batches:
            if (again := doubtful[all_seams]).any():
                seams, rows = all_seams[again], all_rows[again]
                near = usual_limit[seams, None]
                error[rows] = _best_similarity(p[rows], q[rows], _THOROUGH_TRIALS, near, rng)
                median[seams] = _median_error(error[rows], spent=2)
        return error <= _limit(median, noise)[seam]

    def near_an_affine(self, use: Mask) -> Consensus:
        """Fit each seam's affine to some of its matches, and judge them all by it."""
        seam, median = self._seam, np.zeros(len(self._kind))
        error = _affine_errors(seam, len(median), self._p, self._q, use)
        for seams, rows in self._batches:
            median[seams] = _median_error(error[rows], spent=1)
        noise = self._noise(median)
        limit = _limit(median, noise)
        return Consensus(
            agrees=(error <= limit[seam]) | ~self.checked[seam], limit_px=limit, noise_px=noise
        )

    def _noise(self, median: Floats) -> Floats:
        """Give each seam the median error that is usual for its kind."""
        return median_by(self._kind, median, self.checked)[self._kind]


def _limit(own: Floats, noise: Floats) -> Floats:
    """Say how far off a match may be. A seam that is noisier than its kind gets some allowance."""
    return np.maximum(_FACTOR * np.clip(own, noise, _NOISIER * noise), _FLOOR_PX)


def _median_error(errors: Floats, *, spent: int) -> Floats:
    """Take the median of each row, leaving out the ``spent`` few that the fit has made small."""
    rank = (errors.shape[-1] + spent - 1) // 2
    return np.partition(errors, rank, axis=-1)[..., rank]


def _best_similarity(
    p: Complexes, q: Complexes, trials: int, near: Floats | None, rng: np.random.Generator
) -> Floats:
    """Try similarities through two matches of each ``(R, n)`` row; return the errors of the best.

    The best has the least median error or, given a distance ``near``, the least sum of errors
    that are capped at it. That works even where most matches are strays.
    """
    drawn = np.array([rng.choice(p.shape[1], 2, replace=False) for _ in range(trials)])
    best, lowest = np.zeros(p.shape), np.full(len(p), np.inf)
    at_once = max(_ERRORS_AT_ONCE // p.size, 1)
    for first in range(0, trials, at_once):  # The arrays here are (trials, R, n).
        i, j = drawn[first : first + at_once].T
        p_span, q_span = p.T[j] - p.T[i], q.T[j] - q.T[i]
        are_apart = abs(p_span) > _SAME_POINT_PX
        turn_and_scale = np.divide(q_span, p_span, out=np.ones_like(p_span), where=are_apart)
        errors = np.abs((p - p.T[i, :, None]) * turn_and_scale[..., None] - (q - q.T[i, :, None]))
        scores = _median_error(errors, spent=2) if near is None else np.minimum(errors, near).sum(2)
        better = np.flatnonzero(scores.min(0) < lowest)
        winner = scores[:, better].argmin(0)
        best[better], lowest[better] = errors[winner, better], scores[winner, better]
    return best


def _affine_errors(seam: Indices, length: int, p: Complexes, q: Complexes, use: Mask) -> Floats:
    """Fit ``q = αp + βp̄ + t`` to each seam, and give the ``(M,)`` distances from it.

    α is the similarity, and β the rest of the affine. Centring removes t, which leaves 2 × 2
    normal equations for Cramer's rule. A little ridge on β copes with points on one line::

        [ Σ|p|²   Σp̄² ] [α]   [ Σp̄q ]
        [ Σp²    Σ|p|²] [β] = [ Σpq ]
    """
    w = use.astype(float)
    p, q = p - mean_by(seam, p, length, w)[seam], q - mean_by(seam, q, length, w)[seam]
    wp = w * p
    spread = sum_by(seam, (wp * p.conj()).real, length) + _LEAST_SPREAD
    with_ridge = spread * (1 + _RIDGE)
    elongation = sum_by(seam, wp * p, length)
    for_alpha, for_beta = sum_by(seam, wp.conj() * q, length), sum_by(seam, wp * q, length)
    determinant = spread * with_ridge - abs(elongation) ** 2
    alpha = (with_ridge * for_alpha - elongation.conj() * for_beta) / determinant
    beta = (spread * for_beta - elongation * for_alpha) / determinant
    return abs(alpha[seam] * p + beta[seam] * p.conj() - q)
