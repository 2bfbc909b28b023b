"""The form of the solver's settings."""

from __future__ import annotations

from dataclasses import Field, fields
from functools import partial
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, Container, FloatSpinBox, SpinBox
from qtpy.QtWidgets import QWidget

from ...core.settings import Settings
from ...workflow.edits import with_settings
from ..hub import Hub
from .parts import column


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
    made: Any = (SpinBox if option.type is int else FloatSpinBox)(min=0, max=10**9, **common)
    if option.type is float:
        made.native.setDecimals(6)
    made.native.setKeyboardTracking(False)
    made.min = meta.get("least", 0)
    return made


class SettingsPanel(QWidget):
    """Every setting but λ, which has a panel of its own. A change is an edit like any other."""

    def __init__(self, hub: Hub) -> None:
        super().__init__()
        self._hub = hub
        self.form = Container(
            widgets=[_widget(option) for option in fields(Settings) if option.name != "lam"]
        )
        self.form.margins = (0, 0, 0, 0)
        self.form.native.layout().setSpacing(2)
        self.setLayout(column(self.form.native, None))
        for widget in self.form:
            widget.changed.connect(partial(self._change, widget.name, widget.label))
        hub.session.opened.connect(self._refresh)
        hub.session.edited.connect(self._refresh)
        self.setEnabled(False)

    def _change(self, name: str, label: str, value: Any) -> None:
        if not self._hub.edit(label, lambda project: with_settings(project, **{name: value})):
            self._refresh()

    def _refresh(self, *_: object) -> None:
        self.setEnabled(True)
        for widget in self.form:
            value = getattr(self._hub.project.settings, widget.name)
            with widget.changed.blocked():
                widget.value = min(value, widget.max) if hasattr(widget, "max") else value
