"""Keeps the estimate of brightness up to date for the section on show."""

from __future__ import annotations

from functools import partial

from napari_montage.core.records.brightness import asked_of
from napari_montage.core.records.project import Project
from napari_montage.workflow.brightness import with_brightness
from napari_montage.workflow.session import findings
from napari_montage.workflow.session.history import Session

from .job_queue import JobQueue


class LiveBrightness:
    """Estimates it in a queue of its own, and amends the session, so that the canvas draws it."""

    def __init__(self, session: Session) -> None:
        self._session, self.jobs = session, JobQueue("brightness")
        self._tried: tuple[object, ...] = ()
        self._base: Project | None = None
        session.opened.connect(self._check)
        session.edited.connect(self._check)

    def follow(self, section: float) -> None:
        """Start on a section, once for each placement, unless a job is running."""
        project = self._session.project
        asked = asked_of(project.tiles, project.rendering)
        wanted = (asked, section, project.tiles, project.stage, project.controls, project.solution)
        if not asked or self.jobs.is_busy or wanted == self._tried:
            return
        self._tried, self._base = wanted, project
        work = partial(with_brightness, project, among=project.tiles.z == section)
        self.jobs.submit(work, partial(self._estimated, project))

    def _check(self, *_: object) -> None:
        """Drop a job that is of no use any more."""
        base = self._base
        if base is not None and not findings.shares_brightness(self._session.project, base):
            self._tried, self._base = (), None
            self.jobs.cancel()

    def _estimated(self, base: Project, estimated: Project) -> None:
        self._session.amend(partial(findings.with_brightness, base=base, estimated=estimated))
