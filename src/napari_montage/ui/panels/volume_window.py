"""What the windows beside a volume share: they follow its open section, and close with it."""

from __future__ import annotations

from qtpy.QtCore import Qt
from qtpy.QtGui import QCloseEvent, QKeyEvent, QKeySequence
from qtpy.QtWidgets import QWidget

from napari_montage.ui.workbench import Workbench
from napari_montage.volume.viewing.opened import OpenedSection


class VolumeWindow(QWidget):
    """A subclass draws in ``jobs``, and only while it is on show."""

    def __init__(
        self, bench: Workbench, parent: QWidget, title: str, size: tuple[int, int]
    ) -> None:
        super().__init__(parent, Qt.WindowType.Tool)
        self.bench, self.jobs = bench, bench.queue(title.lower(), watched=True)
        self.setWindowTitle(title)
        self.resize(*size)
        bench.volumes.moved.connect(self.refresh)
        bench.closers.callback(self.close)

    def follow(self, opened: OpenedSection) -> None:
        """Show a section, which may be the same as before."""
        raise NotImplementedError

    def forget(self) -> None:
        """Let go of what was shown."""
        raise NotImplementedError

    def bring_up(self) -> None:
        """Show the window."""
        self.show()
        self.raise_()
        self.setFocus()
        self.refresh()

    def refresh(self) -> None:
        """Follow the volume."""
        if (opened := self.bench.volumes.opened) is None:
            self.close()
        elif self.isVisible():
            self.follow(opened)

    def closeEvent(self, event: QCloseEvent | None) -> None:
        """Stop drawing."""
        self.jobs.cancel()
        self.forget()

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        """Undo, redo and change the section, since the keys of a window do not reach the dock."""
        assert event is not None
        pressed = QKeySequence(event.keyCombination())
        for name in ("undo", "redo", "previous section", "next section"):
            if pressed == QKeySequence((command := self.bench.commands.by_name[name]).shortcut):
                command.run()
