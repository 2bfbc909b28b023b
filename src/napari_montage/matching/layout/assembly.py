"""Tiles that links have joined into groups, each group in a frame of its own.

Tiles are only shifted. The *offset* of a pair is where the origin of its second tile's frame lies
in the first's.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from napari_montage.core.arrays import Floats, Indices, Mask
from napari_montage.core.layout import graph
from napari_montage.matching.within.agreement import Found

from .shortlist import Candidates

_CLOSING = 0.12
"""Of a tile's side. An offset so near that of the layout closes a loop; turns leave such gaps."""
_CLOSING_ROUNDS = 3
"""Short loops close first, which takes out enough drift for longer ones."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Link:
    """A pair that the pixels have confirmed, with its matches and the score of its candidate."""

    pair: tuple[int, int]
    found: Found
    score: float

    @cached_property
    def offset(self) -> Floats:
        """The ``(2,)`` offset that the matches show."""
        return np.median(self.found.p - self.found.q, axis=0)


class Assembly:
    """A layout that grows.

    Attributes
    ----------
    boxes : (N, 2, 2) array
        The least and greatest corner of each tile's data, in its frame.
    size : (2,) array
        Width and height of a usual tile's data.
    at : (N, 2) array
        The origin of each tile's frame, in the frame of its group.
    group : (N,) array
        A label that joined tiles share.
    links
        Those that have joined groups.
    """

    def __init__(self, boxes: Floats, links: Iterable[Link] = ()) -> None:
        self.boxes, self.size = boxes, np.median(boxes[:, 1] - boxes[:, 0], axis=0)
        self.at, self.group = np.zeros((len(boxes), 2)), np.arange(len(boxes))
        self.links: list[Link] = []
        for link in links:
            self.join(link)

    def __len__(self) -> int:
        return len(self.boxes)

    @property
    def is_whole(self) -> bool:
        """Whether all tiles are in one group."""
        return len(self.links) == len(self) - 1

    def apart(self, pairs: Indices) -> Mask:
        """Mask the ``(P, 2)`` pairs whose tiles are in different groups."""
        return self.group[pairs[:, 0]] != self.group[pairs[:, 1]]

    def join(self, link: Link) -> None:
        """Move the group of a link's second tile to that of the first."""
        a, b = link.pair
        moving = self.group == self.group[b]
        self.at[moving] += self.at[a] + link.offset - self.at[b]
        self.group[moving] = self.group[a]
        self.links.append(link)

    def implied(self, link: Link) -> Candidates:
        """List the other overlaps that joining by a link would make, the largest first.

        Their scores are the shares of the smaller tile that they cover.
        """
        a, b = link.pair
        own, other = (np.flatnonzero(self.group == self.group[each]) for each in link.pair)
        at = self.at.copy()
        at[other] += at[a] + link.offset - at[b]
        boxes = self.boxes + at[:, None]
        own, other = _reaching(boxes, own, other), _reaching(boxes, other, own)
        low = np.maximum(boxes[own, None, 0], boxes[other, 0])
        high = np.minimum(boxes[own, None, 1], boxes[other, 1])
        area = np.ptp(self.boxes, axis=1).prod(1)
        share = (high - low).clip(0).prod(2) / np.minimum(area[own, None], area[other])
        i, j = np.nonzero((share > 0) & ~((own == a)[:, None] & (other == b)))
        pairs, scores = np.column_stack([own[i], other[j]]), share[i, j]
        found = Candidates(pairs=pairs, offsets=at[other[j]] - at[own[i]], scores=scores)
        return found.only(np.argsort(-scores, kind="stable"))

    def agrees(self, pairs: Indices, offsets: Floats) -> Mask:
        """Mask the pairs that are in one group, and lie there at about their ``(P, 2)`` offsets."""
        misfit = self.at[pairs[:, 1]] - self.at[pairs[:, 0]] - offsets
        return ~self.apart(pairs) & self.is_near(misfit)

    def is_near(self, misfit: Floats) -> Mask:
        """Mask the ``(..., 2)`` differences of offsets that turned or bent tiles can explain."""
        return abs(misfit).max(-1) < _CLOSING * self.size.min()

    def close_loops(self, candidates: Candidates) -> None:
        """Fit the places to the links and to the candidates that agree, by least squares.

        Links alone form a tree, along whose branches small errors add up.
        """
        if not self.links:
            return
        linked = np.array([link.pair for link in self.links])
        measured = np.array([link.offset for link in self.links])
        held = graph.one_of_each(graph.components(len(self), linked), np.zeros(len(self), bool))
        for _ in range(_CLOSING_ROUNDS):
            closes = self.agrees(candidates.pairs, candidates.offsets)
            pairs = np.concatenate([linked, candidates.pairs[closes]])
            offsets = np.concatenate([measured, candidates.offsets[closes]])
            entries = (np.arange(len(pairs)).repeat(2), pairs.ravel())
            signs = np.tile([-1.0, 1.0], len(pairs))
            difference = sparse.csc_array((signs, entries), (len(pairs), len(self)))
            normal = difference.T @ difference + sparse.diags_array(held.astype(float))
            self.at = splu(normal.tocsc()).solve(difference.T @ offsets)


def _reaching(boxes: Floats, rows: Indices, others: Indices) -> Indices:
    """Keep the rows whose boxes reach into the box around those of some others."""
    low, high = boxes[others, 0].min(0), boxes[others, 1].max(0)
    return rows[((boxes[rows, 1] > low) & (boxes[rows, 0] < high)).all(1)]
