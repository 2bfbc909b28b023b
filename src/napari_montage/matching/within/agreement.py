"""Decide which patches of an overlap agree, and whether they are enough to rule out chance.

All tests take the ``(n, 2)`` ends ``p`` and ``q`` of the patches that were located, the ``(n,)``
heights of their peaks, the ``(3, 2)`` relation near which they were sought, and how many were
``laid`` over the overlap. They give the patches that agree and a better relation, or None.
"""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from napari_montage.core.arrays import Floats, Mask
from napari_montage.core.geometry.affines import carried, chained, from_matrix

_AGREE_PX, _AGREE_SLOPE = 1.0, 0.0015
"""How far a patch may lie from the similarity. It grows with the seam, along which tiles bend."""
_MOST_CORRECTION = 0.08
"""Patches that turn or scale their guess by more cannot have been found within its reach."""
_STRONG_PEAK = 0.5
"""Three patches that all correlate so well are proof; weaker ones need a fourth."""
_LEAST_WEAK_SHARE = 1 / 6
"""Of the patches laid. Over a wide overlap, four weak ones can agree by chance."""
_NEIGHBOURS = 4
"""The patches with which one is compared along a bend."""
_MOST_STRAIN = 0.05
"""By how much of their distance two patches may differ in shift, under a lens or a scan fault."""
_LEAST_BENT = 5
"""Patches along a bend. It has more freedom than a similarity, so it needs more."""
_CLEAR_PEAK = 0.75
"""Unrelated tissue reaches this only in a stray patch, as where two membranes run alike."""
_FAINT_PX = 2.5
"""The faint peaks of bare resin are located no better than this."""
_LEAST_FAINT_OF_LOCATED, _LEAST_FAINT_OF_LAID = 3 / 4, 1 / 2
"""Shares of the patches that must agree on a shift. A third of those laid do so by chance."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Found:
    """The ``(n, 2)`` ends in the two tiles' frames, and a weight from 0 to 1 for each.

    It is ``ambiguous`` if the texture repeats, and another offset fits about as well.
    ``coverage`` is the share of the overlap's patches that agree.
    """

    p: Floats
    q: Floats
    weight: Floats
    ambiguous: bool = False
    coverage: float = 1.0


def on_a_similarity(
    p: Floats, q: Floats, height: Floats, relation: Floats, *, laid: int
) -> tuple[Found, Floats] | None:
    """Keep the patches that one similarity explains, if they are at least half."""
    if len(p) < 3:
        return None
    tolerance = _AGREE_PX + _AGREE_SLOPE * np.ptp(p, axis=0).max()
    if (fitted := _similarity(p, q, relation, tolerance)) is None:
        return None
    better, agree = fitted
    least = 3 if (height[agree] > _STRONG_PEAK).sum() >= 3 else max(4, _LEAST_WEAK_SHARE * laid)
    if agree.sum() < max(least, len(p) / 2):
        return None
    return _found(p, q, height, agree, laid), better


def along_a_bend(
    p: Floats, q: Floats, height: Floats, relation: Floats, *, laid: int
) -> tuple[Found, Floats] | None:
    """Keep the patches that shift like their neighbours, as they do between raw, bent tiles.

    They must be half of all that were laid, or else have clear peaks.
    """
    if len(p) < _LEAST_BENT:
        return None
    shift = q - carried(relation, p)
    distance = np.linalg.norm(p[:, None] - p, axis=2)
    near = np.argsort(distance, axis=1)[:, 1 : _NEIGHBOURS + 1]
    allowed = _AGREE_PX + _MOST_STRAIN * np.take_along_axis(distance, near, axis=1)
    alike = np.linalg.norm(shift[:, None] - shift[near], axis=2) <= allowed
    agree = alike.sum(1) >= _NEIGHBOURS / 2
    if agree.sum() < laid / 2:
        agree &= height > _CLEAR_PEAK
    if agree.sum() < _LEAST_BENT:
        return None
    whole_bend = _AGREE_PX + np.ptp(shift[agree], axis=0).max()
    fitted = _similarity(p[agree], q[agree], relation, whole_bend)
    return fitted and (_found(p, q, height, agree, laid), fitted[0])


def on_a_shift(
    p: Floats, q: Floats, height: Floats, relation: Floats, *, laid: int
) -> tuple[Found, Floats] | None:
    """Keep the patches that all shift alike, as the few of a corner over bare resin do.

    A shift has half the freedom of a similarity, so three prove as much as four do there.
    """
    if len(p) < 3:
        return None
    shift = q - carried(relation, p)
    usual = np.median(shift, axis=0)
    agree = np.linalg.norm(shift - usual, axis=1) <= _FAINT_PX
    if agree.sum() < max(3, _LEAST_FAINT_OF_LOCATED * len(p), _LEAST_FAINT_OF_LAID * laid):
        return None
    return _found(p, q, height, agree, laid), np.vstack([relation[0] + usual, relation[1:]])


def _similarity(
    p: Floats, q: Floats, relation: Floats, tolerance_px: float
) -> tuple[Floats, Mask] | None:
    """Correct a relation by the similarity that most patches fit, and mask those."""
    matrix, mask = cv2.estimateAffinePartial2D(
        carried(relation, p), q, ransacReprojThreshold=tolerance_px
    )
    if matrix is None:
        return None
    fit = from_matrix(matrix)
    if abs(complex(*fit[1]) - 1) > _MOST_CORRECTION:
        return None
    return chained(relation, fit), mask.ravel() > 0


def _found(p: Floats, q: Floats, height: Floats, agree: Mask, laid: int) -> Found:
    weight = np.minimum(height[agree], 1) ** 2
    return Found(p=p[agree], q=q[agree], weight=weight, coverage=len(weight) / laid)
