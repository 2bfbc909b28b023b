"""The pixels that are black in every layer of a tile. Only they can be padding."""

from __future__ import annotations

import threading
import zlib
from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np
from cachetools import LRUCache

from napari_montage.core.arrays import Mask
from napari_montage.core.errors import MontageError
from napari_montage.core.records.layers import Frames, Layer
from napari_montage.core.records.tile_images import TileImage
from napari_montage.core.records.tiles import Origin, Tiles
from napari_montage.images.sources.opening import source_of

from .padding import black_of, has_black_edge

_ROOM_BYTES = 32 * 2**20
"""For the packed masks of one project. That of a clean margin takes a few kB."""
_Packed = tuple[tuple[int, ...], bytes]
_KNOWN: WeakKeyDictionary[Origin, LRUCache[tuple[TileImage, int], _Packed]] = WeakKeyDictionary()
"""By the origin of the tiles, which all their layers share, and which dies with the project."""
_LOCK = threading.Lock()


def common_black(image: TileImage, level: int) -> Mask:
    """Mask the ``(rows, columns)`` pixels of a level; none, if none of them is near the edge.

    Layers are read one at a time, and only until the edge has no black left.
    """
    rows, columns = (-(-side // 2**level) for side in source_of(image).shape)
    black = np.ones((rows, columns), bool)
    frames = image.frames or Frames()
    for time, channel, plane in np.ndindex(frames.shape):
        if (layer := image.at(Layer(time, channel, frames.first_plane + plane))) is None:
            continue
        with suppress(MontageError):  # A broken layer is named when its own turn comes.
            source = source_of(layer)
            own = black_of(source.read(level, layer.channel), lossy=source.lossy)
            if own.shape == black.shape:
                black &= own
        if not has_black_edge(~black, lossy=False):
            return np.zeros_like(black)
    return black


def remembered_black(tiles: Tiles, image: TileImage, level: int) -> Mask:
    """Do what `common_black` does, but once for all layers of some tiles."""
    key = image.unmasked(), level
    with _LOCK:
        known = _KNOWN.setdefault(tiles.origin, LRUCache(_ROOM_BYTES, lambda kept: len(kept[1])))
        packed = known.get(key)
    if packed is not None:
        shape, data = packed
        bits = np.unpackbits(np.frombuffer(zlib.decompress(data), np.uint8))
        return bits[: shape[0] * shape[1]].reshape(shape).view(bool)
    black = common_black(image, level)
    if len(data := zlib.compress(np.packbits(black).tobytes(), 1)) <= _ROOM_BYTES:
        with _LOCK:
            known[key] = black.shape, data
    return black
