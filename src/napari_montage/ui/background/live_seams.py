"""Follows each solve with the pixels: corrects the distortion, and measures the seams."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from psygnal import Signal

from napari_montage.core.errors import Progress
from napari_montage.core.records.project import Project
from napari_montage.core.records.seams import SeamSites
from napari_montage.core.solver.tile_solver import Solver
from napari_montage.workflow import correcting, solving
from napari_montage.workflow.measuring import with_seams_measured
from napari_montage.workflow.session import findings
from napari_montage.workflow.session.history import Session

from .job_queue import JobQueue
from .live_solver import LiveSolver
from .outcome import Outcome


class LiveSeams:
    """Reads the pixels in a queue of its own, so that edits and λ stay live meanwhile.

    A job goes on across the edits that do not bear on it, and starts again after the others. Its
    result amends the session, and so is no step to undo.

    Parameters
    ----------
    session
        Is handed what the pixels show.
    solver
        Each of its outcomes is followed up.
    edits
        The queue of slow edits. A correction waits for them, since it would outdate their result.

    Attributes
    ----------
    state_changed
        Signal: a job has started, ended or been cancelled.
    corrected
        Signal: the project on show has just got its correction.
    is_correcting, is_measuring
        What is running.
    is_stopped
        Whether a job was cancelled or has failed. None starts by itself until `resume`.
    """

    state_changed = Signal()
    corrected = Signal()

    def __init__(self, session: Session, solver: LiveSolver, edits: JobQueue) -> None:
        self._session, self._solver, self._edits = session, solver, edits
        self.jobs = JobQueue("seams")
        self.is_correcting = self.is_measuring = self.is_stopped = False
        self._holds_for: Callable[[Project], bool] | None = None
        self._judged: Outcome | None = None
        self._read_for: Outcome | None = None
        self._waiting: Callable[[], None] | None = None
        self._asked = ""
        self._wants_check = False
        session.opened.connect(self._opened)
        session.edited.connect(self._edited)
        solver.state_changed.connect(self._follow)
        edits.settled.connect(self._hand_over)
        self.state_changed.connect(self._go_first)
        self.jobs.failed.connect(lambda _: self.cancel())

    @property
    def follows_an_edit(self) -> bool:
        """Whether the seams around an edit are being measured, which takes only a moment."""
        return self.is_measuring and not findings.is_unmeasured(self._session.project)

    def check(self) -> None:
        """Measure the seams, even if no pixels have been read or the work was stopped."""
        self._wants_check, self._judged = True, None
        self._follow()

    def cancel(self) -> None:
        """Stop, and stay stopped across edits."""
        self.is_stopped, self._wants_check = True, False
        self._drop()

    def resume(self) -> None:
        """Let the next solve be followed up again."""
        self.is_stopped, self._judged = False, None

    def _opened(self) -> None:
        self._asked, self._wants_check = self._session.project.settings.correcting, False
        self.resume()
        self._drop()

    def _edited(self, label: str) -> None:
        project = self._session.project
        if project.settings.correcting != self._asked:
            self._asked = project.settings.correcting
            self.resume()
        if self._holds_for is not None and not self._holds_for(project):
            self._drop()

    def _go_first(self) -> None:
        """Have the seams of an edit measured before the solver turns to the whole section."""
        self._solver.hold_back(on=self.follows_an_edit)

    def _drop(self) -> None:
        self._end()
        self.jobs.cancel()
        self.state_changed.emit()

    def _end(self) -> None:
        self._holds_for = self._waiting = None
        self.is_correcting = self.is_measuring = False

    def _follow(self) -> None:
        """Start what the solver's outcome calls for, unless a job that still holds is running."""
        outcome = self._solver.outcome
        if outcome is None or self._holds_for is not None:
            return
        project = self._session.project
        if project.solution is None or not outcome.project.same_as(project):
            return
        if self._solver.is_solving:  # A repair is on show, and is still being judged.
            if self.is_stopped or outcome is self._read_for or not findings.lacks_looks(project):
                return
            self.is_measuring, self._read_for = True, outcome
            self._holds_for = partial(_only_measures, base=project)
            self.jobs.submit(partial(_read, project), partial(self._was_read, project))
        elif findings.awaits_correction(project) and not self.is_stopped:
            self.is_correcting = True
            self._holds_for = partial(findings.shares_correction, base=project)
            self.jobs.submit(partial(self._correct, project), partial(self._corrected, project))
        elif outcome is not self._judged and (
            self._wants_check or (project.seams is not None and not self.is_stopped)
        ):
            self.is_measuring = True
            self._holds_for = partial(_only_measures, base=project)
            work = partial(self._judge, project, outcome)
            self.jobs.submit(work, partial(self._measured, project, outcome))
        else:
            return
        self.state_changed.emit()

    def _correct(self, project: Project, progress: Progress) -> Project:
        """Solve too, so that the new maps are never shown under the old transforms."""
        backend = self._solver.backend
        progress("Correcting the distortion", 0.0)
        project = correcting.corrected(project, backend, progress)
        return solving.solved_by(Solver(project, backend, progress=progress), progress)

    def _corrected(self, base: Project, corrected: Project) -> None:
        def take() -> None:
            self._end()
            self._session.amend(partial(findings.with_correction, base=base, corrected=corrected))
            self.state_changed.emit()
            self.corrected.emit()

        self._waiting = take
        self._hand_over()

    def _hand_over(self) -> None:
        if self._waiting is not None and not self._edits.is_busy:
            self._waiting()

    def _judge(self, project: Project, shown: Outcome, progress: Progress) -> Outcome:
        project = replace(project, seams=project.seams or SeamSites.none(project.tiles.ids))
        project = solving.judged(project, self._solver.backend, progress)
        return shown if findings.knows_the_same(project, shown.project) else Outcome.of(project)

    def _was_read(self, base: Project, measured: Project) -> None:
        self._end()
        self._session.amend(partial(findings.with_seams, base=base, judged=measured))
        self._follow()
        self.state_changed.emit()

    def _measured(self, base: Project, shown: Outcome, judged: Outcome) -> None:
        self._end()
        self._judged, self._wants_check = judged, False
        self._session.amend(partial(findings.with_seams, base=base, judged=judged.project))
        self._solver.revise(shown, judged)
        self._follow()  # The tiles may have been moved meanwhile.
        self.state_changed.emit()


def _read(project: Project, progress: Progress) -> Project:
    return with_seams_measured(project, solving.solution_of(project).transforms, progress)


def _only_measures(project: Project, *, base: Project) -> bool:
    """Say whether measuring ``base`` serves a snapshot, which does not wait for a correction."""
    is_alike = project.settings.correcting == base.settings.correcting
    return is_alike and findings.shares_seams(project, base)
