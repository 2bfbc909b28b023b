"""Offers that appear at the top of the dock, until they are answered."""

from __future__ import annotations

import time
from pathlib import Path

from qtpy.QtWidgets import QWidget

from napari_montage.ui.actions.documents import Documents
from napari_montage.ui.actions.opened_by_napari import OpenedImages
from napari_montage.ui.model.hub import Hub
from napari_montage.ui.widgets.dialogs import ask
from napari_montage.ui.widgets.parts import Text, button, column, row
from napari_montage.workflow.session import autosave


class OfferBar(QWidget):
    """Offers to open as tiles what napari has just opened as an image."""

    def __init__(self, hub: Hub, documents: Documents, images: OpenedImages) -> None:
        super().__init__()
        self._documents, self._images = documents, images
        self._paths: list[Path] = []
        self.text = Text()
        self.open = button("Open as tiles", "Open it here, in place of napari's layer.", self._open)
        self.no = button("No", "Keep it as an image.", self._withdraw)
        self.setLayout(row((self.text, 1), self.open, self.no))
        images.offered.connect(self._offer)
        hub.session.opened.connect(self._withdraw)
        self.hide()

    def _offer(self, path: Path) -> None:
        """Files of one folder come one by one, and are offered together."""
        together = [p for p in self._paths if p.parent == path.parent and p != path and p.is_file()]
        self._paths = [*together, path] if path.is_file() else [path]
        name = (path if len(self._paths) == 1 else path.parent).name
        self.text.tell(f"{name} may hold tiles.")
        self.show()

    def _open(self) -> None:
        for path in self._paths:
            self._images.remove(path)
        self._documents.open_paths(self._paths)
        self._withdraw()

    def _withdraw(self) -> None:
        self._paths = []
        self.hide()


class RecoveryBar(QWidget):
    """Offers the edits that an earlier run did not save."""

    def __init__(self, documents: Documents) -> None:
        super().__init__()
        self._documents, self._copies = documents, autosave.abandoned()
        self.text = Text()
        self.recover = button("Recover", "Open them.", self._recover)
        self.discard = button("Discard", "Delete them.", self._discard)
        later = button("Later", "Keep them, and ask again next time.", self._next)
        self.setLayout(column(self.text, row(None, self.recover, self.discard, later), margin=0))
        self._refresh()

    def _recover(self) -> None:
        self._documents.recover(self._copies[0])
        self._next()

    def _discard(self) -> None:
        def delete() -> None:
            autosave.discard(self._copies[0])
            self._next()

        ask(self, "Delete these unsaved edits for good?", {"Delete": delete})

    def _next(self) -> None:
        del self._copies[0]
        self._refresh()

    def _refresh(self) -> None:
        self._copies = [path for path in self._copies if path.exists()]
        self.setHidden(not self._copies)
        if self._copies:
            when = time.strftime("%d %b, %H:%M", time.localtime(self._copies[0].stat().st_mtime))
            self.text.tell(f"Unsaved edits from {when}.", warning=True)
