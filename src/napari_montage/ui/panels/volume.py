"""The slider through a volume, its sections worst first, and its plots against z."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QModelIndex, Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QHeaderView, QLabel, QSlider, QWidget
from superqt.utils import signals_blocked

from napari_montage.core.layout.sections import name_of
from napari_montage.formats.project.sweep_files import COLOURS
from napari_montage.ui.widgets.parts import (
    WARNING_COLOUR,
    Choice,
    Scroll,
    Text,
    as_tooltip,
    button,
    column,
    row,
)
from napari_montage.ui.widgets.plots import MARKER, ThemedPlots
from napari_montage.ui.widgets.tables import PlainList, Rows
from napari_montage.ui.workbench import Workbench
from napari_montage.volume.outputs.reporting import Standing, worst_first

_NEIGHBOURS = {
    "none": ("Alone", "Show this section alone."),
    "previous": ("+ Previous", "Add the section before, in magenta. Grey means that they agree."),
    "next": ("+ Next", "Add the section after, in magenta. Grey means that they agree."),
}
_BETWEEN = "Solve this section between frozen neighbours"
_MOST_DOTS = 60
"""With more sections than this, their dots would run together and hide the line."""
_LEAST_AREA_AXIS = (0.998, 1.002)
_LEAST_RESIDUAL_AXIS_PX = 0.1
"""The axes span this much at least, so that a sound volume looks flat."""


class DepthBar(QWidget):
    """Goes through the sections, and puts the open one back. Hidden without a volume."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        hub, volumes = bench.hub, bench.volumes
        self._hub, self._volumes = hub, volumes
        self.slider, self.label = QSlider(Qt.Orientation.Horizontal), QLabel()
        self.slider.setToolTip("The section on show. The arrow keys go one by one.")
        self.slider.setPageStep(1)
        self.label.setMinimumWidth(52)
        self.neighbour = Choice(hub.view, "neighbour", _NEIGHBOURS)
        self.between = button(
            _BETWEEN,
            "Solve it with its edits, and save it in the volume. No other section changes.",
            volumes.solve_between,
        )
        top = row(self.label, (self.slider, 1), self.neighbour)
        self.setLayout(column(top, self.between, margin=0, spacing=2))
        self.slider.valueChanged.connect(volumes.go_to)
        self.slider.sliderReleased.connect(self._released)
        for signal in (volumes.moved, hub.session.edited, hub.session.saved):
            signal.connect(self._refresh)
        self._refresh()

    def _released(self) -> None:
        if not (self._hub.files.is_busy or self._hub.session.has_edits):
            self._volumes.go_to(self.slider.sliderPosition())

    def _refresh(self, *_: object) -> None:
        volumes, edited = self._volumes, self._hub.session.has_edits
        self.setVisible(volumes.volume is not None)
        if volumes.volume is None:
            return
        with signals_blocked(self.slider):
            self.slider.setMaximum(len(volumes.standings) - 1)
            if not self.slider.isSliderDown():
                self.slider.setValue(volumes.index)
        self.slider.setTracking(not edited)  # Else each step of a drag would ask about the edits.
        self.slider.setEnabled(not volumes.is_solving)
        self.label.setText(f"z {name_of(volumes.standings[volumes.index].z)}")
        self.between.setEnabled(not volumes.is_solving)
        self.between.setText(f"{_BETWEEN} •" if edited else _BETWEEN)


def _remark(standing: Standing) -> str:
    state = [] if standing.state == "aligned" else [standing.state]
    return ": ".join([*state, *standing.warnings[:1]])


class _Sections(Rows):
    def data(self, index: QModelIndex, role: int = 0) -> Any:
        own = self.rows[index.row()]
        if role == Qt.ItemDataRole.DisplayRole:
            residuals = (own.residual_within_px, own.residual_across_px)
            texts = ["" if px is None else f"{px:.2f} px" for px in residuals]
            return (name_of(own.z), *texts, f"{own.mean_area:.4f}", _remark(own))[index.column()]
        if role == Qt.ItemDataRole.ToolTipRole:
            return as_tooltip(" ".join(own.warnings))
        if role == Qt.ItemDataRole.ForegroundRole and own.warnings:
            return QColor(WARNING_COLOUR)
        return None


