"""Make z a dimension of napari's, so that its own slider goes through the sections.

The other layers stay flat, since napari shows a 2-D layer at every z. This one draws nothing: its
two points only span the axis. Evenly spaced sections lie at their z, and others at their number.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from napari.layers import Points

from napari_montage.ui.actions.depth import Depth
from napari_montage.ui.model.hub import Hub

from .layers import Layers
from .stack import options_of

NAME = "Sections"


class ZAxis:
    """Has its layer in the viewer only while there are several sections."""

    def __init__(self, viewer: Any, hub: Hub, layers: Layers, depth: Depth) -> None:
        self._viewer, self._layers, self._depth = viewer, layers, depth
        self.layer: Any = None
        self._z: list[float] = []
        self._first, self._step, self._at = 0.0, 1.0, 0
        self._chart: object = None
        self._is_setting = False
        depth.changed.connect(self._follow)
        hub.redraw.connect(self._follow_chart)
        viewer.dims.events.point.connect(self._slid)

    def close(self) -> None:
        """Take the axis away, as nothing would answer to it."""
        self._viewer.dims.events.point.disconnect(self._slid)
        self._depth.changed.disconnect(self._follow)
        self._remove()

    @property
    def _is_listed(self) -> bool:
        return self.layer is not None and self.layer in self._viewer.layers

    def _follow_chart(self) -> None:
        if self._is_listed and self._layers.camera.chart is not self._chart:
            self._follow()

    def _follow(self) -> None:
        depth, self._is_setting = self._depth, True
        try:
            if len(depth.z) < 2:
                self._remove()
                return
            chart = self._layers.camera.chart
            if not self._is_listed or depth.z != self._z or chart is not self._chart:
                self._z, self._chart = depth.z, chart
                self._span()
            self._at, dims = depth.index, self._viewer.dims
            dims.set_point(dims.ndim - 3, self._first + self._step * self._at)
        finally:
            self._is_setting = False

    def _span(self) -> None:
        """Lay the points on the corner of the mosaic, so that they add nothing to its extent."""
        steps, mosaic = np.diff(self._z), self._layers["Mosaic"]
        is_even = np.allclose(steps, steps[0])
        self._first, self._step = (self._z[0], float(steps[0])) if is_even else (0.0, 1.0)
        points = np.array([[0.0, 0, 0], [len(steps), 0, 0]])
        placing = {
            "scale": (self._step, *mosaic.scale[-2:]),
            "translate": (self._first, *mosaic.translate[-2:]),
            "units": ("pixel", *mosaic.units[-2:]),
        }
        if self._is_listed:
            for name, value in {"data": points, **placing}.items():
                setattr(self.layer, name, value)
            return
        self._remove()  # The user may have deleted it.
        axes = ("z", *mosaic.axis_labels[-2:])
        options = {"size": 1, "visible": False, "axis_labels": axes, **placing, **options_of(NAME)}
        self.layer = self._layers.stack.provide(NAME, lambda: Points(points, **options))
        self.layer.editable = False
        self._layers.stack.enter(NAME)

    def _remove(self) -> None:
        if self.layer is not None:
            self.layer = None
            self._layers.stack.drop(NAME)

    def _slid(self, event: object = None) -> None:
        point = self._viewer.dims.point
        if self._is_setting or not self._is_listed or len(point) < 3:
            return
        index = min(max(round((point[-3] - self._first) / self._step), 0), len(self._z) - 1)
        if index != self._at:
            self._at = index
            self._depth.go_to(index)
