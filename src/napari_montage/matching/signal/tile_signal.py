"""Each tile's pixels, made ready for correlation."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import cv2
import numpy as np

from napari_montage.core.arrays import Floats, Indices
from napari_montage.core.errors import Progress
from napari_montage.core.geometry.affines import identities
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.tiles import Tiles
from napari_montage.drawing.scene import Scene, Window
from napari_montage.drawing.warp import patches
from napari_montage.images.pixels import cast
from napari_montage.images.plane import Plane
from napari_montage.images.pool import in_threads
from napari_montage.images.store import ImageStore
from napari_montage.matching.seams.looks import look_of

from .camera_pattern import camera_pattern
from .correlate import band_pass
from .raster import PackedTile
from .raster import Raster as Raster
from .repeats import without_repeats

_T = TypeVar("_T")
_COARSE_SIDE = 800
"""The shorter side of a shrunk tile at most. An overlap of a tenth still has tens of pixels."""
_MEMORY_BYTES = 768 * 2**20
"""For prepared tiles, each of which is needed again by its other neighbours."""
_FEATURES = 2500
"""Key points of a tile: enough that a narrow overlap has some, and few enough to pair quickly."""


class TileSignal:
    """A tile in its tile frame, whole and shrunk.

    Attributes
    ----------
    coarse
        Band-passed and squashed, so that one dark membrane cannot decide a peak.
    gain
        The factor that brings its detail to about 1, whatever the unit of the grey values.
    box
        The least and greatest corner of the data.
    """

    def __init__(self, full: PackedTile) -> None:
        self.full, origin, (rows, columns) = full, full.origin, full.pixels.shape
        factor = 2 ** max(int(np.ceil(np.log2(min(rows, columns) / _COARSE_SIDE))), 0)
        inside = full.whole_blocks(factor)
        small = full.pixels[: factor * inside.shape[0], : factor * inside.shape[1]]
        while small.shape != inside.shape:  # OpenCV halves far faster than it shrinks by more.
            small = cv2.resize(small, None, None, 0.5, 0.5, cv2.INTER_AREA)
        signal = band_pass(small.astype(np.float32), inside, 0.8, 6)
        some = np.sort(abs(signal[::4, ::4][inside[::4, ::4] > 0]))  # Quicker than `np.median`.
        typical = float(some[[(len(some) - 1) // 2, len(some) // 2]].mean()) if len(some) else 0.0
        self.gain = np.float32(1 / (typical or float(abs(signal).max()) or 1.0))
        signal *= self.gain / 2
        squashed = np.tanh(signal, out=signal)
        self.coarse = Raster(
            pixels=squashed, valid=inside, origin=origin + (factor - 1) / 2, step=float(factor)
        )
        x, y, width, height = cv2.boundingRect(inside)
        self.box = origin + factor * np.array([[x, y], [x + width, y + height]]) - 0.5

    @cached_property
    def glance(self) -> Raster:
        """The coarse signal at half its size."""
        coarse = self.coarse
        even = tuple(slice(max(side - side % 2, 1)) for side in coarse.pixels.shape)
        size = [max(side // 2, 1) for side in coarse.pixels.shape[::-1]]
        pixels, share = (
            cv2.resize(each[even], size, interpolation=cv2.INTER_AREA)
            for each in (coarse.pixels, coarse.valid)
        )
        valid = (share == 255).view(np.uint8) * np.uint8(255)
        origin = coarse.origin + coarse.step / 2
        return Raster(pixels=pixels, valid=valid, origin=origin, step=2 * coarse.step)

    @cached_property
    def aperiodic(self) -> Raster:
        """The coarse signal without what repeats in it."""
        return replace(self.coarse, pixels=without_repeats(self.coarse.pixels))

    @cached_property
    def features(self) -> tuple[Floats, Any]:
        """SIFT key points in the tile's frame, and their descriptors."""
        picture = cv2.convertScaleAbs(self.coarse.pixels, alpha=110, beta=128)
        found, descriptors = cv2.SIFT.create(_FEATURES).detectAndCompute(picture, self.coarse.valid)
        points = np.array([each.pt for each in found]).reshape(-1, 2)
        return self.coarse.origin + points * self.coarse.step, descriptors


class Signals:
    """Prepares tiles on demand, keeping as many as a fixed amount of memory holds.

    Attributes
    ----------
    raw
        Gives the raw grey pixels of a row, less the camera's pattern; None if they are unreadable.
    get
        Gives its `TileSignal`, or None.
    looks
        The look of each tile that has been read, by row.
    """

    def __init__(self, tiles: Tiles, rows: Indices, progress: Progress) -> None:
        self.tiles = tiles
        self.store = ImageStore(tiles, 256, grey=True)
        self._pattern = camera_pattern(self.store, rows, progress)
        before_polynomial = replace(tiles, section_fields=(), section_field_index=None)
        self._lensed = Scene(
            tiles=before_polynomial, transforms=Transforms(identities(len(tiles))), rows=rows
        )
        each = tiles.size.prod(1).max() * self.store.bytes_a_pixel
        copies = 2 if tiles.has_warps else 1  # Without a warp, a signal shares its plane's pixels.
        most = max(int(_MEMORY_BYTES / each / copies), 2)
        self.raw, self.get = _once_each(self._read, most), _once_each(self._prepare, most)
        self.looks: dict[int, Floats] = {}
        self._rows, self._most = rows, most

    def prepare_all(self, progress: Progress) -> None:
        """Prepare every tile now, if memory holds them. No thread then waits for another's tile."""
        if len(self._rows) <= self._most:
            for _ in in_threads(self.get, self._rows.tolist(), progress, "Reading tiles"):
                pass

    def _read(self, row: int) -> PackedTile | None:
        if (plane := self.store.take(row, 0)) is None:
            return None
        if row not in self.looks:
            self.looks[row] = look_of(plane)
        if self._pattern is not None and self._pattern.shape == plane.pixels.shape:
            plane = replace(plane, pixels=cast(plane.pixels - self._pattern, plane.pixels.dtype))
        return PackedTile(plane, np.zeros(2))

    def _prepare(self, row: int) -> TileSignal | None:
        if (raw := self.raw(row)) is None:
            return None
        is_elastic = bool(self.tiles.elastic) and self.tiles.elastic[row] is not None
        if not (self.tiles.lens(row).steps or is_elastic):
            return TileSignal(raw)
        plane = raw.plane()
        low, high = self._lensed.boxes[row]
        window = Window.around(np.floor(low) - 0.5, high, 1.0)
        (patch,) = patches(
            self._lensed, window, np.array([row]), np.zeros(1, np.intp), lambda *_: plane
        )
        origin = np.array([window.x + patch.area[1].start, window.y + patch.area[0].start])
        bent = Plane(pixels=patch.pixels(sharp=True), valid=patch.valid(), step=plane.step)
        return TileSignal(PackedTile(bent, origin))


def _once_each(make: Callable[[Any], _T], most: int) -> Callable[[Hashable], _T]:
    """Cache a function so that two threads that ask for one key compute it once."""
    cached, locks = lru_cache(most)(make), [threading.Lock() for _ in range(61)]

    def get(key: Hashable) -> _T:
        with locks[hash(key) % len(locks)]:
            return cached(key)

    return get
