"""The mosaic as a pyramid of dask arrays, whose chunks are drawn when they are looked at."""

from __future__ import annotations

import secrets
from typing import TYPE_CHECKING

import numpy as np

from napari_montage.images.canvas import CHUNK
from napari_montage.images.pixels import Pixels

from .mosaic import Mosaic, halved

if TYPE_CHECKING:
    from dask.array import Array


def lazy_levels(mosaic: Mosaic) -> list[Array]:
    """Give the levels that an export of a mosaic has, with the same pixels, and draw nothing yet.

    A coarse chunk is made from all the chunks of level 0 beneath it. The arrays share the mosaic's
    cache of tiles, so they are for dask's threaded scheduler, and not for other processes. What
    could not be drawn is in ``mosaic.store.omissions`` once they are computed.

    Returns
    -------
    levels : list of (rows, columns) or (rows, columns, 3) dask arrays
        Finest first. Each has half the sides of the one before, rounded up.
    """
    import dask.array

    canvas = mosaic.canvas
    chunk_shape = (CHUNK, CHUNK, *canvas.channels)
    meta = np.empty((0,) * len(chunk_shape), canvas.dtype)

    def draw(block_id: tuple[int, ...]) -> Pixels:
        return mosaic.chunk(block_id[0], block_id[1])

    shape = (*canvas.shapes[0], *canvas.channels)
    levels = [
        dask.array.map_blocks(
            draw,
            chunks=dask.array.core.normalize_chunks(chunk_shape, shape),
            meta=meta,
            name=f"mosaic-{secrets.token_hex(8)}",
        )
    ]
    for _ in canvas.shapes[1:]:
        heights, widths, *colours = levels[-1].chunks
        chunks = (_halves(heights), _halves(widths), *colours)
        levels.append(levels[-1].map_blocks(halved, chunks=chunks, meta=meta).rechunk(chunk_shape))
    return levels


def _halves(sides: tuple[int, ...]) -> tuple[int, ...]:
    return tuple((side + 1) // 2 for side in sides)
