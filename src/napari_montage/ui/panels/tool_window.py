"""What the windows beside the dock share."""

from __future__ import annotations

from qtpy.QtCore import Qt
from qtpy.QtGui import QKeyEvent
from qtpy.QtWidgets import QWidget

from napari_montage.ui.actions.keys import run_pressed
from napari_montage.ui.workbench import Workbench

_KEYED = ("undo", "redo", "previous section", "next section")


class ToolWindow(QWidget):
    """Closes with the dock. A subclass draws in ``jobs``, and only while it is on show."""

    def __init__(
        self, bench: Workbench, parent: QWidget, title: str, size: tuple[int, int]
    ) -> None:
        super().__init__(parent, Qt.WindowType.Tool)
        self.bench, self.jobs = bench, bench.queue(title.lower(), watched=True)
        self.setWindowTitle(title)
        self.resize(*size)
        bench.closers.callback(self.close)

    def refresh(self) -> None:
        """Catch up with what the window is about."""
        raise NotImplementedError

    def bring_up(self) -> None:
        """Show the window."""
        self.show()
        self.raise_()
        self.setFocus()
        self.refresh()

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        """Undo, redo and change the section, since the keys of a window do not reach the dock."""
        assert event is not None
        run_pressed(event, [self.bench.commands.by_name[name] for name in _KEYED])
