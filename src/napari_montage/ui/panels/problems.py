"""The list of problems, with what to do about each."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from qtpy.QtCore import QModelIndex, QSize, Qt
from qtpy.QtWidgets import QHeaderView, QSizePolicy, QWidget

from napari_montage.core.errors import MontageError
from napari_montage.core.quality.problems import Problem
from napari_montage.core.quality.reviewing import are_checked, with_checked
from napari_montage.formats.base.registry import Holds
from napari_montage.formats.known import FORMATS
from napari_montage.ui.actions.reviewer import Reviewer
from napari_montage.ui.widgets.parts import (
    Scroll,
    Text,
    button,
    column,
    command_button,
    command_tip,
    row,
)
from napari_montage.ui.widgets.problem_table import ProblemTable
from napari_montage.ui.widgets.tables import PlainList
from napari_montage.ui.workbench import Workbench
from napari_montage.workflow.outputs.saving import save_problems
from napari_montage.workflow.session.remedies import Remedy, remedy_for

_WIDTHS_PX = {0: 26, 1: 130, 3: 50}
"""Of the columns; that of the tiles takes the rest."""
_HEIGHT_PX, _ARROW_PX = 200, 26


class ProblemsPanel(QWidget):
    """Worst first. Choosing a problem flies there, selects it, and offers its remedy."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._bench, self._hub = bench, bench.hub
        self._reviewer = Reviewer(bench, self)
        self._shown: object = self
        self._resume = 0
        self.table, self.detail = ProblemTable(), Text()
        self.list = self._make_list()
        self._make_buttons()
        self.setLayout(
            column(
                (self.list, 1),
                Scroll(self.detail, lines=3),
                row(self.previous, self.next, (self.remedy, 1), self.checked, spacing=2),
                row((self.worst, 1), (self.solve_all, 1), self.export, spacing=2),
                margin=0,
                spacing=2,
            )
        )
        self.list.clicked.connect(self._visit)
        self.list.selectionModel().currentRowChanged.connect(self._visit)
        bench.commands.stepped.connect(self._step)
        bench.hub.solver.state_changed.connect(self._refresh)
        self._refresh()

    def sizeHint(self) -> QSize:
        """Ask for a few rows; the list takes whatever more there is."""
        return QSize(super().sizeHint().width(), _HEIGHT_PX)

    def minimumSizeHint(self) -> QSize:
        """Never show fewer."""
        return QSize(super().minimumSizeHint().width(), _HEIGHT_PX)

    def _make_list(self) -> PlainList:
        made = PlainList(self.table)
        made.setSortingEnabled(True)
        made.sortByColumn(0, Qt.SortOrder.AscendingOrder)
        made.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        made.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        header = made.header()
        header.setStretchLastSection(False)
        header.setMinimumSectionSize(min(_WIDTHS_PX.values()))
        header.setSectionResizeMode(2, QHeaderView.ResizeMode.Stretch)
        for section, width in _WIDTHS_PX.items():
            header.resizeSection(section, width)
        return made

    def _make_buttons(self) -> None:
        commands = self._bench.commands
        self.previous, self.next = (
            command_button(commands.by_name[name]) for name in ("previous", "next")
        )
        for made, arrow in ((self.previous, "◂"), (self.next, "▸")):
            made.setText(arrow)
            made.setFixedWidth(_ARROW_PX)
        tip = "Apply the remedy of the chosen problem."
        remedy = commands.add("remedy", label="Remedy", key="R", tip=tip, run=self._remedy)
        tip = "Mark the chosen problem as looked at, or not. A fault stays a fault."
        checked = commands.add("checked", label="Checked", key="Shift-C", tip=tip, run=self._check)
        tip = "Go to the next worst seam in the pixels, at 1:1."
        worst = commands.add("worst", label="Next worst seam", key="M", tip=tip, run=self._worst)
        self.remedy, self.checked, self.worst = map(command_button, (remedy, checked, worst))
        self.remedy.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.checked.setCheckable(True)
        self.solve_all = button(
            Remedy.SOLVE.label,
            "An edit moves only its tiles and their neighbours. This lets all tiles move.",
            self._hub.solve_all,
        )
        self.export = button("Save…", "Save the list as CSV, with stage positions.", self._export)

    def _chosen(self) -> tuple[Problem, Remedy] | None:
        place, outcome = self.list.currentIndex().row(), self._hub.solver.outcome
        if place < 0 or outcome is None:
            return None
        problem = self.table.rows[place][1]
        return problem, remedy_for(outcome.project, problem, outcome.errors)

    def _refresh(self) -> None:
        outcome = self._hub.solver.outcome
        listed = outcome and outcome.problems  # A repair keeps the last list until it is judged.
        if listed is not self._shown:
            self._shown, place = listed, self.list.currentIndex().row()
            was = self.table.rows[place][1] if place >= 0 and outcome else None
            if outcome is None:
                self.table.fill([], (), [])
            else:
                project, problems = outcome.project, outcome.problems
                self.table.fill(problems, project.tiles.ids, are_checked(project, problems))
            self._keep_place(was, place)
            self._explain()
        elif not self.table.rows:
            self._explain()
        self._enable()

    def _enable(self) -> None:
        hub, outcome, chosen = self._hub, self._hub.solver.outcome, self._chosen()
        self.remedy.setText(chosen[1].label if chosen else "Remedy")
        tip = chosen[1].tip if chosen else "Choose a problem first."
        self.remedy.setToolTip(
            command_tip(replace(self._bench.commands.by_name["remedy"], tip=tip))
        )
        self.checked.setChecked(
            bool(chosen) and self.table.is_checked(self.list.currentIndex().row())
        )
        for made, is_on in (
            (self.previous, self.table.rows),
            (self.next, self.table.rows),
            (self.remedy, chosen),
            (self.checked, chosen),
            (self.worst, outcome and outcome.errors),
            (self.solve_all, hub.session.is_open and hub.project.repair),
            (self.export, outcome),
        ):
            made.setEnabled(bool(is_on))

    def _explain(self) -> None:
        """Describe the chosen problem or the list, which may be empty although a doubt remains."""
        if chosen := self._chosen():
            self.detail.tell(f"{chosen[0].text} {chosen[0].advice}")
        elif self.table.rows:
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
        if index.isValid():
            self._reviewer.visit(self.table.rows[index.row()][1])
            self._explain()
            self._enable()

    def _current(self) -> tuple[Problem, Remedy]:
        """Give the chosen problem for an edit, which must not act on an outdated list."""
        if (chosen := self._chosen()) is None:
            raise MontageError("Choose a problem first: click it, or press N.")
        if self._hub.solver.is_solving or not self._hub.is_solved:
            self._enable()
            raise MontageError("The list is that of the last solve. Wait for the next.")
        return chosen

    def _remedy(self) -> None:
        problem, remedy = self._current()
        self._reviewer.apply(remedy, problem)

    def _check(self) -> None:
        problem, hub = self._current()[0], self._hub
        checked = not are_checked(hub.project, [problem])[0]
        label = f"{'Check' if checked else 'Uncheck'} {problem.kind}"
        hub.edit(label, partial(with_checked, problem=problem, checked=checked))
        hub.say_instead(f"The {problem.kind} is {'now' if checked else 'no longer'} checked.")

    def _worst(self) -> None:
        told = self._reviewer.visit_worst_seam()
        self._bench.reveal(self)
        self.list.mark_row(-1)
        self._enable()
        self.detail.tell(told)

    def _export(self) -> None:
        if (outcome := self._hub.solver.outcome) is not None:
            write = partial(save_problems, outcome.project, outcome.problems, overwrite=True)
            kinds = FORMATS.filters_to_save(Holds.PROBLEMS)
            self._bench.documents.exports.file("problems.csv", kinds, write)
