"""File pickers and questions."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QDialogButtonBox, QFileDialog, QMessageBox, QWidget

from napari_montage.core.errors import MontageError, WouldReplace
from napari_montage.formats.base.urls import is_url
from napari_montage.ui.model.hub import Hub
from napari_montage.workflow.outputs.guard import check_output, inputs_of, is_among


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


class InputPicker(QFileDialog):
    """Picks some files or one folder, which no system's own picker can do."""

    def __init__(self, parent: QWidget, start: Path, kinds: str) -> None:
        super().__init__(parent, "Open", str(start), f"All files (*);;{kinds}")
        self.setOption(QFileDialog.Option.DontUseNativeDialog)
        self.setFileMode(QFileDialog.FileMode.ExistingFiles)
        self._folder: Path | None = None
        self.take_folder = self.findChild(QDialogButtonBox).addButton(
            "Open this folder", QDialogButtonBox.ButtonRole.ActionRole
        )
        self.take_folder.setToolTip("Open the folder that is marked, or else the one on show.")
        self.take_folder.clicked.connect(self._take_folder)

    def choose(self) -> list[Path]:
        """Wait for the user's choice. It is empty after Cancel."""
        if not self.exec():
            return []
        return [self._folder] if self._folder else [*map(Path, self.selectedFiles())]

    def _take_folder(self) -> None:
        marked = [Path(name) for name in self.selectedFiles() if Path(name).is_dir()]
        self._folder = marked[0] if len(marked) == 1 else Path(self.directory().absolutePath())
        self.done(QFileDialog.DialogCode.Accepted)


def pick_inputs(parent: QWidget, hub: Hub, kinds: str) -> list[Path]:
    """Pick what to open: files, or a folder."""
    picker = InputPicker(parent, _folder(hub), kinds)
    paths = picker.choose()
    picker.deleteLater()
    return paths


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
    """Pick a file to write. Whatever has its name is replaced only if the user agrees."""
    # The picker starts with the first filter, which must suit the name that is proposed.
    filters = sorted(kinds.split(";;"), key=lambda each: not name.endswith(tuple(_suffixes(each))))
    kinds = ";;".join(filters)
    chosen, kind = QFileDialog.getSaveFileName(parent, "Save", str(_folder(hub) / name), kinds)
    if not chosen:
        return
    path = Path(chosen)
    if not path.name.lower().endswith(tuple(_suffixes(kinds))):
        path = Path(f"{path}{_suffixes(kind or kinds)[0]}")
    try:
        loss = _loss(hub, path, confirmed=path == Path(chosen))
    except MontageError as error:
        hub.complain(str(error))
        return
    if loss is None:
        then(path)
    else:
        extent = " All that the folder holds would be deleted." if path.is_dir() else ""
        ask(parent, f"{path} {loss}.{extent} Overwrite it?", {"Overwrite": lambda: then(path)})


def _suffixes(kinds: str) -> list[str]:
    return re.findall(r"\*(\.[\w.]+)", kinds)


def _loss(hub: Hub, path: Path, *, confirmed: bool) -> str | None:
    """Say why to ask first. The picker confirms a file of the typed name, but no folder."""
    try:
        check_output(path, inputs_of(hub.project), (), overwrite=False)
    except WouldReplace:
        if is_among(path, inputs_of(hub.project)):
            return "is an input of this montage"
        return "exists, and napari-montage did not write it"
    return "exists" if path.is_dir() or (path.exists() and not confirmed) else None
