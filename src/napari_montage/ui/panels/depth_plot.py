"""The figures of the sections, plotted against z."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyqtgraph as pg

from napari_montage.formats.project.sweep_files import COLOURS
from napari_montage.ui.widgets.parts import WARNING_COLOUR
from napari_montage.ui.widgets.plots import MARKER, colour_plots, see_through, still_plot
from napari_montage.ui.workbench import Workbench
from napari_montage.volume.fit.verdict import judged_pairs

_MOST_DOTS = 60
"""With more sections than this, their dots would run together and hide the line."""
_SHIFT_COLOUR = "#1fa05a"
_ROOM_FOR_TWO_PX = 200
"""In less height, a volume shows only its residuals, whose three lines need the room."""
_LEAST_AREA_AXIS = (0.998, 1.002)
_LEAST_RESIDUAL_AXIS_PX = 0.1
"""The axes span this much at least, so that a sound volume looks flat."""


class DepthPlot(pg.GraphicsLayoutWidget):
    """Deformation above residuals, against z. A click opens the nearest section."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        volumes = bench.volumes
        self._volumes = volumes
        self.setToolTip(
            "Mean tile area with its mean deviation; the residuals of the matches; and the shift "
            "that the pixels show between two sections. Click to go there."
        )
        self.ci.setContentsMargins(0, 2, 2, 0)
        self.ci.setSpacing(0)
        self.setMinimumSize(180, 120)
        self.area, self.residual = still_plot(self, 0, 0), still_plot(self, 1, 0)
        self.area.getAxis("bottom").setStyle(showValues=False)
        self.residual.setLabel("bottom", "z")
        for plot, label in ((self.area, "area ratio"), (self.residual, "gap (px)")):
            plot.setLabel("left", label)
            plot.getAxis("left").setWidth(44)
        self.lines = {
            name: pg.PlotDataItem(pen=pg.mkPen(colour, width=2), connect="finite", symbolPen=None)
            for name, colour in (
                ("area", COLOURS[True]),
                ("within", COLOURS[True]),
                ("across", COLOURS[False]),
                ("shift", _SHIFT_COLOUR),
            )
        }
        self._band = [pg.PlotCurveItem(), pg.PlotCurveItem()]
        self.area.addItem(pg.FillBetweenItem(*self._band, brush=see_through(COLOURS[True], 70)))
        self.area.addItem(self.lines["area"])
        self._legend = legend = self.residual.addLegend(
            offset=(2, 1), colCount=3, labelTextSize="8pt"
        )
        for name in ("within", "across", "shift"):
            self.residual.addItem(self.lines[name])
            legend.addItem(self.lines[name], name)
        self._doubted, self._misfits = (
            pg.ScatterPlotItem(size=9, symbol="x", brush=WARNING_COLOUR, pen=None) for _ in range(2)
        )
        self.area.addItem(self._doubted)
        self.residual.addItem(self._misfits)
        self._markers = [plot.addLine(x=0, pen=MARKER) for plot in (self.area, self.residual)]
        self.scene().sigMouseClicked.connect(self._clicked)
        volumes.listed.connect(self._draw)
        volumes.moved.connect(self._mark)

    def set_theme(self, name: str) -> None:
        """Recolour."""
        colour_plots(self, (self.area, self.residual), name)

    def resizeEvent(self, event: Any) -> None:
        """Show the area too, if there is room."""
        super().resizeEvent(event)
        if "_markers" in vars(self):  # pyqtgraph calls early.
            self._share_height()

    def _share_height(self) -> None:
        has_room = self._volumes.volume is None or self.height() >= _ROOM_FOR_TWO_PX
        self.area.setVisible(has_room)
        self.ci.layout.setRowMaximumHeight(0, self.height() if has_room else 0)

    def _draw(self) -> None:
        self._share_height()
        if not (rows := self._volumes.standings):
            return
        z = np.array([r.z for r in rows], float)
        area = np.array([r.mean_area for r in rows], float)
        deviation = np.array([r.area_deviation for r in rows], float)
        within = np.array([r.residual_within_px for r in rows], float)  # None becomes NaN.
        across = np.array([r.residual_across_px for r in rows], float)
        self._legend.setVisible(not np.isnan(across).all())  # A series has one line only.
        dots = {"symbol": "o" if len(z) <= _MOST_DOTS else None, "symbolSize": 4}
        volume = self._volumes.volume
        pairs = judged_pairs(volume) if volume else []
        between = np.array([(pair.z + pair.fit.other_z) / 2 for pair in pairs])
        shift = np.array([pair.fit.shift_median_px for pair in pairs], float)
        is_off = np.array([pair.is_misfit for pair in pairs], bool)
        self._misfits.setData(between[is_off], np.nan_to_num(shift[is_off]))
        curves = (z, area), (z, within), (z, across), (between, shift)
        for line, (at, values) in zip(self.lines.values(), curves, strict=True):
            drawn = 0 if np.isnan(values).all() else len(at)  # pyqtgraph warns of all NaN.
            line.setData(at[:drawn], values[:drawn], symbolBrush=line.opts["pen"].color(), **dots)
        known = np.isfinite(area)  # A section of a series may not be stitched yet.
        band = [(area + sign * deviation)[known] for sign in (-1, 1)]
        for edge, values in zip(self._band, band, strict=True):
            edge.setData(z[known], values)
        doubted = np.array([bool(r.warnings) for r in rows])
        self._doubted.setData(z[doubted], np.where(known, area, 1.0)[doubted])
        for plot in (self.area, self.residual):
            plot.setXRange(z[0] - 0.5, z[-1] + 0.5, padding=0.01)
        low, high = _LEAST_AREA_AXIS
        self.area.setYRange(band[0].min(initial=low), band[1].max(initial=high))
        top = max(np.nan_to_num([*within, *across, *shift]).max(), _LEAST_RESIDUAL_AXIS_PX)
        self.residual.setYRange(0, 1.7 * top)  # With room for the legend.

    def _mark(self) -> None:
        if rows := self._volumes.standings:
            for marker in self._markers:
                marker.setValue(rows[self._volumes.index].z)

    def _clicked(self, event: Any) -> None:
        if rows := self._volumes.standings:
            at = self.residual.vb.mapSceneToView(event.scenePos()).x()
            self._volumes.go_to(int(np.argmin([abs(r.z - at) for r in rows])))
