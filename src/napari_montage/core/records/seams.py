"""What the pixels have shown: of the overlaps, and of the tiles themselves.

Both records name tiles by id, so they stay true when tiles are dropped, added or reordered.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_montage.core.arrays import Floats, Indices, Mask, lock

from .tiles import Tiles

_CELL_BY_TILE = ((400, 16), (800, 24), (1600, 32), (3200, 48), (np.inf, 64))
"""The side of a cell for tiles up to a shorter side: small enough to follow a tile's bends."""
_BY_OVERLAP = ("pairs", "offsets", "blocks", "tally")


def cell_side(size: Floats) -> int:
    """Choose the side of the square that a site stands for, in tiles of a ``(..., 2)`` size."""
    return next(side for most, side in _CELL_BY_TILE if size.min() <= most)


def _check_range(index: Indices, length: int) -> None:
    if index.size and not 0 <= index.min() <= index.max() < length:
        raise ValueError("a site names an overlap or a tile that is not there")


class Sight(IntEnum):
    """What a site shows."""

    FOUND = 0
    """The same tissue in both tiles, at a measured offset."""
    LOST = 1
    """Tissue in both tiles, but not the same within the search."""
    FLAT = 2
    """Too little texture to measure, as on resin."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Sites:
    """The sites of some overlaps, in columns.

    Attributes
    ----------
    pair : (S,) array
        The overlap of each site, ascending.
    p, q : (S, 2) array
        The site in the raw pixels of each tile. Unless it is found, q is where p lay on the
        second tile.
    sight : (S,) array of `Sight`
    weight : (S,) array
        One over the variance of a found site along each axis, in px⁻², and else 0.
    """

    pair: Indices
    p: Floats
    q: Floats
    sight: NDArray[np.int8]
    weight: Floats

    def __post_init__(self) -> None:
        sites = len(self.pair)
        shapes = [column.shape for column in (self.p, self.q, self.sight, self.weight)]
        if shapes != [(sites, 2), (sites, 2), (sites,), (sites,)]:
            raise ValueError("columns of sites of unequal length")
        if (self.pair[1:] < self.pair[:-1]).any():
            raise ValueError("sites that are not in the order of their overlaps")


@dataclass(frozen=True, eq=False, kw_only=True)
class SeamSites:
    """Sites that cover the overlaps evenly. No solve is fitted to them.

    A found site joins two raw pixels that show the same tissue. That holds wherever the tiles
    are put, so any transforms can be judged by the sites without reading an image again.

    A large section has millions. Each overlap keeps its own in one block, which the snapshots
    before and after an edit share.

    Attributes
    ----------
    ids
        The tiles that the rows in `pairs` stand for.
    pairs : (P, 2) array
        The overlaps that were examined.
    offsets : (P, 2) array
        The world vector from the centre of the first tile to that of the second at that time,
        in the axes of the first.
    blocks : (P,) array of objects
        Each is a read-only ``(n, 6)`` array of p, q, sight and weight. `sites` unpacks them.
    tally : (P, 3) array
        How many sites of each overlap show each `Sight`.
    outlook
        The seam median, in pixels, that held-out sites promise under a correction: by
        ``"none"``, ``"lens"`` and ``"elastic"``. It is empty if there was nothing to mend.
    """

    ids: tuple[str, ...]
    pairs: Indices
    offsets: Floats
    blocks: NDArray[np.object_]
    tally: Indices
    outlook: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.pairs.shape == self.offsets.shape == (len(self.blocks), 2):
            raise ValueError("columns of overlaps of unequal length")
        _check_range(self.pairs, len(self.ids))
        lock(self)

    @classmethod
    def of(cls, ids: tuple[str, ...], pairs: Indices, offsets: Floats, sites: Sites) -> SeamSites:
        """Deal sites out to their overlaps."""
        _check_range(sites.pair, len(pairs))
        if not np.isin(sites.sight, list(Sight)).all():
            raise ValueError("a site is neither found, lost nor flat")
        tally = np.bincount(len(Sight) * sites.pair + sites.sight, None, len(Sight) * len(pairs))
        tally = tally.reshape(-1, len(Sight))
        table = np.column_stack([sites.p, sites.q, sites.sight, sites.weight])
        table.flags.writeable = False
        blocks = np.fromiter(np.split(table, np.cumsum(tally.sum(1))), object, len(pairs))
        return cls(ids=ids, pairs=pairs, offsets=offsets, blocks=blocks, tally=tally)

    @classmethod
    def none(cls, ids: tuple[str, ...]) -> SeamSites:
        """Start with no overlap examined."""
        return cls(
            ids=ids,
            pairs=np.zeros((0, 2), np.intp),
            offsets=np.zeros((0, 2)),
            blocks=np.zeros(0, object),
            tally=np.zeros((0, len(Sight)), np.intp),
        )

    def sites(self, chosen: Indices | slice = slice(None)) -> Sites:
        """Put the sites of some overlaps together. Their `Sites.pair` counts among those."""
        lengths = self.count()[chosen]
        table = np.concatenate([np.zeros((0, 6)), *self.blocks[chosen]])
        return Sites(
            pair=np.arange(len(lengths)).repeat(lengths),
            p=table[:, 0:2],
            q=table[:, 2:4],
            sight=table[:, 4].astype(np.int8),
            weight=table[:, 5],
        )

    def count(self, sight: Sight | None = None) -> Indices:
        """Count the sites of each overlap, or those that show one thing: ``(P,)``."""
        return self.tally.sum(1) if sight is None else self.tally[:, sight]

    def only(self, keep: Mask) -> SeamSites:
        """Keep the overlaps of a ``(P,)`` mask."""
        if keep.all():
            return self
        return replace(self, **{name: getattr(self, name)[keep] for name in _BY_OVERLAP})

    def joined(self, other: SeamSites) -> SeamSites:
        """Append other overlaps of the same tiles."""
        columns: dict[str, Any] = {
            n: np.concatenate([getattr(self, n), getattr(other, n)]) for n in _BY_OVERLAP
        }
        return replace(self, **columns)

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
