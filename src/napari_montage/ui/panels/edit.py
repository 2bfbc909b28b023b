"""The buttons that act on the selection."""

from __future__ import annotations

from typing import Any

from qtpy.QtWidgets import QCheckBox, QDoubleSpinBox, QSizePolicy, QWidget
from superqt.utils import signals_blocked

from napari_montage.core.errors import count
from napari_montage.ui.actions.reviewer import replace_image
from napari_montage.ui.model.state import Selection
from napari_montage.ui.widgets.parts import (
    Line,
    button,
    column,
    command_button,
    command_tip,
    packed,
    row,
)
from napari_montage.ui.workbench import Workbench
from napari_montage.workflow.session import edits

_OF_TILES = (
    ("freeze", "release", "stiffen", "loosen"),
    ("exclude", "include", "island"),
    ("front", "back", "blend"),
    ("left", "right", "up", "down", "anticlockwise", "clockwise"),
)
_OF_MATCHES = ("reject", "restore", "automatic")
_OF_BOTH = ("again", "wider")


def _group(*rows: Any) -> QWidget:
    return packed(column(*rows, margin=0, spacing=2))


class EditPanel(QWidget):
    """Shows the buttons for tiles, or those for a seam or its matches, as the selection asks."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        hub, commands = bench.hub, bench.commands
        self._hub, self._commands = hub, commands
        names = (*(name for each in _OF_TILES for name in each), *_OF_MATCHES, *_OF_BOTH)
        self.buttons = {name: command_button(commands.by_name[name]) for name in names}
        only = commands.by_name["only"]
        self.only = QCheckBox(only.label)
        self.only.setToolTip(command_tip(only))
        self.only.clicked.connect(lambda: only.run())
        self.only.clicked.connect(self._refresh)
        self.weight = QDoubleSpinBox(minimum=0.001, maximum=1e6, decimals=3, keyboardTracking=False)
        self.weight.setToolTip("The mean weight of the selected seam's matches.")
        self.weight.valueChanged.connect(self._weigh)
        self.image = button(
            "Replace image…",
            "Use a new image for the selected tile.",
            lambda: replace_image(self, hub),
        )
        self.selected = Line()
        self._matching = _group(self._row(_OF_BOTH, self.image))
        self._tiles = _group(*map(self._row, _OF_TILES))
        self._matches = _group(self._row(_OF_MATCHES))
        self._seam = _group(row("Weight of the pair", (self.weight, 1)))
        groups = (self._matching, self._tiles, self._matches, self._seam)
        self.setLayout(column(self.selected, *groups, self.only, margin=0, spacing=2))
        hub.view.events.selection.connect(self._refresh)
        for signal in (hub.session.opened, hub.session.edited, hub.session.amended):
            signal.connect(self._refresh)
        for widget in (*groups, self.only):
            widget.hide()

    def _row(self, names: tuple[str, ...], *more: QWidget) -> Any:
        """Share out the width by the lengths of the labels, and never ask for more of it."""
        made = [*(self.buttons[name] for name in names), *more]
        for each in made:
            each.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        return row(*((each, each.sizeHint().width()) for each in made), spacing=2)

    def _weigh(self, weight: float) -> None:
        self._hub.edit(
            f"Pair weight {weight:g}",
            lambda project: edits.set_pair_weight(project, self._commands.seam_matches(), weight),
        )

    def _refresh(self, *_: object) -> None:
        project, selection = self._hub.project, self._hub.view.selection
        controls, tiles = project.controls, list(selection.tiles)
        rows = project.matches.between(*selection.seam) if selection.seam else ()
        self.selected.tell(_describe(selection, project.tiles.ids))
        self.only.setChecked(bool(controls.outside.any()))
        for widget, is_needed in (
            (self._matching, tiles or selection.seam),
            (self._tiles, tiles),
            (self._matches, len(rows) or selection.matches),
            (self._seam, len(rows)),
            (self.only, tiles or self.only.isChecked()),
        ):
            widget.setVisible(bool(is_needed))
        for name, can_act in (
            ("freeze", not controls.frozen[tiles].all()),
            ("release", (controls.frozen | controls.placed)[tiles].any()),
            ("exclude", not controls.excluded[tiles].all()),
            ("include", controls.excluded[tiles].any()),
            ("blend", project.winners or project.behind),
        ):
            self.buttons[name].setEnabled(bool(can_act))
        self.image.setEnabled(len(tiles) == 1)
        with signals_blocked(self.weight):
            self.weight.setValue(float(project.matches.weight[rows].mean()) if len(rows) else 1.0)


def _describe(selection: Selection, ids: tuple[str, ...]) -> str:
    if selection.matches:
        return f"Selected: {count(len(selection.matches), 'match')}"
    if selection.seam:
        first, second = selection.seam
        return f"Selected: the seam of {ids[first]} and {ids[second]}"
    if len(selection.tiles) == 1:
        return f"Selected: {ids[selection.tiles[0]]}"
    if selection.tiles:
        return f"Selected: {count(len(selection.tiles), 'tile')}"
    return "Click a tile or an overlap to select it."
