"""Turns the mouse on napari's canvas into selections and edits."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.ui.canvas.marks import marked_matches
from napari_montage.ui.canvas.roles import role_of
from napari_montage.ui.model.state import Selection
from napari_montage.ui.workbench import Workbench
from napari_montage.workflow.session import display

from .cut_line import CutLine
from .hand_matching import HandMatching
from .tile_drag import TileDrag

_CLICK_PX = 4
"""A press that moves no further on screen is a click."""
_GRAB_PX = 7


class Gestures:
    """Hooks into the viewer, so it works whichever of our layers is active.

    Choosing somebody else's layer puts down the tool, so that a drag there pans and edits nothing.
    """

    def __init__(self, bench: Workbench, tiles: TileDrag, line: CutLine) -> None:
        self._viewer, self._hub, self._camera = bench.viewer, bench.hub, bench.layers.camera
        self._commands, self._layers = bench.commands, bench.layers
        self._tiles, self._line, self._pen = tiles, line, bench.pen
        self._matching = HandMatching(bench.hub)
        self._clicked_from: tuple[Any, float] | None = None
        self._hooks = (
            (self._viewer.mouse_drag_callbacks, self._pressed),
            (self._viewer.mouse_move_callbacks, self._hovered),
            (self._viewer.mouse_double_click_callbacks, self._double_clicked),
        )
        for callbacks, hook in self._hooks:
            callbacks.append(hook)
        self._viewer.layers.selection.events.active.connect(self._activated)
        bench.hub.view.events.tool.connect(self._taken_up)

    def close(self) -> None:
        """Unhook."""
        for callbacks, hook in self._hooks:
            callbacks.remove(hook)
        self._viewer.layers.selection.events.active.disconnect(self._activated)

    def _activated(self, event: Any) -> None:
        if event.value is not None and role_of(event.value) is None:
            self._hub.view.tool = "look"
            self._pen.put_down()

    def _taken_up(self, tool: str) -> None:
        """Select a layer of the dock, without which the canvas would not take the tool's keys."""
        layers = self._viewer.layers
        is_ours = (active := layers.selection.active) is not None and role_of(active) is not None
        if tool == "look" or is_ours or not self._hub.session.is_open:
            return
        if (mosaic := self._layers["Mosaic"]) in layers:
            layers.selection.active = mosaic

    def _point(self, event: Any) -> Floats | None:
        chart = self._camera.chart
        if chart is None or not self._hub.session.is_open or len(event.dims_displayed) != 2:
            return None
        return chart.from_viewer(event.position)

    def _under(self, point: Floats) -> list[int]:
        """List the tiles under a point; excluded ones, which have only an outline, come last."""
        hub = self._hub
        here = hub.project.tiles.z == hub.view.section
        excluded = replace(hub.scene, rows=np.flatnonzero(here & hub.project.controls.excluded))
        return display.tiles_under(hub.scene, hub.store, point) or excluded.tiles_at(point)

    def _hovered(self, viewer: Any, event: Any) -> None:
        if (point := self._point(event)) is not None:
            self._hub.view.hovered = next(iter(self._under(point)), None)
            self._line.hover(point)

    def _double_clicked(self, viewer: Any, event: Any) -> None:
        """End a cut's line, and take back the zoom with which napari has answered."""
        if self._hub.view.tool == "cut" and self._clicked_from is not None:
            camera = self._viewer.scene.camera
            camera.center, camera.zoom = self._clicked_from
            if len(self._line.corners) > 1:
                self._line.finish()

    def _pressed(self, viewer: Any, event: Any) -> Iterator[None]:
        active = self._viewer.layers.selection.active
        start = self._point(event)
        if start is None or event.button != 1 or (active is not None and active.mode != "pan_zoom"):
            return
        if self._pen.shape:
            if not (yield from self._follow(event, self._pen.drag(start))):
                self._pen.click(start)
            return
        tool, shift = self._hub.view.tool, "Shift" in event.modifiers
        end = self._grabbed(start)
        if (yield from self._follow(event, self._drag_from(start, end, event))):
            return
        if tool == "match":
            self._matching.click(start, self._under(start), self._camera.pixel)
        elif tool == "cut":
            camera = self._viewer.scene.camera
            self._clicked_from = camera.center, camera.zoom
            self._line.click(start)
        else:
            self._click(start, end, shift=shift)

    def _drag_from(
        self, start: Floats, end: tuple[int, int] | None, event: Any
    ) -> Generator[None, Any, None] | None:
        """Choose what a drag would do. None leaves it to napari, which pans."""
        tool, shift = self._hub.view.tool, "Shift" in event.modifiers
        if tool == "move" and not self._tiles.is_snapping and (under := self._under(start)):
            return self._tiles.drag(
                start, under, rotate=shift, is_free_hand=lambda: "Control" in event.modifiers
            )
        if tool == "match" and end is not None:
            return self._matching.drag(*end, self._camera.pixel)
        if tool == "cut" and not self._line.corners:
            return self._line.drag(start)
        return self._drag_box(start, shift=shift) if tool == "select" else None

    def _follow(
        self, event: Any, drag: Generator[None, Any, None] | None
    ) -> Generator[None, None, bool]:
        """Send each position of a drag to its handler, then None. Say whether it was a drag.

        Marking the events as handled keeps napari from panning.
        """
        first, dragged = np.array(event.pos), False
        while True:
            event.handled = drag is not None
            if not dragged and abs(event.pos - first).max() > _CLICK_PX:
                dragged = True
                if drag is not None:
                    next(drag)
            if dragged and drag is not None and (point := self._point(event)) is not None:
                drag.send(point)
            if event.type == "mouse_release":
                break
            yield
        if dragged and drag is not None:
            next(drag, None)
        return dragged

    def _grabbed(self, point: Floats) -> tuple[int, int] | None:
        hub = self._hub
        if not hub.shows_the_matches:
            return None
        return display.nearest_end(
            hub.frame, marked_matches(hub), point, _GRAB_PX * self._camera.pixel
        )

    def _click(self, point: Floats, end: tuple[int, int] | None, *, shift: bool) -> None:
        view, under = self._hub.view, self._under(point)
        old = view.selection
        if end is not None:
            view.selection = replace(old, matches=_toggled(old.matches if shift else (), end[0]))
        elif shift:
            view.selection = Selection(tiles=_toggled(old.tiles, under[0])) if under else old
        elif view.tool != "move" and (seam := display.seam_among(self._hub.frame, under)):
            view.selection = Selection(seam=seam)
            if seam == old.seam:  # A second click asks for more than the first has given.
                self._commands.by_name["inspect"].run()
        else:
            view.selection = Selection(tiles=tuple(under[:1]))

    def _drag_box(self, start: Floats, *, shift: bool) -> Generator[None, Any, None]:
        """Select the tiles whose centres are in a box or, if there are none, the matches in it."""
        hub, low, high = self._hub, start, start
        while (point := (yield)) is not None:
            low, high = np.minimum(start, point), np.maximum(start, point)
            hub.view.draw_sketch(display.box_corners(low, high))
        hub.view.sketch = ()
        frame, z, old = hub.frame, hub.view.section, hub.view.selection if shift else Selection()
        tiles = np.flatnonzero(
            display.inside(frame.centres, low, high) & (hub.project.tiles.z == z)
        )
        if len(tiles) or not hub.shows_the_matches:
            hub.view.selection = Selection(tiles=tuple(sorted({*old.tiles, *tiles.tolist()})))
        else:
            rows = np.flatnonzero(display.inside(frame.ends[0], low, high) & frame.in_section(z))
            chosen = tuple(sorted({*old.matches, *rows.tolist()}))
            hub.view.selection = Selection(seam=hub.view.selection.seam, matches=chosen)


def _toggled(rows: tuple[int, ...], row: int) -> tuple[int, ...]:
    return tuple(sorted({*rows} ^ {row}))
