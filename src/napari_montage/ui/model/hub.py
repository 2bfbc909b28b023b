"""What the panels, the layers and the gestures share. They follow it, and never each other."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from napari.utils.notifications import show_error
from psygnal import Signal

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import MontageError
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.ledger import unasked
from napari_montage.core.records.project import Project
from napari_montage.drawing.scene import Scene
from napari_montage.images.store import ImageStore
from napari_montage.ui.background.delay import Delay
from napari_montage.ui.background.job_queue import JobQueue
from napari_montage.ui.background.live_brightness import LiveBrightness
from napari_montage.ui.background.live_seams import LiveSeams
from napari_montage.ui.background.live_solver import LiveSolver
from napari_montage.ui.background.precedence import claim
from napari_montage.workflow.reporting import verdict
from napari_montage.workflow.seam_report import describe_correction
from napari_montage.workflow.session import repairs
from napari_montage.workflow.session.display import ShownSection
from napari_montage.workflow.session.history import Session

from .field_view import FieldView
from .last_step import LastStep
from .showing import frame_on_show, scene_on_show
from .state import Selection, View
from .wording import as_notification


class Hub:
    """The session, the view of it, and the queues of background jobs.

    Attributes
    ----------
    redraw
        Signal: `frame` or the view has changed. Changes in one turn of the event loop give one.
    said
        Signal: a line for the user, and whether it is an error.
    flew
        Signal: the least and greatest world corner of a box to look at.
    refitted
        Signal: the scales of colours, vectors and plots, which else hold still, are to fit anew.
    flickered, bent
        What `show_instead` has put on show, or None.
    last_step
        What the last edit has moved.
    misfits
        What a volume holds against the open section.
    stitch_fault
        Why the tiles could not be stitched, until they are edited.
    keeps_view
        Whether the project that is just being opened is another section of the same volume.
    solver, seams, brightness
        Keep the project solved; corrected and judged by its pixels; and evenly bright.
    files, exports, pixels, writer
        Job queues: for opening and matching, for mosaics, for reading a few images, and for saving.
    """

    redraw = Signal()
    said = Signal(str, bool)
    flew = Signal(object, object)
    refitted = Signal()

    def __init__(self, backend: str = "auto") -> None:
        self.session, self.view = Session(), View()
        self._frame: ShownSection | None = None
        self._scene: Scene | None = None
        self._store: ImageStore | None = None
        self._unsolved: ShownSection | None = None
        self._dragged: Transforms | None = None
        self._viewed: Project | None = None
        self.last_step = LastStep(self.say)
        self.keeps_view, self.stitch_fault = False, ""
        self.misfits: list[str] = []
        self._field_view: FieldView | None = None
        self.flickered: ShownSection | None = None
        self.bent: ShownSection | None = None
        self._timer = Delay(0, self.redraw.emit)
        self.session.opened.connect(self._opened)
        self.session.edited.connect(self._edited)
        self.session.amended.connect(self._renumbered)
        self.session.solved.connect(self._solved)
        self.solver = LiveSolver(self.session, backend)
        self.solver.moved.connect(self.invalidate)
        self.files, self.exports = JobQueue("files"), JobQueue("exports")
        self.pixels, self.writer = JobQueue("pixels"), JobQueue("writer")
        self.seams = LiveSeams(self.session, self.solver, self.files)
        self.seams.state_changed.connect(self.invalidate)
        self.seams.corrected.connect(self._corrected)
        self.brightness = LiveBrightness(self.session)
        self.brightness.jobs.settled.connect(self.invalidate)
        self.redraw.connect(self._follow_brightness)
        followers = (self.seams.jobs, self.brightness.jobs)
        self._readers = (*followers, self.files, self.exports, self.pixels)
        self._queues = (self.solver.jobs, *self._readers, self.writer)
        for jobs in self._queues:
            jobs.failed.connect(self.complain)
        events = self.view.events
        for name in ("section", "placement", "colour_by", "two_colour", "magnification"):
            events[name].connect(self.invalidate)
        for name in ("selection", "raised", "tool", "sketch"):
            events[name].connect(self.invalidate)
        events.cache_mb.connect(self._limit_cache)
        self._closed = False

    @property
    def project(self) -> Project:
        """The session's project."""
        return self.session.project

    @property
    def is_solved(self) -> bool:
        """Whether the solver's outcome is that of the project as it stands."""
        outcome = self.solver.outcome
        return outcome is not None and outcome.project.same_as(self.project)

    @property
    def doubts(self) -> list[str]:
        """What speaks against the project: against its solution or, without one, its input."""
        if self.solver.outcome is not None and self.is_solved:
            return self.solver.outcome.doubts
        return unasked(self.project.omissions) if self.session.is_open else []

    @property
    def is_idle(self) -> bool:
        """Whether all that was asked for has been done and drawn."""
        busy = any(jobs.is_busy for jobs in self._queues)
        return self.solver.is_idle and not busy and not self._timer.isActive()

    @property
    def store(self) -> ImageStore:
        """The images of the project's tiles."""
        old, tiles = self._store, self.project.tiles
        if old is not None and old.tiles is tiles:
            return old
        self._store = ImageStore(tiles, self.view.cache_mb, thumbnails=True)
        if old is not None:
            self._store.inherit(old)
        return self._store

    @property
    def frame(self) -> ShownSection:
        """What is on show. While an edit is being solved, that is the result before it."""
        if self._frame is None:
            self._frame = self._current_frame()
        return self._frame

    @property
    def is_dragging(self) -> bool:
        """Whether a gesture has some tiles in its hand."""
        return self._dragged is not None

    @property
    def is_previewing(self) -> bool:
        """Whether `frame` is only being looked at: a tried stiffness, or an earlier state."""
        return (self.flickered or self.bent or self.solver.preview) is not None

    @property
    def field_view(self) -> FieldView | None:
        """What is drawn in place of `scene`, while a volume's section is only being looked at.

        Tiles and matches are selected and edited where they lie without the field.
        """
        own, view = self._field_view, self.view
        is_looking = view.tool == "look" and view.selection == Selection() and view.raised is None
        if own is None or not is_looking or view.placement != "solution" or self.is_previewing:
            return None
        return own if self.project.same_as(own.opened) else None

    @property
    def exported(self) -> Project:
        """The project to draw a mosaic of. An unedited section of a volume has its field."""
        own, project = self._field_view, self.project
        return own.drawn_like(project)[0] if own and project.same_as(own.opened) else project

    @property
    def hides_field(self) -> bool:
        """Whether the section has a field in its volume, and is drawn without it."""
        return self._field_view is not None and self.field_view is None

    @property
    def shows_the_matches(self) -> bool:
        """Whether a match on show can be edited; just after matching, those on show are stale."""
        return self.frame.project.matches.same_rows(self.project.matches)

    @property
    def scene(self) -> Scene:
        """The tiles of the chosen section, with the selected seam on top."""
        if self._scene is None:
            project = self.project if self._instead() is None else self.frame.project
            transforms = self.frame.transforms
            self._scene = scene_on_show(
                project, transforms, self.view, is_dragging=self.is_dragging
            )
        return self._scene

    def open(
        self, first: ShownSection, path: Path | None, *, unsaved: bool, keep_view: bool = False
    ) -> None:
        """Open the project of a frame that was measured off the GUI thread.

        Parameters
        ----------
        first
            What to show until the project is solved.
        path
            The project file that it is saved in, if any.
        unsaved
            Whether it holds edits that are in no file, as a recovered project does.
        keep_view
            Whether the camera stays, as it does between the sections of a volume.
        """
        self._unsolved, self.keeps_view = first, keep_view
        try:
            self.session.open(first.project, path, unsaved=unsaved)
        finally:
            self.keeps_view = False

    def place_in_volume(self, field_view: FieldView | None, misfits: list[str]) -> None:
        """Say how a volume has the project that was just opened, and what it holds against it."""
        self._field_view, self.misfits = field_view, misfits
        self.invalidate()

    def invalidate(self, *_: object) -> None:
        """Forget what is on show, and redraw soon."""
        self._frame = self._scene = None
        if self.session.is_open and not self._closed:
            claim()
            self._timer.start()

    def drag(self, transforms: Transforms | None) -> None:
        """Show all tiles where a gesture has them, with no edit; None ends that."""
        self._dragged = transforms
        self.invalidate()

    def show_instead(
        self, *, flickered: ShownSection | None = None, bent: ShownSection | None = None
    ) -> None:
        """Show another frame of the same tiles, with no edit. Without one, show the project again.

        Parameters
        ----------
        flickered
            The section before its last change.
        bent
            The section under fields of another stiffness. It gives way to ``flickered``.
        """
        if flickered is self.flickered and bent is self.bent:
            return
        if flickered is not self.flickered and self.view.selection.matches:  # Rows may differ.
            old, new = (f.project if f else self.project for f in (self.flickered, flickered))
            if not old.matches.same_rows(new.matches):
                self.view.selection = replace(self.view.selection, matches=())
        self.flickered, self.bent = flickered, bent
        self.invalidate()

    def edit(self, label: str, change: Callable[[Project], Project]) -> bool:
        """Make an edit as one undo step, or tell the user why not. Return whether it was made."""
        self.show_instead()  # The change may ask where the tiles are.
        try:
            self.session.commit(label, change(self.project))
        except MontageError as error:
            self.complain(str(error))
            return False
        return True

    def solve_all(self) -> None:
        """Solve every tile that is not held, and go on with what was stopped."""
        self.seams.resume()
        if self.project.repair is None:
            self.solver.solve()
        else:
            self.edit("Solve all", repairs.in_full)

    def say(self, message: str, *, warning: bool = False) -> None:
        """Tell the user something in the dock."""
        self.said.emit(message, warning)

    def say_result(self, done: list[str], doubts: list[str], details: Sequence[str] = ()) -> None:
        """Say what was done, and then any reasons not to trust it."""
        judged = [verdict(doubts)] if doubts else []
        self.say(" ".join([*done, *judged, *details]), warning=bool(doubts))

    def say_instead(self, message: str) -> None:
        """Say something in place of what the last edit has changed. What it moves is added."""
        self.last_step.remark = message
        self.say(message)

    def complain(self, message: str) -> None:
        """Report an error in the dock and as a notification."""
        self.say(message, warning=True)
        show_error(as_notification(message))

    def fly_to(self, low: Floats, high: Floats) -> None:
        """Look at the box between two corners, each ``(x, y)`` in world pixels."""
        self.flew.emit(low, high)

    def close(self) -> None:
        """Stop all background work, except that what is being saved is finished."""
        self._closed = True
        self.writer.close(finish=True)
        self.solver.close()
        for jobs in self._readers:
            jobs.close()
        self._timer.cancel()

    def _follow_brightness(self) -> None:
        """Overlaps are compared only once the tiles have come to rest."""
        if not (self.solver.is_solving or self.seams.is_correcting):
            self.brightness.follow(self.view.section)

    def _limit_cache(self, limit_mb: int) -> None:
        if self._store is not None:
            self._store.set_limit(limit_mb)

    def _instead(self) -> ShownSection | None:
        return (self.flickered or self.bent) if self.view.placement == "solution" else None

    def _current_frame(self) -> ShownSection:
        if (instead := self._instead()) is not None:
            return instead
        placement = self.view.placement
        return frame_on_show(self.project, self.solver, placement, self._dragged, self._own_frame)

    def _own_frame(self) -> ShownSection:
        """Show the project as it stands, while the solver has no outcome for its tiles."""
        project, known = self.project, self._unsolved
        if known and known.project.same_as(project) and known.project.solution is project.solution:
            return known
        self._unsolved = ShownSection.of(project, self.view.placement)
        return self._unsolved

    def _opened(self) -> None:
        self._dragged = self.flickered = self.bent = None
        self._field_view, self.misfits, self.stitch_fault = None, [], ""
        self._viewed = self.project
        self.last_step.forget()
        self.view.start_on(self.project)
        self.refitted.emit()
        self.invalidate()

    def _edited(self, label: str) -> None:
        self.last_step.begin(label, self.solver.outcome)
        self.stitch_fault = ""
        self._renumbered()

    def _renumbered(self) -> None:
        before, self._viewed = self._viewed or self.project, self.project
        if before.tiles.ids != self.project.tiles.ids:
            self._dragged = None
        self.view.follow(before, self.project)
        self.invalidate()

    def _corrected(self) -> None:
        self.last_step.forget()
        self.say_instead(" ".join(describe_correction(self.project)) or "Nothing is corrected.")

    def _solved(self) -> None:
        self.last_step.end(self.solver.outcome)
