"""Shortlist the pairs that may overlap, in a time that grows about as the number of tiles.

Every spot looks up its likes among all others in a forest of k-d trees. Each like is a vote for a
pair of tiles and an offset. Chance scatters votes, and a true overlap heaps them on one offset.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from napari_montage.core.arrays import Floats, Indices
from napari_montage.core.errors import Progress
from napari_montage.images.pool import in_threads

from .spots import Spots

_FOREST: dict[str, Any] = {"algorithm": 1, "trees": 4}
"""FLANN's randomised k-d trees."""
_SEARCH: dict[str, Any] = {"checks": 48}
"""Codes compared in one look-up. It misses some likes, but an overlap has many."""
_LIKES = 3
"""Of each spot: up to four tiles show one place."""
_CELL = 0.04
"""Of a tile's side. A turn of two degrees, or a lens, spreads the votes of a seam so far."""
_COINCIDENT = 0.02
"""Of a tile's side. Spots so near the same pixel of two tiles are the camera's, or a data bar."""
_LEAST_VOTES = 3
"""In one cell. Two meet by chance in most pairs."""
_MOST_OF_A_TILE = 10
"""A candidate must be among so many best of one of its tiles: eight neighbours, and some luck."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidates:
    """Pairs that may overlap, the likeliest first. A pair may come with several offsets.

    Attributes
    ----------
    pairs : (C, 2) array
    offsets : (C, 2) array
        Where the origin of the second tile's frame lies in the first's.
    scores : (C,) array
        Higher for likelier ones.
    """

    pairs: Indices
    offsets: Floats
    scores: Floats

    @classmethod
    def none(cls) -> Candidates:
        """Make an empty list."""
        return cls(pairs=np.zeros((0, 2), np.intp), offsets=np.zeros((0, 2)), scores=np.zeros(0))

    @classmethod
    def joined(cls, parts: Sequence[Candidates]) -> Candidates:
        """Put one or more lists end to end."""
        return cls(
            pairs=np.concatenate([part.pairs for part in parts]),
            offsets=np.concatenate([part.offsets for part in parts]),
            scores=np.concatenate([part.scores for part in parts]),
        )

    def only(self, rows: Indices) -> Candidates:
        """Keep some, in the order given."""
        return Candidates(
            pairs=self.pairs[rows], offsets=self.offsets[rows], scores=self.scores[rows]
        )

    def best_of_each_tile(self, most: int) -> Candidates:
        """Sort by score, and keep those that are among the best of one of their tiles."""
        order = np.argsort(-self.scores, kind="stable")
        ends = self.pairs[order].ravel()
        by_tile = np.argsort(ends, kind="stable")
        rank = np.empty(len(ends), np.intp)
        rank[by_tile] = np.arange(len(ends)) - np.searchsorted(ends[by_tile], ends[by_tile])
        return self.only(order[rank.reshape(-1, 2).min(1) < most])


def shortlist(spots: Sequence[Spots], side: float, progress: Progress) -> Candidates:
    """List the offsets at which spots agree, scored by their votes.

    Pairs are indices into ``spots``, and ``side`` is that of a usual tile, in pixels.
    """
    tile = np.repeat(np.arange(len(spots)), [len(each.points) for each in spots])
    points = np.concatenate([each.points for each in spots])
    first, second = _likes(spots, progress).T
    offsets = points[first] - points[second]
    counts = (tile[first] != tile[second]) & (abs(offsets).max(1) > _COINCIDENT * side)
    pairs = np.column_stack([tile[first], tile[second]])
    heaps = _heaps(pairs[counts], offsets[counts], _CELL * side).best_of_each_tile(
        4 * _MOST_OF_A_TILE  # A heap is counted on each of four grids.
    )
    return _distinct(heaps, 2 * _CELL * side).best_of_each_tile(_MOST_OF_A_TILE)


def _likes(spots: Sequence[Spots], progress: Progress) -> Indices:
    """List the ``(V, 2)`` spots that look alike, by their place among all, the lesser first."""
    codes = np.concatenate([each.codes for each in spots])
    if len(codes) <= _LIKES:
        return np.zeros((0, 2), np.intp)
    cv2.setRNGSeed(0)  # The trees are random, and the result must repeat.
    index = cv2.flann.Index(codes, _FOREST)

    def look_up(own: Spots) -> Indices:
        return np.asarray(index.knnSearch(own.codes, _LIKES + 1, params=_SEARCH)[0], np.intp)

    textured = [each for each in spots if len(each.codes)]
    nearest = np.concatenate(list(in_threads(look_up, textured, progress, "Comparing tiles")))
    own = np.arange(len(codes))[:, None]
    return np.sort(np.stack(np.broadcast_arrays(own, nearest), -1)[nearest != own], axis=1)


def _heaps(pairs: Indices, offsets: Floats, cell: float) -> Candidates:
    """Count the votes of each pair in cells, on four staggered grids so that no heap is split."""
    found = []
    for stagger in ((0, 0), (0, 0.5), (0.5, 0), (0.5, 0.5)):
        cells = np.floor(offsets / cell + stagger).astype(np.intp)
        columns = np.column_stack([pairs, cells - cells.min(initial=0)])
        keys = np.ravel_multi_index(tuple(columns.T), tuple(columns.max(0, initial=0) + 1))
        _, first, heap, votes = np.unique(
            keys, return_index=True, return_inverse=True, return_counts=True
        )
        mean = np.column_stack([np.bincount(heap, each) / votes for each in offsets.T])
        heaps = Candidates(pairs=pairs[first], offsets=mean, scores=votes.astype(float))
        found.append(heaps.only(np.flatnonzero(votes >= _LEAST_VOTES)))
    return Candidates.joined(found)


def _distinct(candidates: Candidates, apart_px: float) -> Candidates:
    """Drop those that lie near an earlier one of the same pair."""
    seen: dict[tuple[int, int], list[complex]] = {}
    kept = []
    for k, ((a, b), (x, y)) in enumerate(
        zip(candidates.pairs.tolist(), candidates.offsets.tolist(), strict=True)
    ):
        earlier = seen.setdefault((a, b), [])
        if all(abs(complex(x, y) - other) > apart_px for other in earlier):
            earlier.append(complex(x, y))
            kept.append(k)
    return candidates.only(np.array(kept, np.intp))
