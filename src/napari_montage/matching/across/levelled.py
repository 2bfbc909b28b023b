"""Draw the tiles of a section without what the microscope adds to each: pattern and shading."""

from __future__ import annotations

from functools import lru_cache

import cv2
import numpy as np

from napari_montage.core.arrays import Indices
from napari_montage.core.errors import MontageError, silent
from napari_montage.core.geometry.lenses import grid
from napari_montage.core.geometry.polynomials import monomials
from napari_montage.drawing.blending.shading import Shading
from napari_montage.drawing.scene import Scene, Window
from napari_montage.drawing.warp import Patch, patches
from napari_montage.images.pixels import Pixels, cast
from napari_montage.images.plane import Plane, Valid
from napari_montage.images.store import ImageStore
from napari_montage.matching.signal.camera_pattern import camera_pattern
from napari_montage.matching.signal.correlate import Signal

from .recent import read_before

_MEMORY_MB = 256
_SMALL_SIDE = 256
_FIT_SIDE, _FIELD_SIDE = 32, 128
_FIT_TERMS, _FIELD_TERMS = (
    monomials((grid(np.full(2, side - 1.0), side) + 0.5) / side * 2 - 1, 15)
    for side in (_FIT_SIDE, _FIELD_SIDE)
)
"""A polynomial of degree 4, at the pixel centres of two maps that span a tile."""


class Levelled(ImageStore):
    """Grey planes without the camera's pattern. A file is read whole, or small, and then halved."""

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene.tiles, _MEMORY_MB, grey=True)
        self._scene = scene
        found = scene.rows[[self.has_image(row) for row in scene.rows.tolist()]]
        self._kept = kept = read_before(scene.tiles, found)
        if kept is not None and kept.is_begun:
            self._pattern = kept.pattern
        else:
            plain = ImageStore(scene.tiles, 0, grey=True)
            self._pattern = camera_pattern(plain, found, silent) if len(found) else None
        if kept is not None:
            kept.pattern, kept.is_begun = self._pattern, True
        self._background = lru_cache(512)(self._fit_background)

    def draw(
        self, window: Window, rows: Indices, shading: Shading | None = None
    ) -> tuple[Signal, Valid]:
        """Blend some tiles. Without a shading, each loses its own smooth background."""
        total, weights = np.zeros((2, window.height, window.width), np.float32)
        levels = self._scene.levels(rows, window.step)
        for patch in patches(self._scene, window, rows, levels, self.get):
            pixels = patch.pixels().astype(np.float32)
            if shading is None:
                pixels -= patch.stretched(self._background(patch.row))
            else:
                shading.apply(patch, pixels)
            valid = patch.valid()
            weight = patch.stretched(self._depth(patch)) if len(rows) > 1 else np.ones_like(pixels)
            cv2.accumulateProduct(pixels, weight, total[patch.area], valid)
            cv2.accumulate(weight, weights[patch.area], valid)
        has_data = (weights > 0).view(np.uint8) * np.uint8(255)
        total /= np.maximum(weights, 1e-20, out=weights)
        return total, has_data

    def _depth(self, patch: Patch) -> Signal:
        if self._kept is None or patch.row in self.omissions:
            return patch.plane.depth()
        if (key := (patch.row, patch.plane.step)) not in self._kept.depths:
            self._kept.depths[key] = patch.plane.depth()
        return self._kept.depths[key]

    def _small_level(self, row: int) -> int:
        return max(int(np.log2(self.tiles.size[row].max() / _SMALL_SIDE)), 0)

    def _read(self, row: int, level: int) -> Plane:
        if self._kept is None:
            return self._read_anew(row, level)
        if (plane := self._kept.planes.get((row, level))) is None:
            plane = self._read_anew(row, level)
            if row not in self.omissions:  # Each store must learn of those for itself.
                self._kept.planes[row, level] = plane
        return plane

    def _read_anew(self, row: int, level: int) -> Plane:
        if level not in (0, self._small_level(row)):
            if (finer := self.get(row, level - 1)) is None:
                raise MontageError(self.faults[row])
            return finer.shrunk(2)
        plane = super()._read(row, level)
        if self._pattern is None or self._pattern.shape != tuple(self.tiles.size[row, ::-1]):
            return plane
        pattern = cv2.resize(self._pattern, plane.pixels.shape[::-1], interpolation=cv2.INTER_AREA)
        return Plane(
            pixels=cast(plane.pixels - pattern, plane.pixels.dtype),
            valid=plane.valid,
            step=plane.step,
        )

    def _fit_background(self, row: int) -> Signal:
        if self._kept is not None and row in self._kept.backgrounds:
            return self._kept.backgrounds[row]
        field = np.zeros(_FIELD_SIDE**2)
        if (plane := self.get(row, self._small_level(row))) is not None:
            if plane.valid is None:
                total, share = _to_fit(plane.pixels), np.ones(_FIT_SIDE**2)
            else:
                total, share = _to_fit(plane.pixels * (plane.valid > 0)), _to_fit(plane.valid > 0)
            terms = _FIT_TERMS * share[:, None]
            field = _FIELD_TERMS @ np.linalg.lstsq(terms, total, rcond=1e-6)[0]
        background = field.reshape(_FIELD_SIDE, _FIELD_SIDE).astype(np.float32)
        if self._kept is not None and plane is not None:
            self._kept.backgrounds[row] = background
        return background


def _to_fit(values: Pixels) -> Pixels:
    """Shrink a picture to the points at which its background is fitted, in one row."""
    size = (_FIT_SIDE, _FIT_SIDE)
    return cv2.resize(values.astype(np.float32), size, interpolation=cv2.INTER_AREA).ravel()
