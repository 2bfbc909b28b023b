"""What the mouse does on the canvas."""

from __future__ import annotations

from functools import partial

from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QCheckBox,
    QHBoxLayout,
    QSizePolicy,
    QSlider,
    QSpinBox,
    QStackedWidget,
    QWidget,
)

from napari_montage.ui.actions.brush import Brush
from napari_montage.ui.actions.cut_line import CutLine
from napari_montage.ui.actions.gestures import Gestures
from napari_montage.ui.actions.mender import Mender
from napari_montage.ui.actions.tile_drag import TileDrag
from napari_montage.ui.widgets.parts import (
    Bar,
    Choice,
    Line,
    button,
    column,
    command_button,
    command_tip,
    packed,
    row,
)
from napari_montage.ui.workbench import Workbench

from .pair_window import PairWindow

_TOOLS = ("look", "select", "move", "match", "paint", "cut")
_ROW_PX = 26
_BRUSH_MODES = {
    "paint": ("Brush", "Paint what is to be left out. (P)"),
    "erase": ("Erase", "Take paint off every tile. (E)"),
    "fill": ("Fill", "Paint all that a closed stroke surrounds. (F)"),
}


class ToolBar(QWidget):
    """One tool is chosen at a time, and the row beneath has its options."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        hub, named, mender = bench.hub, bench.commands.by_name, Mender(bench.hub, bench.documents)
        self._bench = bench
        self.drag, self.line = TileDrag(bench, mender), CutLine(bench, mender)
        self.brush, self.pair_window = Brush(bench), PairWindow(bench, self)
        bench.closers.callback(Gestures(bench, self.drag, self.line).close)
        self._add_commands()
        labels = {name: (named[name].label, command_tip(named[name])) for name in _TOOLS}
        self.tool, self._options = Choice(hub.view, "tool", labels), QStackedWidget()
        self.panes = command_button(named["panes"])
        for options in (
            row(_hint("Click a tile or an overlap. Drag to pan.")),
            row(_hint("Drag a box. Shift adds to the selection.")),
            self._move_options(),
            row(self.panes, (_hint("or click twice on the canvas"), 1)),
            self._paint_options(),
            self._cut_options(),
        ):
            self._options.addWidget(packed(options))
        # A page that has not been shown yet asks for the width of unstyled buttons.
        self._options.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        for each in (self.tool, self._options):
            each.setFixedHeight(_ROW_PX)
        self.setLayout(column(self.tool, self._options, margin=0, spacing=3))
        self.setFixedHeight(2 * _ROW_PX + 3)
        hub.view.events.tool.connect(self._chosen)

    def _add_commands(self) -> None:
        add, view = self._bench.commands.add, self._bench.hub.view
        tip = "Paint over dirt, so that it is neither matched nor drawn."
        add("paint", label="Paint", key="P", tip=tip, run=self.brush.take_up)
        tip = "Drag along a fold, or click its corners. The tiles are cut there."
        add("cut", label="Cut", key="S", tip=tip, run=partial(setattr, view, "tool", "cut"))
        tip = "Pick matches in two tiles side by side, even if they do not overlap."
        add("panes", label="Two panes…", key="Shift-P", tip=tip, run=self.pair_window.bring_up)

    def _chosen(self, tool: str) -> None:
        self._options.setCurrentIndex(_TOOLS.index(tool))
        self._bench.hub.say(self._bench.commands.by_name[tool].tip)

    def _move_options(self) -> QHBoxLayout:
        tip = "Go to where the pixels agree, and match the tile there. Hold Ctrl to drop it freely."
        self.snap, self.agreement = _switch("Snap", tip, self.drag, "snaps"), Bar()
        self.agreement.setToolTip("The correlation of the dragged tiles with those beneath.")
        self.drag.scored.connect(self._show_agreement)
        self.drag.dropped.connect(self._rest_agreement)
        self._rest_agreement()
        return row(self.snap, (self.agreement, 1))

    def _show_agreement(self, score: float | None) -> None:
        if score is None:
            self.agreement.tell("No overlap to compare", 0.0)
        else:
            self.agreement.tell(f"Agreement {max(score, 0.0):.0%}", max(score, 0.0))

    def _rest_agreement(self) -> None:
        self.agreement.tell("Drag a tile. Shift turns it.", 0.0)

    def _paint_options(self) -> QHBoxLayout:
        self.modes = {
            mode: button(label, tip, partial(self._choose_mode, mode))
            for mode, (label, tip) in _BRUSH_MODES.items()
        }
        for each in self.modes.values():
            each.setCheckable(True)
        self.brush_size = QSlider(Qt.Orientation.Horizontal, minimum=1, maximum=150)
        self.brush_size.setToolTip("The width of the brush. ([ and ])")
        self._show_brush()
        self.brush_size.valueChanged.connect(self.brush.set_size)
        self.brush.changed.connect(self._show_brush)
        tip = "Paint every tile under the brush. Otherwise only the one on top is painted."
        self.all_tiles = _switch("All tiles", tip, self.brush, "on_all")
        return row(row(*self.modes.values(), spacing=1), (self.brush_size, 1), self.all_tiles)

    def _choose_mode(self, mode: str) -> None:
        self.brush.take_up(mode)
        self._show_brush()

    def _show_brush(self) -> None:
        for mode, each in self.modes.items():
            each.setChecked(mode == self.brush.mode)
        self.brush_size.setMaximum(max(self.brush_size.maximum(), self.brush.size))
        self.brush_size.setValue(self.brush.size)

    def _cut_options(self) -> QHBoxLayout:
        self.band = QSpinBox(maximum=2000, value=self.line.band_px, suffix=" px")
        self.band.setToolTip("The width of the band along the line that is left out.")
        self.band.valueChanged.connect(partial(setattr, self.line, "band_px"))
        tip = "Cut only the selected tiles. Otherwise every tile that the line crosses is cut."
        self.only_selected = _switch("Selected", tip, self.line, "only_selected")
        self.join = button("Join", "Make the selected parts a whole tile again.", self.line.join)
        return row("Band", self.band, self.only_selected, None, self.join)


def _hint(text: str) -> Line:
    line = Line()
    line.tell(text)
    return line


def _switch(label: str, tip: str, tool: object, option: str) -> QCheckBox:
    """Make a box that sets an attribute of a tool."""
    box = QCheckBox(label)
    box.setToolTip(tip)
    box.setChecked(getattr(tool, option))
    box.toggled.connect(partial(setattr, tool, option))
    return box
