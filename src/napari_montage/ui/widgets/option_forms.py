"""Forms for the options, made from their definitions."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import Field, fields, replace
from functools import partial
from typing import Any

from magicgui.widgets import (
    CheckBox,
    ComboBox,
    Container,
    FloatSpinBox,
    LineEdit,
    SpinBox,
    TupleEdit,
)
from qtpy.QtCore import QEvent, QObject
from qtpy.QtWidgets import QAbstractSpinBox, QComboBox, QWidget

from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import Recipe
from napari_montage.ui.model.hub import Hub
from napari_montage.workflow.inputs.options import recipe_of, with_recipe

from .parts import column

GRID_OPTIONS = ("columns", "overlap", "order")
WHEN_OPENING = ("pattern",)
"""These decide which tiles there are, so they cannot change in an open project."""
_MOST_IN_A_BOX = 10**9
"""A spin box holds a 32-bit integer, so an option without a limit gets this one."""
_MOST_IN_A_TUPLE = 32_000
"""Five digits are all that the narrow boxes of a tuple have room for."""


def _widget(option: Field[Any]) -> Any:
    meta = option.metadata
    common = {
        "name": option.name,
        "label": meta["label"],
        "tooltip": meta["help"],
        "value": option.default,
    }
    if "choices" in meta:
        return ComboBox(choices=meta["choices"], **common)
    if option.type is bool:
        return CheckBox(**common)
    if option.type is str:
        return LineEdit(**common)
    made: Any
    if isinstance(option.default, tuple):
        each = {"min": 0, "max": _MOST_IN_A_TUPLE, "tooltip": meta["help"]}
        made = TupleEdit(options=each, **common)
        for part in made:
            part.native.setKeyboardTracking(False)
            part.native.setButtonSymbols(part.native.ButtonSymbols.NoButtons)
            part.native.setStyleSheet("min-width: 20px; padding: 1px")
        return made
    box = SpinBox if option.type is int else FloatSpinBox
    made = box(min=0, max=min(meta.get("most", _MOST_IN_A_BOX), _MOST_IN_A_BOX), **common)
    if option.type is float:
        made.native.setDecimals(6 if 0 < meta.get("least", 0) < 1e-3 else 3)
    made.native.setKeyboardTracking(False)
    made.min = meta.get("least", 0)
    return made


class Form(QWidget):
    """Some options of one section of the recipe. A change is an edit like any other.

    Parameters
    ----------
    hub
        Holds the project whose options are shown.
    section
        The name of a field of `Recipe`, such as ``"solver"``.
    only, but
        Names of the options to show (all, if empty), and of those to leave out.
    """

    def __init__(
        self, hub: Hub, section: str, only: Collection[str] = (), but: Collection[str] = ()
    ) -> None:
        super().__init__()
        self._hub, self._section = hub, section
        options = [o for o in fields(getattr(Recipe(), section)) if o.name not in but]
        if only:
            options = [o for o in options if o.name in only]
        self.widgets: Any = Container(widgets=[_widget(option) for option in options])
        self.widgets.margins = (0, 0, 0, 0)
        self.widgets.native.layout().setSpacing(2)
        self.setLayout(column(self.widgets.native, margin=0))
        for box in self.findChildren(QAbstractSpinBox) + self.findChildren(QComboBox):
            box.installEventFilter(self)
        for widget in self.widgets:
            if isinstance(widget, LineEdit):
                widget.native.editingFinished.connect(partial(self._typed, widget))
            else:
                widget.changed.connect(partial(self._change, widget.name, widget.label))
        hub.session.opened.connect(self._refresh)
        hub.session.edited.connect(self._refresh)
        self.setEnabled(False)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        """Let the wheel scroll the form, rather than change whichever option passes under it."""
        if event.type() == QEvent.Type.Wheel:
            event.ignore()
            return True
        return False

    def _typed(self, box: LineEdit) -> None:
        """Take a text once it is whole: its first letters may name nothing, or something else."""
        if box.native.isModified():
            box.native.setModified(False)
            self._change(box.name, box.label, box.value.strip())

    def _change(self, name: str, label: str, value: Any) -> None:
        def edit(project: Project) -> Project:
            recipe = recipe_of(project)
            options = replace(getattr(recipe, self._section), **{name: value})
            return with_recipe(project, replace(recipe, **{self._section: options}))

        if not self._hub.edit(label, edit):
            self._refresh()

    def _refresh(self, *_: object) -> None:
        self.setEnabled(True)
        options = getattr(recipe_of(self._hub.project), self._section)
        for widget in self.widgets:
            value = getattr(options, widget.name)
            with widget.changed.blocked():
                widget.value = min(value, widget.max) if hasattr(widget, "max") else value
