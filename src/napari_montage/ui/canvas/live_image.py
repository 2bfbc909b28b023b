"""One Image layer that shows a `LiveMosaic`, in the type that its tiles turn out to have."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Image
from qtpy.QtCore import QObject, Qt, Signal

from napari_montage.core.arrays import Floats
from napari_montage.drawing.live import LiveMosaic
from napari_montage.drawing.styles import Look
from napari_montage.images.greys import EIGHT_BITS, Limits
from napari_montage.ui.background.delay import Delay
from napari_montage.ui.background.precedence import give_way

from .convert import Chart
from .copies import make_savable
from .mosaic_levels import Kind, Level, Sheet
from .stack import Stack, options_of
from .updating import refresh, suit

_GREY, _RGBA = Kind(np.dtype(np.uint8), ()), Kind(np.dtype(np.uint8), (4,))
_THUMBNAIL_MS = 1000
"""The picture in the layer list follows once the mosaic has rested so long."""
_HEADROOM = 0.5
"""napari's contrast slider reaches so much of the span of the data beyond its white."""


class LiveImage(QObject):
    """Sets the layer's contrast when it first sees the tiles, and then leaves it to the user.

    Parameters
    ----------
    has_colours
        Whether the mosaic is to be drawn in a `Style` with colours, and not in true values.
    **style
        Options of the layer.

    Attributes
    ----------
    filled
        Signal: the layer has a new picture.
    """

    filled = Signal()
    _frame_ready = Signal()

    def __init__(
        self, stack: Stack, role: str, chart: Chart, *, has_colours: bool = False, **style: Any
    ) -> None:
        super().__init__()
        self.role, self._stack, self._has_colours = role, stack, has_colours
        self._options = options_of(role) | style
        self.mosaic = LiveMosaic(self._announce, give_way)
        self.sheet = Sheet(mosaic=self.mosaic, chart=chart, kind=_RGBA if has_colours else _GREY)
        self._chart = chart
        self._own_limits: Limits | None = None
        self._contrast_is_final = self._is_blank = self._is_behind = self._closed = False
        self._rest = Delay(_THUMBNAIL_MS, self._renew_thumbnail)
        self._frame_ready.connect(self._show_picture, Qt.ConnectionType.QueuedConnection)
        self.layer: Any = None
        self.layer = stack.provide(role, self._new_layer)
        if self.layer.data[0].sheet is not self.sheet:  # An earlier dock has left it.
            self._lay(self.layer.data[0].sheet.kind)
        self._place()

    @property
    def is_idle(self) -> bool:
        """Whether the layer has the final picture."""
        return self.mosaic.is_idle and not self._is_behind

    def follow(self, chart: Chart, phase: Floats | None = None) -> None:
        """Span a chart, with pixels that lie an ``(x, y)`` phase beyond whole world pixels."""
        old = self.sheet.chart
        corner = chart.corner + (old.corner - self._chart.corner if phase is None else phase)
        if chart is not self._chart:
            self._chart = chart
            self._lay(self.sheet.kind, replace(chart, corner=corner))
        elif (corner != old.corner).any():
            self.sheet.chart = replace(chart, corner=corner)
            self._place()
            refresh(self.layer, may_have_moved=True)

    def refit_contrast(self) -> None:
        """Let the next pictures set the contrast, whatever the user has made of it."""
        self._own_limits, self._contrast_is_final = None, False

    def close(self) -> None:
        """Stop drawing. The layer stays, and draws what it last showed when it is asked."""
        self._closed = True
        self._rest.cancel()
        self.mosaic.close()

    def _levels(self) -> list[Level]:
        return [Level(self.sheet, k, self._on_screen) for k in range(len(self.sheet.chart.shapes))]

    def _new_layer(self) -> Image:
        layer = Image(
            self._levels(),
            multiscale=True,
            rgb=bool(self.sheet.kind.channels),
            contrast_limits=EIGHT_BITS,
            interpolation2d="linear",
            projection_mode="none",
            **self._options,
        )
        make_savable(layer)
        return layer

    def _lay(self, kind: Kind, chart: Chart | None = None) -> None:
        """Give the layer new levels. napari cannot turn a grey layer into an RGB one."""
        self.sheet = replace(self.sheet, kind=kind, chart=chart or self.sheet.chart)
        if self.layer.rgb == bool(kind.channels):
            self._place()
            self.layer.data = self._levels()
        else:
            old, self.layer = self.layer, None
            self.layer = self._new_layer()
            for name in ("visible", "colormap", "blending"):
                setattr(self.layer, name, getattr(old, name))
            self._place()
            self._stack.replace(self.role, self.layer)
            self.layer.name = old.name

    def _place(self) -> None:
        """Shift the layer, which shows at its next refresh.

        Told of that, napari would measure and slice all its layers anew. But either new data
        follow, or the shift is less than a pixel.
        """
        chart = self.sheet.chart
        suit(self.layer, chart)
        with self.layer.events.translate.blocker():
            self.layer.translate = chart.to_layer(chart.corner) * chart.unit

    def _on_screen(self, level: int, corners: Any) -> bool:
        layer = self.layer
        return not self._closed and (
            layer is None
            or (layer.data_level == level and np.array_equal(layer.corner_pixels, corners))
        )

    def _announce(self) -> None:
        """Say, on the drawing thread, that there is a new picture."""
        self._is_behind = True
        self._frame_ready.emit()

    def _show_picture(self) -> None:
        self._is_behind = False
        if self._closed:
            return
        if not self._has_colours and (look := self.mosaic.look) is not None:
            if (kind := Kind(look.type.dtype, look.type.channels)) != self.sheet.kind:
                self._lay(kind)
                self.refit_contrast()
            if not self._contrast_is_final:
                self._fit_contrast(look)
        was_blank, self._is_blank = self._is_blank, self.mosaic.is_blank
        if not (was_blank and self._is_blank):
            refresh(self.layer, may_have_moved=not self.mosaic.is_rough)
            self._rest.start()
        self.filled.emit()

    def _fit_contrast(self, look: Look) -> None:
        """Follow the tiles until all in view are read, unless the user is quicker."""
        layer, (low, high), dtype = self.layer, look.limits, look.type.dtype
        is_touched = self._own_limits not in (None, tuple(layer.contrast_limits))
        self._contrast_is_final = is_touched or self.mosaic.is_complete
        if not is_touched and look.limits != self._own_limits:
            top = high + _HEADROOM * (high - low)
            top = top if dtype.kind == "f" else max(min(top, np.iinfo(dtype).max), high)
            layer.contrast_limits_range = (min(low, 0), top)
            layer.contrast_limits = self._own_limits = look.limits

    def _renew_thumbnail(self) -> None:
        np.asarray(self.layer.data[-1])
        self.layer.refresh(data_displayed=False, extent=False)
