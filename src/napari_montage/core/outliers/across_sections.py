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

from .false_pairs import FALSE_FACTOR
from .rough_pose import LEAST_FALSE_PX
from .stray_matches import LEAST_CHECKED, find_consensus

_NEIGHBOURS = 10
"""A pair is compared with so many nearest pairs, less itself."""
_LEAST_PAIRS = LEAST_CHECKED + 3
"""An affine fits three pairs exactly, and the rest must be enough for a consensus."""
_REWEIGHTINGS = 12
"""The robust affine is fitted so many times."""
_CAUCHY_SCALE, _LEAST_SCALE_PX = 2, 1e-3
"""A point counts half at so many median residuals. The floor serves exact data."""


def judge_crossing(pair: Indices, bodies: Indices, p: Floats, q: Floats) -> tuple[Mask, float]:
    """Find the stray matches and the false pairs of tiles between two sections.

    Parameters
    ----------
    pair : (M,) array
        The sorted pair of each match, numbered without gaps.
    bodies : (P,) array
        For each pair, a number that is the same where both its tiles are in the same islands.
    p, q : (M, 2) arrays
        The ends, each in the pixels of its section's montage.

    Returns
    -------
    sound : (M,) array
        The matches to keep.
    noise_px
        Their median scatter, or 0 if it is unknown.
    """
    first, second, pairs = as_complex(p), as_complex(q), len(bodies)
    consensus = find_consensus(pair, np.zeros(pairs, np.intp), first, second)
    agrees, noise_px = consensus.agrees, float(consensus.noise_px.max())
    stands = sum_by(pair, agrees, pairs) > 0
    source, target = mean_by(pair, first, pairs, agrees), mean_by(pair, second, pairs, agrees)
    for label in np.flatnonzero(np.bincount(bodies, stands) >= _LEAST_PAIRS):
        some = np.flatnonzero(stands & (bodies == label))
        stands[some] = _in_step(source[some], target[some], noise_px)
    commonest = bodies[pair] == np.bincount(bodies).argmax()
    if not noise_px and commonest.sum() > 2 * LEAST_CHECKED:  # No pair is large enough to tell.
        noise_px = float(np.median(abs(_off_affine(first[commonest], second[commonest]))))
    return agrees & stands[pair], noise_px


def _off_affine(source: Complexes, target: Complexes) -> Complexes:
    """Give what a robust affine from source to target leaves unexplained, under a Cauchy loss."""
    columns = monomials(as_points(source - source.mean()), 3)
    root_weight = np.ones(len(source))
    for _ in range(_REWEIGHTINGS):
        fit = np.linalg.lstsq(columns * root_weight[:, None], target * root_weight, rcond=None)[0]
        residual = target - columns @ fit
        scale = max(_CAUCHY_SCALE * float(np.median(abs(residual))), _LEAST_SCALE_PX)
        root_weight = (1 + (abs(residual) / scale) ** 2) ** -0.5
    return residual


def _in_step(source: Complexes, target: Complexes, noise_px: float) -> Mask:
    """Mask the points that follow an affine, or leave it as their neighbours do."""
    residual, points = _off_affine(source, target), as_points(source)
    _, nearest = KDTree(points).query(points, min(_NEIGHBOURS, len(points)))
    neighbours = nearest[:, 1:]  # The nearest is the point itself.
    local_warp = as_complex(np.median(as_points(residual)[neighbours], axis=1))
    off = abs(residual - local_warp)
    usual_overall = max(float(np.median(off)), noise_px)
    usual = np.maximum(np.median(off[neighbours], axis=1), usual_overall)
    return off <= np.maximum(FALSE_FACTOR * usual, LEAST_FALSE_PX)
