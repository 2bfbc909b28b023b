"""Four layers that are made once and kept in step with the hub."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from napari.layers import Image, Layer, Surface, Vectors
from napari.utils import Colormap
from psygnal import Signal
from qtpy.QtCore import QObject, Qt, QTimer
from qtpy.QtCore import Signal as QtSignal

from napari_montage.core.arrays import Floats, Indices
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.geometry.tile_maps import CoordinateFrame
from napari_montage.drawing.live import LiveMosaic
from napari_montage.drawing.scene import Scene
from napari_montage.ui.background.precedence import claim, give_way
from napari_montage.ui.model.hub import Hub
from napari_montage.workflow.session.display import ShownSection, fitting_magnification

from . import convert
from .camera import Camera
from .convert import Chart
from .copies import detach, make_savable
from .framing import keep_in_view
from .marks import has_marks, marks
from .mosaic_levels import Level, is_on_screen
from .roles import ROLE, role_of, unwrapped

NAMES = ("Mosaic", "Outlines", "Residuals", "Marks")
"""From the bottom up. The dock never hides Marks: Mesa's software OpenGL can crash in
``glDrawArrays`` when an image is drawn twice in a row and its texture is resized in between."""
_BLENDING = "translucent_no_depth"
LINE_STYLE = {
    "vector_style": "line",
    "edge_color": "#ff7a1a",
    "opacity": 1.0,
    "blending": _BLENDING,
}
_MOST_VECTORS = 2100
_MOST_CURVED = 1500
"""With more tiles, outlines are straight: their bends would not show, and would be slow."""
_REST_MS = 80
_STILL_FITTING = (0.15, 7)
"""Vectors keep their magnification while the fitting one stays within these factors of it, so
that their lengths can be compared from one solve to the next."""


class _Bridge(QObject):
    """Carries the drawing thread's call over to the GUI thread."""

    frame_ready = QtSignal()


