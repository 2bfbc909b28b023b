"""napari's camera, in the project's world coordinates."""

from __future__ import annotations

from typing import Any

import numpy as np
from psygnal import Signal

from napari_montage.core.arrays import Floats

from .convert import Chart


class Camera:
    """Reads and moves the camera through the current chart."""

    moved = Signal()

    def __init__(self, viewer: Any) -> None:
        self._canvas, self._camera = viewer.canvas, viewer.scene.camera
        self.chart: Chart | None = None
        self._events = (
            self._camera.events.zoom,
            self._camera.events.center,
            self._canvas.events.size,
        )
        for event in self._events:
            event.connect(self._moved)

    def close(self) -> None:
        """Stop following the camera."""
        for event in self._events:
            event.disconnect(self._moved)

    @property
    def pixel(self) -> float:
        """The size of a screen pixel, in world pixels."""
        return 1 / (self._camera.zoom * (self.chart.unit if self.chart else 1.0))

    def box(self, margin: float = 0.1) -> tuple[Floats, Floats]:
        """Give the corners of what is in view, with a share of it more on each side."""
        assert self.chart is not None
        centre = self.chart.from_viewer(self._camera.center)
        half = (0.5 + margin) * self.pixel * np.array(self._canvas.size[::-1])
        return centre - half, centre + half

    def fit(self, low: Floats, high: Floats) -> None:
        """Look at a box."""
        self._look(
            (low + high) / 2, float(((high - low + 1) / self._canvas.size[::-1]).max()) / 0.92
        )

    def shift(self, step: Floats) -> None:
        """Pan by a world vector."""
        assert self.chart is not None
        self._look(self.chart.from_viewer(self._camera.center) + step, self.pixel)

    def rechart(self, chart: Chart) -> None:
        """Switch to another chart, keeping the same place in view."""
        old, pixel, self.chart = self.chart, self.pixel, chart
        if old is not None:
            self._look(old.from_viewer(self._camera.center), pixel)

    def _look(self, centre: Floats, pixel: float) -> None:
        if self.chart is not None:
            self._camera.center = (0.0, *(self.chart.to_layer(centre) * self.chart.unit))
            self._camera.zoom = 1 / (pixel * self.chart.unit)

    def _moved(self, event: object = None) -> None:
        self.moved.emit()
