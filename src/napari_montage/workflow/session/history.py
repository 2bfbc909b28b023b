"""The open project with its history. Views follow its signals, and never each other."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from pathlib import Path

from psygnal import Signal

from napari_montage.core.errors import MontageError
from napari_montage.core.records.project import Project
from napari_montage.core.records.solution import Solution

from . import repairs

_STEPS = 200
"""The length of the history. Snapshots share what is unchanged, so each costs little."""
_MARKS = ("winners", "behind", "checked")
"""The edits that move no tile."""


class StepKind(Enum):
    """The user's own work, a step that a batch run takes too, or a lens from a file."""

    BY_HAND = auto()
    AUTOMATIC = auto()
    LENS = auto()


@dataclass(frozen=True, eq=False)
class _Step:
    """A step of the history, with the snapshot on its far side."""

    label: str
    kind: StepKind
    project: Project


def have_same_edits(one: Project, other: Project) -> bool:
    """Say whether two snapshots differ at most by their options and by what follows from them."""
    is_marked_alike = all(getattr(one, name) == getattr(other, name) for name in _MARKS)
    return is_marked_alike and one.same_data_as(other)


class Session:
    """Undo restores a snapshot, so no edit needs an inverse.

    Attributes
    ----------
    opened, edited, solved
        Signals: another project; an edit, undo or redo, with its label; a new solution.
    amended
        Signal: the project has been completed by `amend`.
    path
        The project file, once there is one.
    serial
        Counts the projects opened, so that a slow job can tell whether its own is still open.
    last_kinds
        Those of the steps that the latest `edited` has done or undone.
    """

    opened = Signal()
    edited = Signal(str)
    solved = Signal()
    amended = Signal()
    saved = Signal()

    def __init__(self) -> None:
        self._project: Project | None = None
        self._clean: Project | None = None
        self._undo: deque[_Step] = deque(maxlen=_STEPS)
        self._redo: deque[_Step] = deque(maxlen=_STEPS)
        self.path: Path | None = None
        self.serial = 0
        self.last_kinds: set[StepKind] = set()

    @property
    def is_open(self) -> bool:
        """Whether there is a project."""
        return self._project is not None

    @property
    def project(self) -> Project:
        """The current project."""
        if self._project is None:
            raise MontageError("Open some tiles first.")
        return self._project

    @property
    def is_dirty(self) -> bool:
        """Whether anything has changed since the project was opened or saved."""
        if self._clean is None:
            return self.is_open
        return self.has_edits or not self.project.same_as(self._clean)

    @property
    def has_edits(self) -> bool:
        """Whether the unsaved changes go beyond settings, which are quickly made again."""
        if self._clean is None or self._project is None:
            return self.is_open
        return not have_same_edits(self._project, self._clean)

    @property
    def undo_label(self) -> str | None:
        """What undo would take back."""
        return self._undo[-1].label if self._undo else None

    @property
    def redo_label(self) -> str | None:
        """What redo would do again."""
        return self._redo[-1].label if self._redo else None

    def open(self, project: Project, path: Path | None = None, *, unsaved: bool = False) -> None:
        """Start over with another project."""
        self._project, self._clean, self.path = project, None if unsaved else project, path
        self.serial += 1
        self._undo.clear()
        self._redo.clear()
        self.opened.emit()

    @property
    def steps(self) -> tuple[list[str], list[str]]:
        """The labels of the steps that are done, and of those that are undone, oldest first."""
        return [step.label for step in self._undo], [step.label for step in reversed(self._redo)]

    def commit(
        self,
        label: str,
        project: Project,
        *,
        whole: bool = False,
        kind: StepKind = StepKind.BY_HAND,
    ) -> None:
        """Record an edit as one step. It is repaired locally, unless it is of the ``whole``."""
        if project is self._project:
            return
        if whole:
            project = repairs.unpinned(repairs.in_full(project))
        else:
            project = repairs.following(self.project, project)
        self._undo.append(_Step(label, kind, self.project))
        self._redo.clear()
        self._project, self.last_kinds = project, {kind}
        self.edited.emit(label)

    def attach(self, solution: Solution, base: Project) -> bool:
        """Take a solution, unless the project has changed since. It adds no step."""
        if self._project is None or not self._project.same_as(base):
            return False
        self._project = replace(self._project, solution=solution)
        self.solved.emit()
        return True

    def amend(self, complete: Callable[[Project], Project]) -> None:
        """Offer something that was worked out to every snapshot. It adds no step.

        So undo and redo find it again. ``complete`` returns a snapshot that it does not concern.
        It counts as unsaved only if a project file lacks it: from the inputs it follows by itself.
        """
        for steps in (self._undo, self._redo):
            for place, step in enumerate(list(steps)):
                steps[place] = replace(step, project=complete(step.project))
        if self._clean is not None and self.path is None:
            self._clean = complete(self._clean)
        before = self.project
        self._project = complete(before)
        if self._project is not before:
            self.amended.emit()

    def undo(self) -> None:
        """Take back the last step, if there is one."""
        self.go_to(len(self._undo) - 1)

    def redo(self) -> None:
        """Repeat the step last taken back, if there is one."""
        self.go_to(len(self._undo) + 1)

    def go_to(self, done: int) -> None:
        """Undo or redo until so many steps are done, if there are that many. Views hear it once."""
        is_back, number = done < len(self._undo), abs(done - len(self._undo))
        source, target = (self._undo, self._redo) if is_back else (self._redo, self._undo)
        if not 0 < number <= len(source):
            return
        steps = [source.pop() for _ in range(number)]
        for step in steps:
            target.append(replace(step, project=self.project))
            self._project = step.project
        self.last_kinds = {step.kind for step in steps}
        what = steps[0].label if number == 1 else f"{number} steps"
        self.edited.emit(f"{'Undo' if is_back else 'Redo'}: {what}")

    def mark_saved(self, project: Project, path: Path | None) -> None:
        """Note that a snapshot is now safe in a file."""
        self._clean, self.path = project, path
        self.saved.emit()
