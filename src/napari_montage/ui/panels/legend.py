"""What the colours and the vectors on the canvas mean, and what is under the mouse."""

from __future__ import annotations

from qtpy.QtWidgets import QWidget

from napari_montage.ui.canvas.colours import COLOUR_MAPS, SEAM_COLOURS
from napari_montage.ui.canvas.marks import moved_tiles
from napari_montage.ui.widgets.colour_bar import BAR_PX, ColourBar
from napari_montage.ui.widgets.parts import Line, column, row
from napari_montage.ui.workbench import Workbench
from napari_montage.workflow.session.display import describe_tile

_LINE_PX = 18
_TITLES = {
    "area": ("tile area", ""),
    "shear": ("tile shear", "%"),
    "residual": ("match gap", " px"),
}


class Legend(QWidget):
    """Two colour scales, and a line on the tile under the mouse or else on the other marks."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._hub, self._layers = hub, layers = bench.hub, bench.layers
        self.tiles = ColourBar("The colours of the tiles' outlines. Shift+A fits them anew.")
        self.seams = ColourBar(
            "The gap that the pixels show on the worst stretch of each seam; yellow is the "
            "tolerance. Magenta is torn. A short grey line is not measured."
        )
        self.line = Line()
        self.line.setFixedHeight(_LINE_PX)
        bars = row((self.tiles, 5), (self.seams, 4))
        self.setLayout(column(bars, self.line, margin=0, spacing=0))
        self.setFixedHeight(BAR_PX + _LINE_PX)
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
        line = self._on_marks() if tile is None else describe_tile(hub.frame, tile)
        self.line.tell(f"Without its field · {line}" if hub.hides_field else line)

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
