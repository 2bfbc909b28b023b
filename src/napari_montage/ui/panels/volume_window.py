"""What the windows beside a volume share: they follow its open section, and close with it."""

from __future__ import annotations

from qtpy.QtGui import QCloseEvent
from qtpy.QtWidgets import QWidget

from napari_montage.ui.workbench import Workbench
from napari_montage.volume.viewing.opened import OpenedSection

from .tool_window import ToolWindow


class VolumeWindow(ToolWindow):
    """A subclass says how to `follow` a section, and how to `forget` it."""

    def __init__(
        self, bench: Workbench, parent: QWidget, title: str, size: tuple[int, int]
    ) -> None:
        super().__init__(bench, parent, title, size)
        bench.volumes.moved.connect(self.refresh)

    def follow(self, opened: OpenedSection) -> None:
        """Show a section, which may be the same as before."""
        raise NotImplementedError

    def forget(self) -> None:
        """Let go of what was shown."""
        raise NotImplementedError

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
