"""Each tile's pixels, made ready for correlation."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import cv2
import numpy as np

from napari_montage.core.arrays import Floats, Indices
from napari_montage.core.errors import Progress
from napari_montage.core.geometry.affines import carried, identities, to_matrix
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.tiles import Tiles
from napari_montage.drawing.scene import Scene, Window
from napari_montage.drawing.warp import patches
from napari_montage.images.pixels import Pixels, cast
from napari_montage.images.plane import Plane, Valid
from napari_montage.images.store import ImageStore
from napari_montage.matching.seams.looks import look_of

from .camera_pattern import camera_pattern
from .correlate import Signal, band_pass
from .repeats import without_repeats

_T = TypeVar("_T")
_COARSE_SIDE = 800
"""The shorter side of a shrunk tile at most. An overlap of a tenth still has tens of pixels."""
_MEMORY_BYTES = 768 * 2**20
"""For prepared tiles, each of which is needed again by its other neighbours."""
_FEATURES = 2500
"""Key points of a tile: enough that a narrow overlap has some, and few enough to pair quickly."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Raster:
    """Pixels in a tile's frame: pixel ``i`` lies at ``origin + i · step``."""

    pixels: Pixels
    valid: Valid
    origin: Floats
    step: float

    @classmethod
    def of(cls, plane: Plane, origin: Floats) -> Raster:
        """Lay a plane at full size with its first pixel at some place."""
        valid = _all_valid(plane.pixels.shape) if plane.valid is None else plane.valid
        return cls(pixels=plane.pixels, valid=valid, origin=origin, step=1.0)

    def sample(
        self, to_tile: Floats, window: Window, flags: int = cv2.INTER_LINEAR
    ) -> tuple[Signal, Valid]:
        """Draw onto a window, given the ``(3, 2)`` affine from the window's frame to the tile's."""
        linear = to_tile[1:] * window.step / self.step
        start = (carried(to_tile, np.array([window.x, window.y])) - self.origin) / self.step
        affine, size = np.vstack([start, linear]), (window.width, window.height)
        column, row = np.rint(start).astype(int).tolist()
        if abs(affine - [[column, row], [1, 0], [0, 1]]).max() < 1e-9:
            cut = _cut(self.pixels, column, row, size, np.float32)
            return cut, _cut(self.valid, column, row, size, np.uint8)
        matrix = to_matrix(affine)
        pixels = cv2.warpAffine(
            self.pixels, matrix, size, None, flags | cv2.WARP_INVERSE_MAP, cv2.BORDER_REPLICATE
        )
        valid = cv2.warpAffine(
            self.valid, matrix, size, None, cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
        )
        return pixels.astype(np.float32, copy=False), np.asarray(valid, np.uint8)


@lru_cache(1)
def _all_valid(shape: tuple[int, ...]) -> Valid:
    valid = np.full(shape, 255, np.uint8)
    valid.flags.writeable = False
    return valid


def _cut(image: Pixels, column: int, row: int, size: tuple[int, int], dtype: type) -> Pixels:
    """Copy a box that may reach beyond the image."""
    box = np.zeros(size[::-1], dtype)
    inside = image[max(row, 0) : max(row + size[1], 0), max(column, 0) : max(column + size[0], 0)]
    box[max(-row, 0) :, max(-column, 0) :][: inside.shape[0], : inside.shape[1]] = inside
    return box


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

    def __init__(self, plane: Plane, origin: Floats) -> None:
        rows, columns = plane.pixels.shape
        self.full = Raster.of(plane, origin)
        factor = 2 ** max(int(np.ceil(np.log2(min(rows, columns) / _COARSE_SIDE))), 0)
        size = (columns // factor, rows // factor)
        whole = (slice(size[1] * factor), slice(size[0] * factor))
        small, inside = plane.pixels[whole], self.full.valid[whole]
        while small.shape[1] > size[0]:  # OpenCV halves far faster than it shrinks by more.
            small, share = (
                cv2.resize(v, None, None, 0.5, 0.5, cv2.INTER_AREA) for v in (small, inside)
            )
            inside = (share == 255).view(np.uint8) * np.uint8(255)
        signal = band_pass(small.astype(np.float32), inside, 0.8, 6)
        typical = (
            float(np.median(abs(signal[::4, ::4][inside[::4, ::4] > 0])))
            if inside[::4, ::4].any()
            else 0.0
        )
        self.gain = np.float32(1 / (typical or float(abs(signal).max()) or 1.0))
        squashed = np.tanh(signal * (self.gain / 2))
        self.coarse = Raster(
            pixels=squashed, valid=inside, origin=origin + (factor - 1) / 2, step=float(factor)
        )
        x, y, width, height = cv2.boundingRect(inside)
        self.box = origin + factor * np.array([[x, y], [x + width, y + height]]) - 0.5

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
    plane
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
        each = tiles.size.prod(1).max() * (self.store.bytes_a_pixel + 1)
        copies = 2 if tiles.has_warps else 1  # Without a warp, a signal shares its plane's pixels.
        most = max(int(_MEMORY_BYTES / each / copies), 2)
        self.plane, self.get = _once_each(self._read, most), _once_each(self._prepare, most)
        self.looks: dict[int, Floats] = {}

    def _read(self, row: int) -> Plane | None:
        if (plane := self.store.take(row, 0)) is None:
            return None
        if row not in self.looks:
            self.looks[row] = look_of(plane)
        if self._pattern is None or self._pattern.shape != plane.pixels.shape:
            return plane
        return replace(plane, pixels=cast(plane.pixels - self._pattern, plane.pixels.dtype))

    def _prepare(self, row: int) -> TileSignal | None:
        if (plane := self.plane(row)) is None:
            return None
        is_elastic = bool(self.tiles.elastic) and self.tiles.elastic[row] is not None
        if not (self.tiles.lens(row).steps or is_elastic):
            return TileSignal(plane, np.zeros(2))
        low, high = self._lensed.boxes[row]
        window = Window.around(np.floor(low) - 0.5, high, 1.0)
        (patch,) = patches(
            self._lensed, window, np.array([row]), np.zeros(1, np.intp), lambda *_: plane
        )
        origin = np.array([window.x + patch.area[1].start, window.y + patch.area[0].start])
        return TileSignal(
            Plane(pixels=patch.pixels(sharp=True), valid=patch.valid(), step=plane.step), origin
        )


def _once_each(make: Callable[[Any], _T], most: int) -> Callable[[Hashable], _T]:
    """Cache a function so that two threads that ask for one key compute it once."""
    cached, locks = lru_cache(most)(make), [threading.Lock() for _ in range(61)]

    def get(key: Hashable) -> _T:
        with locks[hash(key) % len(locks)]:
            return cached(key)

    return get
