"""The lens and the elastic field of many tiles at once: the part of their maps that no solve moves.

Tiles share much of it. So the warps of a tile are taken as two *links*: the head, which is the
lens that it has in common with others, and a last step of its own, if there is one.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from napari_montage.core.arrays import Floats, Indices, at_most

from . import sampling
from .affines import IDENTITY, carried, undone
from .lenses import Lens, Warp
from .local_warps import GridStack, flattened

if TYPE_CHECKING:
    from napari_montage.core.records.tiles import Tiles

Rows = int | Indices
"""The tile of each point: one row, or an array that broadcasts against the points' ``...``."""

_BATCH_POINTS = 2**20
"""Dense samples are taken for so many points at a time, to bound the memory."""
_PROBES = 16
"""So many tiles decide how densely the own steps of all are sampled."""
_LEAST_OWN_CELLS = 8
"""The other tiles may bend where those do not."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Link:
    """A warp with its linear part taken out, so that it only shifts points, by raw pixels.

    A tile's links, one after the other and then its nearest affine, lead to the tile frame.

    Attributes
    ----------
    before, after : (3, 2) array
        The nearest affines of the tile's warps without this one, and with it.
    box : (2, 2) array
        The least and the greatest point that the tile hands it.
    bend_px
        Its largest shift.
    """

    warp: Warp
    before: Floats
    after: Floats
    box: Floats
    bend_px: float

    def shifts(self, points: Floats) -> Floats:
        """Give the shifts at ``(..., 2)`` points."""
        return carried(undone(self.after), self.warp(carried(self.before, points))) - points


@dataclass(frozen=True, eq=False, kw_only=True)
class NearestAffines:
    """The affines that stand in for maps.

    Attributes
    ----------
    affines : (N, 3, 2) array
        From raw pixels to where the maps lead.
    bend_px : (N,) array
        How far each map may depart from its affine on the samples, in the pixels there.
    """

    affines: Floats
    bend_px: Floats


class TileWarps:
    """The warps of some `Tiles`. Ask `warps_of` for them, so that nothing is computed twice.

    Attributes
    ----------
    fields
        The elastic fields.
    lens_kinds : (N,) array
        Labels that tiles share if they have the same lens and the same size.
    """

    def __init__(self, tiles: Tiles) -> None:
        self._size, self.fields = tiles.size, GridStack(tiles.elastic or (None,) * len(tiles))
        self._own: dict[int, Warp] = {row: own for row, own in enumerate(tiles.elastic) if own}
        self._links: dict[int, tuple[Link, ...]] = {}
        # Tile specs that were read back have the field of each tile as the last step of its lens.
        is_alone = (np.bincount(tiles.lens_index) == 1)[tiles.lens_index]
        beginnings = Counter(tuple(lens.steps[:-1]) for lens in tiles.lenses if lens.steps)
        numbers: dict[tuple[tuple[Warp, ...], tuple[float, ...]], int] = {}
        self._head_of = np.empty(len(tiles), np.intp)
        for row, size in enumerate(tiles.size.tolist()):
            steps = tuple(tiles.lens(row).steps)
            if steps and is_alone[row] and row not in self._own and beginnings[steps[:-1]] > 1:
                steps, self._own[row] = steps[:-1], steps[-1]
            self._head_of[row] = numbers.setdefault((steps, tuple(size)), len(numbers))
        self._heads = [(Lens(steps=steps), np.array(size)) for steps, size in numbers]
        self._own_is_in_lens = np.isin(np.arange(len(tiles)), [*self._own]) & ~self.fields.has_grid
        self.lens_kinds = self._head_of * len(tiles.lenses) + tiles.lens_index

    def sample(self, shares: Floats, rows: Indices | slice = slice(None)) -> Floats:
        """Map ``(n, 2)`` shares of width and height to the frame of some tiles: ``(R, n, 2)``."""
        some = np.arange(len(self._size))[rows]
        heads, head_of = np.unique(self._head_of[some], return_inverse=True)
        points = [lens(shares * size) for lens, size in (self._heads[k] for k in heads)]
        return self._through_own(some, np.reshape(points, (-1, len(shares), 2))[head_of])

    def _through_own(self, rows: Indices, points: Floats) -> Floats:
        """Map ``(R, n, 2)`` points, each row by the own step of its tile."""
        moved = self.fields(rows[:, None], points)
        for k in np.flatnonzero(self._own_is_in_lens[rows]).tolist():
            moved[k] = self._own[int(rows[k])](points[k])
        return moved

    @cached_property
    def first_cells(self) -> int:
        """The cells a side from which sampling must start, to miss no node of a gridded warp."""
        steps = (*(step for lens, _ in self._heads for step in lens.steps), *self._own.values())
        return sampling.first_cells(Lens(steps=steps), self._size.max())

    @cached_property
    def nearest(self) -> NearestAffines:
        """The affine nearest to the warps of each tile. The bends of its two links add up."""
        affines, own_px = self._own_fits
        head_px = np.array([link.bend_px for link in self._head_links])[self._head_of]
        stretch = np.linalg.norm(affines[:, 1:], 2, axis=(1, 2))
        return NearestAffines(affines=affines, bend_px=stretch * head_px + own_px)

    def lens_affine(self, row: int) -> Floats:
        """Give the ``(3, 2)`` affine nearest to the lens of one tile, without its elastic field."""
        return (self.nearest.affines if self._own_is_in_lens[row] else self._head_affines)[row]

    def links(self, row: int) -> tuple[Link, ...]:
        """Give the head of a tile, and then its own step if it has one."""
        if row not in self._links:
            links = [head := self._head_links[self._head_of[row]]]
            if own := self._own.get(row):
                affine, bend_px = (part[row] for part in self._own_fits)
                box = head.box + sampling.BEND_MARGIN * head.bend_px * np.array([[-1.0], [1.0]])
                bend_px = _in_raw_pixels(bend_px, affine)
                links += [Link(warp=own, before=head.after, after=affine, box=box, bend_px=bend_px)]
            self._links[row] = tuple(links)
        return self._links[row]

    @cached_property
    def _head_links(self) -> list[Link]:
        links = []
        for lens, size in self._heads:
            affine, bend_px = sampling.nearest_affine(lens, size) if lens else (IDENTITY, 0.0)
            box, bend_px = np.array([np.zeros(2), size]), _in_raw_pixels(bend_px, affine)
            links.append(Link(warp=lens, before=IDENTITY, after=affine, box=box, bend_px=bend_px))
        return links

    @cached_property
    def _head_affines(self) -> Floats:
        return np.array([link.after for link in self._head_links])[self._head_of]

    @cached_property
    def _own_fits(self) -> tuple[Floats, Floats]:
        """Fit the affines of whole tiles, and say how far their own steps bend away from them."""
        affines, bend_px = self._head_affines.copy(), np.zeros(len(self._size))
        if not len(rows := np.array(sorted(self._own))):
            return affines, bend_px

        def landing(some: Indices, shares: Floats) -> Floats:
            head, raw = self._head_affines[some], shares * self._size[some, None]
            return self._through_own(some, raw @ head[:, 1:] + head[:, :1])

        cells = sampling.first_cells(Lens(steps=tuple(self._own.values())), self._size.max())
        probes = partial(landing, rows[at_most(len(rows), _PROBES)])
        cells = max(cells, _LEAST_OWN_CELLS)
        cells = sampling.cells_for_affines(probes, cells, sampling.TOLERANCE_PX)
        for some in batches(rows, (cells + 1) ** 2):
            affines[some], bend_px[some] = sampling.fit_affines(partial(landing, some), cells)
        affines[rows, 1:] /= self._size[rows, :, None]
        return affines, bend_px


def _in_raw_pixels(bend_px: float, affine: Floats) -> float:
    """Give the longest step that an affine maps to one of some length."""
    return float(bend_px * np.linalg.norm(np.linalg.pinv(affine[1:]), 2))


_WARPS: WeakKeyDictionary[Tiles, TileWarps] = WeakKeyDictionary()


def warps_of(tiles: Tiles) -> TileWarps:
    """Give the warps of some tiles. They are kept for as long as the tiles are."""
    if (warps := _WARPS.get(tiles)) is None:
        warps = _WARPS[tiles] = TileWarps(tiles)
    return warps


def in_groups(
    labels: Indices, rows: Rows, points: Floats, move: Callable[[Indices, Floats], Floats]
) -> Floats:
    """Move points in one call for each label of their tiles, with ``(n,)`` rows and points."""
    if np.ndim(rows) == 0:
        return move(np.array([rows]), points.reshape(-1, 2)).reshape(points.shape)
    each, moved, shape = flattened(rows, points)
    order = np.argsort(labels[each], kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(labels[each[order]])) + 1):
        if len(group):
            moved[group] = move(each[group], moved[group])
    return moved.reshape(shape)


def batches(rows: Indices, points_a_tile: int) -> Iterator[Indices]:
    """Split some tiles, so that the samples of each part fit the memory."""
    size = max(_BATCH_POINTS // points_a_tile, 1)
    return (rows[start : start + size] for start in range(0, len(rows), size))
