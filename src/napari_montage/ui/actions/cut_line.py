"""Drawing the line along which tiles are cut, and joining their parts again."""

from __future__ import annotations

from collections.abc import Generator
from typing import Any

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import Progress, count
from napari_montage.core.records.project import Project
from napari_montage.ui.canvas.roles import unwrapped
from napari_montage.ui.workbench import Workbench
from napari_montage.workflow.session import cutting, mending
from napari_montage.workflow.session.mending import Mended

from .mender import Mender

_SAME_SCREEN_PX = 6
"""A click so near a corner is a click on it."""


class CutLine:
    """A drag is a straight line. Clicks are the corners of a bent one, until it is finished.

    Attributes
    ----------
    band_px
        The width of what is left out along the line, in world pixels.
    only_selected
        Whether tiles that are not selected are spared.
    """

    def __init__(self, bench: Workbench, mender: Mender) -> None:
        self._bench, self._hub, self._mender = bench, bench.hub, mender
        self.band_px, self.only_selected = 10, False
        self.corners: list[Floats] = []
        self._keys = {"Enter": self.finish, "Escape": self.forget}
        self._keyed: Any = None
        view = bench.hub.view
        for signal in (view.events.tool, view.events.section, bench.hub.session.opened):
            signal.connect(self.forget)
        bench.closers.callback(self._bind_keys, None)

    def drag(self, start: Floats) -> Generator[None, Any, None]:
        """Take world points, and None at the end."""
        end = start
        while (point := (yield)) is not None:
            self._sketch([start, end := point])
        self._set([start, end])
        self.finish()

    def click(self, point: Floats) -> None:
        """Add a corner. A click on the last one finishes the line, and on the first closes it."""
        reach = _SAME_SCREEN_PX * self._bench.layers.camera.pixel
        is_on = [abs(corner - point).max() < reach for corner in self.corners]
        if len(is_on) > 2 and is_on[0]:
            self._set([*self.corners, self.corners[0]])
            self.finish()
        elif is_on and is_on[-1]:
            self.finish()
        else:
            self._set([*self.corners, point])
            self._hub.say("Click the next corner. Enter or a double click cuts; Esc gives up.")

    def hover(self, point: Floats) -> None:
        """Show the line as it would be with one more corner."""
        if self.corners:
            self._sketch([*self.corners, point])

    def finish(self) -> None:
        """Cut along the corners, and match the parts."""
        hub, selected = self._hub, self._hub.view.selection.rows
        if len(self.corners) < 2:
            hub.say("A line needs two points: drag along the fold, or click its corners.")
            return
        if self.only_selected and not selected:
            self.forget()
            hub.say("Nothing is cut: no tile is selected. Select some, or untick Selected.")
            return
        if not self._mender.is_free:
            hub.say("Other work is running. Press Enter to cut when it has ended.")
            return
        line, z, shown, width = self.corners, hub.view.section, hub.frame.transforms, self.band_px
        among = np.array(selected, np.intp) if self.only_selected else None

        def cut(project: Project, progress: Progress) -> Mended:
            return mending.cut_and_match(
                project, z, line, shown, width=width, among=among, progress=progress
            )

        self.forget()
        self._mender.start("Cut along a line", cut, lambda _: None)

    def forget(self, *_: object) -> None:
        """Drop the line."""
        if self.corners:
            self._set([])

    def join(self) -> None:
        """Make whole tiles again of the selected parts."""
        hub, selection = self._hub, self._hub.view.selection
        images = [hub.project.tiles.images[row] for row in selection.rows]
        wholes = dict.fromkeys(image.part.whole for image in images if image.part)
        if not wholes:
            hub.say("Select a part of a cut tile first: click it with Look.")
            return

        def joined(project: Project) -> Project:
            for whole in wholes:
                parts = [image.part and image.part.whole for image in project.tiles.images]
                project = cutting.join(project, parts.index(whole))
            return project

        hub.edit(f"Join {count(len(wholes), 'tile')}", joined)

    def _set(self, corners: list[Floats]) -> None:
        self.corners = corners
        self._sketch(corners)
        self._bind_keys(unwrapped(self._bench.viewer.layers.selection.active) if corners else None)

    def _sketch(self, corners: list[Floats]) -> None:
        self._hub.view.draw_sketch(cutting.band_outline(np.array(corners), self.band_px))

    def _bind_keys(self, layer: Any) -> None:
        """Take Enter and Escape on a layer, and only while a line is being drawn."""
        for key, run in self._keys.items():
            if self._keyed is not None:
                self._keyed.bind_key(key, None)
            if layer is not None:
                layer.bind_key(key, lambda _, run=run: run(), overwrite=True)
        self._keyed = layer
