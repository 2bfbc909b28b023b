"""The plot against λ, and the histogram of tile areas."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pyqtgraph as pg
from napari.utils.theme import get_theme
from qtpy.QtCore import QLineF, QRectF, Qt, Signal
from qtpy.QtGui import QColor, QFont, QPainter, QPaintEvent
from qtpy.QtWidgets import QGraphicsEllipseItem, QGraphicsItem, QWidget

from napari_montage.core.quality.measures import Quality
from napari_montage.core.solver.sweep import Curve
from napari_montage.formats.project.sweep_files import COLOURS
from napari_montage.workflow.session.display import area_histogram

MARKER = "#d6336c"
_CACHED = QGraphicsItem.CacheMode.DeviceCoordinateCache
"""For what a moving marker passes over, which then is not drawn again."""
_AREA_AXIS_BOTTOM = (-0.1, 0.995)
_AREA_AXIS_TOP = (1.005, 1.5)
"""Where the area axis may end: it always shows 1, and one wild tile cannot flatten the curves."""
_LEAST_RESIDUAL_AXIS_PX = 0.01
"""Keeps the residual axis from magnifying the rounding errors of a perfect fit."""
_LEAST_BAR_PX = 2.0
"""A bin with one tile among thousands stays visible."""


def _small_font() -> QFont:
    font = QFont()
    font.setPixelSize(10)
    return font


def _plot(widget: pg.GraphicsLayoutWidget, row: int) -> pg.PlotItem:
    plot = widget.addPlot(row=row, col=0, enableMenu=False)
    plot.setMouseEnabled(False, False)
    plot.hideButtons()
    plot.disableAutoRange()
    font = _small_font()
    for side in ("left", "bottom"):
        axis = plot.getAxis(side)
        axis.setStyle(tickFont=font, maxTickLevel=0, maxTextLevel=0)
        axis.enableAutoSIPrefix(False)
        axis.label.setFont(font)
        axis.setCacheMode(_CACHED)
    return plot


class ThemedPlots(pg.GraphicsLayoutWidget):
    """A plot of the area ratio above one of the residual, in the viewer's colours."""

    def __init__(self) -> None:
        super().__init__()
        self.ci.setContentsMargins(0, 2, 2, 0)
        self.ci.setSpacing(0)
        self.setMinimumSize(180, 120)
        self.area, self.residual = _plot(self, 0), _plot(self, 1)
        self.area.getAxis("bottom").setStyle(showValues=False)
        for plot, label in ((self.area, "area ratio"), (self.residual, "residual (px)")):
            plot.setLabel("left", label)
            plot.getAxis("left").setWidth(44)

    def set_theme(self, name: str) -> None:
        """Recolour."""
        theme = get_theme(name)
        self.setBackground(theme.background.as_hex())
        for plot in self.ci.items:
            for side in ("left", "bottom"):
                plot.getAxis(side).setPen(theme.secondary.as_hex())
                plot.getAxis(side).setTextPen(theme.text.as_hex())


