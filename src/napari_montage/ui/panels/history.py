"""The edits that can be undone, as a list."""

from __future__ import annotations

from qtpy.QtCore import QModelIndex, QStringListModel
from qtpy.QtWidgets import QAbstractItemView, QWidget

from napari_montage.ui.widgets.parts import column
from napari_montage.ui.widgets.tables import PlainList
from napari_montage.ui.workbench import Workbench

_HEIGHT_PX = 110


class HistoryPanel(QWidget):
    """Oldest first. A click on a step undoes or redoes all that lie between."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._session = session = bench.hub.session
        self.steps = QStringListModel(self)
        self.list = PlainList(self.steps)
        self.list.setHeaderHidden(True)
        self.list.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.list.setFixedHeight(_HEIGHT_PX)
        self.list.setToolTip("Click a step to go back, or forward, to just after it.")
        self.setLayout(column(self.list, margin=0))
        self.list.clicked.connect(self._go_to)
        self.list.activated.connect(self._go_to)
        session.opened.connect(self._refresh)
        session.edited.connect(self._refresh)

    def _go_to(self, index: QModelIndex) -> None:
        self._session.go_to(index.row())

    def _refresh(self) -> None:
        done, undone = self._session.steps
        self.steps.setStringList(["Start", *done, *(f"{label} (undone)" for label in undone)])
        self.list.mark_row(len(done))
        self.list.scrollTo(self.list.currentIndex())
