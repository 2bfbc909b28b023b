"""File pickers and questions."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QMessageBox, QWidget

from ..formats.urls import is_url
from ..workflow.saving import is_input
from .hub import Hub


def ask(parent: QWidget, text: str, choices: Mapping[str, Callable[[], object]]) -> None:
    """Ask a question without blocking. Cancel is always offered, and is the default."""
    box = QMessageBox(QMessageBox.Icon.Question, "napari-montage", "", parent=parent)
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setText(text)
    box.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    for label, then in choices.items():
        box.addButton(label, QMessageBox.ButtonRole.AcceptRole).clicked.connect(
            lambda _=False, f=then: f()
        )
    box.setDefaultButton(box.addButton(QMessageBox.StandardButton.Cancel))
    box.open()


def _folder(hub: Hub) -> Path:
    files = (
        [f for f in hub.project.provenance.files if not is_url(f)] if hub.session.is_open else []
    )
    return Path(hub.session.path or files[0]).parent if hub.session.path or files else Path.cwd()


def pick_file(parent: QWidget, hub: Hub, title: str, kinds: str) -> Path | None:
    """Pick a file to read."""
    name, _ = QFileDialog.getOpenFileName(
        parent, title, str(_folder(hub)), f"{kinds};;All files (*)"
    )
    return Path(name) if name else None


def pick_folder(parent: QWidget, hub: Hub, title: str) -> Path | None:
    """Pick a folder."""
    name = QFileDialog.getExistingDirectory(parent, title, str(_folder(hub)))
    return Path(name) if name else None


def pick_target(
    parent: QWidget, hub: Hub, name: str, kinds: str, then: Callable[[Path], object]
) -> None:
    """Pick a file to write. An input, or a file that the picker did not ask about, asks again."""
    chosen, kind = QFileDialog.getSaveFileName(parent, "Save", str(_folder(hub) / name), kinds)
    if not chosen:
        return
    path = Path(chosen)
    if not chosen.lower().endswith(tuple(re.findall(r"\*(\.[\w.]+)", kinds))):
        path = Path(chosen + re.findall(r"\*(\.[\w.]+)", kind or kinds)[0])
    if is_input(hub.project, path):
        ask(
            parent,
            f"{path} is an input of this montage. Overwrite it?",
            {"Overwrite": lambda: then(path)},
        )
    elif path != Path(chosen) and path.exists():
        ask(parent, f"{path} exists. Overwrite it?", {"Overwrite": lambda: then(path)})
    else:
        then(path)
