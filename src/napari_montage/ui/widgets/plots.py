"""What the plots share."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import pyqtgraph as pg
from napari.utils.theme import get_theme
from qtpy.QtGui import QColor, QFont
from qtpy.QtWidgets import QGraphicsItem

MARKER = "#d6336c"
CACHED = QGraphicsItem.CacheMode.DeviceCoordinateCache
"""For what a moving marker passes over, which then is not drawn again."""
_MOST_TICKS = 10


class RoundAxis(pg.AxisItem):
    """An axis with as many round figures as fit, each in its unit.

    Parameters
    ----------
    spell
        Gives the text of a value.
    room_px
        What each figure takes of the axis, at least.
    least_step
        No two figures are closer.
    """

    def __init__(
        self, side: str, spell: Callable[[float], str], room_px: int, least_step: float = 0.0
    ) -> None:
        super().__init__(side)
        self._spell, self._room_px, self._least_step = spell, room_px, least_step

    def tickSpacing(self, low: float, high: float, size: float) -> list[tuple[float, float]]:
        """Step by 1, 2 or 5 times a power of ten."""
        most = min(max(size / self._room_px, 1), _MOST_TICKS)
        least = max(abs(high - low) / most, self._least_step, 1e-12)
        power = 10.0 ** math.floor(math.log10(least))
        return [(next(k * power for k in (1, 2, 5, 10) if k * power >= least), 0)]

    def tickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:
        """Spell the figures."""
        return [self._spell(round(value / spacing) * spacing) for value in values]


def still_plot(widget: pg.GraphicsLayoutWidget, row: int, col: int, **options: Any) -> pg.PlotItem:
    """Add a plot that neither the mouse nor its data can pan or zoom."""
    plot = widget.addPlot(row=row, col=col, enableMenu=False, **options)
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
        axis.setCacheMode(CACHED)
    return plot


def see_through(colour: str, alpha: int) -> QColor:
    """Give a colour an opacity, out of 255."""
    tint = QColor(colour)
    tint.setAlpha(alpha)
    return tint


def colour_plots(
    widget: pg.GraphicsLayoutWidget, plots: Iterable[pg.PlotItem], theme_name: str
) -> None:
    """Give a widget and its plots the colours of one of napari's themes."""
    theme = get_theme(theme_name)
    widget.setBackground(theme.background.as_hex())
    for plot in plots:
        for side in ("left", "bottom"):
            plot.getAxis(side).setPen(theme.secondary.as_hex())
            plot.getAxis(side).setTextPen(theme.text.as_hex())
