"""What a stiffness trades: deformation against residual, and area and residual against it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyqtgraph as pg
from napari.utils.theme import get_theme
from qtpy.QtCore import QRectF, QSize, Qt, Signal
from qtpy.QtGui import QColor, QMouseEvent, QResizeEvent
from qtpy.QtWidgets import QGraphicsEllipseItem, QGraphicsItem, QGraphicsRectItem

from napari_montage.core.quality.measures import Deformation
from napari_montage.core.solver.sweep import Curve, figures_of
from napari_montage.formats.project.sweep_files import COLOURS, SAFE_COLOUR, SHEAR_COLOUR
from napari_montage.workflow.session import tuning
from napari_montage.workflow.session.tuning import Scales, percent

from .plots import CACHED, MARKER, RoundAxis, colour_plots, see_through, still_plot

_ROOMY_PX = 380
"""A plot so high has room for a third row, the residual against the stiffness."""
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_SOLID, _DOTTED, _DASHED = Qt.PenStyle.SolidLine, Qt.PenStyle.DotLine, Qt.PenStyle.DashLine


def _power(exponent: float) -> str:
    return f"10{str(round(exponent)).translate(_SUPERSCRIPTS)}"


def _add(plot: pg.PlotItem, item: Any) -> Any:
    plot.addItem(item)
    return item


def _line(plot: pg.PlotItem, colour: str, style: Qt.PenStyle = _SOLID) -> pg.PlotCurveItem:
    line = pg.PlotCurveItem(pen=pg.mkPen(colour, width=2, style=style), antialias=True)
    line.setCacheMode(CACHED)
    return _add(plot, line)


def _dot(plot: pg.PlotItem) -> QGraphicsEllipseItem:
    dot = QGraphicsEllipseItem(-3, -3, 6, 6)  # A scatter plot would take 2 ms a step.
    dot.setFlag(QGraphicsItem.GraphicsItemFlag.ItemIgnoresTransformations)
    dot.setPen(pg.mkPen(None))
    dot.setBrush(QColor(MARKER))
    return _add(plot, dot)


def _colour_of(deformation: str) -> str:
    return SHEAR_COLOUR if deformation.endswith("shear") else COLOURS[True]


def _sign(sign: str, colour: str) -> str:
    return f'<span style="color:{colour}">{sign}</span>'


class _Lines:
    """One curve in the three plots. That in use shows four deformations, the other its worst."""

    def __init__(self, plots: SweepPlot, *, is_in_use: bool) -> None:
        colour, style = COLOURS[is_in_use], _SOLID if is_in_use else _DASHED
        self._edges = pg.PlotCurveItem(), pg.PlotCurveItem()
        _add(plots.area, pg.FillBetweenItem(*self._edges, see_through(colour, 70))).setCacheMode(
            CACHED
        )
        self.area = _line(plots.area, colour, style)
        self.residual = _line(plots.residual, colour, style)
        self.deformations = {"worst": _line(plots.trade, colour, style)} if not is_in_use else {}
        for name in tuning.DEFORMATIONS if is_in_use else ():
            style = _SOLID if name.startswith("worst") else _DOTTED
            self.deformations[name] = _line(plots.trade, _colour_of(name), style)

    def show(self, curve: Curve | None) -> None:
        by_stiffness = (*self._edges, self.area, self.residual)
        if curve is None:
            for line in (*by_stiffness, *self.deformations.values()):
                line.setData(np.zeros(0), np.zeros(0))
            return
        areas = (percent(each) for each in (curve.min_area, curve.max_area, curve.mean_area))
        for line, values in zip(by_stiffness, (*areas, curve.mean_residual_px), strict=True):
            line.setData(np.log10(curve.lam), values)
        known = tuning.deformations(vars(curve)) | {"worst": tuning.worst_deformation(curve)}
        for name, line in self.deformations.items():
            line.setData(curve.mean_residual_px, known[name].clip(max=1e3))


class SweepPlot(pg.GraphicsLayoutWidget):
    """Its axes change only with `set_scales`. A press or a drag in any plot picks a stiffness.

    Attributes
    ----------
    dragged, dropped
        Signals: the mouse is held at this log₁₀ of the stiffness; it has been let go.
    trade, area, histogram, residual
        The plots. The histogram lies on its side, on the axis of the area.
    in_use, other
        The lines of the two curves.
    """

    dragged = Signal(float)
    dropped = Signal()

    def __init__(self) -> None:
        self._roomy: bool | None = None
        super().__init__()
        self.setToolTip(
            "Drag in a plot to change the stiffness. In the green range it neither deforms tiles "
            "nor opens seams beyond the limits of the verdict. The bars count tiles by area."
        )
        self.setMinimumSize(240, 190)
        self.scales: Scales | None = None
        self._curves: tuple[Curve | None, Curve | None] = (None, None)
        self._held: pg.PlotItem | None = None
        self._words, self._ink = ("", "", ""), "#888888"
        self._lay_out()
        self.safe: list[tuple[pg.PlotItem, QGraphicsRectItem]] = []
        self.other, self.in_use = _Lines(self, is_in_use=False), _Lines(self, is_in_use=True)
        bars = pg.BarGraphItem(x0=0, y0=[0], y1=[0], width=[0], brush=COLOURS[True], pen=(0,) * 4)
        self.bars = _add(self.histogram, bars)
        along = (self.area, self.residual)
        self.choices = [_add(plot, pg.InfiniteLine()) for plot in along]
        self.markers = [
            _add(plot, pg.InfiniteLine(pen=pg.mkPen(MARKER, width=2))) for plot in along
        ]
        self.dots = {name: _dot(self.trade) for name in tuning.DEFORMATIONS}
        self._roomy = True
        self.set_scales(None)
        self.show_choice(None)
        self.hide_point()

    def _lay_out(self) -> None:
        """Give each plot a caption above it, and a key or the histogram to its right."""
        grid = self.ci.layout
        self.ci.setContentsMargins(0, 0, 0, 0)
        self.ci.setSpacing(0)
        in_px, in_percent = "{:g} px".format, "{:g}%".format
        self.trade = self._plot(1, in_px, in_percent)
        self.area = self._plot(3, _power, lambda value: f"{value:+g}%" if value else "0%")
        self.residual = self._plot(5, _power, in_px)
        self.histogram = still_plot(self, 3, 1)
        self.histogram.hideAxis("left")
        self.histogram.getAxis("bottom").setTicks([[]])
        self.histogram.getAxis("bottom").setHeight(self.area.getAxis("bottom").fixedHeight)
        self.histogram.setXRange(-0.06, 1, padding=0)
        self._captions = [self.addLabel("", row, 0, 1, 2, justify="left") for row in (0, 2, 4)]
        self._key = self.addLabel("", 1, 1, justify="left")
        for label in (*self._captions, self._key):
            label.item.document().setDocumentMargin(1)
        grid.setColumnFixedWidth(1, 78)
        for row, stretch in ((1, 4), (3, 5), (5, 3)):
            grid.setRowStretchFactor(row, stretch)

    def _plot(self, row: int, x: Callable[[float], str], y: Callable[[float], str]) -> pg.PlotItem:
        bottom = RoundAxis("bottom", x, 30, 1.0) if x is _power else RoundAxis("bottom", x, 46)
        axes = {"bottom": bottom, "left": RoundAxis("left", y, 17)}
        plot = still_plot(self, row, 0, axisItems=axes)
        axes["left"].setWidth(48)
        axes["bottom"].setHeight(17)
        axes["bottom"].setStyle(hideOverlappingLabels=False)  # There is room at both ends.
        return plot

    def set_theme(self, name: str) -> None:
        """Recolour."""
        self._ink = get_theme(name).text.as_hex()
        colour_plots(self, (self.trade, self.area, self.residual, self.histogram), name)
        for line in self.choices:
            line.setPen(pg.mkPen(self._ink, style=_DASHED))
        self._write()

    def set_words(self, stiffness: str, area: str, residual: str) -> None:
        """Say what the captions call these three."""
        self._words = stiffness, area, residual
        self._write()

    def _write(self) -> None:
        stiffness, area, residual = self._words
        choice = " &nbsp; ┊ Auto" if self.choices[0].isVisible() else ""
        captions = (
            f"Deformation against {residual}",
            f"{area} against {stiffness} &nbsp; {_sign('■', SAFE_COLOUR)} safe{choice}",
            f"{residual.capitalize()} against {stiffness}",
        )
        key = "<br>".join(
            f"{_sign('━' if 'worst' in name else '┅', _colour_of(name))} {name}"
            for name in tuning.DEFORMATIONS
        )
        for label, text in zip((*self._captions, self._key), (*captions, key), strict=True):
            label.setText(text, color=self._ink, size="10px")

    def set_scales(self, scales: Scales | None) -> None:
        """Set the axes. Without scales they have no figures."""
        self.scales = scales
        for plot in (self.trade, self.area, self.residual):
            for side in ("left", "bottom"):
                plot.getAxis(side).setTicks(None if scales else [[]])
        if scales is not None:
            self.trade.setRange(xRange=scales.residual, yRange=scales.deformation, padding=0)
            self.histogram.setYRange(*scales.area, padding=0)
            for plot, span in ((self.area, scales.area), (self.residual, scales.residual)):
                plot.setXRange(*scales.exponent, padding=0.01)
                plot.setYRange(*span, padding=0)
        self._shade()

    def show_curves(self, in_use: Curve | None, other: Curve | None) -> None:
        """Draw the curve in use with its safe range, and perhaps another behind it."""
        if (in_use, other) != self._curves:
            self._curves = in_use, other
            self.in_use.show(in_use)
            self.other.show(other)
            self._shade()

    def _shade(self) -> None:
        """Shade the safe stiffnesses, and the residuals and deformations that they reach."""
        while self.safe:
            plot, shade = self.safe.pop()
            plot.removeItem(shade)
        curve, scales = self._curves[0], self.scales
        if curve is None or scales is None or not curve.safe.any():
            return
        most_px, worst = curve.mean_residual_px, tuning.worst_deformation(curve)
        boxes = [(self.trade, QRectF(0, 0, most_px[curve.safe].max(), worst[curve.safe].max()))]
        for low, high in np.log10(curve.safe_ranges()) + np.array([-0.05, 0.05]):
            for plot, (foot, top) in ((self.area, scales.area), (self.residual, scales.residual)):
                boxes.append((plot, QRectF(low, foot, high - low, top - foot)))
        for plot, box in boxes:
            shade = QGraphicsRectItem(box)
            shade.setPen(pg.mkPen(None))
            shade.setBrush(see_through(SAFE_COLOUR, 32))
            shade.setZValue(-10)
            self.safe.append((plot, _add(plot, shade)))

    def show_choice(self, stiffness: float | None) -> None:
        """Mark the stiffness that Auto chooses, or none."""
        is_new = self.choices[0].isVisible() != (stiffness is not None)
        for line in self.choices:
            line.setVisible(stiffness is not None)
            line.setValue(math.log10(stiffness or 1))
        if is_new:
            self._write()

    def show_point(self, stiffness: float, shape: Deformation, residual_px: float) -> None:
        """Mark one solve, and count its areas. What lies beyond an axis is drawn at its end."""
        if (scales := self.scales) is None:
            self.hide_point()
            return
        for marker in self.markers:
            marker.setValue(float(np.clip(math.log10(stiffness), *scales.exponent)))
        x = np.clip(residual_px, *scales.residual)
        for name, value in tuning.deformations(figures_of(shape, residual_px)).items():
            self.dots[name].setPos(x, np.clip(value, *scales.deformation))
        edges, lengths = tuning.area_histogram(shape, scales.area)
        self.bars.setOpts(y0=edges[:-1], y1=edges[1:], width=lengths)
        for item in (*self.markers, *self.dots.values(), self.bars):
            item.show()

    def hide_point(self) -> None:
        """Take the markers and the histogram away."""
        for item in (*self.markers, *self.dots.values(), self.bars):
            item.hide()

    def sizeHint(self) -> QSize:
        """Ask for two rows of plots."""
        return QSize(312, 220)

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        """Show the third row only where there is room for it."""
        is_roomy = self.height() >= _ROOMY_PX
        if self._roomy is not None and is_roomy != self._roomy:  # pyqtgraph calls this early.
            self._roomy = is_roomy
            for row, item in ((4, self._captions[2]), (5, self.residual)):
                if is_roomy:
                    self.addItem(item, row, 0)
                else:
                    self.removeItem(item)
        super().resizeEvent(event)

    def mousePressEvent(self, event: QMouseEvent) -> None:
        """Begin a drag in the plot under the mouse."""
        at = self.mapToScene(event.position().toPoint())
        plots = (self.trade, self.area, *[self.residual] * bool(self._roomy))
        under = [plot for plot in plots if plot.vb.sceneBoundingRect().contains(at)]
        if under and event.button() == Qt.MouseButton.LeftButton:
            self._held = under[0]
            self.mouseMoveEvent(event)

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        """Follow it: along the axis of the stiffness, or along the curve of the trade."""
        plot, curve = self._held, self._curves[0]
        if plot is None or curve is None or self.scales is None:
            return
        at = plot.vb.mapSceneToView(self.mapToScene(event.position().toPoint()))
        exponent = at.x()
        if plot is self.trade:
            exponent = tuning.nearest_exponent(curve, (at.x(), at.y()), plot.vb.viewPixelSize())
        self.dragged.emit(float(np.clip(exponent, *self.scales.exponent)))

    def mouseReleaseEvent(self, event: QMouseEvent) -> None:
        """End it."""
        if self._held is not None:
            self._held = None
            self.dropped.emit()
