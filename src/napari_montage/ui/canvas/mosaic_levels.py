"""The mosaic as a lazy multiscale array, which is what napari's Image layer takes."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from napari_montage.core.errors import MontageError
from napari_montage.drawing.live import LiveMosaic
from napari_montage.drawing.scene import Window
from napari_montage.images.pixels import Pixels
from napari_montage.workflow.session.display import ShownChannel

from .convert import Chart

_MOST_PIXELS = 2**28
_PIECE_PX = 4096
"""A larger window is drawn in pieces of this side, since a blend takes four bytes a pixel."""


class Kind(NamedTuple):
    """The type of a picture, and its last axis: none for grey, 3 for RGB and 4 for RGBA."""

    dtype: np.dtype[Any]
    channels: tuple[int, ...]


@dataclass(eq=False, kw_only=True)
class Sheet:
    """What the levels of one layer share.

    Attributes
    ----------
    chart
        Its corner is that of the first pixel, which need not lie on whole world pixels.
    subject
        What the layer shows, from which a writer can draw it anew.
    """

    mosaic: LiveMosaic
    chart: Chart
    kind: Kind
    subject: ShownChannel | None = None

    def filled(self, picture: Pixels | None, window: Window) -> Pixels:
        """Give a picture, or a blank one if it is none or not of this kind."""
        if picture is not None and (picture.dtype, picture.shape[2:]) == self.kind:
            return picture
        return np.zeros((window.height, window.width, *self.kind.channels), self.kind.dtype)


def check_size(rows: int, columns: int) -> None:
    """Refuse a picture that is too large to be held whole."""
    if rows * columns > _MOST_PIXELS:
        raise MontageError(
            f"A mosaic of {columns:,} × {rows:,} px is too large for memory. "
            "Save it as .ome.tif or .ome.zarr, with the file type napari-montage mosaic."
        )


class _Drawn:
    """One level, which draws the window that is sliced from it."""

    def __init__(self, sheet: Sheet, level: int) -> None:
        self.sheet, self._level = sheet, level
        self.shape = (*sheet.chart.shapes[level], *sheet.kind.channels)
        self.dtype, self.ndim, self.size = sheet.kind.dtype, len(self.shape), np.prod(self.shape)
        self._is_coarsest = level == len(sheet.chart.shapes) - 1

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Pixels:
        return np.asarray(self[:], dtype)

    def __deepcopy__(self, memo: object) -> Still:
        # A shallow copy of the mosaic keeps its present scene, and no thread works on it.
        return Still(replace(self.sheet, mosaic=copy.copy(self.sheet.mosaic)), self._level)

    def __getitem__(self, key: Any) -> Pixels:
        key = key if isinstance(key, tuple) else (key,)
        dots = next((place for place, k in enumerate(key) if k is Ellipsis), len(key))
        before, after = key[:dots], key[dots + 1 :]
        key = (*before, *[slice(None)] * (self.ndim - len(before) - len(after)), *after)
        picked = [range(length)[k] for length, k in zip(self.shape, key[:2], strict=False)]
        spans = [_span(each) for each in picked]
        rest = [0 if isinstance(r, int) else slice(None, None, r.step) for r in picked]
        window = self.sheet.chart.window(self._level, *spans)
        corners = [[span.start for span in spans], [span.stop - 1 for span in spans]]
        picture = self._picture(window, corners) if window.width * window.height else None
        return self.sheet.filled(picture, window)[(*rest, *key[2:])]

    def _picture(self, window: Window, corners: list[list[int]]) -> Pixels | None:
        check_size(window.height, window.width)
        sheet, whole = self.sheet, self.sheet.filled(None, window)
        for y, x in product(*(range(0, side, _PIECE_PX) for side in whole.shape[:2])):
            piece = whole[y : y + _PIECE_PX, x : x + _PIECE_PX]
            part = window.part(x, y, piece.shape[1], piece.shape[0])
            piece[:] = sheet.filled(sheet.mosaic.exact(part), part)
        return whole


def _span(picked: int | range) -> range:
    """Give all pixels from the least to the greatest of some."""
    if isinstance(picked, int):
        return range(picked, picked + 1)
    return range(min(picked[0], picked[-1]), max(picked[0], picked[-1]) + 1) if picked else range(0)


class Still(_Drawn):
    """A level as it was at one moment, whatever is edited or opened afterwards."""

    _last: tuple[Window, Pixels | None] | None = None

    def _picture(self, window: Window, corners: list[list[int]]) -> Pixels | None:
        if not self._is_coarsest:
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

    def __init__(self, sheet: Sheet, level: int, on_screen: Callable[[int, Any], bool]) -> None:
        super().__init__(sheet, level)
        self._on_screen = on_screen
        self._thumbnail: Pixels | None = None

    def __array__(self, dtype: Any = None, copy: Any = None) -> Pixels:
        """Give the coarsest level in the same array each time, since napari keeps the first."""
        if not self._is_coarsest:
            return super().__array__(dtype)
        if self._thumbnail is None:
            self._thumbnail = np.zeros(self.shape, self.dtype)
        self._thumbnail[:] = self[:]
        return np.array(self._thumbnail, dtype, copy=copy)

    def _picture(self, window: Window, corners: list[list[int]]) -> Pixels | None:
        mosaic = self.sheet.mosaic
        if self._is_coarsest:
            return mosaic.picture(window)  # napari's thumbnail.
        if self._on_screen(self._level, corners):
            mosaic.look_at(window)
            return mosaic.picture(window)
        return super()._picture(window, corners)
