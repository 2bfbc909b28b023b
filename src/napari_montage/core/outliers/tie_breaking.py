"""Settle the cases in which loops show that a seam is false, but not which one."""

from __future__ import annotations

import heapq
from collections.abc import Callable

import numpy as np

from napari_montage.core.arrays import Complexes, Indices, Mask
from napari_montage.core.layout import graph

from .false_pairs import LoopFit

Surprise = Callable[[Indices], Complexes]
"""For some seams: the world vector from where the q tile is expected, beside p, to where it is."""
_HAND_VOTE = 0.5
"""A decision by hand adds so much to an offset's support: it breaks a tie, and no more."""


def settle(
    tiles: int, edges: Indices, fit: LoopFit, by_hand: Mask, surprise: Surprise
) -> tuple[Mask, Mask]:
    """Decide which seams stand, and mask those of the disputes that only expectation decided.

    Parts of the section that loops of fitting seams hold together are taken as certain. Each
    part, smallest first, joins a neighbour at the offset that most of its seams agree on. Between
    offsets of equal support, a decision by hand wins, and else the one nearer the expected place.

    Parameters
    ----------
    tiles
        N.
    edges : (E, 2) array
        The p tile and the q tile of each seam.
    by_hand : (E,) array
        The seams of matches that the user has kept.

    Returns
    -------
    stands, undecided : (E,) arrays
    """
    stands, undecided = fit.fits.copy(), np.zeros(len(edges), bool)
    if stands.all():
        return stands, undecided
    part = graph.components(tiles, edges[_certain(tiles, edges, fit)])
    disputed = np.flatnonzero((part[edges[:, 0]] != part[edges[:, 1]]) & fit.sound)
    # These three change as parts move and merge.
    ends, gap, off = part[edges[disputed]], fit.gap[disputed], surprise(disputed)
    size = np.bincount(part)
    queue = [(int(size[each]), int(each)) for each in np.unique(ends)]
    heapq.heapify(queue)
    while queue:
        size_when_queued, own = heapq.heappop(queue)
        leaving = np.flatnonzero((ends == own).sum(1) == 1)
        if size_when_queued != size[own] or not len(leaving):
            continue
        has_p_end = ends[leaving, 0] == own
        sign = np.where(has_p_end, 1, -1)
        other = np.where(has_p_end, ends[leaving, 1], ends[leaving, 0])
        closing = -sign * gap[leaving]
        seams = disputed[leaving]
        best, agree, is_tie = _vote(
            other, closing, sign * off[leaving], by_hand[seams], fit.limit_px
        )

        joined = other[best]
        facing = other == joined
        stands[seams[facing]] = agree[facing]
        undecided[seams[facing]] |= is_tie
        gap[leaving] += sign * closing[best]
        off[leaving] -= sign * closing[best]
        ends[ends == own] = joined
        size[joined], size[own] = size[joined] + size[own], 0
        heapq.heappush(queue, (int(size[joined]), int(joined)))
    return stands, undecided


def _certain(tiles: int, edges: Indices, fit: LoopFit) -> Mask:
    """Mask the seams that are beyond dispute.

    They fit, lie on a loop of such seams, and have no tile of which half the seams do not fit.
    A seam on no loop at all is taken too, since nothing could contradict it.
    """
    fits = fit.fits
    outvoted = graph.degrees(tiles, edges[~fits]) >= graph.degrees(tiles, edges[fits])
    certain = fits & ~outvoted[edges].any(1)
    certain[certain] = ~graph.bridges(tiles, edges[certain])
    return certain | (graph.bridges(tiles, edges) & fit.sound)


def _vote(
    other: Indices, closing: Complexes, expected: Complexes, by_hand: Mask, limit_px: float
) -> tuple[int, Mask, bool]:
    """Choose among the n seams that leave one part.

    Parameters
    ----------
    other : (n,) array
        The part that each seam leads to.
    closing, expected : (n,) complex arrays
        The shift of this part that closes the seam, and the one that puts it where it is expected.

    Returns
    -------
    best
        The seam to close.
    agree : (n,) array
        The seams that close with it.
    is_tie
        Whether another offset to the same neighbour had as much support.
    """
    # Each of two seams may be off by the limit.
    agree = (other[:, None] == other) & (abs(closing[:, None] - closing) <= 2 * limit_px)
    support = agree.sum(1) + _HAND_VOTE * (agree & by_hand).any(1)
    if (other == other[0]).all():
        distance = abs(closing - expected.mean())
    else:  # The neighbours' own places are not settled yet, so no mean is taken over them.
        distance = abs(closing - expected)
    best = int(np.lexsort((distance, -support))[0])
    rivals = (other == other[best]) & ~agree[best] & (support == support[best])
    return best, agree[best], bool(rivals.any())
