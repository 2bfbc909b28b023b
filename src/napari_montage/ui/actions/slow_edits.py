"""Edits that take a while, such as stitching, during which the user goes on working."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from napari_montage.core.errors import Progress
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import Matching, Reading
from napari_montage.ui.model.hub import Hub
from napari_montage.workflow.matching import match_all
from napari_montage.workflow.session.history import StepKind
from napari_montage.workflow.session.opening import is_unstitched

from . import preferences

_LIGHT_EDITS = ("settings", "matching", "rendering", "winners", "behind", "checked")
"""The parts of a project that may be changed while a slow edit runs."""
_STITCHING = "Matching the tiles."


class SlowEdits:
    """Runs one at a time. Stitching starts again when what it works from is changed."""

    def __init__(self, hub: Hub) -> None:
        self._hub, self._label = hub, ""
        self._stitched: Project | None = None
        self._is_unasked = self._has_failed = False
        self._grid: tuple[object, ...] = ()
        hub.session.opened.connect(self._opened)
        hub.session.edited.connect(self._edited)
        hub.files.failed.connect(self._failed)

    @property
    def is_stitching(self) -> bool:
        """Whether all tiles are being matched."""
        return self._hub.files.is_busy and self._hub.files.doing == _STITCHING

    def stitch(self, *, unasked: bool = False) -> None:
        """Match all tiles. A correction that was stopped starts again with the new matches.

        What is stitched ``unasked`` is no edit to be saved, since opening the tiles repeats it.
        """
        hub, base = self._hub, self._hub.project
        self._stitched, self._is_unasked = base, unasked
        self._has_failed, hub.stitch_fault = False, ""

        def done(project: Project) -> None:
            is_repeatable = unasked and not hub.session.has_edits
            self._commit("Find matches", base, project, whole=True, kind=StepKind.AUTOMATIC)
            if is_repeatable:
                hub.session.mark_saved(hub.project, hub.session.path)

        hub.seams.resume()
        hub.files.submit(partial(match_all, base), done, doing=_STITCHING)

    def stitch_at_once(self) -> None:
        """Stitch tiles that are as a microscope left them, unless the user prefers to wait."""
        session = self._hub.session
        if preferences.stitches_at_once() and not session.path and is_unstitched(session.project):
            self.stitch(unasked=True)

    def change(
        self,
        label: str,
        work: Callable[[Project, Progress], Project],
        *,
        is_opening: bool = False,
        whole: bool = False,
        kind: StepKind = StepKind.BY_HAND,
        then: Callable[[], object] = lambda: None,
    ) -> None:
        """Make an edit. It is dropped if the data was edited meanwhile, and else ``then`` follows.

        If it is the second half of opening an untouched section, it is no step to undo. One
        of the ``whole`` section is solved in full, and any other only where it changes something.
        Stitching that has to give way is taken up afterwards, unless the edit brings matches.
        """
        hub, base, interrupts = self._hub, self._hub.project, self.is_stitching

        def done(project: Project) -> None:
            if not hub.project.same_data_as(base):
                hub.complain(f"{label}: the section was edited meanwhile, so please do it again.")
                return
            if is_opening and not (len(base.matches) or hub.session.has_edits):
                hub.session.open(_with_light_edits(project, hub.project), hub.session.path)
            else:
                self._commit(label, base, project, whole=whole, kind=kind)
            if interrupts and not len(hub.project.matches):
                self.stitch(unasked=self._is_unasked)
            else:
                then()

        if hub.files.is_busy and hub.files.doing == _working_on(self._label):
            hub.complain(f"{self._label}: another edit overtook it, so please do it again.")
        self._label = label
        hub.files.submit(partial(work, base), done, doing=_working_on(label))

    def _commit(
        self, label: str, base: Project, edited: Project, *, whole: bool, kind: StepKind
    ) -> None:
        session = self._hub.session
        project = _with_light_edits(edited, session.project)
        project = project if session.project.same_as(base) else replace(project, solution=None)
        session.commit(label, project, whole=whole, kind=kind)

    def _opened(self) -> None:
        if self.is_stitching:  # The tiles have come from the console, or after a question.
            self._hub.files.cancel()
        self._stitched, self._has_failed, self._grid = None, False, _grid_of(self._hub.project)

    def _failed(self, why: str) -> None:
        if self._hub.files.doing == _STITCHING:
            self._has_failed, self._hub.stitch_fault = True, why

    def _edited(self, label: str) -> None:
        """Stitch anew what has changed under the matcher.

        What was stitched unasked is also tried again after a failure, and on another grid.
        """
        hub, base, now = self._hub, self._stitched, self._hub.project
        grid, self._grid = self._grid, _grid_of(now)
        if base is None or (now.same_data_as(base) and _asked(now) == _asked(base)):
            return
        is_regridded = grid != self._grid and len(now.matches) and not hub.session.redo_label
        tries_again = is_regridded or (self._has_failed and is_unstitched(now))
        if self.is_stitching or (tries_again and self._is_unasked and not hub.files.is_busy):
            self.stitch(unasked=self._is_unasked)


def _working_on(label: str) -> str:
    return f"Working on “{label}”."


def _with_light_edits(project: Project, source: Project) -> Project:
    return replace(project, **{name: getattr(source, name) for name in _LIGHT_EDITS})


def _grid_of(project: Project) -> tuple[object, ...]:
    reading = project.provenance.reading
    return reading.columns, reading.overlap, reading.order


def _asked(project: Project) -> tuple[Reading, Matching]:
    return project.provenance.reading, project.matching
