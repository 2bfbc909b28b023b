"""Painting masks with napari's own brush, on a Labels layer that spans only what is in view."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from napari.layers import Labels
from napari.utils.colormaps import DirectLabelColormap
from psygnal import Signal

from napari_montage.core.arrays import Mask
from napari_montage.core.errors import count
from napari_montage.drawing.scene import Window
from napari_montage.ui.background.delay import Delay
from napari_montage.ui.canvas.roles import ROLE, unwrapped
from napari_montage.ui.workbench import Workbench
from napari_montage.workflow.session import strokes

NAME = "Mask"
_FRESH, _DRY = 1, 255
"""The labels of the stroke that is being made, and of the paint that the tiles have."""
_REST_MS = 80


class Brush:
    """Has the layer in the viewer while the tool is Paint.

    The layer is only a view of the tiles' paint, about as fine as the screen, so its size does not
    depend on the section's. Each stroke is carried into the tiles as one edit.

    Attributes
    ----------
    layer
        None until the tool is first used.
    on_all
        Whether to paint every tile under the brush, and not only the one on top.
    changed
        Signal: the mode or the size of the brush has changed, here or in napari's controls.
    """

    changed = Signal()

    def __init__(self, bench: Workbench) -> None:
        self._viewer, self._hub, self._camera = bench.viewer, bench.hub, bench.layers.camera
        self._strokes, self._views = bench.queue("strokes"), bench.queue("mask")
        self.layer: Any = None
        self.on_all, self._size = False, 20
        self._window: Window | None = None
        self._dry: Mask = np.zeros((1, 1), bool)
        self._drawn: tuple[Any, ...] = ()
        self._is_up = False
        self._before: Any = None  # The layer that was selected until this one was.
        self._rest = Delay(_REST_MS, self._follow)
        self._hub.redraw.connect(self._follow)
        self._camera.moved.connect(self._moved)
        self._strokes.settled.connect(self._follow)
        self._viewer.layers.selection.events.active.connect(self._activated)
        bench.wait_for(lambda: not self._rest.isActive())
        bench.closers.callback(self._close)

    @property
    def mode(self) -> str:
        """That of the layer, such as ``"paint"``, ``"erase"`` or ``"fill"``."""
        return "paint" if self.layer is None else str(self.layer.mode)

    @property
    def size(self) -> int:
        """The width of the brush, in pixels of the screen or, zoomed in, of the tiles."""
        return self._size if self.layer is None else int(self.layer.brush_size)

    def set_size(self, size: int) -> None:
        """Change the width of the brush."""
        self._size = size
        if self.layer is not None and self.layer.brush_size != size:
            self.layer.brush_size = size

    def take_up(self, mode: str = "paint") -> None:
        """Choose the tool, in one of napari's modes."""
        self._hub.view.tool = "paint"
        self._follow()
        if self._is_up:
            self.layer.visible, self.layer.mode = True, mode

    def _moved(self) -> None:
        if self._is_up:
            self._rest.start()

    def _activated(self, event: Any) -> None:
        """Put the tool down when the layer is left, or deleted."""
        view = self._hub.view
        if self._is_up and view.tool == "paint" and unwrapped(event.value) is not self.layer:
            view.tool = "look"

    def _follow(self) -> None:
        is_wanted = self._hub.view.tool == "paint" and self._hub.session.is_open
        if is_wanted and self._camera.chart is not None:
            if not self._is_up:
                self._add_layer()
            self._draw()
        elif self._is_up:
            self._remove_layer()

    def _add_layer(self) -> None:
        if self.layer is None:
            colours = {None: "#ff5a36", 0: "transparent", _DRY: "#ff2d78"}
            self.layer = Labels(
                np.zeros((1, 1), np.uint8),
                name=NAME,
                metadata={ROLE: NAME},
                colormap=DirectLabelColormap(color_dict=colours),
                opacity=0.45,
            )
            self.layer.brush_size = self._size
            self.layer.events.paint.connect(self._stroked)
            for event in (self.layer.events.selected_label, self.layer.events.mode):
                event.connect(self._keep_usable)
            for event in (self.layer.events.mode, self.layer.events.brush_size):
                event.connect(lambda _: self.changed.emit())
        window = self._wanted_window()
        self._show(window, np.zeros((window.height, window.width), bool))
        self._before, self._drawn = unwrapped(self._viewer.layers.selection.active), ()
        if self.layer not in self._viewer.layers:
            self._viewer.layers.append(self.layer)
        self._viewer.layers.selection.active = self.layer
        self.layer.visible, self.layer.mode, self._is_up = True, "paint", True

    def _remove_layer(self) -> None:
        layers, self._is_up = self._viewer.layers, False
        self._views.cancel()
        if self.layer in layers:
            if unwrapped(layers.selection.active) is self.layer and self._before in layers:
                layers.selection.active = self._before
            layers.remove(self.layer)

    def _keep_usable(self, event: object) -> None:
        """Refuse the label of dry paint, which would not count, and a layer moved off the tiles."""
        if self.layer.mode == "transform":
            self.layer.mode = "pan_zoom"
        if self.layer.selected_label == _DRY:
            self.layer.selected_label = _FRESH

    def _wanted_window(self) -> Window:
        """Cover the view, but stay within the mosaic so that napari's extent does not change."""
        chart = self._camera.chart
        assert chart is not None
        step = max(self._camera.pixel, 1.0)
        least, most = chart.corner, chart.corner + chart.shapes[0][::-1] - step - 1
        low, high = (np.floor(corner.clip(least, most)) + 0.5 for corner in self._camera.box())
        return Window.around(low, high, step)

    def _draw(self) -> None:
        """Show the tiles' paint anew, unless a stroke is being made or carried into them."""
        hub, window = self._hub, self._wanted_window()
        scene = hub.scene
        wanted = (window, self._camera.chart, scene.tiles, scene.transforms, scene.rows.tobytes())
        if wanted == self._drawn or self._strokes.is_busy or self._is_wet():
            return

        def done(dry: Mask) -> None:
            if not self._is_wet():
                self._show(window, dry)

        self._drawn = wanted
        self._views.submit(lambda _: strokes.paint_in(scene, window), done)

    def _is_wet(self) -> bool:
        return not np.array_equal(self.layer.data, self._dry * np.uint8(_DRY))

    def _show(self, window: Window, dry: Mask) -> None:
        layer, chart = self.layer, self._camera.chart
        assert chart is not None
        self._window, self._dry = window, dry
        layer.data = dry * np.uint8(_DRY)
        layer.scale, layer.units = (window.step * chart.unit,) * 2, (chart.unit_name,) * 2
        layer.translate = chart.to_layer(np.array([window.x, window.y])) * chart.unit
        layer.brush_size = layer.brush_size  # napari sizes its cursor only when this is set.

    def _stroked(self, event: object) -> None:
        hub, window, labels, on_all = self._hub, self._window, self.layer.data, self.on_all
        assert window is not None
        painted, erased = (labels != 0) & (labels != _DRY), self._dry & (labels == 0)
        scene, store, serial = hub.scene, hub.store, hub.session.serial
        self._dry, self._drawn = labels != 0, ()
        labels[painted] = _DRY
        self._views.cancel()

        def done(stroke: strokes.Stroke) -> None:
            if hub.session.serial == serial:
                self._commit(stroke)

        self._strokes.submit(
            lambda _: strokes.stroke_of(scene, window, painted, erased, store.get, on_all=on_all),
            done,
            replace=False,
        )

    def _commit(self, stroke: strokes.Stroke) -> None:
        hub, before = self._hub, self._hub.project
        verb = "Paint on" if stroke.painted else "Erase paint from"
        label = f"{verb} {count(len(stroke.painted or stroke.erased), 'tile')}"
        if not hub.edit(label, lambda project: strokes.with_stroke(project, stroke)):
            return
        if hub.project is before:
            hub.say("The stroke has changed no tile.")
        elif not stroke.painted:
            hub.say_instead(f"{label}. Match again brings back the matches that lay there.")
        elif lost := len(before.matches) - len(hub.project.matches):
            hub.say_instead(f"{label}: left out {count(lost, 'match')} under the paint.")

    def _close(self) -> None:
        self._viewer.layers.selection.events.active.disconnect(self._activated)
        self._rest.cancel()
        with suppress(RuntimeError):  # Qt may have gone first.
            if self._is_up:
                self._remove_layer()
