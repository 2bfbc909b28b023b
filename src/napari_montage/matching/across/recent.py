"""Keep what was read of the last few small sections, since each is drawn for many pairs."""

from __future__ import annotations

import os
import threading
from collections.abc import Hashable
from dataclasses import dataclass, field
from stat import S_ISREG

from cachetools import LRUCache

from napari_montage.core.arrays import Indices
from napari_montage.core.records.tiles import Tiles
from napari_montage.images.plane import Plane
from napari_montage.matching.signal.correlate import Signal

_MOST_PIXELS = 2**24
"""Of all kept sections together. A larger one takes far longer to match than to read again."""
_LEAST_TILE_PIXELS = 2**16
"""A smaller tile counts as this, for its background and its depths."""


@dataclass(eq=False)
class Read:
    """What is known of a section.

    Attributes
    ----------
    pattern
        That of the camera, once the section `is_begun`.
    planes, depths
        By row, and by level or by the step of the plane.
    """

    pixels: int
    is_begun: bool = False
    pattern: Signal | None = None
    planes: dict[tuple[int, int], Plane] = field(default_factory=dict)
    backgrounds: dict[int, Signal] = field(default_factory=dict)
    depths: dict[tuple[int, tuple[float, float]], Signal] = field(default_factory=dict)


_KEPT: LRUCache[Hashable, Read] = LRUCache(_MOST_PIXELS, getsizeof=lambda read: read.pixels)
_LOCK = threading.Lock()


def read_before(tiles: Tiles, rows: Indices) -> Read | None:
    """Give the record of some tiles, which is new if a file has changed. None means not to keep."""
    pixels = int(tiles.size.prod(1).clip(_LEAST_TILE_PIXELS).sum())
    if pixels > _MOST_PIXELS or any(image.array or image.mask_array for image in tiles.images):
        return None
    try:
        files = [os.stat(path) for image in tiles.images for path in image.files]
    except (OSError, ValueError):
        return None
    if not all(S_ISREG(file.st_mode) for file in files):  # A folder's times miss its chunks'.
        return None
    times = tuple((file.st_size, file.st_mtime_ns, file.st_ctime_ns) for file in files)
    arrays = (each.tobytes() for each in (tiles.size, rows))
    with _LOCK:
        key = (tiles.images, tiles.imaging, tiles.cameras, *arrays, times)
        return _KEPT.setdefault(key, Read(pixels))
