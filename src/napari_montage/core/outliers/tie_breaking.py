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


def settle(
    tiles: int, edges: Indices, fit: LoopFit, by_hand: Mask, surprise: Surprise
) -> tuple[Mask, Mask]:
    """Decide which seams stand, and mask those of the disputes that only expectation decided.

    Parts of the section that loops of fitting seams hold together are taken as certain. Each
    part, smallest first, joins a neighbour at the offset that most of its seams agree on. Between
    offsets of equal support, a decision by hand wins, and else the one nearer the expected place.
    """
    stands, undecided = fit.fits.copy(), np.zeros(len(edges), bool)
    if stands.all():
        return stands, undecided
    outvoted = graph.degrees(tiles, edges[~stands]) >= graph.degrees(tiles, edges[stands])
    certain, sound = stands & ~outvoted[edges].any(1), fit.sound
    certain[np.flatnonzero(certain)[graph.bridges(tiles, edges[certain])]] = False
    certain |= graph.bridges(tiles, edges) & sound
    part = graph.components(tiles, edges[certain])
    ends = part[edges]
    disputed = np.flatnonzero((ends[:, 0] != ends[:, 1]) & sound)
    ends, gap = ends[disputed], fit.gap[disputed]
    off = surprise(disputed)
    size = np.bincount(part)
    queue = [(int(size[k]), int(k)) for k in np.unique(ends)]
    heapq.heapify(queue)
    while queue:
        tiles_in_part, own = heapq.heappop(queue)
        seams = np.flatnonzero((ends == own).sum(1) == 1)
        if tiles_in_part != size[own] or not len(seams):
            continue
        sign = np.where(ends[seams, 0] == own, 1, -1)
        other = ends[seams].sum(1) - own
        move = -sign * gap[seams]  # The shift of this part that closes each seam.
        agree = (other[:, None] == other) & (abs(move[:, None] - move) <= 2 * fit.limit_px)
        support = agree.sum(1) + 0.5 * (agree & by_hand[disputed[seams]]).any(1)
        distance = abs(move - (sign * off[seams]).mean())
        if len(np.unique(other)) > 1:  # The neighbours' own places are not settled yet.
            distance = abs(move - sign * off[seams])
        best = np.lexsort((distance, -support))[0]
        facing = other == other[best]
        stands[disputed[seams[facing]]] = agree[best, facing]
        if (facing & ~agree[best] & (support == support[best])).any():
            undecided[disputed[seams[facing]]] = True
        gap[seams] += sign * move[best]
        off[seams] -= sign * move[best]
        ends[ends == own] = other[best]
        size[other[best]], size[own] = size[other[best]] + size[own], 0
        heapq.heappush(queue, (int(size[other[best]]), int(other[best])))
    return stands, undecided
