"""The edits that can be undone."""

from __future__ import annotations

from qtpy.QtWidgets import QWidget

from napari_montage.ui.widgets.parts import Line, column
from napari_montage.ui.workbench import Workbench


class HistoryPanel(QWidget):
    """Names the last edit."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self.last = Line()
        self.setLayout(column(self.last, margin=0))
        bench.hub.session.edited.connect(self.last.tell)
