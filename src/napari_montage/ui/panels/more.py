"""The menu beside the steps: panels as widgets of their own, and the list of keys."""

from __future__ import annotations

import html
from collections.abc import Mapping

from qtpy.QtWidgets import QDialog, QMenu, QPushButton, QTextBrowser

from napari_montage.ui.actions.commands import Commands
from napari_montage.ui.guests import Slot
from napari_montage.ui.widgets.parts import column


class MoreButton(QPushButton):
    """Opens the menu."""

    def __init__(self, commands: Commands, slots: Mapping[str, Slot]) -> None:
        super().__init__("⋯", toolTip="The keys, and panels as widgets of their own.")
        self._commands, menu = commands, QMenu(self)
        self.setStyleSheet("QPushButton { padding: 1px 6px } ::menu-indicator { width: 0 }")
        for name, slot in slots.items():
            menu.addAction(f"{name} as its own widget", slot.send_away)
        menu.addSeparator()
        menu.addAction("Keys…", self._show_keys)
        self.setMenu(menu)
        self.keys, window = QTextBrowser(), QDialog(self, windowTitle="Keys")
        window.setLayout(column(self.keys))
        window.resize(560, 600)

    def _show_keys(self) -> None:
        rows = [
            f"<tr><td><b>{html.escape(command.shortcut)}</b></td>"
            f"<td>{html.escape(command.tip)}</td></tr>"
            for command in self._commands.by_name.values()
        ]
        self.keys.setHtml(f"<table cellpadding=2>{''.join(rows)}</table>")
        self.keys.window().show()