class Layers:
    """Updates layer data in place where it can: assigning it costs ten times as much.

    Attributes
    ----------
    styled
        Signal: `colour_range`, `magnification` or `vector_counts` has changed.
    filled
        Signal: more of the mosaic has been drawn.
    listed
        Signal: a layer was shown, hidden, added or deleted.
    """

    styled = Signal()
    filled = Signal()
    listed = Signal()

    def __init__(self, viewer: Any, hub: Hub) -> None:
        self._viewer, self._hub = viewer, hub
        self.camera = Camera(viewer)
        self.colour_range, self.magnification, self.vector_counts = (0.0, 1.0), 1.0, (0, 0)
        self._layers: dict[str, Any] = {}
        self._bridge = _Bridge()
        self._bridge.frame_ready.connect(self._show_picture, Qt.ConnectionType.QueuedConnection)
        self.mosaic = LiveMosaic(self._bridge.frame_ready.emit, give_way)
        self._vector_rows: Indices = np.zeros(0, np.intp)
        self._vector_basis: ShownSection | None = None
        self._memory: dict[str, Any] = {}
        self._shown: tuple[Scene, Transforms] | None = None
        self._fresh, self._closed = True, False
        self._rest = QTimer(singleShot=True)
        self._soon = QTimer(singleShot=True, interval=20)
        self._soon.timeout.connect(self._draw_lines)
        self._rest.timeout.connect(self._choose_vectors)
        self.camera.moved.connect(lambda: self._rest.start(_REST_MS))
        hub.redraw.connect(self._draw)
        hub.flew.connect(self.camera.fit)
        hub.session.opened.connect(self._opened)
        # Making a layer stalls napari for up to a second, so it is not left until a section loads.
        self._make_layers(Chart.around(np.zeros(2), np.ones(2), 1.0))
        self._fresh = False
        viewer.layers.events.inserted.connect(self._inserted)
        viewer.layers.events.removed.connect(self._listed)
        viewer.dims.events.ndisplay.connect(self._fill_for_3d)

    @property
    def is_idle(self) -> bool:
        """Whether the layers are final."""
        return self.mosaic.is_idle and not (self._rest.isActive() or self._soon.isActive())

    @property
    def progress(self) -> tuple[int, int]:
        """How many of the images in view have been read, and how many there are."""
        return self.mosaic.progress

    def __getitem__(self, name: str) -> Any:
        return self._layers[name]

    def is_shown(self, name: str) -> bool:
        """Say whether a layer is in the viewer, and visible."""
        return self._layers[name] in self._viewer.layers and self._layers[name].visible

    def show(self, name: str, visible: bool) -> None:  # noqa: FBT001 - A Qt slot.
        """Show or hide a layer. One that the user has deleted comes back."""
        for each in ("Marks", name) if visible else ():
            self._add(each)
        self._layers[name].visible = visible

    def close(self) -> None:
        """Stop drawing. The layers stay as they are."""
        self._closed = True
        with suppress(RuntimeError):  # Qt may have gone first.
            self._rest.stop()
            self._soon.stop()
        self._viewer.layers.events.inserted.disconnect(self._inserted)
        self._viewer.layers.events.removed.disconnect(self._listed)
        self._viewer.dims.events.ndisplay.disconnect(self._fill_for_3d)
        self.camera.close()
        self.mosaic.close()

    def _opened(self) -> None:
        self._fresh = self._fresh or not self._hub.keeps_view
        self._memory.clear()
        self._shown = None

    def _inserted(self, event: Any) -> None:
        if role_of(event.value) is None:
            detach(unwrapped(event.value))
        self._listed()

    def _fill_for_3d(self, event: object = None) -> None:
        """Give an empty Vectors layer one invisible vector, without which napari fails in 3D."""
        for layer in (self._layers["Residuals"], self._layers["Marks"]):
            if not len(layer.data) and self._viewer.dims.ndisplay == 3:
                layer.data = np.zeros((1, 2, 2))

    def _listed(self, event: object = None) -> None:
        if not self._closed:
            self.listed.emit()

    def _changed(self, name: str, *values: Any) -> bool:
        """Say whether some values differ from those last given under a name."""
        old = self._memory.get(name)
        self._memory[name] = values
        return old is None or any(a is not b and a != b for a, b in zip(old, values, strict=True))

    def _draw(self) -> None:
        hub = self._hub
        chart = self.camera.chart
        if hub.frame.is_exact or self._fresh:
            rows = np.flatnonzero(hub.project.tiles.z == hub.view.section)
            section = Scene(tiles=hub.project.tiles, transforms=hub.frame.transforms, rows=rows)
            self._fit_chart(section, may_zoom=not self._follow(section))
        if self.camera.chart is chart:
            self._draw_lines()
        else:  # Enough for one turn of the event loop.
            self._soon.start()
            self._rest.start(2 * _REST_MS)
        scene, exact = hub.scene, hub.frame.is_exact
        drawn = (scene.transforms, scene.rows.tobytes(), scene.estimates, hub.view.two_colour)
        if self._changed("scene", hub.store, *drawn):
            self.mosaic.show(hub.store, scene, two_colour=hub.view.two_colour, roughly=not exact)

    def _follow(self, section: Scene) -> bool:
        """Take the camera along, and say whether the tiles were laid out anew."""
        stage = self._hub.frame.project.stage  # The frame's, as the solve comes after the edit.
        old, self._shown = self._shown, (section, stage)
        if old is None or self._hub.solver.preview is not None:
            return False
        rearranged = stage is not old[1]
        keep_in_view(self.camera, old[0], section, rearranged=rearranged)
        return rearranged

    def _choose_vectors(self) -> None:
        """Thin the vectors to the view. A drag keeps this choice, and so pays nothing for it."""
        if self.camera.chart is not None:
            self._vector_basis = basis = self._basis()
            self._vector_rows = basis.thinned(
                self._hub.view.section, *self.camera.box(), _MOST_VECTORS
            )
            self._draw_lines()

    def _basis(self) -> ShownSection:
        outcome = self._hub.solver.outcome
        return outcome.frames[self._hub.view.placement] if outcome else self._hub.frame

    def _draw_lines(self) -> None:
        claim()
        before = (
            self.colour_range,
            self.magnification,
            self.vector_counts,
            self._memory.get("colours"),
        )
        self._draw_outlines()
        self._draw_residuals()
        self._draw_marks()
        self._fill_for_3d()
        if before != (
            self.colour_range,
            self.magnification,
            self.vector_counts,
            self._memory.get("colours"),
        ):
            self.styled.emit()

    def _fit_chart(self, scene: Scene, *, may_zoom: bool) -> None:
        """Give the mosaic a fixed extent, changing it only when the section no longer suits it."""
        hub, chart, (low, high) = self._hub, self.camera.chart, scene.bounds()
        unit = hub.project.tiles.imaging.pixel_size_nm or 1.0
        switched = self._changed(
            "subject",
            hub.view.section,
            hub.view.placement,
            hub.solver.outcome is None,
            hub.frame.project.stage,
        )
        lost = chart is None or self._fresh or (switched and chart.is_roomy(low, high))
        if chart is not None and not lost and chart.holds(low, high) and chart.unit == unit:
            return
        new = Chart.around(low, high, unit)
        lost = (
            lost
            or chart is None
            or (switched and not chart.holds(*np.quantile([low, high], [0.2, 0.8], axis=0)))
        )
        self.camera.rechart(new)
        self._memory.pop("outlines", None)
        self._make_layers(new)
        if lost and may_zoom:
            self.camera.fit(low, high)
        self._fresh = False

    def _make_layers(self, chart: Chart) -> None:
        levels = [Level(self.mosaic, chart, k, self._on_screen) for k in range(len(chart.shapes))]
        for layer in self._viewer.layers:
            if self._fresh and (role := role_of(layer)) in NAMES:
                self._layers[role] = unwrapped(layer)
        if "Mosaic" in self._layers:
            self._layers["Mosaic"].data = levels
        for name in NAMES:
            if name not in self._layers:
                self._layers[name] = _new_layer(name, levels)
            _adjust(self._layers[name], chart)
            self._layers[name].events.visible.connect(self._listed)
        if chart.unit != 1:
            self._viewer.canvas.overlays.scale_bar.visible = True
        suit_chart(self._layers["Mosaic"], chart)
        if self._fresh:
            for name in NAMES:
                self._add(name)
            self._viewer.layers.selection.active = self._layers["Mosaic"]

    def _add(self, name: str) -> None:
        layers, layer = self._viewer.layers, self._layers[name]
        if layer not in layers:
            layers.append(layer)
        higher = [self._layers[other] for other in NAMES[NAMES.index(name) + 1 :]]
        lowest = min(
            (layers.index(other) for other in higher if other in layers), default=len(layers)
        )
        if lowest < layers.index(layer):
            layers.move(layers.index(layer), lowest)

    def _on_screen(self, level: int, corners: Any) -> bool:
        return not self._closed and is_on_screen(self._layers.get("Mosaic"), level, corners)

    def _show_picture(self) -> None:
        if not self._closed:
            refresh(self._layers["Mosaic"])
            self.filled.emit()

    def _draw_outlines(self) -> None:
        hub, layer, chart = self._hub, self._layers["Outlines"], self.camera.chart
        frame, tiles, colour_by = hub.frame, hub.project.tiles, hub.view.colour_by
        width = 1.5 * self.camera.pixel
        if chart is None or not self._changed(
            "outlines", frame, hub.view.section, colour_by, width
        ):
            return
        rows = np.flatnonzero(tiles.z == hub.view.section)
        curved = not frame.maps.is_affine and len(rows) <= _MOST_CURVED
        if self._changed("shape", tiles, curved):
            self._memory["outline"] = tiles.outline(4 if curved else 1) - 0.5
        outline = self._memory["outline"][rows]
        vertices = chart.to_layer(
            convert.ring_vertices(
                frame.maps.forward(rows[:, None], outline, CoordinateFrame.LAST), width
            )
        )
        values = convert.tile_values(frame.quality, colour_by)[rows]
        if self._changed("colours", colour_by):
            layer.colormap = Colormap(
                list(convert.COLOUR_MAPS[colour_by]), name=f"montage {colour_by}"
            )
        self.colour_range = convert.colour_range(values, colour_by)
        low, high = self.colour_range
        shades = np.clip((values - low) / (high - low), 0, 1).repeat(2 * outline.shape[1])
        if vertices.shape == layer.vertices.shape and not self._changed(
            "chart of outlines", chart, outline.shape
        ):
            layer.vertices[:], layer.vertex_values[:] = vertices, shades
            refresh(layer)
        else:
            self._changed("chart of outlines", chart, outline.shape)
            layer.data = (vertices.copy(), convert.ring_faces(*outline.shape[:2]), shades)

    def _draw_residuals(self) -> None:
        hub, layer, chart = self._hub, self._layers["Residuals"], self.camera.chart
        frame, view = hub.frame, hub.view
        assert chart is not None
        if self._changed("vector view", view.section, self._basis()):
            self._rest.start(_REST_MS)
        basis = self._vector_basis
        if basis is None or basis.project.matches.pair is not frame.project.matches.pair:
            self._vector_rows = self._vector_rows[:0]
        self.vector_counts = len(self._vector_rows), int(np.count_nonzero(frame.used))
        fitting = fitting_magnification(frame)
        switched = self._changed(
            "vector subject", view.placement, view.magnification, hub.solver.outcome is None
        )
        least, most = _STILL_FITTING
        if switched or (frame.is_exact and not least < fitting / self.magnification < most):
            self.magnification = view.magnification or fitting
        width = 1.5 * self.camera.pixel
        if self._changed(
            "vectors", frame, self._vector_rows.tobytes(), self.magnification, width, chart
        ):
            starts, gaps = frame.residuals(self._vector_rows)
            longest = 2 * float(frame.project.tiles.halves.max())
            _update(
                layer, convert.vectors(chart, starts, gaps * self.magnification, longest), width
            )

    def _draw_marks(self) -> None:
        layer, chart = self._layers["Marks"], self.camera.chart
        assert chart is not None
        if not (len(layer.data) or has_marks(self._hub)):
            return
        lines, colours = marks(self._hub, chart, self.camera.pixel)
        if len(lines) or len(layer.data):
            _update(layer, lines, 1.5 * self.camera.pixel)
        if len(lines) and not np.allclose(layer.edge_color, colours):
            layer.edge_color = colours


