"""Mosaics as a pyramid of dask arrays, whose chunks are drawn when they are looked at."""

from __future__ import annotations

import logging
import secrets
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from cachetools import LRUCache

from napari_montage.images.canvas import CHUNK, Canvas
from napari_montage.images.pixels import Pixels
from napari_montage.images.store import DEFAULT_LIMIT_MB

from .mosaic import Mosaic, halved

if TYPE_CHECKING:
    from dask.array import Array

Index = tuple[int, ...]
MosaicAt = Callable[[Index], Mosaic | None]
"""Makes the mosaic at an index of the leading axes. None stands for a blank one."""

_log = logging.getLogger(__name__)
_MOST_OPEN = 8
"""So many mosaics keep their tiles at once: the channels of a view, or one for each thread."""


class _Painter:
    """Draws the chunks of many mosaics, which share the memory that one would have.

    It is sent to other processes without its mosaics, and makes them anew there.
    """

    def __init__(self, mosaic_at: MosaicAt, number: int) -> None:
        self._mosaic_at, self._number = mosaic_at, number
        self._open: LRUCache[Index, Mosaic | None] = LRUCache(min(number, _MOST_OPEN))
        self._said: set[str] = set()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Painter, (self._mosaic_at, self._number)

    def chunk(self, index: Index, row: int, column: int) -> Pixels | None:
        """Draw a chunk of level 0, and log what could not be drawn."""
        with self._lock:
            if index not in self._open:
                self._open[index] = made = self._mosaic_at(index)
                if made is not None:
                    made.store.set_limit(DEFAULT_LIMIT_MB / self._open.maxsize)
            mosaic = self._open[index]
        if mosaic is None:
            return None
        pixels = mosaic.chunk(row, column)
        with self._lock:
            for omission in list(mosaic.store.omissions.values()):
                if not omission.asked and omission.text not in self._said:
                    self._said.add(omission.text)
                    _log.warning("%s", omission.text)
        return pixels


def lazy_levels(mosaic_at: MosaicAt, lengths: Index, canvas: Canvas) -> list[Array]:
    """Give the levels that an export of mosaics has, with the same pixels, and draw nothing yet.

    A coarse chunk is made from all the chunks of level 0 beneath it.

    Parameters
    ----------
    mosaic_at
        For schedulers with other processes it must be fit for pickling.
    lengths
        Of the axes before the rows and columns. There may be none.
    canvas
        That of every mosaic.

    Returns
    -------
    levels : list of (*lengths, rows, columns) or (*lengths, rows, columns, 3) dask arrays
        Finest first. Each has half the rows and columns of the one before, rounded up.
    """
    import dask
    import dask.array

    leading, name = len(lengths), f"mosaic-{secrets.token_hex(8)}"
    sides = (*[1] * leading, CHUNK, CHUNK, *canvas.channels)
    meta = np.empty((0,) * len(sides), canvas.dtype)
    # As a task of its own, the painter goes to each worker once, and keeps its tiles there.
    painter = dask.delayed(
        _Painter(mosaic_at, int(np.prod(lengths))), name=f"painter-{name}", traverse=False
    )
    shape = (*lengths, *canvas.shapes[0], *canvas.channels)
    chunks = dask.array.core.normalize_chunks(sides, shape)
    levels = [
        dask.array.map_blocks(
            _drawn, painter, leading, meta.dtype, chunks=chunks, meta=meta, name=name
        )
    ]
    for _ in canvas.shapes[1:]:
        halves = list(levels[-1].chunks)
        for axis in (leading, leading + 1):
            halves[axis] = tuple((side + 1) // 2 for side in halves[axis])
        coarser = levels[-1].map_blocks(_halved, leading, chunks=tuple(halves), meta=meta)
        levels.append(coarser.rechunk(sides))
    return levels


def _drawn(painter: _Painter, leading: int, kind: np.dtype[Any], block_info: Any) -> Pixels:
    block = block_info[None]
    at, shape = block["chunk-location"], block["chunk-shape"]
    pixels = painter.chunk(at[:leading], at[leading], at[leading + 1])
    return np.zeros(shape, kind) if pixels is None else pixels.reshape(shape)


def _halved(block: Pixels, leading: int) -> Pixels:
    return halved(block[(0,) * leading])[(None,) * leading]
