"""Keeps the session solved: after every edit, and while λ is dragged."""

from __future__ import annotations

from functools import partial

# The core imports these when it first needs them. In a job, that would hold the GIL for 0.1 s.
import scipy.spatial  # noqa: F401
from psygnal import Signal

from napari_montage.core.linalg.backends import choose_backend
from napari_montage.core.linalg.helper_process import HelperProcess
from napari_montage.core.records.project import Project
from napari_montage.core.solver.sweep import Sweep
from napari_montage.workflow.session.display import ShownSection
from napari_montage.workflow.session.history import Session
from napari_montage.workflow.solving import solution_of

from . import solver_work
from .delay import Delay
from .job_queue import JobQueue
from .outcome import Outcome
from .solver_work import Prepared

_REST_MS = 120
"""A dragged λ that stays this long is solved exactly; the steps of a moving hand come sooner."""


class LiveSolver:
    """Solves in one queue, where a new request cancels the old and the sweep fills idle time.

    Parameters
    ----------
    session
        Is solved whenever it is opened or edited, and is handed the solution.
    backend
        ``"auto"``, ``"cholmod"`` or ``"scipy"``.

    Attributes
    ----------
    moved
        Signal: the tiles are to be shown elsewhere, since `outcome` or `preview` has changed.
    swept
        Signal: `sweeps` or `lam_range` has changed.
    state_changed
        Signal: a solve has started, ended or been cancelled.
    backend
        The back end, which other threads may use too.
    outcome
        The latest result, which stays on show until the next one comes.
    preview
        The frame for a λ that is being tried but has not been chosen.
    compares
        Whether the estimator that is not in use is swept too.
    """

    moved = Signal()
    swept = Signal()
    state_changed = Signal()

    def __init__(self, session: Session, backend: str) -> None:
        self._session, self._helper = session, HelperProcess()
        self.backend = choose_backend(backend)
        if self.backend.name == "cholmod":
            self.backend = self._helper.backend
        self.jobs = JobQueue("solver")
        self.outcome: Outcome | None = None
        self.preview: ShownSection | None = None
        self.is_solving = self.compares = False
        self._prepared: Prepared | None = None
        self._asked: Project | None = None
        self._trying: float | None = None
        self._exact_under_way = self._is_unprepared = self._is_held_back = False
        self._rest = Delay(_REST_MS, self._solve_tried)
        self.jobs.failed.connect(self._failed)
        session.opened.connect(self._opened)
        session.edited.connect(lambda label: self.solve())
        session.amended.connect(self._amended)

    @property
    def backend_name(self) -> str:
        """``"cholmod"`` or ``"scipy"``."""
        return self.backend.name

    @property
    def is_idle(self) -> bool:
        """Whether nothing is running or due."""
        return not (self.jobs.is_busy or self._rest.isActive())

    @property
    def lam_range(self) -> tuple[float, float] | None:
        """The range of the sweep; None until a model that has a λ is solved."""
        return self._prepared.lam_range if self._prepared else None

    def sweeps(self) -> list[Sweep]:
        """List the finished sweeps of the current project."""
        prepared = self._current()
        if prepared is None:
            return []
        return [sweep for sweep in prepared.sweeps.values() if sweep.done]

    def compare(self, *, on: bool) -> None:
        """Sweep the other estimator too, or no longer."""
        self.compares = on
        if not self.jobs.is_busy:  # Else the sweeps follow what is running.
            self._sweep()

    def solve(self) -> None:
        """Solve the session's project, in place of whatever is running."""
        self._asked = project = self._session.project
        if self.outcome is not None and self.outcome.project.tiles.ids != project.tiles.ids:
            self.outcome = self.preview = None  # After a cut or a join, its rows do not fit.
        self._stop_trying()
        self.is_solving = bool(
            len(project.matches) or project.solution or project.controls.held.any()
        )
        if project.repair is not None:
            self.is_solving, listed = True, self.outcome.problems if self.outcome else []
            work = partial(solver_work.repair, project, listed, self.backend)
            self.jobs.submit(work, self._repaired, patient=False)
        elif self.is_solving:
            self.jobs.submit(
                partial(solver_work.solve, project, self._prepared, self.backend), self._solved
            )
        else:
            self.jobs.cancel()
            self.outcome = self.preview = self._prepared = None
            self.swept.emit()
        self.state_changed.emit()
        self.moved.emit()

    def cancel(self) -> None:
        """Stop solving and sweeping."""
        self._stop_trying()
        self.is_solving, self.preview = False, None
        self.jobs.cancel()
        self.state_changed.emit()
        self.moved.emit()

    def revise(self, old: Outcome, new: Outcome) -> None:
        """Show another verdict on the same solution, unless a later one has come since."""
        if self.outcome is old and new is not old:
            self.outcome = new
            self.state_changed.emit()
            self.moved.emit()

    def hold_back(self, *, on: bool) -> None:
        """Put off what follows a repair for the slider's sake, unless the slider is moved."""
        self._is_held_back = on
        self._prepare()

    def try_lam(self, lam: float) -> None:
        """Show another λ: interpolated at once if the sweep is there, and exact once it rests."""
        self._trying = lam  # Just after a repair, it is taken up once the solver is prepared.
        self._prepare()
        prepared, is_judging = self._current(), self.is_solving and self._session.project.repair
        if prepared is None or not prepared.sweeps or self.outcome is None or is_judging:
            return
        sweep = prepared.sweeps[self._session.project.settings.keep_scale]
        if sweep.done:
            frame = self.outcome.frames["solution"]
            transforms, quality = sweep.preview(lam)
            self.preview = ShownSection(
                project=frame.project,
                transforms=transforms,
                quality=quality,
                used=frame.used,
                lam=lam,
                is_exact=False,
            )
            self.moved.emit()
            self._rest.start()
        else:
            self._solve_tried()

    def drop_preview(self) -> None:
        """Go back to the chosen λ."""
        if self._session.project.solution is None:
            self.solve()
        else:
            self._trying = self.preview = None
            self._rest.stop()
            self.moved.emit()

    def close(self) -> None:
        """Stop for good."""
        self._helper.close()
        self.jobs.close()
        self._rest.cancel()

    def _current(self) -> Prepared | None:
        prepared = self._prepared
        return prepared if prepared and prepared.solver.serves(self._session.project) else None

    def _opened(self) -> None:
        self.outcome = self.preview = self._prepared = None
        self.swept.emit()
        self.solve()

    def _amended(self) -> None:
        if self._asked is None or not self._asked.same_as(self._session.project):
            self.solve()

    def _stop_trying(self) -> None:
        self._rest.stop()
        self._trying, self._exact_under_way, self._is_unprepared = None, False, False

    def _solved(self, result: tuple[Prepared, Outcome]) -> None:
        prepared, outcome = result
        is_new = prepared is not self._prepared
        self._prepared = prepared
        self._show(outcome, is_final=True)
        if is_new:
            self.swept.emit()
        self._sweep()

    def _repaired(self, draft: Outcome) -> None:
        self.jobs.submit(draft.judged, self._judged)
        self._show(draft, is_final=False)

    def _judged(self, outcome: Outcome) -> None:
        self.outcome, self.is_solving = outcome, False
        self._is_unprepared = outcome.project.settings.has_lambda
        self.state_changed.emit()
        self.moved.emit()
        self._prepare()

    def _prepare(self) -> None:
        """Make the solver of the whole section, which a repair has done without."""
        if self._is_unprepared and (self._trying is not None or not self._is_held_back):
            self._is_unprepared = False
            work = partial(solver_work.prepare, self._session.project, self._prepared, self.backend)
            self.jobs.submit(work, self._ready)

    def _show(self, outcome: Outcome, *, is_final: bool) -> None:
        self.outcome, self.preview, self.is_solving = outcome, None, not is_final
        self._session.attach(solution_of(outcome.project), outcome.project)
        self.state_changed.emit()
        self.moved.emit()

    def _ready(self, prepared: Prepared) -> None:
        self._prepared = prepared
        self.swept.emit()
        if self._trying is None:
            self._sweep()
        else:
            self._solve_tried()

    def _failed(self, message: str) -> None:
        self._prepared = None  # Its factors may have died with the helper process.
        self.cancel()

    def _sweep(self) -> None:
        """Go on with the sweep of the estimator in use, then perhaps with the other."""
        if (prepared := self._current()) is None or not prepared.sweeps:
            return
        keep = self._session.project.settings.keep_scale
        for each in (keep, not keep) if self.compares else (keep,):
            if not (sweep := prepared.sweeps[each]).done:
                self.jobs.submit(partial(solver_work.run_sweep, sweep), self._sweep_done)
                return
        self.swept.emit()

    def _sweep_done(self, _: None) -> None:
        self.swept.emit()
        self._sweep()

    def _solve_tried(self) -> None:
        """Solve for the λ being tried. One under way may finish, or a drag would show nothing."""
        prepared, lam = self._current(), self._trying
        if prepared is None or lam is None or self._exact_under_way:
            return
        work = partial(solver_work.at_lam, self._session.project, prepared, lam)
        self._exact_under_way, self.is_solving = True, False
        self.jobs.submit(work, self._tried, patient=False)

    def _tried(self, frame: ShownSection) -> None:
        self._exact_under_way = False
        interpolated = self.preview is not None and self.preview.lam == self._trying
        if self._trying is not None and (frame.lam == self._trying or not interpolated):
            self.preview = frame
            self.moved.emit()
        if self._trying not in (None, frame.lam) and not self._rest.isActive():
            self._solve_tried()
        else:
            self._sweep()
