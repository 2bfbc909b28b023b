"""What the colours and the vectors on the canvas mean, and what is under the mouse."""

from __future__ import annotations

from collections.abc import Sequence

from qtpy.QtCore import Qt
from qtpy.QtGui import QColor, QLinearGradient, QPainter, QPaintEvent
from qtpy.QtWidgets import QSizePolicy, QWidget

from napari_montage.ui.canvas.colours import COLOUR_MAPS, SEAM_COLOURS
from napari_montage.ui.canvas.marks import moved_tiles
from napari_montage.ui.widgets.parts import Line, column, row
from napari_montage.ui.workbench import Workbench
from napari_montage.workflow.session.display import describe_tile

_BAR_PX, _LINE_PX = 16, 18
_TITLES = {
    "area": ("tile area", ""),
    "shear": ("tile shear", "%"),
    "residual": ("match gap", " px"),
}
_SIDES = (Qt.AlignmentFlag.AlignLeft, Qt.AlignmentFlag.AlignHCenter, Qt.AlignmentFlag.AlignRight)


class _ColourBar(QWidget):
    """A gradient with its least value, its title and its greatest value. Without them, a blank."""

    def __init__(self, tip: str) -> None:
        super().__init__()
        self.colours: Sequence[str] = ()
        self.texts: tuple[str, ...] = ()
        self.setToolTip(tip)
        self.setFixedHeight(_BAR_PX)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)

    def tell(self, colours: Sequence[str], texts: tuple[str, ...]) -> None:
        if (colours, texts) != (self.colours, self.texts):
            self.colours, self.texts = colours, texts
            self.update()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        if not self.texts:
            return
        gradient = QLinearGradient(0, 0, self.width(), 0)
        for k, colour in enumerate(self.colours):
            gradient.setColorAt(k / (len(self.colours) - 1), QColor(colour))
        painter, font = QPainter(self), self.font()
        painter.fillRect(self.rect(), gradient)
        font.setPixelSize(_BAR_PX - 5)
        painter.setFont(font)
        painter.setPen(QColor("black"))
        for text, side in zip(self.texts, _SIDES, strict=True):
            box = self.rect().adjusted(3, 0, -3, 0)
            painter.drawText(box, side | Qt.AlignmentFlag.AlignVCenter, text)
        painter.end()


class Legend(QWidget):
    """Two colour scales, and a line on the tile under the mouse or else on the other marks."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._hub, self._layers = hub, layers = bench.hub, bench.layers
        self.tiles = _ColourBar("The colours of the tiles' outlines. Shift+A fits them anew.")
        self.seams = _ColourBar(
            "The gap that the pixels show on the worst stretch of each seam; yellow is the "
            "tolerance. Magenta is torn. A short grey line is not measured."
        )
        self.line = Line()
        self.line.setFixedHeight(_LINE_PX)
        bars = row((self.tiles, 5), (self.seams, 4))
        self.setLayout(column(bars, self.line, margin=0, spacing=0))
        self.setFixedHeight(_BAR_PX + _LINE_PX)
        for signal in (layers.styled, hub.view.events.hovered, hub.redraw):
            signal.connect(self._refresh)

    def _refresh(self, *_: object) -> None:
        hub = self._hub
        if not hub.session.is_open:
            return
        (title, unit), (low, high) = _TITLES[hub.view.colour_by], self._layers.scales.colour_range
        texts = (f"{low:g}", title, f"{high:g}{unit}")
        self.tiles.tell(COLOUR_MAPS[hub.view.colour_by], texts if hub.frame.has_residual else ())
        texts = ("0", "seam gap", f"{2 * hub.project.settings.tolerance:g} px")
        self.seams.tell(SEAM_COLOURS, () if hub.project.seams is None else texts)
        tile = hub.view.hovered
        self.line.tell(self._on_marks() if tile is None else describe_tile(hub.frame, tile))

    def _on_marks(self) -> str:
        layers, parts = self._layers, []
        if layers.names.is_thinned:
            parts.append("Zoom in for all names")
        if moved := len(moved_tiles(self._hub)):
            parts.append(f"△ {moved:,} moved")
        drawn, total = layers.residuals.counts
        if total and layers.is_shown("Residuals"):
            some = f", {drawn:,} of {total:,}" if 0 < drawn < total else ""
            parts.append(f"Orange: match gaps × {layers.scales.magnification:g}{some}")
        return " · ".join(parts)
