"""Small copies of tiles in the user's cache folder, so that the second opening is quick."""

from __future__ import annotations

import hashlib
import json
import os
import secrets
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import platformdirs

from napari_montage.core.records.tile_images import Imaging, TileImage

from .plane import Plane

LONGEST_SIDE = 128
"""A thumbnail is the first level that has no longer side."""
_VERSION = 2
_MOST_BYTES = 2**30
"""The room for all thumbnails, which holds some 60,000."""
_SUBFOLDERS = 256
"""One for each first byte of the hash that names a file."""
_WRITES_A_PRUNING = 64
"""Pruning lists a subfolder, so on average only one write in so many does it."""


def cache_folder() -> Path:
    """Give the folder for files that can be made again. ``NAPARI_MONTAGE_CACHE`` overrides it."""
    return Path(
        os.environ.get("NAPARI_MONTAGE_CACHE") or platformdirs.user_cache_dir("napari-montage")
    )


class Thumbnails:
    """One file an image: a line of JSON, then pixels and mask. A cache that fails is just slow."""

    def __init__(self, imaging: Imaging) -> None:
        self._folder = os.path.join(cache_folder(), "thumbnails")
        self._options = [_VERSION, *imaging.crop, imaging.invert, imaging.padding]
        self._picture = (imaging.channel, imaging.plane, imaging.layer)

    def of(self, image: TileImage, size: tuple[float, float], read: Callable[[], Plane]) -> Plane:
        """Give the thumbnail of a tile of some width and height, from disk or else from ``read``.

        Nothing tells whether an array has changed, so what is made from one is never kept.
        """
        if image.array is not None or image.mask_array is not None:
            return read()
        stamp = [*self._options, ascii(image), *map(_state, image.files), *size]
        if (thumbnail := self._get(image, stamp)) is None:
            thumbnail = read()
            if not thumbnail.mask_fault:
                self._put(image, stamp, thumbnail)
        return thumbnail

    def _file(self, image: TileImage) -> str:
        place = (image.path, image.page, image.series, image.cutout, image.channel, self._picture)
        name = hashlib.sha256(ascii(place).encode()).hexdigest()
        return os.path.join(self._folder, name[:2], name[2:32])

    def _get(self, image: TileImage, stamp: list[object]) -> Plane | None:
        """Read a thumbnail, unless its image has changed since."""
        with suppress(OSError, ValueError, TypeError), open(self._file(image), "rb") as file:
            kept_stamp, dtype, shape, step, masked, padded = json.loads(file.readline())
            if kept_stamp == stamp:
                data = file.read()
                pixels = np.ndarray(shape, dtype, data)
                valid = np.ndarray(shape[:2], np.uint8, data, pixels.nbytes) if masked else None
                return Plane(pixels=pixels, valid=valid, step=tuple(step), padded=padded)
        return None

    def _put(self, image: TileImage, stamp: list[object], plane: Plane) -> None:
        """Write a thumbnail."""
        pixels, valid, path = plane.pixels, plane.valid, self._file(image)
        facts = [pixels.dtype.str, pixels.shape, plane.step, valid is not None, plane.padded]
        head = json.dumps([stamp, *facts])
        temporary = f"{path}.{secrets.token_hex(4)}"
        with suppress(OSError):
            os.makedirs(os.path.dirname(path), exist_ok=True)
            with open(temporary, "wb") as file:
                file.write(head.encode() + b"\n" + pixels.tobytes())
                file.write(b"" if valid is None else valid.tobytes())
            os.replace(temporary, path)
            if secrets.randbelow(_WRITES_A_PRUNING) == 0:
                _prune(os.path.dirname(path))


def _state(path: str) -> str:
    try:
        state = os.stat(path)
    except (OSError, ValueError):
        return ""
    return f"{state.st_size} {state.st_mtime_ns} {state.st_ctime_ns}"


def _prune(folder: str) -> None:
    """Delete the oldest thumbnails beyond the share of one subfolder."""
    with os.scandir(folder) as found:
        newest_first = sorted(found, key=lambda entry: -entry.stat().st_mtime)
    total = 0
    for entry in newest_first:
        total += entry.stat().st_size
        if total > _MOST_BYTES // _SUBFOLDERS:
            os.unlink(entry.path)
