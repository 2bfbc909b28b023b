"""Go through a series. Whatever is done to the section on show is saved without a question."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from psygnal import Signal

from napari_montage.core.errors import Progress
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import Recipe
from napari_montage.ui.background.delay import Delay
from napari_montage.ui.model.hub import Hub
from napari_montage.volume.series import homes
from napari_montage.volume.series.record import State
from napari_montage.volume.series.rows import series_rows
from napari_montage.volume.series.series import Series
from napari_montage.workflow.inputs.loading import Wanted
from napari_montage.workflow.inputs.options import recipe_of
from napari_montage.workflow.session import opening
from napari_montage.workflow.session.display import ShownSection
from napari_montage.workflow.session.history import StepKind, have_same_edits
from napari_montage.workflow.session.repairs import unpinned

from .documents import Documents
from .volumes import Volumes

_SAVE_MS = 500
"""The most work that a crash can lose."""


class OpenSeries:
    """Opening anything else closes the series. Its sections are listed in `Volumes`.

    Attributes
    ----------
    series
        None unless one is open.
    is_run
        Whether a run is stitching the sections, so that the dock need not.
    switched
        Signal: `series` is another.
    """

    switched = Signal()

    def __init__(self, hub: Hub, documents: Documents, volumes: Volumes) -> None:
        self._hub, self._documents, self._volumes = hub, documents, volumes
        self.series: Series | None = None
        self.is_run = False
        self._index, self._state = 0, State.WAITING
        self._wanted: int | None = None
        self._latest: Project | None = None
        self._is_due = self._has_changed = False
        self._unsaved: dict[int, tuple[Project, State]] = {}
        self._timer = Delay(_SAVE_MS, self.save)
        documents.folder_wanted.connect(self._open_folder)
        volumes.section_wanted.connect(self.go_to)
        hub.files.settled.connect(lambda: setattr(self, "_wanted", None))
        hub.session.opened.connect(self._opened)
        hub.session.edited.connect(self._edited)
        hub.session.solved.connect(self._completed)
        hub.session.amended.connect(self._completed)

    @property
    def is_idle(self) -> bool:
        """Whether no saving is due."""
        return not self._timer.isActive()

    def close(self) -> None:
        """Queue a last save."""
        self.save()

    def show(self, find: Callable[[Progress], Series | Project], *sources: Any) -> None:
        """Open the series that a function gives, at its first section that is not accepted.

        If it gives a single section instead, that is opened by itself. The ``sources`` are
        those of the tiles, the matches and the lens, for the list of recent files.
        """
        series: Series | None = None
        index = 0

        def read(progress: Progress) -> Project:
            nonlocal series, index
            if not isinstance(found := find(progress), Series):
                return found
            series = found
            states = (found.entry(k).state for k in range(len(found.z)))
            index = next((k for k, state in enumerate(states) if state is not State.ACCEPTED), 0)
            return found.project(index)

        def opened() -> None:
            self._documents.remember(*sources)
            if series is not None:
                self.series, self._volumes.index = series, index
                self._arrive(index, series.entry(index).state)
                self.switched.emit()
                self._hub.say(
                    " ".join([*series.doubts, *series.intake.notes]), warning=bool(series.doubts)
                )
            self._stitch_at_once()

        self.save()
        self._documents.open_with(read, str(sources[0]), opened)

    def open_project(self) -> None:
        """Make a series of the open project, which has several sections, with its edits."""
        hub, project = self._hub, self._hub.project

        def listed(series: Series) -> None:
            if have_same_edits(hub.project, project):
                hub.session.mark_saved(hub.project, hub.session.path)  # The series has it now.
            self.show(lambda _: series, series.name)

        hub.files.submit(partial(homes.series_of_project, project), listed)

    def go_to(self, index: int, message: str = "") -> None:
        """Show another section, keeping the view, and then say something."""
        if index != self._index:
            self._read(index, message)
        elif self._wanted is not None:  # The slider has come back before another was read.
            self._hub.files.cancel()

    def save(self, state: State | None = None, then: Callable[[], object] = lambda: None) -> None:
        """Save what is due or, in a given state, the section on show. ``then`` follows success."""
        self._timer.cancel()
        if (series := self.series) is None or (project := self._latest) is None:
            return
        self._state = state or self._state
        if state or (self._is_due and (self._state.is_protected or project.solution is not None)):
            kept = self._state if self._state.is_protected else State.STITCHED
            self._unsaved[self._index] = project, kept
        self._is_due, due = False, dict(self._unsaved)  # With those whose saving has failed.

        def work(_: Progress) -> None:
            with ExitStack() as saves:  # It goes on to the others, should one fail.
                for index, (each, kept) in due.items():
                    saves.callback(series.keep, index, each, kept)

        def done(_: None) -> None:
            if self.series is series:
                self._unsaved = {k: v for k, v in self._unsaved.items() if due.get(k) is not v}
                if self._index in due and self._latest is due[self._index][0]:
                    self._hub.session.mark_saved(self._hub.project, self._hub.session.path)
                self.list_rows()
                then()

        if due:
            self._hub.writer.submit(work, done, replace=False)
        else:
            self.write(lambda _: None, then)

    def write(self, work: Callable[[Series], object], then: Callable[[], object] | None) -> None:
        """Change the series on disk, in turn with the saves."""
        if (series := self.series) is not None:

            def done(_: object) -> None:
                if self.series is series and then is not None:
                    then()

            self._hub.writer.submit(lambda _: work(series), done, replace=False)

    def reset(self) -> None:
        """Go back to the input of the section on show."""
        index = self._index
        message = "The section is as it came. What had been made of it is in set-aside."

        def again() -> None:
            if self._index == index:
                self._is_due = False
                self._read(index, message)
            self.list_rows()

        self.save()
        self._state = State.WAITING
        self.write(lambda series: series.reset(index), again)

    def list_rows(self) -> None:
        """Bring the table up to date."""
        if self.series is not None:
            self._volumes.list_series(series_rows(self.series))

    def take_result(self, index: int) -> None:
        """Show what a run has made of a section, if the dock shows it unstitched and untouched."""
        self.list_rows()
        if self.series is None or index != self._index:
            return
        if self._state in (State.WAITING, State.FAILED):
            self._state = self.series.entry(index).state
        is_bare = not (self._has_changed or len(self._hub.project.matches))
        if is_bare and self._state is State.STITCHED and not self._hub.files.is_busy:
            self._read(index, "")

    def _open_folder(self, wanted: Wanted, recipe: Recipe | None, lens: Path | None) -> None:
        before = self._hub.project if self._hub.session.is_open else None
        read = partial(opening.opened, wanted, recipe, lens, before=before)
        find = partial(homes.series_or_section, wanted, recipe, lens, read)
        self.show(find, wanted.tiles, wanted.matches, lens)

    def _read(self, index: int, message: str) -> None:
        hub, series = self._hub, self.series
        if series is None:
            return
        if self._followed() is None and hub.session.has_edits:
            hub.say("These tiles are not of the series. Save them, or undo, first.", warning=True)
            self._volumes.moved.emit()
            return
        self.save()
        unsaved, written = self._unsaved.get(index), threading.Event()
        self.write(lambda _: written.set(), None)

        def read(progress: Progress) -> tuple[ShownSection, State]:
            while not written.wait(0.1):  # The options and the lens to carry over are among it.
                progress("Saving", 0.0)
            state = series.entry(index).state
            project, state = unsaved or (series.project(index), state)
            return ShownSection.of(project, "solution"), state

        def done(result: tuple[ShownSection, State]) -> None:
            if self.series is series:
                if index != self._index:
                    self.save()
                hub.open(result[0], None, unsaved=False, keep_view=True)
                self._arrive(index, result[1])
                self._stitch_at_once()
                hub.say(message)

        hub.files.submit(read, done)
        self._wanted = index

    def _arrive(self, index: int, state: State) -> None:
        self._index, self._state, self._latest = index, state, self._hub.project
        self._is_due = self._has_changed = False
        self._volumes.index = index
        self.list_rows()
        self._volumes.moved.emit()

    def _stitch_at_once(self) -> None:
        is_free = self.series is None or (self._state is State.WAITING and not self.is_run)
        if is_free:
            self._documents.slow.stitch_at_once()

    def _opened(self) -> None:
        if not self._hub.keeps_view and self.series is not None:
            self.save()
            self.series, self._latest, self._unsaved = None, None, {}
            self.switched.emit()

    def _followed(self) -> Project | None:
        """Give the section as it last was, unless a script has put other tiles in its place."""
        if self.series is None or (self._hub.project.tiles.z != self.series.z[self._index]).any():
            return None
        return self._latest

    def _edited(self, label: str) -> None:
        if (before := self._followed()) is None:
            return
        project, kinds = self._hub.project, self._hub.session.last_kinds
        old, new = (recipe_of(unpinned(each)) for each in (before, project))
        if old != new:
            self.write(lambda series: series.tune(project), None)
            is_retuned = replace(old, rendering=new.rendering) != new
            is_edited = StepKind.BY_HAND in kinds and not have_same_edits(before, project)
            is_own = (is_retuned or is_edited) and len(project.matches) > 0
        else:
            is_own = StepKind.BY_HAND in kinds or self._state.is_protected
        if StepKind.LENS in kinds:
            self.write(lambda series: series.take_lens(project), None)
        if is_own:
            self._state, index = State.EDITED, self._index
            self.write(lambda series: series.drop_repair(index), None)
        self._latest = project
        self._save_soon()

    def _completed(self) -> None:
        """Save a new solution, but not a saved section of which only more has been measured."""
        if (before := self._followed()) is None:
            return
        self._latest = project = self._hub.project
        is_first_look = before.seams is None and project.seams is not None
        if self._has_changed or is_first_look or project.solution is not before.solution:
            self._save_soon()

    def _save_soon(self) -> None:
        self._is_due = self._has_changed = True
        self._timer.start_unless_due()
