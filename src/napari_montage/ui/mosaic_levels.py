"""The mosaic as a lazy multiscale array, which is what napari's Image layer takes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.errors import MontageError
from ..rendering.live import LiveMosaic
from ..rendering.preview import Picture
from .convert import Chart

_MOST_PIXELS = 2**28


def is_on_screen(layer: Any, level: int, corners: Any) -> bool:
    """Say whether a slice is what a layer displays, or will once it has been made."""
    return layer is None or (
        layer.data_level == level and np.array_equal(layer.corner_pixels, corners)
    )


class Level:
    """One RGBA level. The window on screen comes at once and sharpens; any other is exact.

    Parameters
    ----------
    on_screen
        Says whether a level and the corner pixels of a slice are what the layer displays.
    """

    dtype = np.dtype(np.uint8)
    ndim = 3

    def __init__(
        self, mosaic: LiveMosaic, chart: Chart, level: int, on_screen: Callable[[int, Any], bool]
    ) -> None:
        self._mosaic, self._chart, self._level, self._on_screen = mosaic, chart, level, on_screen
        self.shape = (*chart.shapes[level], 4)
        self.size = self.shape[0] * self.shape[1] * 4

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Picture:
        return np.asarray(self[:], dtype)

    def __getitem__(self, key: Any) -> Picture:
        key = tuple(k for k in (key if isinstance(key, tuple) else (key,)) if k is not Ellipsis)
        key += (slice(None),) * (3 - len(key))
        picked = [range(length)[k] for length, k in zip(self.shape, key[:2], strict=False)]
        spans = [range(r, r + 1) if isinstance(r, int) else range(r.start, r.stop) for r in picked]
        rest = [0 if isinstance(r, int) else slice(None, None, r.step) for r in picked]
        window = self._chart.window(self._level, *spans)
        corners = [[span.start for span in spans], [span.stop - 1 for span in spans]]
        if self._level == len(self._chart.shapes) - 1 or not window.width * window.height:
            picture = self._mosaic.picture(window)  # napari's thumbnail.
        elif self._on_screen(self._level, corners):
            self._mosaic.look_at(window)
            picture = self._mosaic.picture(window)
        elif window.width * window.height > _MOST_PIXELS:
            raise MontageError(
                "This part of the mosaic is too large for memory. Export it instead."
            )
        else:
            picture = self._mosaic.exact(window)
        return picture[rest[0], rest[1], key[2]]
