"""The plot against λ, and the histogram of tile areas."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyqtgraph as pg
from napari.utils.theme import get_theme
from qtpy.QtCore import Qt, Signal
from qtpy.QtGui import QColor, QFont

from ...core.quality import Quality
from ...core.sweep import Curve
from ...formats.sweep_plot import COLOURS
from ...workflow.display import area_histogram

_MARKER = "#d6336c"


def _plot(widget: pg.GraphicsLayoutWidget, row: int) -> pg.PlotItem:
    plot = widget.addPlot(row=row, col=0, enableMenu=False)
    plot.setMouseEnabled(False, False)
    plot.hideButtons()
    plot.disableAutoRange()
    font = QFont()
    font.setPixelSize(10)
    for side in ("left", "bottom"):
        axis = plot.getAxis(side)
        axis.setStyle(tickFont=font, maxTickLevel=0, maxTextLevel=0)
        axis.enableAutoSIPrefix(False)
        axis.label.setFont(font)
    return plot


class ThemedPlots(pg.GraphicsLayoutWidget):
    """Plots in the colours of napari's theme."""

    def __init__(self, tip: str) -> None:
        super().__init__()
        self.setToolTip(tip)
        self.ci.setContentsMargins(0, 2, 2, 0)
        self.ci.setSpacing(0)
        self.setMinimumSize(90, 150)

    def set_theme(self, name: str) -> None:
        """Recolour."""
        theme = get_theme(name)
        self.setBackground(theme.background.as_hex())
        for plot in self.ci.items:
            for side in ("left", "bottom"):
                plot.getAxis(side).setPen(theme.secondary.as_hex())
                plot.getAxis(side).setTextPen(theme.text.as_hex())


class SweepPlot(ThemedPlots):
    """Area ratio above residual, for both estimators. The x axis is log₁₀ λ."""

    dragged = Signal(float)
    dropped = Signal()

    def __init__(self) -> None:
        super().__init__(
            "Mean tile area with its range, and mean residual. Drag the line to change λ."
        )
        self.area, self.residual = _plot(self, 0), _plot(self, 1)
        self.area.getAxis("bottom").setStyle(showValues=False)
        self.area.setLabel("left", "area ratio")
        self.residual.setLabel("left", "residual (px)")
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
            self.area.addItem(pg.FillBetweenItem(least, greatest, brush=colour))
            self.area.addItem(mean)
            self.residual.addItem(residual)
        self.markers, self._dots = [], []
        for plot in (self.area, self.residual):
            plot.getAxis("left").setWidth(44)
            marker = pg.InfiniteLine(
                movable=True, pen=pg.mkPen(_MARKER, width=2), hoverPen=pg.mkPen(_MARKER, width=4)
            )
            marker.sigDragged.connect(lambda line: self.dragged.emit(line.value()))
            marker.sigPositionChangeFinished.connect(lambda _: self.dropped.emit())
            dot = pg.ScatterPlotItem(size=7, brush=_MARKER, pen=None)
            plot.addItem(marker)
            plot.addItem(dot)
            self.markers.append(marker)
            self._dots.append(dot)

    def show_curves(self, curves: Sequence[Curve], lam_range: tuple[float, float]) -> None:
        """Draw the finished sweeps."""
        low, high = np.log10(lam_range)
        found = {curve.keep_scale: curve for curve in curves}
        for keep_scale, lines in self.lines.items():
            columns: Any = [[]] * 5
            if c := found.get(keep_scale):
                columns = np.log10(c.lam), c.mean_area, c.mean_residual_px, c.min_area, c.max_area
            for line, values in zip(lines, columns[1:], strict=True):
                line.setData(np.asarray(columns[0], float), np.asarray(values, float))
        for plot, marker in zip((self.area, self.residual), self.markers, strict=True):
            plot.setXRange(low, high, padding=0.02)
            marker.setBounds((low, high))
        if curves:
            least, greatest = (
                min(c.min_area.min() for c in curves),
                max(c.max_area.max() for c in curves),
            )
            self.area.setYRange(
                float(np.clip(least, -0.1, 0.995)), float(np.clip(greatest, 1.005, 1.5))
            )
            self.residual.setYRange(0, max(found.get(True, curves[0]).mean_residual_px.max(), 0.01))

    def show_point(self, lam: float, quality: Quality) -> None:
        """Put the markers at a λ, with dots at its area and residual."""
        x, values = math.log10(lam), (quality.deformation.mean_area, quality.mean_residual_px)
        for marker, dot, value in zip(self.markers, self._dots, values, strict=True):
            if not marker.moving:
                marker.setValue(x)
            dot.setData([x], [value])


class AreaHistogram(ThemedPlots):
    """How the tiles' area ratios are spread."""

    def __init__(self) -> None:
        super().__init__("How many tiles have each area ratio.")
        self._plot = _plot(self, 0)
        self._plot.hideAxis("left")
        self._plot.setLabel("bottom", "area ratio")
        self._plot.setYRange(0, 1.05, padding=0)
        self.bars = pg.PlotCurveItem(
            [0, 1], [0], fillLevel=0, brush=COLOURS[True], pen=None, stepMode="center"
        )
        self._plot.addItem(self.bars)
        self._range = (0.0, 0.0)

    def show_areas(self, quality: Quality) -> None:
        """Draw. The axis changes only when the areas leave it, or are lost in it."""
        areas, (low, high) = quality.deformation.areas, self._range
        least, greatest = min(float(areas.min()), 0.9995), max(float(areas.max()), 1.0005)
        if least < low or greatest > high or greatest - least < (high - low) / 5:
            margin = 0.3 * (greatest - least)
            low, high = self._range = least - margin, greatest + margin
            self._plot.setXRange(low, high, padding=0)
            digits = max(1 - math.floor(math.log10(high - low)), 1)
            ticks = {1.0, *(round(low + share * (high - low), digits) for share in (0.2, 0.8))}
            apart = [x for x in ticks if x == 1 or abs(x - 1) > 0.26 * (high - low)]
            self._plot.getAxis("bottom").setTicks([[(x, f"{x:g}") for x in apart]])
        self.bars.setData(*area_histogram(quality, low, high))
