"""The buttons that act on the selection."""

from __future__ import annotations

from qtpy.QtWidgets import QCheckBox, QDoubleSpinBox, QWidget
from superqt.utils import signals_blocked

from napari_montage.core.errors import count
from napari_montage.ui.model.state import Selection
from napari_montage.ui.widgets.dialogs import pick_file
from napari_montage.ui.widgets.parts import (
    Line,
    button,
    column,
    command_button,
    command_tip,
    row,
)
from napari_montage.ui.workbench import Workbench
from napari_montage.workflow.session import edits

_HOLDING = ("freeze", "release", "stiffen", "loosen")
_MEMBERSHIP = ("exclude", "include", "island")
_STACKING = ("front", "blend")
_MATCHING = ("again", "wider")
_NUDGES = ("left", "right", "up", "down", "anticlockwise", "clockwise")
_ON_TILES = (*_HOLDING, *_MEMBERSHIP, *_STACKING, *_MATCHING, *_NUDGES)
_ON_MATCHES = ("reject", "restore", "automatic")


class EditPanel(QWidget):
    """A button is enabled while the selection holds something for it to act on."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        hub, commands = bench.hub, bench.commands
        self._hub, self._commands = hub, commands
        self.buttons = {
            name: command_button(commands.by_name[name]) for name in (*_ON_TILES, *_ON_MATCHES)
        }
        only = commands.by_name["only"]
        self.only = QCheckBox(only.label)
        self.only.setToolTip(command_tip(only))
        self.only.clicked.connect(lambda: only.run())
        self.only.clicked.connect(self._refresh)
        self.weight = QDoubleSpinBox(minimum=0.001, maximum=1e6, decimals=3, keyboardTracking=False)
        self.weight.setToolTip("The mean weight of the selected seam's matches.")
        self.weight.valueChanged.connect(self._weigh)
        self.image = button(
            "Replace image…", "Use a new image for the selected tile.", self._replace_image
        )
        self.selected, made = Line(), self.buttons
        self.setLayout(
            column(
                self.selected,
                row(*(made[name] for name in _ON_MATCHES), "Weight", self.weight),
                row(*(made[name] for name in _HOLDING)),
                row(*(made[name] for name in _MEMBERSHIP), self.image),
                row(*(made[name] for name in _NUDGES)),
                row(*(made[name] for name in _MATCHING), self.only),
                row(*(made[name] for name in _STACKING)),
                None,
            )
        )
        hub.view.events.selection.connect(self._refresh)
        hub.session.opened.connect(self._refresh)
        hub.session.edited.connect(self._refresh)
        hub.session.amended.connect(self._refresh)
        self.setEnabled(False)

    def _weigh(self, weight: float) -> None:
        self._hub.edit(
            f"Pair weight {weight:g}",
            lambda project: edits.set_pair_weight(project, self._commands.seam_matches(), weight),
        )

    def _replace_image(self) -> None:
        (tile,) = self._hub.view.selection.tiles
        if path := pick_file(
            self, self._hub, "New image", "Images (*.tif *.tiff *.png *.jpg *.jpeg *.mrc)"
        ):
            self._hub.edit(
                "Replace image", lambda project: edits.replace_image(project, tile, str(path))
            )

    def _refresh(self, *_: object) -> None:
        project, selection = self._hub.project, self._hub.view.selection
        has_tiles = bool(selection.tiles or selection.seam)
        rows = project.matches.between(*selection.seam) if selection.seam else ()
        has_matches = len(rows) > 0 or bool(selection.matches)
        self.setEnabled(True)
        for name, made in self.buttons.items():
            made.setEnabled(has_tiles if name in _ON_TILES else has_matches)
        self.image.setEnabled(len(selection.tiles) == 1)
        self.only.setChecked(bool(project.controls.outside.any()))
        self.only.setEnabled(has_tiles or self.only.isChecked())
        self.weight.setEnabled(len(rows) > 0)
        with signals_blocked(self.weight):
            self.weight.setValue(float(project.matches.weight[rows].mean()) if len(rows) else 1.0)
        self.selected.tell(_describe(selection, project.tiles.ids))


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
