"""The mosaic as a lazy multiscale array, which is what napari's Image layer takes."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from napari_montage.core.errors import MontageError
from napari_montage.drawing.live import LiveMosaic
from napari_montage.drawing.preview import Picture
from napari_montage.drawing.scene import Window

from .convert import Chart

_MOST_PIXELS = 2**28


def is_on_screen(layer: Any, level: int, corners: Any) -> bool:
    """Say whether a slice is what a layer displays, or will once it has been made."""
    return layer is None or (
        layer.data_level == level and np.array_equal(layer.corner_pixels, corners)
    )


def check_size(rows: int, columns: int) -> None:
    """Refuse a picture that is too large to be held whole."""
    if rows * columns > _MOST_PIXELS:
        raise MontageError(
            f"A mosaic of {columns:,} × {rows:,} px is too large for memory. "
            "Export it with Save > Mosaic… in the dock."
        )


class _Drawn:
    """One RGBA level, which draws the window that is sliced from it."""

    dtype = np.dtype(np.uint8)
    ndim = 3

    def __init__(self, mosaic: LiveMosaic, chart: Chart, level: int) -> None:
        self._mosaic, self._chart, self._level = mosaic, chart, level
        self.shape = (*chart.shapes[level], 4)
        self.size = self.shape[0] * self.shape[1] * 4

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Picture:
        return np.asarray(self[:], dtype)

    def __deepcopy__(self, memo: object) -> Still:
        # A shallow copy of the mosaic keeps its present scene, and no thread works on it.
        return Still(copy.copy(self._mosaic), self._chart, self._level)

    def __getitem__(self, key: Any) -> Picture:
        key = key if isinstance(key, tuple) else (key,)
        dots = next((place for place, k in enumerate(key) if k is Ellipsis), len(key))
        before, after = key[:dots], key[dots + 1 :]
        key = (*before, *[slice(None)] * (3 - len(before) - len(after)), *after)
        picked = [range(length)[k] for length, k in zip(self.shape, key[:2], strict=False)]
        spans = [range(r, r + 1) if isinstance(r, int) else range(r.start, r.stop) for r in picked]
        rest = [0 if isinstance(r, int) else slice(None, None, r.step) for r in picked]
        window = self._chart.window(self._level, *spans)
        corners = [[span.start for span in spans], [span.stop - 1 for span in spans]]
        if window.width * window.height:
            picture = self._picture(window, corners)
        else:
            picture = np.zeros((window.height, window.width, 4), np.uint8)
        return picture[rest[0], rest[1], key[2]]

    def _picture(self, window: Window, corners: list[list[int]]) -> Picture:
        check_size(window.height, window.width)
        return self._mosaic.exact(window)


class Still(_Drawn):
    """A level as it was at one moment, whatever is edited or opened afterwards."""

    _last: tuple[Window, Picture] | None = None

    def _picture(self, window: Window, corners: list[list[int]]) -> Picture:
        if self._level < len(self._chart.shapes) - 1:
            return super()._picture(window, corners)
        if self._last is None or self._last[0] != window:  # napari's thumbnail, at every pan.
            self._last = window, super()._picture(window, corners)
        return self._last[1]


class Level(_Drawn):
    """A level that follows the edits. The window on screen comes at once and sharpens.

    Parameters
    ----------
    on_screen
        Says whether a level and the corner pixels of a slice are what the layer displays. Any
        other slice is exact.
    """

    def __init__(
        self, mosaic: LiveMosaic, chart: Chart, level: int, on_screen: Callable[[int, Any], bool]
    ) -> None:
        super().__init__(mosaic, chart, level)
        self._on_screen = on_screen

    def _picture(self, window: Window, corners: list[list[int]]) -> Picture:
        if self._level == len(self._chart.shapes) - 1:
            return self._mosaic.picture(window)  # napari's thumbnail.
        if self._on_screen(self._level, corners):
            self._mosaic.look_at(window)
            return self._mosaic.picture(window)
        return super()._picture(window, corners)
