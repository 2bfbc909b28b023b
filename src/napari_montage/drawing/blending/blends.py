"""The ways to share out the pixels that several tiles cover."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.typing import NDArray

from napari_montage.drawing.scene import Scene, Window
from napari_montage.drawing.warp import Patch
from napari_montage.images.plane import Valid

from .cuts import sides_of

_LEAST_WEIGHT = 1e-20
"""Keeps the pixels that no tile covers from being divided by zero."""
Values = NDArray[np.float32]


class Blend:
    """Gathers the patches of one window. Here the tile in which a pixel lies deepest has it.

    Attributes
    ----------
    weights : (rows, columns) array
        Above 0 where a tile has been added.
    """

    def __init__(self, scene: Scene, window: Window, channels: tuple[int, ...]) -> None:
        self._scene, self._window = scene, window
        self.weights = np.zeros((window.height, window.width), np.float32)
        self._total = np.zeros(self.weights.shape + channels, np.float32)

    def add(self, patch: Patch, values: Values, valid: Valid) -> None:
        """Take the values of a patch, where they are valid."""
        depth = patch.depth()
        won = self._won(patch, depth, valid)
        cv2.copyTo(values, won, self._total[patch.area])
        cv2.copyTo(depth, won, self.weights[patch.area])

    def picture(self) -> Values:
        """Give the result, once all patches are added."""
        return self._total

    def _won(self, patch: Patch, depth: Values, valid: Valid) -> Valid:
        return valid * (depth > self.weights[patch.area])


class _Feather(Blend):
    """Weighs each tile by how deep in it a pixel lies."""

    def add(self, patch: Patch, values: Values, valid: Valid) -> None:
        depth = patch.depth()
        weight = cv2.merge([depth] * 3) if values.ndim == 3 else depth
        cv2.accumulateProduct(values, weight, self._total[patch.area], valid)
        cv2.accumulate(depth, self.weights[patch.area], valid)

    def picture(self) -> Values:
        weights = np.maximum(self.weights, _LEAST_WEIGHT)
        self._total /= weights if self._total.ndim == 2 else weights[..., None]
        return self._total


class _AlongCuts(Blend):
    """A tile takes a pixel from the one that has it so far, if it lies on its side of their cut."""

    def __init__(self, scene: Scene, window: Window, channels: tuple[int, ...]) -> None:
        super().__init__(scene, window, channels)
        self._owner = np.full(self.weights.shape, -1, np.int32)
        self._added: list[int] = []

    def _won(self, patch: Patch, depth: Values, valid: Valid) -> Valid:
        won, owner = super()._won(patch, depth, valid), self._owner[patch.area]
        rows, columns = patch.area
        for other in self._added:
            contested = (owner == other) & (valid > 0)
            x, y, width, height = cv2.boundingRect(contested.view(np.uint8))
            if width:
                box = np.s_[y : y + height, x : x + width]
                part = self._window.part(columns.start + x, rows.start + y, width, height)
                sides = sides_of(self._scene, patch.row, other, part)
                np.copyto(won[box], sides > 0, where=contested[box] & (sides != 0))
        owner[won > 0] = patch.row
        self._added.append(patch.row)
        return won


BLENDS: dict[str, type[Blend]] = {"feather": _Feather, "hard": Blend, "seam": _AlongCuts}
"""By the values of `Rendering.blend`."""
