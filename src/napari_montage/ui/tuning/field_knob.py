"""The stiffness of the elastic fields, as the slider turns it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from psygnal import Signal

from napari_montage.core.correction.stiffness_sweep import Bent, StiffnessSweep
from napari_montage.core.records.project import Project
from napari_montage.core.solver.sweep import Curve
from napari_montage.ui.background.job_queue import JobQueue
from napari_montage.ui.model.hub import Hub
from napari_montage.workflow.correcting import stiffness_sweep
from napari_montage.workflow.session.display import ShownSection
from napari_montage.workflow.session.edits import with_settings

from .knob import Reading


class FieldKnob:
    """A `Knob`, which sweeps only while it is wanted.

    Choosing a stiffness corrects the tiles anew. Its preview stays on show until that is done,
    and the sweep serves on, so that the next drag need not wait.

    Attributes
    ----------
    gave_up
        Signal: the sweep was cancelled or has failed.
    """

    name = "The elastic stiffness"
    tip = "How stiff each tile is within. At 1 it bends by about a pixel, at 100 by a tenth."
    captions = ("Local area", "held-out gap")
    gave_up = Signal()

    def __init__(self, hub: Hub, jobs: JobQueue) -> None:
        self._hub, self._jobs = hub, jobs
        self._is_wanted = self._is_sweeping = self._is_choosing = self._awaits = False
        self._sweep: StiffnessSweep | None = None
        self._curve: Curve | None = None
        self._served: Project | None = None
        self._bent: tuple[float, Bent] | None = None
        self._tried: float | None = None
        hub.session.opened.connect(self._opened)
        hub.session.edited.connect(self._edited)
        hub.session.amended.connect(self._amended)
        hub.solver.state_changed.connect(self._follow)
        hub.seams.state_changed.connect(self._follow)
        jobs.settled.connect(self._settled)

    @property
    def is_available(self) -> bool:
        """Whether the tiles have elastic fields."""
        project = self._hub.project
        has_fields = project.provenance.correction.field == "elastic"
        return has_fields and project.settings.correct in ("auto", "elastic")

    @property
    def span(self) -> tuple[float, float] | None:
        """See `Knob`."""
        if self._sweep is None:
            return None
        return float(self._sweep.curve.lam[0]), float(self._sweep.curve.lam[-1])

    @property
    def curve(self) -> Curve | None:
        """See `Knob`."""
        return self._curve

    @property
    def is_up_to_date(self) -> bool:
        """See `Knob`."""
        return self._sweep is not None

    @property
    def choice(self) -> float | None:
        """The stiffness that the held-out sites choose."""
        return self._sweep.choice if self._sweep else None

    @property
    def given(self) -> float | None:
        """See `Knob`."""
        return self._hub.project.settings.elastic_stiffness or None

    @property
    def value(self) -> float | None:
        """See `Knob`."""
        project = self._hub.project
        in_use = self.choice if project.is_correction_due else None
        return self.given or in_use or project.provenance.correction.stiffness

    def want(self, *, wanted: bool) -> None:
        """Start to sweep, or stop."""
        self._is_wanted = wanted
        if not wanted:
            self._stop_sweeping()
        self._follow()

    def reading(self) -> Reading | None:
        """See `Knob`."""
        before = self._hub.flickered
        stiffness = self._tried or self.value
        if before is not None:
            stiffness = before.project.provenance.correction.stiffness
        if self._sweep is None or stiffness is None:
            return None
        bent = self._at(self._sweep, stiffness)
        return Reading(stiffness=stiffness, shape=bent.local, residual_px=bent.held_out_px)

    def figures(self) -> str:
        """See `Knob`."""
        if (reading := self.reading()) is None:
            return ""
        shape = reading.shape
        return (
            f"Held-out gap {reading.residual_px:.2f} px, area ± {shape.mean_deviation:.2%}, "
            f"shear {shape.worst_shear - 1:.2%}"
        )

    def try_out(self, value: float) -> None:
        """See `Knob`."""
        hub = self._hub
        if (sweep := self._sweep) is None:
            return
        self._tried, self._awaits, bent = value, False, self._at(sweep, value)
        project = replace(
            bent.project, brightness=hub.project.brightness, rendering=hub.project.rendering
        )
        frame = ShownSection(
            project=project,
            transforms=bent.transforms,
            quality=bent.quality,
            used=sweep.used,
            is_exact=False,
        )
        hub.show_instead(bent=frame)

    def choose(self, value: float | None) -> None:
        """See `Knob`. Fields are then asked for, lest ``auto`` drop stiff ones for a polynomial."""
        hub = self._hub
        if value != self.given:
            label = f"Elastic stiffness {value:g}" if value else "Automatic elastic stiffness"
            self._is_choosing = True
            hub.edit(label, partial(with_settings, correct="elastic", elastic_stiffness=value or 0))
            self._is_choosing = False
        if hub.project.is_correction_due and (shown := self.value):
            self.try_out(shown)
            self._awaits = True
        else:
            self._end_preview()

    def _at(self, sweep: StiffnessSweep, stiffness: float) -> Bent:
        if self._bent is None or self._bent[0] != stiffness:
            self._bent = stiffness, sweep.at(stiffness)
        return self._bent[1]

    def _end_preview(self) -> None:
        self._tried, self._awaits = None, False
        if self._hub.bent is not None:
            self._hub.show_instead(flickered=self._hub.flickered)

    def _stop_sweeping(self) -> None:
        if self._is_sweeping:
            self._is_sweeping = False
            self._jobs.cancel()

    def _opened(self) -> None:
        self._curve = None
        self._drop()

    def _drop(self) -> None:
        self._sweep = self._served = self._bent = None
        self._stop_sweeping()
        self._end_preview()
        self._follow()

    def _edited(self, label: str) -> None:
        project = self._hub.project
        if self._served is None:
            return
        if self._sweep is not None and self._is_choosing:
            self._served = project
        elif project.same_as(self._served):
            self._end_preview()
        else:
            self._drop()

    def _amended(self) -> None:
        """Take note of the correction that a choice has asked for."""
        if self._sweep is not None:
            self._served = self._hub.project

    def _follow(self) -> None:
        hub = self._hub
        if not hub.session.is_open:
            return
        project = hub.project
        if self._awaits and (hub.seams.is_stopped or not project.is_correction_due):
            self._end_preview()
        if not self._is_wanted or self._sweep is not None or self._is_sweeping:
            return
        is_settled = hub.is_solved and project.solution and not hub.seams.is_correcting
        if (
            self.is_available
            and is_settled
            and (hub.seams.is_stopped or not project.is_correction_due)
        ):
            self._served, self._is_sweeping = project, True
            self._jobs.submit(partial(stiffness_sweep, project, hub.solver.backend), self._swept)

    def _swept(self, sweep: StiffnessSweep) -> None:
        self._sweep, self._curve, self._is_sweeping = sweep, sweep.curve, False
        self._hub.invalidate()

    def _settled(self) -> None:
        if self._is_sweeping:
            self._is_sweeping = self._is_wanted = False
            self.gave_up.emit()
