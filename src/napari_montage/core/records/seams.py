"""What the pixels have shown: of the overlaps, and of the tiles themselves.

Both records name tiles by id, so they stay true when tiles are dropped, added or reordered.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_montage.core.arrays import Floats, Indices, Mask, lock

from .tiles import Tiles

_CELL_BY_TILE = ((400, 16), (800, 24), (1600, 32), (3200, 48), (np.inf, 64))
"""The side of a cell for tiles up to a shorter side: small enough to follow a tile's bends."""


def cell_side(size: Floats) -> int:
    """Choose the side of the square that a site stands for, in tiles of a ``(..., 2)`` size."""
    return next(side for most, side in _CELL_BY_TILE if size.min() <= most)


class Sight(IntEnum):
    """What a site shows."""

    FOUND = 0
    """The same tissue in both tiles, at a measured offset."""
    LOST = 1
    """Tissue in both tiles, but not the same within the search."""
    FLAT = 2
    """Too little texture to measure, as on resin."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SeamSites:
    """Sites that cover the overlaps evenly. No solve is fitted to them.

    A found site joins two raw pixels that show the same tissue. That holds wherever the tiles
    are put, so any transforms can be judged by the sites without reading an image again.

    Attributes
    ----------
    ids
        The tiles that the rows in `pairs` stand for.
    pairs : (P, 2) array
        The overlaps that were examined.
    offsets : (P, 2) array
        The world vector from the centre of the first tile to that of the second at that time,
        in the axes of the first.
    pair : (S,) array
        The overlap of each site, ascending.
    p, q : (S, 2) array
        The site in the raw pixels of each tile. Unless it is found, q is where p lay on the
        second tile.
    sight : (S,) array of `Sight`
    weight : (S,) array
        One over the variance of a found site along each axis, in px⁻², and else 0.
    outlook
        The seam median, in pixels, that held-out sites promise under a correction: by
        ``"none"``, ``"lens"`` and ``"elastic"``. It is empty if there was nothing to mend.
    """

    ids: tuple[str, ...]
    pairs: Indices
    offsets: Floats
    pair: Indices
    p: Floats
    q: Floats
    sight: NDArray[np.int8]
    weight: Floats
    outlook: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        sites, pairs = len(self.pair), len(self.pairs)
        shapes = [getattr(self, name).shape for name in ("p", "q", "sight", "weight")]
        if shapes != [(sites, 2), (sites, 2), (sites,), (sites,)]:
            raise ValueError("columns of sites of unequal length")
        if not self.pairs.shape == self.offsets.shape == (pairs, 2):
            raise ValueError("columns of overlaps of unequal length")
        for index, length in ((self.pair, pairs), (self.pairs, len(self.ids))):
            if index.size and not 0 <= index.min() <= index.max() < length:
                raise ValueError("a site names an overlap or a tile that is not there")
        lock(self)

    @classmethod
    def none(cls, ids: tuple[str, ...]) -> SeamSites:
        """Start with no overlap examined."""
        points = np.zeros((0, 2))
        return cls(
            ids=ids,
            pairs=np.zeros((0, 2), np.intp),
            offsets=points,
            pair=np.zeros(0, np.intp),
            p=points,
            q=points,
            sight=np.zeros(0, np.int8),
            weight=np.zeros(0),
        )

    @cached_property
    def starts(self) -> Indices:
        """The first site of each overlap, and then the number of all: ``(P + 1,)``."""
        return self.pair.searchsorted(np.arange(len(self.pairs) + 1))

    def count(self, sight: Sight) -> Indices:
        """Count the sites of each overlap that show one thing: ``(P,)``."""
        if sight == Sight.FOUND:  # Most are, so it is quicker to count the others.
            others = np.bincount(self.pair[self.sight != sight], minlength=len(self.pairs))
            return np.diff(self.starts) - others
        return np.bincount(self.pair[self.sight == sight], minlength=len(self.pairs))

    def only(self, keep: Mask) -> SeamSites:
        """Keep the overlaps of a ``(P,)`` mask."""
        if keep.all():
            return self
        edges = self.starts[np.flatnonzero(np.diff(keep, prepend=False, append=False))]
        runs = [slice(0), *(slice(*run) for run in edges.reshape(-1, 2).tolist())]
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(self, name)[run] for run in runs])
            for name in ("p", "q", "sight", "weight")
        }
        pair = np.arange(keep.sum()).repeat(np.diff(self.starts)[keep])
        return replace(
            self, pairs=self.pairs[keep], offsets=self.offsets[keep], pair=pair, **columns
        )

    def joined(self, other: SeamSites) -> SeamSites:
        """Append other overlaps of the same tiles."""
        names = ("pairs", "offsets", "p", "q", "sight", "weight")
        columns: dict[str, Any] = {
            n: np.concatenate([getattr(self, n), getattr(other, n)]) for n in names
        }
        pair = np.concatenate([self.pair, other.pair + len(self.pairs)])
        return replace(self, pair=pair, **columns)

    def without(self, ids: Collection[str]) -> SeamSites:
        """Forget the overlaps of some tiles, so that the next solve measures them again."""
        gone = np.array([name in ids for name in self.ids], bool)
        return self.only(gone[self.pairs].sum(axis=1) == 0)

    def among(self, tiles: Tiles) -> SeamSites:
        """Use the rows of these tiles, and drop the overlaps of others."""
        if self.ids == tiles.ids:
            return self
        rows = np.array([tiles.row_of.get(name, -1) for name in self.ids], np.intp)
        kept = self.only(rows[self.pairs].min(axis=1) >= 0)
        return replace(kept, ids=tiles.ids, pairs=rows[kept.pairs])


@dataclass(frozen=True, eq=False, kw_only=True)
class TileLooks:
    """A few numbers that sum up the image of each tile that was read.

    Attributes
    ----------
    ids
        Those tiles.
    values : (len(ids), K) array
        Finite numbers, as ``matching.seams.looks.look_of`` gives them.
    """

    ids: tuple[str, ...]
    values: Floats

    def __post_init__(self) -> None:
        if self.values.ndim != 2 or len(self.values) != len(self.ids):
            raise ValueError("looks and tiles of unequal number")
        lock(self)

    def without(self, ids: Collection[str]) -> TileLooks:
        """Forget some tiles, so that the next solve looks at them again."""
        rows = [row for row, name in enumerate(self.ids) if name not in ids]
        return TileLooks(ids=tuple(self.ids[row] for row in rows), values=self.values[rows])
