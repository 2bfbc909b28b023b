"""Place rigid tiles so that gross faults do not count; an affine would collapse under them.

The rotations, and then the centres, are solved again and again, each seam being *trusted* less
the further it is beyond a limit. Trust is a factor on a weight, from nearly 0 to 1.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, Mask
from napari_montage.core.linalg.block_matrix import SparsityPattern
from napari_montage.core.prior import rigid_fit
from napari_montage.core.prior.seam_moments import SeamMoments

LEAST_FALSE_PX = 4.0
"""A seam with a smaller gap is not false, however well the others fit."""
LEAST_TRUST = 1e-9
"""No weight reaches zero, so the graph holds together and a good seam can return."""

_TWIST_FACTOR, _LEAST_TWIST = 6, 0.02
"""A seam's angle is fully trusted up to so many median twists, and up to so many radians."""
_GAP_FACTOR = 4
"""Its offset is fully trusted up to so many median gaps."""
_LEAST_ANGLE_TRUST = 1e-6
"""Like `LEAST_TRUST`, for the solve of the rotations."""
_NO_SPREAD = 1e-9
"""Keeps the weight of a seam finite if its matches lie on one spot."""
_ROTATION_ROUNDS = 8
"""The rotations are solved so many times at most."""
_CONVEX, _REDESCENDING = 1, 2
_POWERS = (_CONVEX,) * 4 + (_REDESCENDING,) * 4
"""Trust in an offset falls as this power of the gap, round by round: first the L1 loss, which has
one minimum, then one that lets go of a false seam."""
_SETTLED = 0.3
"""A solve is not repeated once no trust changes by this much in its logarithm."""
_HARDLY_DOUBTED = 0.5
"""If every seam is trusted more, there is none to let go of."""


@dataclass(frozen=True, eq=False, kw_only=True)
class RoughPose:
    """Rigid tiles, and how far each seam agrees with them.

    Attributes
    ----------
    turn, centre : (N,) complex arrays
        As in `rigid_fit`.
    offset_trust, shape_trust : (E,) arrays
        The trust in where each seam puts its tiles, and in how it turns them.
    """

    turn: Complexes
    centre: Complexes
    offset_trust: Floats
    shape_trust: Floats


def find_rough_pose(
    pattern: SparsityPattern, seams: SeamMoments, gauge: Mask, radius: Floats
) -> RoughPose:
    """Place the tiles. ``gauge`` masks the seams whose medians set the limits."""
    turn, shape_trust = _robust_rotations(pattern, seams, gauge, radius)
    none_held, origin = np.zeros(pattern.tiles, bool), np.zeros(pattern.tiles, complex)
    trust = shape_trust
    for power in _POWERS:
        centre, _ = rigid_fit.translations(pattern, seams.weighted(trust), turn, none_held, origin)
        gap: Floats = np.abs(seams.gaps(turn, centre))
        limit = max(_GAP_FACTOR * float(np.median(gap[gauge])), LEAST_FALSE_PX)
        before, trust = trust, np.maximum(shape_trust * _trust(gap, limit, power), LEAST_TRUST)
        if _has_settled(before, trust) and (
            power == _REDESCENDING or trust.min() > _HARDLY_DOUBTED
        ):
            break
    return RoughPose(turn=turn, centre=centre, offset_trust=trust, shape_trust=shape_trust)


def _robust_rotations(
    pattern: SparsityPattern, seams: SeamMoments, gauge: Mask, radius: Floats
) -> tuple[Complexes, Floats]:
    """Give the ``(N,)`` turns, and the ``(E,)`` trust in each seam's angle."""
    none_held, upright = np.zeros(pattern.tiles, bool), np.ones(pattern.tiles, complex)
    shows_angle = rigid_fit.spread_out(seams, radius)
    # A seam then counts by its length, not by the square of it.
    by_length = seams.weighted(np.maximum(abs(seams.pq), _NO_SPREAD) ** -0.5)
    trust = np.ones(len(gauge))
    for _ in range(_ROTATION_ROUNDS):
        turn = rigid_fit.rotations(pattern, by_length.weighted(trust), radius, none_held, upright)
        twist = abs(seams.twists(turn)) * shows_angle
        limit = max(_TWIST_FACTOR * float(np.median(twist[gauge])), _LEAST_TWIST)
        before, trust = trust, np.maximum(_trust(twist, limit, _REDESCENDING), _LEAST_ANGLE_TRUST)
        if _has_settled(before, trust):
            break
    return turn, trust


def _trust(error: Floats, limit: float, power: int) -> Floats:
    """Give 1 up to the limit, and beyond it a falling power of the error."""
    return (limit / np.maximum(error, limit)) ** power


def _has_settled(before: Floats, trust: Floats) -> bool:
    return bool(abs(np.log(trust / before)).max() < _SETTLED)
