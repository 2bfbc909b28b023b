"""λ, as the slider turns it."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from napari_montage.core.errors import Progress
from napari_montage.core.solver.sweep import Curve
from napari_montage.core.solver.tile_solver import Solver
from napari_montage.ui.background.job_queue import JobQueue
from napari_montage.ui.model.hub import Hub
from napari_montage.workflow.outputs.saving import save_sweep
from napari_montage.workflow.session.display import ShownSection, describe_frame
from napari_montage.workflow.session.edits import with_settings
from napari_montage.workflow.solving import curves_of

from .knob import Reading


class LambdaKnob:
    """A `Knob`. The solver sweeps; this finds the safe range of each sweep, in its own queue."""

    name = "λ"
    tip = "How stiff whole tiles are. Lower closes seams; higher keeps shapes."
    captions = ("Tile area", "residual")

    def __init__(self, hub: Hub, jobs: JobQueue) -> None:
        self._hub, self._jobs = hub, jobs
        self._curves: dict[bool, Curve] = {}
        self._asked: tuple[object, ...] = ()
        self._known: tuple[object, ...] = ()
        hub.session.opened.connect(self._opened)
        hub.session.amended.connect(self._follow)
        hub.solver.swept.connect(self._follow)
        jobs.settled.connect(self._settled)

    @property
    def span(self) -> tuple[float, float] | None:
        """See `Knob`."""
        return self._hub.solver.lam_range if self._solved_frame() else None

    @property
    def curve(self) -> Curve | None:
        """That of the estimator in use."""
        return self._curves.get(self._hub.project.settings.keep_scale) if self.span else None

    @property
    def other_curve(self) -> Curve | None:
        """That of the other estimator, while the solver is asked to compare."""
        is_shown = self.span and self._hub.solver.compares
        return self._curves.get(not self._hub.project.settings.keep_scale) if is_shown else None

    @property
    def is_up_to_date(self) -> bool:
        """See `Knob`."""
        return self._known == self._state()

    @property
    def given(self) -> float | None:
        """See `Knob`."""
        return self._hub.project.settings.lam

    @property
    def value(self) -> float | None:
        """See `Knob`."""
        frame = self._solved_frame()
        return (self.given or frame.lam) if frame else None

    def reading(self) -> Reading | None:
        """See `Knob`. The stage and the prior have no λ, so the solution stands in for them."""
        frame = self._hub.frame if self._hub.frame.lam else self._solved_frame()
        if frame is None or frame.lam is None or not frame.has_residual:
            return None
        quality = frame.quality
        return Reading(
            stiffness=frame.lam, shape=quality.deformation, residual_px=quality.mean_residual_px
        )

    def figures(self) -> str:
        """See `Knob`."""
        return describe_frame(self._hub.frame)

    def try_out(self, value: float) -> None:
        """See `Knob`."""
        self._hub.show_instead()
        self._hub.solver.try_lam(value)

    def choose(self, value: float | None) -> None:
        """See `Knob`."""
        if value == self.given:
            self._hub.solver.drop_preview()
        else:
            label = "Automatic λ" if value is None else f"λ = {value:g}"
            self._hub.edit(label, partial(with_settings, lam=value))

    def export(self, path: Path) -> None:
        """Save the curves of both estimators, sweeping whatever is not at hand."""
        hub, project = self._hub, self._hub.project
        is_at_hand = len(self._curves) == 2 and self.is_up_to_date
        known = [self._curves[keep] for keep in (True, False)] if is_at_hand else []

        def work(progress: Progress) -> None:
            curves = known or curves_of(
                Solver(project, hub.solver.backend, progress=progress), progress
            )
            save_sweep(project, curves, path, overwrite=True)

        hub.exports.submit(work, lambda _: hub.say(f"Saved {path}."), replace=False)

    def _solved_frame(self) -> ShownSection | None:
        """Give the solution at the λ that is being tried, or else chosen, if λ bears on it."""
        solver = self._hub.solver
        frame = solver.preview or (solver.outcome and solver.outcome.frames["solution"])
        return frame if frame and frame.lam and frame.has_residual else None

    def _state(self) -> tuple[object, ...]:
        """List what the curves depend on."""
        project = self._hub.project
        return (project.seams, project.settings.tolerance, *self._hub.solver.sweeps())

    def _opened(self) -> None:
        self._curves, self._asked, self._known = {}, (), ()
        self._jobs.cancel()

    def _settled(self) -> None:
        """Let the next solve ask again for what was cancelled."""
        self._asked = self._known

    def _follow(self) -> None:
        project, sweeps, state = self._hub.project, self._hub.solver.sweeps(), self._state()
        if not sweeps or state == self._asked:
            return
        self._asked = state

        def work(progress: Progress) -> dict[bool, Curve]:
            return {each.keep_scale: each.curve(project, progress) for each in sweeps}

        def done(curves: dict[bool, Curve]) -> None:
            self._curves, self._known = curves, state
            self._hub.invalidate()

        self._jobs.submit(work, done)
