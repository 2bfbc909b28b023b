"""Lends the mouse on the canvas for one stroke, whichever tool is chosen."""

from __future__ import annotations

from collections.abc import Generator
from typing import Any

import numpy as np
from psygnal import Signal

from napari_montage.core.arrays import Floats
from napari_montage.ui.canvas.camera import Camera
from napari_montage.ui.model.hub import Hub
from napari_montage.ui.model.state import Selection
from napari_montage.workflow.session.display import box_corners

_APART_SCREEN_PX = 20
"""A line has a corner about so often, which leaves out the trembling of the hand."""
HINTS = {
    "box": "Drag a box around the place whose matches to other sections are wrong.",
    "line": "Drag along the middle of the fold, from one end to the other.",
    "point": "Click the point that the cuts are to go through.",
}


class Pen:
    """Choosing a tool, or opening a section, puts it down.

    Attributes
    ----------
    shape
        What the next stroke gives: ``"box"``, ``"line"`` or ``"point"``. Empty while it is down.
    changed
        Signal: `shape` has changed.
    drawn
        Signal: a shape, and its ``(n, 2)`` world points.
    """

    changed = Signal()
    drawn = Signal(str, object)

    def __init__(self, hub: Hub, camera: Camera) -> None:
        self._hub, self._camera, self.shape = hub, camera, ""
        for signal in (hub.view.events.tool, hub.session.opened):
            signal.connect(self.put_down)

    def toggle(self, shape: str) -> None:
        """Take it up for a shape or, if it is up for that, put it down."""
        if shape == self.shape:
            self.put_down()
            self._hub.say("")
            return
        view = self._hub.view
        view.tool, view.selection, view.placement = "look", Selection(), "solution"
        self.shape = shape
        self._hub.say(HINTS[shape])
        self.changed.emit()

    def put_down(self, *_: object) -> None:
        """Give the mouse back."""
        if self.shape:
            self.shape = ""
            self.changed.emit()

    def click(self, point: Floats) -> None:
        """Take a point, if that is what is wanted."""
        if self.shape == "point":
            self._finish(point[None])

    def drag(self, start: Floats) -> Generator[None, Any, None] | None:
        """Give what takes world points, and None at the end. For a point, a drag still pans."""
        return None if self.shape == "point" else self._stroke(start)

    def _stroke(self, start: Floats) -> Generator[None, Any, None]:
        corners, points, apart = [start], start[None], _APART_SCREEN_PX * self._camera.pixel
        while (end := (yield)) is not None:
            if self.shape == "box":
                outline = points = box_corners(np.minimum(start, end), np.maximum(start, end))
            else:
                if np.linalg.norm(end - corners[-1]) > apart:
                    corners.append(end)
                points = np.array([*(corners[:-1] or corners), end])
                outline = np.vstack([points, points[-2:0:-1]])  # A sketch is closed.
            self._hub.view.draw_sketch(outline)
        self._hub.view.sketch = ()
        if self.shape == "line" or np.ptp(points, axis=0).all():
            self._finish(points)

    def _finish(self, points: Floats) -> None:
        shape = self.shape
        self.put_down()
        self._hub.say("")
        self.drawn.emit(shape, points)
