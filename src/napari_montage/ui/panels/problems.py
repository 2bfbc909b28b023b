"""The list of problems."""

from __future__ import annotations

from functools import partial
from typing import Any

from psygnal import Signal
from qtpy.QtCore import QModelIndex, Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QHeaderView, QWidget

from napari_montage.core.quality.problems import Problem, Severity
from napari_montage.formats.base.registry import Holds
from napari_montage.formats.known import FORMATS
from napari_montage.ui.model.state import Selection
from napari_montage.ui.widgets.parts import (
    WARNING_COLOUR,
    Scroll,
    Text,
    as_tooltip,
    button,
    column,
    command_button,
    row,
)
from napari_montage.ui.widgets.tables import PlainList, Rows
from napari_montage.ui.workbench import Workbench
from napari_montage.workflow.outputs.saving import save_problems
from napari_montage.workflow.session.display import problem_box

_FLIGHT_MARGIN = 0.2
"""The share of a problem's extent that is shown on each side of it, for its surroundings."""
_WHOLE_NUMBERS_FROM = 10
"""A size has two significant digits; from here on they need no decimals."""


def _size_text(problem: Problem) -> str:
    if not problem.unit:
        return ""
    if problem.size >= _WHOLE_NUMBERS_FROM:
        return f"{problem.size:,.0f} {problem.unit}"
    return f"{problem.size:.2g} {problem.unit}"


class _Table(Rows):
    """Rows are ``(rank, problem)``; rank 1 is the worst."""

    def __init__(self) -> None:
        super().__init__("#", "Problem", "Tiles", "Size")
        self._ids: tuple[str, ...] = ()
        self._order = (0, Qt.SortOrder.AscendingOrder)

    def fill(self, problems: list[Problem], ids: tuple[str, ...]) -> None:
        self._ids = ids
        self.set_rows(list(enumerate(problems, 1)))
        self.sort(*self._order)

    def _cells(self, entry: tuple[int, Problem]) -> tuple[int, str, str, float]:
        rank, problem = entry
        names = ", ".join(self._ids[tile] for tile in problem.tiles[:2])
        if len(problem.tiles) > 2:
            names += ", …"
        return rank, problem.kind, names, problem.size

    def data(self, index: QModelIndex, role: int = 0) -> Any:
        entry = self.rows[index.row()]
        problem = entry[1]
        if role == Qt.ItemDataRole.DisplayRole:
            rank, kind, names, _ = self._cells(entry)
            return (rank, kind, names, _size_text(problem))[index.column()]
        if role == Qt.ItemDataRole.ToolTipRole:
            return as_tooltip(f"{self._cells(entry)[2]}: {problem.text} {problem.advice}")
        if role == Qt.ItemDataRole.ForegroundRole and problem.severity == Severity.FAULT:
            return QColor(WARNING_COLOUR)
        return None

    def sort(self, column: int, order: Qt.SortOrder = Qt.SortOrder.AscendingOrder) -> None:
        self._order = column, order
        self.beginResetModel()
        backwards = order == Qt.SortOrder.DescendingOrder
        self.rows.sort(key=lambda entry: (self._cells(entry)[column], entry[0]), reverse=backwards)
        self.endResetModel()


class ProblemsPanel(QWidget):
    """Worst first. Choosing a problem flies there and selects it."""

    counted = Signal(int)

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        hub, documents, commands = bench.hub, bench.documents, bench.commands
        self._hub, self._documents = hub, documents
        self.table = _Table()
        self.list = PlainList(self.table)
        self.list.setSortingEnabled(True)
        self.list.sortByColumn(0, Qt.SortOrder.AscendingOrder)
        self.list.setTextElideMode(Qt.TextElideMode.ElideLeft)
        header = self.list.header()
        header.setStretchLastSection(False)
        header.setSectionResizeMode(2, QHeaderView.ResizeMode.Stretch)
        for section, width in ((0, 40), (1, 140), (3, 70)):
            header.resizeSection(section, width)
        self.detail = Text()
        self.export = button("Export…", "Save the list as CSV, with stage positions.", self._export)
        steps = [
            command_button(commands.by_name[name])
            for name in ("previous", "next", "reject", "restore", "again")
        ]
        self.setLayout(
            column(
                (self.list, 1), Scroll(self.detail, lines=3), row(*steps, self.export), spacing=2
            )
        )
        self.list.clicked.connect(self._visit)
        self.list.selectionModel().currentRowChanged.connect(self._visit)
        commands.stepped.connect(self._step)
        hub.solver.state_changed.connect(self._refresh)
        self._shown: object = self
        self._resume = 0
        self._refresh()

    def _refresh(self) -> None:
        outcome = self._hub.solver.outcome
        if outcome is self._shown:
            if not self.table.rows:
                self._sum_up()
            return
        self._shown, place = outcome, self.list.currentIndex().row()
        was = self.table.rows[place][1] if place >= 0 and outcome else None
        self.table.fill(
            outcome.problems if outcome else [], outcome.project.tiles.ids if outcome else ()
        )
        self.export.setEnabled(outcome is not None)
        self._sum_up()
        self.counted.emit(len(self.table.rows))
        self._keep_place(was, place)

    def _sum_up(self) -> None:
        """Explain the list. It may be empty although a doubt concerns the section as a whole."""
        if self.table.rows:
            self.detail.tell("Click a problem, or press N, to go there.")
        elif doubts := self._hub.doubts:
            self.detail.tell(" ".join(doubts), warning=True)
        elif self._hub.is_solved:
            self.detail.tell("The solve found no problem.")
        else:
            self.detail.tell("Problems are listed once the section is solved.")

    def _keep_place(self, was: Problem | None, place: int) -> None:
        """After an edit, stay on the same problem or, if it is gone, just before its successor."""
        if was is None:
            self._resume = self._resume if self._hub.solver.outcome else 0
            return
        listed = [(problem.kind, problem.tiles) for _, problem in self.table.rows]
        if (was.kind, was.tiles) in listed:
            self.list.mark_row(listed.index((was.kind, was.tiles)))
        self._resume = place

    def _step(self, direction: int) -> None:
        if not self.table.rows:
            return
        current = self.list.currentIndex().row()
        if current >= 0:
            place = current + direction
        else:  # The problem is gone, and its successor has taken its row.
            place = self._resume if direction > 0 else self._resume - 1
        self.list.setCurrentIndex(self.table.index(place % len(self.table.rows), 0))
        self._visit(self.list.currentIndex())

    def _visit(self, index: QModelIndex) -> None:
        if not index.isValid():
            return
        hub, problem = self._hub, self.table.rows[index.row()][1]
        self.detail.tell(f"{problem.text} {problem.advice}")
        sections = hub.project.tiles.z[list(problem.tiles)]
        hub.view.placement = "solution"
        if hub.view.section not in sections:
            hub.view.section = float(sections[0])
        seam = (min(problem.tiles), max(problem.tiles)) if problem.is_seam else None
        hub.view.selection = Selection(tiles=() if seam else problem.tiles, seam=seam)
        low, high = problem_box(hub.frame, problem)
        hub.redraw.emit()  # Another section refits the camera; that must come before the flight.
        margin = _FLIGHT_MARGIN * (high - low)
        hub.fly_to(low - margin, high + margin)

    def _export(self) -> None:
        if (outcome := self._hub.solver.outcome) is not None:
            write = partial(save_problems, outcome.project, outcome.problems, overwrite=True)
            self._documents.export("problems.csv", FORMATS.filters_to_save(Holds.PROBLEMS), write)