class SweepPlot(ThemedPlots):
    """Area ratio above residual, for both estimators. The x axis is log₁₀ λ.

    Attributes
    ----------
    dragged, dropped
        Signals: a marker is held at this log₁₀ λ; it has been let go.
    lines
        By ``keep_scale``, the curves of mean area, mean residual, least and greatest area.
    """

    dragged = Signal(float)
    dropped = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.setToolTip(
            "Mean tile area with its range, and mean residual. Drag the line to change λ."
        )
        self.residual.setLabel("bottom", "log₁₀ λ")
        self.lines: dict[bool, list[pg.PlotCurveItem]] = {}
        for keep_scale in (False, True):
            colour = QColor(COLOURS[keep_scale])
            pen = pg.mkPen(
                colour, width=2, style=Qt.PenStyle.SolidLine if keep_scale else Qt.PenStyle.DashLine
            )
            mean, residual, least, greatest = self.lines[keep_scale] = [
                pg.PlotCurveItem(pen=pen, antialias=True) for _ in range(4)
            ]
            colour.setAlpha(70)
            band = pg.FillBetweenItem(least, greatest, brush=colour)
            for plot, item in ((self.area, band), (self.area, mean), (self.residual, residual)):
                item.setCacheMode(_CACHED)
                plot.addItem(item)
        self.markers, self._dots = [], []
        for plot in (self.area, self.residual):
            marker = pg.InfiniteLine(
                movable=True, pen=pg.mkPen(MARKER, width=2), hoverPen=pg.mkPen(MARKER, width=4)
            )
            marker.sigDragged.connect(lambda line: self.dragged.emit(line.value()))
            marker.sigPositionChangeFinished.connect(lambda _: self.dropped.emit())
            dot = QGraphicsEllipseItem(-3.5, -3.5, 7, 7)  # A scatter plot would take 2 ms a step.
            dot.setFlag(QGraphicsItem.GraphicsItemFlag.ItemIgnoresTransformations)
            dot.setPen(pg.mkPen(None))
            dot.setBrush(QColor(MARKER))
            plot.addItem(marker)
            plot.addItem(dot)
            self.markers.append(marker)
            self._dots.append(dot)
        self.hide_point()

    def show_curves(self, curves: Sequence[Curve], lam_range: tuple[float, float]) -> None:
        """Draw the finished sweeps, between the least and the greatest λ (not their logarithms)."""
        low, high = np.log10(lam_range)
        found = {curve.keep_scale: curve for curve in curves}
        for keep_scale, lines in self.lines.items():
            curve = found.get(keep_scale)
            if curve is None:
                for line in lines:
                    line.setData(np.zeros(0), np.zeros(0))
                continue
            columns = curve.mean_area, curve.mean_residual_px, curve.min_area, curve.max_area
            for line, values in zip(lines, columns, strict=True):
                line.setData(np.log10(curve.lam), np.asarray(values, float))
        for plot, marker in zip((self.area, self.residual), self.markers, strict=True):
            plot.setXRange(low, high, padding=0.02)
            marker.setBounds((low, high))
            plot.getAxis("left").setStyle(showValues=bool(curves))
        if curves:
            least = min(curve.min_area.min() for curve in curves)
            greatest = max(curve.max_area.max() for curve in curves)
            self.area.setYRange(
                float(np.clip(least, *_AREA_AXIS_BOTTOM)), float(np.clip(greatest, *_AREA_AXIS_TOP))
            )
            worst_px = found.get(True, curves[0]).mean_residual_px.max()
            self.residual.setYRange(0, max(worst_px, _LEAST_RESIDUAL_AXIS_PX))

    def show_point(self, lam: float, quality: Quality) -> None:
        """Put the markers at a λ, with dots at its area and residual."""
        x, values = math.log10(lam), (quality.deformation.mean_area, quality.mean_residual_px)
        for marker, dot, value in zip(self.markers, self._dots, values, strict=True):
            if not marker.moving:
                marker.setValue(x)
            dot.setPos(x, value)
            marker.show()
            dot.show()

    def hide_point(self) -> None:
        """Take the markers away."""
        for item in (*self.markers, *self._dots):
            item.hide()


class AreaHistogram(QWidget):
    """How the tiles' area ratios are spread. It paints itself: a plot's axis takes 10 ms."""

    def __init__(self) -> None:
        super().__init__()
        self.setToolTip("How many tiles have each area ratio. The line marks 1: no change of area.")
        self.setMinimumWidth(90)
        self.limits, self.heights = (1.0, 1.0), np.zeros(0)

    def show_areas(self, quality: Quality | None) -> None:
        """Draw, or clear. The axis changes only when the areas leave it, or are lost in it."""
        if quality is None:
            self.limits, self.heights = (1.0, 1.0), np.zeros(0)
        else:
            self.limits, self.heights = area_histogram(quality, self.limits)
        self.update()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        """Paint."""
        if not len(self.heights):
            return
        (low, high), painter = self.limits, QPainter(self)
        painter.setFont(_small_font())
        box = QRectF(8, 4, self.width() - 10, self.height() - 36)
        width, colour = box.width() / len(self.heights), QColor(COLOURS[True])
        for k, share in enumerate(self.heights.tolist()):
            height = max(share * box.height(), _LEAST_BAR_PX) if share else 0.0
            painter.fillRect(
                QRectF(box.left() + k * width, box.bottom() - height, width, height), colour
            )
        one = box.left() + box.width() * (1 - low) / (high - low)
        painter.drawLines(
            [QLineF(box.bottomLeft(), box.bottomRight()), QLineF(one, box.top(), one, box.bottom())]
        )
        below, side = QRectF(box.left(), box.bottom() + 2, box.width(), 28), Qt.AlignmentFlag
        painter.drawText(below, side.AlignLeft, f"{low:.5g}")
        painter.drawText(below, side.AlignRight, f"{high:.5g}")
        painter.drawText(below, side.AlignHCenter | side.AlignBottom, "tiles by area ratio")
        painter.end()
