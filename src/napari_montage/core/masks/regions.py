"""Sets of pixels, held as runs along the rows, so that their cost follows their outline."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask
from napari_montage.core.errors import MontageError

Shape = tuple[int, int]
"""Rows and columns."""
MOST_RUNS = 1_000_000
"""They take 16 MB. That is over a hundred in every row of an 8k tile, which only speckle has."""
_STORED = np.dtype("<i8")


@dataclass(frozen=True, kw_only=True)
class Region:
    """Some pixels of a raster. Pixel ``[i, j]`` has its centre at ``(x, y) = (j, i)``.

    Regions of one shape are combined by ``|``, ``&`` and ``-``. An empty one is false.

    Attributes
    ----------
    packed
        The steps between the `edges`, compressed. Stored files hold them as they are.
    """

    shape: Shape
    packed: bytes = field(repr=False)

    def __post_init__(self) -> None:
        rows, columns = self.shape
        edges = self.edges
        in_order = (np.diff(edges, prepend=-1, append=rows * (columns + 1)) > 0).all()
        if min(self.shape) < 1 or len(edges) % 2 or not in_order:
            raise ValueError("a region whose runs do not fit its shape")

    @cached_property
    def edges(self) -> Indices:
        """Where each run starts and stops, ascending, as ``row · (columns + 1) + column``.

        The spare column keeps every run within its row.
        """
        try:
            steps = zlib.decompressobj().decompress(self.packed, 2 * MOST_RUNS * _STORED.itemsize)
        except zlib.error as error:
            raise ValueError("a region that cannot be unpacked") from error
        return np.frombuffer(steps, _STORED).cumsum()

    @classmethod
    def _of_edges(cls, shape: Shape, edges: Indices) -> Region:
        if len(edges) > 2 * MOST_RUNS:
            raise MontageError(
                f"The area is too speckled: its rows have {len(edges) // 2:,} separate runs of "
                f"pixels, and the limit is {MOST_RUNS:,}. Close its gaps, or give it more coarsely."
            )
        steps = np.diff(edges, prepend=0).astype(_STORED)
        return cls(shape=shape, packed=zlib.compress(steps.tobytes()))

    @classmethod
    def _of_runs(cls, shape: Shape, row: Indices, start: Indices, stop: Indices) -> Region:
        """Unite ``(n,)`` runs, which may be empty, overlap, and come in any order."""
        starts, stops = (np.sort(row * (shape[1] + 1) + column) for column in (start, stop))
        places = np.union1d(starts, stops)
        covered = starts.searchsorted(places, "right") > stops.searchsorted(places, "right")
        return cls._of_edges(shape, places[np.diff(covered, prepend=False)])

    @classmethod
    def of(cls, pixels: Mask) -> Region:
        """Take the true pixels of a ``(rows, columns)`` array."""
        changes = np.diff(pixels, axis=1, prepend=False, append=False)
        return cls._of_edges((pixels.shape[0], pixels.shape[1]), np.flatnonzero(changes))

    @classmethod
    def whole(cls, shape: Shape) -> Region:
        """Take all pixels."""
        row = np.arange(shape[0])
        return cls._of_runs(shape, row, np.zeros_like(row), np.full_like(row, shape[1]))

    @classmethod
    def within(cls, shape: Shape, polygon: Floats) -> Region:
        """Take the pixels whose centres lie in an ``(n, 2)`` polygon, by the even-odd rule."""
        a, b = polygon, np.roll(polygon, -1, axis=0)
        first, after = np.ceil(np.sort([a[:, 1], b[:, 1]], axis=0)).clip(0, shape[0]).astype(int)
        side, row = _ranges(first, after)
        (x0, y0), (x1, y1) = a[side].T, b[side].T
        column = np.ceil(x0 + (row - y0) / (y1 - y0) * (x1 - x0)).clip(0, shape[1]).astype(int)
        places, crossings = np.unique(row * (shape[1] + 1) + column, return_counts=True)
        return cls._of_edges(shape, places[crossings % 2 == 1])

    def __bool__(self) -> bool:
        return len(self.edges) > 0

    def __or__(self, other: Region) -> Region:
        return self._combined(other, np.logical_or)

    def __and__(self, other: Region) -> Region:
        return self._combined(other, np.logical_and)

    def __sub__(self, other: Region) -> Region:
        return self._combined(other, np.greater)

    def _combined(self, other: Region, rule: Callable[[Mask, Mask], Mask]) -> Region:
        other = other.resized(self.shape)
        places = np.union1d(self.edges, other.edges)
        inside = rule(self._has(places), other._has(places))
        return self._of_edges(self.shape, places[np.diff(inside, prepend=False)])

    def _has(self, places: Indices) -> Mask:
        return self.edges.searchsorted(places, "right") % 2 == 1

    def _runs(self) -> tuple[Indices, Indices, Indices]:
        """Give the row of each run, its first column, and the column after its last."""
        row, column = np.divmod(self.edges, self.shape[1] + 1)
        return row[::2], column[::2], column[1::2]

    @property
    def area(self) -> int:
        """The number of pixels."""
        return int((self.edges[1::2] - self.edges[::2]).sum())

    @cached_property
    def box(self) -> Floats:
        """The least ``(x, y)`` of a region that is not empty, and the greatest plus one."""
        row, start, stop = self._runs()
        return np.array([[start.min(), row[0]], [stop.max(), row[-1] + 1]], float)

    def holds(self, points: Floats) -> Mask:
        """Mask the ``(..., 2)`` points in the region. Beyond the raster, its edge continues."""
        rows, columns = self.shape
        nearest = np.floor(points + 0.5).clip(0, (columns - 1, rows - 1)).astype(np.intp)
        return self._has(nearest[..., 1] * (columns + 1) + nearest[..., 0])

    def pixels(self) -> Mask:
        """Give the region as a new ``(rows, columns)`` array."""
        rows, columns = self.shape
        places = self.edges - self.edges // (columns + 1)
        lengths = np.diff(places, prepend=0, append=rows * columns)
        return (np.arange(len(lengths)) % 2 == 1).repeat(lengths).reshape(self.shape)

    def resized(self, shape: Shape) -> Region:
        """Stretch the raster to another shape, and take the pixels whose centres it covers."""
        return self._stretched(shape, lambda at: np.ceil(at - 0.5), lambda at: np.ceil(at - 0.5))

    def touching(self, shape: Shape) -> Region:
        """Stretch it likewise, and take every pixel that it reaches into."""
        return self._stretched(shape, np.floor, np.ceil)

    def _stretched(
        self, shape: Shape, first: Callable[[Floats], Floats], after: Callable[[Floats], Floats]
    ) -> Region:
        """Take each run for a box, and round its near and its far sides by two rules."""
        if shape == self.shape:
            return self

        def span(start: Indices, stop: Indices, axis: int) -> tuple[Indices, Indices]:
            low, high = (at * shape[axis] / self.shape[axis] for at in (start, stop))
            return first(low).astype(np.intp), after(high).astype(np.intp)

        row, start, stop = self._runs()
        run, new_row = _ranges(*span(row, row + 1, 0))
        return self._of_runs(shape, new_row, *span(start[run], stop[run], 1))


def _ranges(first: Indices, after: Indices) -> tuple[Indices, Indices]:
    """Spell out some ranges: give the range of each member, and the member."""
    lengths = after - first
    which = np.arange(len(first)).repeat(lengths)
    return which, np.arange(len(which)) + (after - lengths.cumsum())[which]
