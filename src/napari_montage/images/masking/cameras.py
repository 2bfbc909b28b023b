"""Read a sample of a section's tiles, to learn which padding its cameras leave."""

from __future__ import annotations

import threading
from contextlib import suppress

import numpy as np

from napari_montage.core.masks.parts import once_each
from napari_montage.core.records.tiles import Tiles
from napari_montage.images.sources.opening import source_of

from .common_black import remembered_black
from .padding import Cameras, black_of, coarsest_level, compare_tiles, data_cells

_SAMPLE = 16
"""So many tiles are read: enough to meet each of a few cameras more than once."""


class CameraSurvey:
    """Compares the tiles of one section and size when first asked. Any thread may use it."""

    def __init__(self, tiles: Tiles) -> None:
        self._tiles = tiles
        self._known: dict[tuple[float, ...], Cameras] = {}
        self._lock = threading.Lock()

    def around(self, row: int) -> Cameras:
        """Tell what a tile and its like show together."""
        key = (self._tiles.z[row], *self._tiles.size[row])
        with self._lock:
            if key not in self._known:
                self._known[key] = self._compare(row)
            return self._known[key]

    def _compare(self, row: int) -> Cameras:
        tiles = self._tiles
        is_alike = (tiles.z == tiles.z[row]) & (tiles.size == tiles.size[row]).all(1)
        alike = np.flatnonzero(is_alike & once_each(tiles))
        shuffled = (tiles.images[k] for k in np.random.default_rng(0).permutation(alike))
        level = coarsest_level(tiles.size[row].tolist())
        maps = []
        for image in [image for image in shuffled if image.found][:_SAMPLE]:
            with suppress(Exception):  # A broken image is named when its own turn comes.
                source = source_of(image)
                reached = min(level, source.levels - 1)
                if image.frames:
                    black = remembered_black(tiles, image, reached)
                else:
                    black = black_of(source.read(reached, image.channel), lossy=source.lossy)
                maps.append(data_cells(black))
        return compare_tiles(maps)