class SectionsPanel(QWidget):
    """Worst first. Choosing a section opens it."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        hub, volumes = bench.hub, bench.volumes
        self._hub, self._volumes = hub, volumes
        self.table = _Sections("z", "Within", "Across", "Area", "Remark")
        self.list, self.detail = PlainList(self.table), Text()
        for section, width in enumerate((56, 66, 66, 58)):
            self.list.header().resizeSection(section, width)
        self.list.header().setSectionResizeMode(4, QHeaderView.ResizeMode.Stretch)
        self.setLayout(column((self.list, 1), Scroll(self.detail, lines=2), spacing=2))
        self.list.selectionModel().currentRowChanged.connect(self._visit)
        volumes.listed.connect(lambda: self.table.set_rows(worst_first(volumes.standings)))
        volumes.moved.connect(self._follow)
        hub.solver.state_changed.connect(self._judge)

    def _visit(self, index: QModelIndex) -> None:
        if index.isValid() and (volume := self._volumes.volume) is not None:
            self._volumes.go_to(volume.index(self.table.rows[index.row()].z))

    def _follow(self) -> None:
        if self._volumes.volume is not None:
            own = self._volumes.standings[self._volumes.index]
            self.list.mark_row(self.table.rows.index(own))
            self.list.viewport().update()
            self._judge()

    def _judge(self) -> None:
        """Join what the volume holds against the section with what its latest solve does."""
        if self._volumes.volume is not None:
            own = self._volumes.standings[self._volumes.index]
            doubts = dict.fromkeys([*own.warnings, *self._hub.doubts])
            hint = "The list has the worst first."
            if self._hub.is_solved and own.state == "aligned":
                hint = f"Nothing speaks against this section. {hint}"
            self.detail.tell(" ".join(doubts) or hint, warning=bool(doubts))


class DepthPlot(ThemedPlots):
    """Deformation above residuals, against z. A click opens the nearest section."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        volumes = bench.volumes
        self._volumes = volumes
        self.setToolTip("Mean tile area with its mean deviation, and residuals. Click to go there.")
        self.residual.setLabel("bottom", "z")
        self.lines = {
            name: pg.PlotDataItem(pen=pg.mkPen(colour, width=2), connect="finite", symbolPen=None)
            for name, colour in (
                ("area", COLOURS[True]),
                ("within", COLOURS[True]),
                ("across", COLOURS[False]),
            )
        }
        self._band, tint = [pg.PlotCurveItem(), pg.PlotCurveItem()], QColor(COLOURS[True])
        tint.setAlpha(70)
        self.area.addItem(pg.FillBetweenItem(*self._band, brush=tint))
        self.area.addItem(self.lines["area"])
        legend = self.residual.addLegend(offset=(2, 1), colCount=2, labelTextSize="8pt")
        for name in ("within", "across"):
            self.residual.addItem(self.lines[name])
            legend.addItem(self.lines[name], name)
        self._doubted = pg.ScatterPlotItem(size=9, symbol="x", brush=WARNING_COLOUR, pen=None)
        self.area.addItem(self._doubted)
        self._markers = [plot.addLine(x=0, pen=MARKER) for plot in (self.area, self.residual)]
        self.scene().sigMouseClicked.connect(self._clicked)
        volumes.listed.connect(self._draw)
        volumes.moved.connect(self._mark)

    def _draw(self) -> None:
        if not (rows := self._volumes.standings):
            return
        z = np.array([r.z for r in rows], float)
        area = np.array([r.mean_area for r in rows], float)
        deviation = np.array([r.area_deviation for r in rows], float)
        within = np.array([r.residual_within_px for r in rows], float)  # None becomes NaN.
        across = np.array([r.residual_across_px for r in rows], float)
        dots = {"symbol": "o" if len(z) <= _MOST_DOTS else None, "symbolSize": 4}
        for line, values in zip(self.lines.values(), (area, within, across), strict=True):
            drawn = 0 if np.isnan(values).all() else len(z)  # pyqtgraph warns of all NaN.
            line.setData(z[:drawn], values[:drawn], symbolBrush=line.opts["pen"].color(), **dots)
        for edge, sign in zip(self._band, (-1, 1), strict=True):
            edge.setData(z, area + sign * deviation)
        doubted = np.array([bool(r.warnings) for r in rows])
        self._doubted.setData(z[doubted], area[doubted])
        for plot in (self.area, self.residual):
            plot.setXRange(z[0] - 0.5, z[-1] + 0.5, padding=0.01)
        low, high = _LEAST_AREA_AXIS
        self.area.setYRange(min((area - deviation).min(), low), max((area + deviation).max(), high))
        top = max(np.nan_to_num([within, across]).max(), _LEAST_RESIDUAL_AXIS_PX)
        self.residual.setYRange(0, 1.7 * top)  # With room for the legend.

    def _mark(self) -> None:
        if rows := self._volumes.standings:
            for marker in self._markers:
                marker.setValue(rows[self._volumes.index].z)

    def _clicked(self, event: Any) -> None:
        if rows := self._volumes.standings:
            at = self.residual.vb.mapSceneToView(event.scenePos()).x()
            self._volumes.go_to(int(np.argmin([abs(r.z - at) for r in rows])))
