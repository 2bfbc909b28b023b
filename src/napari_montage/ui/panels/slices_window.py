"""The window with an XZ and a YZ cut through the aligned volume."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QRectF
from qtpy.QtWidgets import QSpinBox, QWidget

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import count
from napari_montage.core.layout.sections import name_of
from napari_montage.ui.canvas.across import AcrossLayers
from napari_montage.ui.widgets.parts import Line, button, column, row
from napari_montage.ui.widgets.plots import MARKER, RoundAxis, colour_plots, still_plot
from napari_montage.ui.workbench import Workbench
from napari_montage.volume.viewing.opened import OpenedSection
from napari_montage.volume.viewing.reslicing import MOST_REACH, Cross, Slices, reslice

from .volume_window import VolumeWindow

_USUAL_REACH = 20
_LEAST_ROWS = 16
"""Fewer sections do not fill the height, since the eye cannot join rows that are too tall."""


class SlicesWindow(VolumeWindow):
    """Each section is one row of the two cuts. A click on a row opens its section.

    Attributes
    ----------
    slices
        The cuts on show, or None.
    """

    def __init__(self, bench: Workbench, layers: AcrossLayers, parent: QWidget) -> None:
        super().__init__(bench, parent, "Cuts through z", (560, 400))
        self._layers = layers
        self._cross: Cross | None = None
        self._asked: tuple[object, ...] = ()
        self._is_cutting = False
        self._z: list[float] = []
        self.slices: Slices | None = None
        self.view, self.status = pg.GraphicsLayoutWidget(), Line()
        self.view.ci.setContentsMargins(0, 4, 6, 0)
        self.images = [pg.ImageItem(axisOrder="row-major") for _ in "xy"]
        self.plots = [self._add_plot(number, name) for number, name in enumerate("xy")]
        self._markers = [
            pg.ScatterPlotItem(symbol="t2", size=14, brush=MARKER, pen=None) for _ in "xy"
        ]
        for plot, image, marker in zip(self.plots, self.images, self._markers, strict=True):
            plot.addItem(image)
            plot.addItem(marker)
        tip = "Click in the canvas. The cuts are as long as its view, so zoom in for detail."
        self.pick = button("Choose point", tip, partial(bench.pen.toggle, "point"))
        self.pick.setCheckable(True)
        self.reach = QSpinBox(minimum=1, maximum=MOST_REACH, value=_USUAL_REACH, prefix="± ")
        self.reach.setKeyboardTracking(False)
        self.reach.setToolTip("So many sections are cut on either side of the open one.")
        self.setLayout(column((self.view, 1), row(self.pick, self.reach, (self.status, 1))))
        self.reach.valueChanged.connect(lambda _: self.refresh())
        self.view.scene().sigMouseClicked.connect(self._clicked)
        self.jobs.settled.connect(self._settled)
        bench.pen.changed.connect(self._show_pen)
        bench.pen.drawn.connect(self._chosen)

    def forget(self) -> None:
        """Drop the cuts and their point."""
        self._cross, self.slices, self._asked = None, None, ()
        self._layers.show_cross(None)
        for item in (*self.images, *self._markers):
            item.clear()
        if self.bench.pen.shape == "point":
            self.bench.pen.put_down()

    def follow(self, opened: OpenedSection) -> None:
        """Cut around the open section. Only sections that are new or have changed are drawn."""
        store, volume = self.bench.volumes.store, self.bench.volumes.volume
        assert store is not None and volume is not None
        colour_plots(self.view, self.plots, self.bench.viewer.theme)
        if self._cross is None:
            self._cross = self._through(np.mean(self.bench.layers.camera.box(), axis=0))
        asked = (opened, self._cross, self.reach.value())
        if asked == self._asked:
            return
        self._asked, cross, earlier = asked, self._cross, self.slices
        self._layers.show_cross(cross.lines)
        self._is_cutting = True
        self.status.tell("Cutting…")
        which = {"around": opened.place, "reach": self.reach.value()}
        self.jobs.submit(
            lambda step: reslice(store, volume, cross, **which, progress=step, earlier=earlier),
            partial(self._show, [section.z for section in volume.sections], opened.place),
        )

    def _add_plot(self, number: int, name: str) -> pg.PlotItem:
        axes = {"left": RoundAxis("left", self._z_at, room_px=22, least_step=1.0)}
        plot = still_plot(self.view, number, 0, axisItems=axes)
        plot.invertY()
        plot.setLabel("left", f"{name.upper()}Z: z")
        plot.setLabel("bottom", f"{name} (px)")
        plot.getAxis("left").setWidth(46)
        return plot

    def _z_at(self, place: float) -> str:
        return name_of(self._z[round(place)]) if 0 <= round(place) < len(self._z) else ""

    def _through(self, point: Floats) -> Cross:
        """Make lines as long as the view, but no longer than reaches across the section."""
        opened, view = self.bench.volumes.opened, self.bench.layers.camera.box(0.0)
        assert opened is not None and opened.section.figures is not None
        across = 2 * float(abs(np.reshape(opened.section.figures.box, (2, 2)) - point).max())
        return Cross.through(point, min(float(np.ptp(view, axis=0).max()), across))

    def _show_pen(self) -> None:
        self.pick.setChecked(self.bench.pen.shape == "point")

    def _chosen(self, shape: str, points: Floats) -> None:
        if shape == "point":
            self._cross = self._through(points[0])
            self.refresh()

    def _show(self, z: list[float], place: int, slices: Slices) -> None:
        self._is_cutting = False
        self._z, self.slices, cross, places = z, slices, slices.cross, slices.places
        for number, middle in enumerate((cross.x, cross.y)):
            left, width = middle - cross.half - cross.step / 2, cross.samples * cross.step
            box = QRectF(left, places.start - 0.5, width, len(places))
            self.images[number].setImage(slices.pictures[number], levels=(0, 255), rect=box)
            spare = max(_LEAST_ROWS - len(places), 0) / 2
            self.plots[number].setRange(box.adjusted(0, -spare, 0, spare), padding=0)
            self._markers[number].setData([left + width / 100], [place])
        where = f"{count(len(places), 'section')} at ({cross.x:.0f}, {cross.y:.0f})."
        is_blank = not slices.pictures.any()
        self.status.tell(f"No image shows in {where}" if is_blank else where, warning=is_blank)

    def _settled(self) -> None:
        if self._is_cutting:
            self._asked, self._is_cutting = (), False
            self.status.tell("The cuts were stopped. Choose a point to start again.", warning=True)

    def _clicked(self, event: Any) -> None:
        for plot in self.plots if self.slices else ():
            if plot.vb.sceneBoundingRect().contains(event.scenePos()):
                self.bench.depth.go_to(round(plot.vb.mapSceneToView(event.scenePos()).y()))