def _adjust(layer: Any, chart: Chart) -> None:
    if hasattr(layer, "_max_vectors_thumbnail"):  # Private. That thumbnail is drawn point by point.
        layer._max_vectors_thumbnail = 16
    if layer.scale[0] != chart.unit:
        layer.scale, layer.units = (chart.unit,) * 2, (chart.unit_name,) * 2


def refresh(layer: Layer) -> None:
    """Tell the canvas of data changed in place, but not the layer list, which would repaint."""
    events = layer.events
    with events.set_data.blocker(events):
        layer.refresh(thumbnail=False, extent=False)


def _update(layer: Vectors, data: Floats, width: float) -> None:
    if data.shape != layer.data.shape:
        layer.data = data
    elif layer.edge_width == width:
        layer.data[:] = data
        refresh(layer)
    else:
        layer.data[:] = data
    if layer.edge_width != width:
        layer.edge_width = width


def mosaic_layer(levels: list[Level], **options: Any) -> Image:
    """Make the layer for the levels of a mosaic."""
    limits = (0, 255)
    layer = Image(
        levels,
        multiscale=True,
        rgb=True,
        contrast_limits=limits,
        interpolation2d="linear",
        **options,
    )
    make_savable(layer)
    return layer


def suit_chart(layer: Image, chart: Chart) -> None:
    """Scale and shift such a layer to where a chart has it."""
    _adjust(layer, chart)
    layer.translate = chart.to_layer(chart.corner) * chart.unit


def _new_layer(name: str, levels: list[Level]) -> Layer:
    common: dict[str, Any] = {"name": name, "metadata": {ROLE: name}, "blending": _BLENDING}
    if name == "Mosaic":
        return mosaic_layer(levels, **common)
    if name == "Outlines":
        empty = (np.zeros((3, 2)), np.array([[0, 1, 2]]), np.zeros(3))
        return Surface(empty, contrast_limits=(0, 1), shading="none", opacity=0.9, **common)
    return Vectors(np.zeros((0, 2, 2)), **(common | LINE_STYLE))
