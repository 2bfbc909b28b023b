"""Flat lists under headers, for the problems and the sections."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt
from qtpy.QtGui import QKeyEvent
from qtpy.QtWidgets import QTreeView
from superqt.utils import signals_blocked


class Rows(QAbstractTableModel):
    """A list of rows under some headers. A subclass says what the cells hold."""

    def __init__(self, *headers: str) -> None:
        super().__init__()
        self._headers = headers
        self.rows: list[Any] = []

    def set_rows(self, rows: list[Any]) -> None:
        """Replace them."""
        self.beginResetModel()
        self.rows = rows
        self.endResetModel()

    def renew_rows(self, rows: list[Any]) -> None:
        """Replace them. If they are as many as before, a list stays where it is scrolled to."""
        if not rows or len(rows) != len(self.rows):
            self.set_rows(rows)
            return
        self.rows = rows
        self.dataChanged.emit(self.index(0, 0), self.index(len(rows) - 1, self.columnCount() - 1))

    def rowCount(self, parent: QModelIndex | None = None) -> int:
        """Count the rows, which have no children."""
        return 0 if parent is not None and parent.isValid() else len(self.rows)

    def columnCount(self, parent: QModelIndex | None = None) -> int:
        """Count the headers."""
        return len(self._headers)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = 0) -> Any:
        """Give one."""
        return self._headers[section] if role == Qt.ItemDataRole.DisplayRole else None


class PlainList(QTreeView):
    """The rows of a table."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.setModel(model)
        self.setRootIsDecorated(False)
        self.setUniformRowHeights(True)
        self.setMinimumHeight(60)

    def mark_row(self, row: int) -> None:
        """Make a row the current one, without the signal that the user's choice would give."""
        with signals_blocked(self.selectionModel()):
            self.setCurrentIndex(self.model().index(row, 0))

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        """Leave all but plain navigation to the shortcuts, rather than search for typed text."""
        modified = Qt.KeyboardModifier.ControlModifier
        if event is not None and (event.text().strip() or event.modifiers() & modified):
            event.ignore()
        else:
            super().keyPressEvent(event)
