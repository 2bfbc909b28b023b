"""Find the matches that disagree with the rest of their own pair."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, Indices, Mask, equal_runs, mean_by, sum_by

LEAST_CHECKED = 4
"""A smaller pair has no consensus to disagree with."""
_FACTOR = 6.0
"""A stray is this many median residuals off: seven standard deviations of Gaussian noise."""
_FLOOR_PX = 1.0


@dataclass(frozen=True, eq=False)
class Consensus:
    """The outcome for E seams with M matches.

    Attributes
    ----------
    agrees : (M,) array
    limit_px : (E,) array
        How far off a match may be.
    noise_px : (E,) array
        The median residual within the seams of this one's kind; 0 if none could be checked.
    """

    agrees: Mask
    limit_px: Floats
    noise_px: Floats


def typical(values: Floats, kind: Indices, valid: Mask) -> Floats:
    """Give each row the median of the valid values of its kind, or 0."""
    medians = np.zeros(kind.max() + 1)
    for k in np.unique(kind[valid]):
        medians[k] = np.median(values[valid & (kind == k)])
    return medians[kind]


def find_consensus(seam: Indices, kind: Indices, p: Complexes, q: Complexes) -> Consensus:
    """Fit each seam robustly: a similarity through two matches, then an affine through all near it.

    ``seam`` is sorted, and seams of one ``kind`` are taken to have like noise.
    """
    number = np.bincount(seam, minlength=len(kind))
    checked = number >= LEAST_CHECKED
    batches = [batch for batch in equal_runs(seam, len(kind)) if batch[1].shape[1] >= LEAST_CHECKED]
    rng = np.random.default_rng(0)
    error, middle = np.zeros(len(seam)), np.zeros(len(kind))
    for runs, rows in batches:
        error[rows] = _best_of(p[rows], q[rows], 5, None, rng)
        middle[runs] = _middle(error[rows], 2)
    noise = typical(middle, kind, checked)
    limit = _limit(middle, noise)
    doubtful = (middle > 3 * noise) | (sum_by(seam, error > limit[seam], len(kind)) > number / 4)
    for runs, rows in batches:
        if (again := doubtful[runs]).any():
            near = _limit(noise, noise)[runs[again], None]
            error[rows[again]] = _best_of(p[rows[again]], q[rows[again]], 80, near, rng)
            middle[runs[again]] = _middle(error[rows[again]], 2)
    limit = _limit(middle, noise)
    agrees = error <= limit[seam]
    for _ in range(2):
        error = _affine_errors(seam, len(kind), p, q, agrees)
        for runs, rows in batches:
            middle[runs] = _middle(error[rows], 1)
        noise = typical(middle, kind, checked)
        limit = _limit(middle, noise)
        before, agrees = agrees, (error <= limit[seam]) | ~checked[seam]
        if (agrees == before).all():
            break
    support = sum_by(seam, agrees, len(kind))
    agreed = ~checked | (support >= np.maximum(np.minimum(number / 2 + 1, 4), number / 5))
    return Consensus(agrees & agreed[seam], limit, noise)


def _limit(own: Floats, noise: Floats) -> Floats:
    """Allow for a seam that is noisier than its kind, up to a point."""
    return np.maximum(_FACTOR * np.clip(own, noise, 3 * noise), _FLOOR_PX)


def _middle(errors: Floats, spent: int) -> Floats:
    """Take the median of each row, leaving out the few that the fit has made small."""
    rank = (errors.shape[1] + spent - 1) // 2
    return np.partition(errors, rank, axis=1)[:, rank]


def _best_of(
    p: Complexes, q: Complexes, trials: int, near: Floats | None, rng: np.random.Generator
) -> Floats:
    """Try similarities through two matches of each ``(R, n)`` row; return the errors of the best.

    The best has the least median error or, given a distance ``near``, the most matches within it.
    """
    best, lowest = np.zeros(p.shape), np.full(len(p), np.inf)
    for _ in range(trials):
        i, j = rng.choice(p.shape[1], 2, replace=False)
        span = p[:, j] - p[:, i]
        factor = np.divide(q[:, j] - q[:, i], span, out=np.ones_like(span), where=abs(span) > 1e-6)
        errors = np.abs((p - p[:, i, None]) * factor[:, None] - (q - q[:, i, None]))
        score = _middle(errors, 2) if near is None else np.minimum(errors, near).sum(1)
        better = score < lowest
        best[better], lowest[better] = errors[better], score[better]
    return best


def _affine_errors(seam: Indices, length: int, p: Complexes, q: Complexes, use: Mask) -> Floats:
    """Fit ``q = αp + βp̄ + t`` to each seam. A little ridge on β copes with points on one line."""
    w = use.astype(float)
    p, q = p - mean_by(seam, p, length, w)[seam], q - mean_by(seam, q, length, w)[seam]
    wp = w * p
    size, flat = sum_by(seam, (wp * p.conj()).real, length) + 1e-9, sum_by(seam, wp * p, length)
    along, across = sum_by(seam, wp.conj() * q, length), sum_by(seam, wp * q, length)
    stiffer = size * (1 + 1e-4)
    determinant = size * stiffer - abs(flat) ** 2
    alpha = (stiffer * along - flat.conj() * across) / determinant
    beta = (size * across - flat * along) / determinant
    return abs(alpha[seam] * p + beta[seam] * p.conj() - q)
