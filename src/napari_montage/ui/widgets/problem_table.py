"""The rows of the list of problems."""

from __future__ import annotations

import re
from os.path import commonprefix
from typing import Any

from qtpy.QtCore import QModelIndex, Qt
from qtpy.QtGui import QColor

from napari_montage.core.quality.problems import Problem, Severity

from .parts import WARNING_COLOUR, as_tooltip
from .tables import Rows

_WHOLE_NUMBERS_FROM = 10
"""A size has two significant digits; from here on they need no decimals."""
_LONGEST_NAME = 8
"""Two ids of this length fit their column."""


def _telling_part(ids: tuple[str, ...]) -> slice:
    """Give the part of long ids that is left without the words that all start and end with."""
    if len(ids) < 2 or max(map(len, ids)) <= _LONGEST_NAME:
        return slice(None)
    start = len(re.sub(r"[^\W_]+$", "", commonprefix(ids)))
    end = len(re.sub(r"[^\W_]+$", "", commonprefix([name[start:][::-1] for name in ids])))
    return slice(start, -end or None)


def _size_text(problem: Problem) -> str:
    if not (problem.unit and problem.size):
        return ""
    if problem.size >= _WHOLE_NUMBERS_FROM:
        return f"{problem.size:,.0f} {problem.unit}"
    return f"{problem.size:.2g} {problem.unit}"


class ProblemTable(Rows):
    """Rows are ``(rank, problem)``; rank 1 is the worst. A checked one shows a tick for it."""

    def __init__(self) -> None:
        super().__init__("#", "Problem", "Tiles", "Size")
        self._ids: tuple[str, ...] = ()
        self._shown = slice(None)
        self._checked: list[bool] = []
        self._order = (0, Qt.SortOrder.AscendingOrder)

    def fill(self, problems: list[Problem], ids: tuple[str, ...], checked: list[bool]) -> None:
        """Show other problems, in the order that the user has chosen."""
        self._ids, self._checked, self._shown = ids, checked, _telling_part(ids)
        self.set_rows(list(enumerate(problems, 1)))
        self.sort(*self._order)

    def is_checked(self, row: int) -> bool:
        """Say whether the problem in a row is marked as checked."""
        return self._checked[self.rows[row][0] - 1]

    def data(self, index: QModelIndex, role: int = 0) -> Any:
        """Give the text, the tooltip or the colour of a cell. A fault stays orange if checked."""
        entry = self.rows[index.row()]
        problem = entry[1]
        if role == Qt.ItemDataRole.DisplayRole:
            rank, kind, names, _ = self._cells(entry)
            mark = "✓" if self.is_checked(index.row()) else rank
            return (mark, kind, names, _size_text(problem))[index.column()]
        if role == Qt.ItemDataRole.ToolTipRole:
            return as_tooltip(
                f"{self._names(problem, slice(None))}: {problem.text} {problem.advice}"
            )
        if role == Qt.ItemDataRole.ForegroundRole and problem.severity == Severity.FAULT:
            return QColor(WARNING_COLOUR)
        return None

    def sort(self, column: int, order: Qt.SortOrder = Qt.SortOrder.AscendingOrder) -> None:
        """Sort by a column, and then by rank."""
        self._order = column, order
        self.beginResetModel()
        backwards = order == Qt.SortOrder.DescendingOrder
        self.rows.sort(key=lambda entry: (self._cells(entry)[column], entry[0]), reverse=backwards)
        self.endResetModel()

    def _cells(self, entry: tuple[int, Problem]) -> tuple[int, str, str, float]:
        rank, problem = entry
        return rank, problem.kind, self._names(problem, self._shown), problem.size

    def _names(self, problem: Problem, part: slice) -> str:
        names = [self._ids[tile][part] or self._ids[tile] for tile in problem.tiles[:2]]
        return ", ".join(names + ["…"] * (len(problem.tiles) > 2))
