"""Judge the matches between two sections, which needs only the two montages.

One montage goes over into the other by a smooth field. So a pair of tiles whose offset differs
from that of the pairs around it is false, and no joint solve is needed to see it.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from napari_montage.core.arrays import (
    Complexes,
    Floats,
    Indices,
    Mask,
    as_complex,
    as_points,
    mean_by,
    sum_by,
)
from napari_montage.core.geometry.polynomials import monomials

from .stray_matches import LEAST_CHECKED, find_consensus

_NEIGHBOURS = 10
_FACTOR = 8.0
"""A false pair is this many times further off than the median pair."""
_FLOOR_PX = 4.0


def judge_crossing(pair: Indices, bodies: Indices, p: Floats, q: Floats) -> tuple[Mask, float]:
    """Mask the sound matches, and give their median scatter in pixels, or 0 if it is unknown.

    Parameters
    ----------
    pair
        The sorted pair of each match, numbered without gaps.
    bodies
        For each pair, a number that is the same where both its tiles are in the same islands.
    p, q
        The ends, each in the montage of its section.
    """
    first, second = as_complex(p), as_complex(q)
    consensus = find_consensus(pair, np.zeros(len(bodies), np.intp), first, second)
    sound, noise = consensus.agrees, float(consensus.noise_px.max())
    stands = sum_by(pair, sound, len(bodies)) > 0
    at, to = (mean_by(pair, ends, len(bodies), sound) for ends in (first, second))
    for label in np.flatnonzero(np.bincount(bodies, stands) > LEAST_CHECKED + 2):
        some = np.flatnonzero(stands & (bodies == label))
        stands[some] = _in_step(at[some], to[some], noise)
    commonest = bodies[pair] == np.bincount(bodies).argmax()
    if not noise and commonest.sum() > 2 * LEAST_CHECKED:  # No pair is large enough to tell.
        noise = float(np.median(abs(_off_affine(first[commonest], second[commonest]))))
    return sound & stands[pair], noise


def _off_affine(at: Complexes, to: Complexes) -> Complexes:
    """Give what a robust affine leaves unexplained."""
    columns, trust = monomials(as_points(at - at.mean()), 3), np.ones(len(at))
    for _ in range(12):
        fit = np.linalg.lstsq(columns * trust[:, None], to * trust, rcond=None)[0]
        left = to - columns @ fit
        trust = (1 + (abs(left) / max(2 * float(np.median(abs(left))), 1e-3)) ** 2) ** -0.5
    return left


def _in_step(at: Complexes, to: Complexes, noise_px: float) -> Mask:
    """Mask the points that follow an affine, or leave it as their neighbours do."""
    left = _off_affine(at, to)
    nearest = KDTree(as_points(at)).query(as_points(at), min(_NEIGHBOURS, len(at)))[1][:, 1:]
    off = abs(left - as_complex(np.median(as_points(left)[nearest], axis=1)))
    usual = np.maximum(np.median(off[nearest], axis=1), max(float(np.median(off)), noise_px))
    return off <= np.maximum(_FACTOR * usual, _FLOOR_PX)


def spread_sample(points: Floats, most: int) -> Indices:
    """Pick some of ``(n, 2)`` points, each as far as can be from those before it."""
    at = as_complex(points)
    distance, chosen = abs(at - at.mean()), []
    for _ in range(min(most, len(at))):
        chosen.append(int(distance.argmax()))
        away = abs(at - at[chosen[-1]])
        distance = away if len(chosen) == 1 else np.minimum(distance, away)
        if not distance.any():
            break
    return np.array(chosen, np.intp)
