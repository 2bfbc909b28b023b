"""Point matches, grouped by pair of tiles."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from napari_montage.core.arrays import Complexes, Floats, Indices, Mask, as_complex, changed, lock
from napari_montage.core.geometry.polynomials import Transforms


class Status(IntEnum):
    """Who decides about a match. The filter judges only those left to it."""

    AUTOMATIC = 0
    REJECTED = 1
    KEPT = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class Matches:
    """Each row says that point p of one tile and point q of another are the same place.

    Attributes
    ----------
    pairs : (P, 2) array
        The p tile and the q tile. The p tile has the lower row, and the pairs are sorted.
    pair : (M,) array
        The pair of each match, ascending.
    p, q : (M, 2) array
        The two ends, each in the frame of its tile.
    weight : (M,) array
    status : (M,) array of `Status`
    """

    pairs: Indices
    pair: Indices
    p: Floats
    q: Floats
    weight: Floats
    status: NDArray[np.int8]

    def __post_init__(self) -> None:
        rows = len(self.pair)
        shapes = (self.p.shape, self.q.shape, self.weight.shape, self.status.shape)
        if shapes != ((rows, 2), (rows, 2), (rows,), (rows,)):
            raise ValueError("match columns of unequal length")
        if not all(np.isfinite(values).all() for values in (self.p, self.q, self.weight)):
            raise ValueError("matches that are not finite")
        lock(self)

    @classmethod
    def grouped(
        cls,
        p_tile: Indices,
        q_tile: Indices,
        p: Floats,
        q: Floats,
        weight: Floats,
        *,
        status: NDArray[np.int8] | None = None,
    ) -> Matches:
        """Group rows that come in any order. Within a pair they keep theirs.

        Parameters
        ----------
        p_tile, q_tile : (M,) array
            The rows of the two tiles. Where the first is the higher, the ends are swapped.
        p, q : (M, 2) array
            The ends, as ``(x, y)`` in pixels of each one's tile frame.
        weight, status : (M,) array
            Without a status, every match is left to the filter.
        """
        swap = p_tile > q_tile
        if swap.any():
            p, q = np.where(swap[:, None], q, p), np.where(swap[:, None], p, q)
        low, high = np.minimum(p_tile, q_tile), np.maximum(p_tile, q_tile)
        key = low * (high.max(initial=0) + 1) + high
        order = np.argsort(key, kind="stable")
        first = np.diff(key[order], prepend=-1) != 0
        return cls(
            pairs=np.column_stack([low[order[first]], high[order[first]]]),
            pair=np.cumsum(first) - 1,
            p=p.take(order, axis=0),
            q=q.take(order, axis=0),
            weight=weight[order],
            status=np.zeros(len(order), np.int8) if status is None else status[order],
        )

    @classmethod
    def none(cls) -> Matches:
        """Make an empty set."""
        tiles, points = np.zeros(0, np.intp), np.zeros((0, 2))
        return cls.grouped(tiles, tiles, points, points, np.zeros(0))

    def __len__(self) -> int:
        return len(self.pair)

    @cached_property
    def p_tile(self) -> Indices:
        """The ``(M,)`` tiles of the p ends."""
        return self.pairs[:, 0][self.pair]

    @cached_property
    def q_tile(self) -> Indices:
        """The ``(M,)`` tiles of the q ends."""
        return self.pairs[:, 1][self.pair]

    def same_rows(self, other: Matches) -> bool:
        """Tell whether a row number means the same match in both, even if one was moved."""
        return self.pair is other.pair or (
            np.array_equal(self.pair, other.pair)
            and np.array_equal(self.pairs, other.pairs)
            and np.array_equal(self.p, other.p)
        )

    def pairs_with(self, mask: Mask) -> Mask:
        """Mask the ``(P,)`` pairs that have a match in an ``(M,)`` mask."""
        return changed(np.zeros(len(self.pairs), bool), self.pair[mask], True)

    @property
    def rejected_whole(self) -> Mask:
        """Mask the ``(P,)`` pairs of which the user has rejected every match."""
        return ~self.pairs_with(self.status != Status.REJECTED)

    @property
    def has_kept(self) -> Mask:
        """Mask the ``(P,)`` pairs with a match that the user has kept, added or moved."""
        return self.pairs_with(self.status == Status.KEPT)

    def between(self, a: int, b: int) -> Indices:
        """List the rows that join two tiles."""
        pair = np.flatnonzero((self.pairs[:, 0] == min(a, b)) & (self.pairs[:, 1] == max(a, b)))
        if not len(pair):
            return pair
        return np.arange(*np.searchsorted(self.pair, [pair[0], pair[0] + 1]))

    def ends(self, transforms: Transforms, rows: Indices | slice) -> tuple[Floats, Floats]:
        """Map the p and q ends of some matches to world pixels: two ``(n, 2)`` arrays."""
        return (
            transforms.apply(self.p_tile[rows], self.p[rows]),
            transforms.apply(self.q_tile[rows], self.q[rows]),
        )

    def gaps(self, transforms: Transforms) -> Complexes:
        """Measure the ``(M,)`` world vectors from each q end to its p end."""
        p_world, q_world = self.ends(transforms, slice(None))
        return as_complex(p_world - q_world)
