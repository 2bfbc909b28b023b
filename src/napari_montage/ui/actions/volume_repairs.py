"""Change the folder of the open volume: repair a section, take that back, or mend the order."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from psygnal import Signal

from napari_montage.core.errors import Progress
from napari_montage.core.layout.sections import name_of
from napari_montage.core.records.project import Project
from napari_montage.ui.background.job_queue import JobQueue
from napari_montage.ui.model.hub import Hub
from napari_montage.volume.order.applying import align_in_order
from napari_montage.volume.repairing import solve_between, solve_field
from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.manifest import read_volume
from napari_montage.volume.runner.store import Store
from napari_montage.volume.series import watching
from napari_montage.volume.series.rows import Row
from napari_montage.volume.undoing import Snapshot, all_or_nothing
from napari_montage.volume.viewing.opened import Listing, OpenedSection
from napari_montage.workflow.session.display import ShownSection
from napari_montage.workflow.session.history import have_same_edits

from .volumes import Volumes

_STEPS = 50
"""The length of the history. Each step holds two packed manifests."""
_EDITED = "The tiles have edits that are not in the volume. Press Put back, or undo them, first."
Shown = tuple[OpenedSection, Listing]


@dataclass(frozen=True, eq=False, kw_only=True)
class _Step:
    """A repair. ``edited`` is the project that was put back, whose edits an undo must not lose."""

    label: str
    before: Snapshot
    after: Snapshot
    edited: Project | None


class VolumeRepairs:
    """One job at a time. A repair that fails or is cancelled leaves the folder as it was.

    The history is the volume's, so it lasts while the user goes through the sections.

    Attributes
    ----------
    changed
        Signal: a job has started or ended.
    """

    changed = Signal()

    def __init__(self, hub: Hub, volumes: Volumes, jobs: JobQueue) -> None:
        self._hub, self._volumes, self.jobs = hub, volumes, jobs
        self._done: deque[_Step] = deque(maxlen=_STEPS)
        self._undone: deque[_Step] = deque()
        self._finish: Callable[[], object] | None = None
        self._is_running = self._has_failed = False
        jobs.failed.connect(self._failed)
        jobs.settled.connect(self._settled)
        hub.session.opened.connect(self._opened)

    def can_step(self, by: int) -> bool:
        """Say whether there is a repair to undo (−1), or to redo (1)."""
        return bool(self._done if by < 0 else self._undone) and not self._volumes.is_solving

    def repair(self, label: str, mark: Callable[[Store], object]) -> None:
        """Store something that the user has said of the section on show, and solve it anew."""
        if self._hub.session.has_edits:
            self._hub.say(_EDITED, warning=True)
            return

        def solve(engine: Engine, z: float) -> None:
            mark(engine.store)
            solve_field(engine, z)

        self._solve(label, solve, None)

    def put_back(self) -> None:
        """Put the section, as it is edited, back into the volume."""
        project = self._hub.project
        edited = project if self._hub.session.has_edits else None
        self._solve(
            "Put back", lambda engine, z: solve_between(engine.store, z, project, engine), edited
        )

    def step(self, by: int) -> None:
        """Undo (−1) or redo (1) a repair, and show its section."""
        if not self.can_step(by) or (store := self._volumes.store) is None:
            return
        hub, (source, target) = self._hub, (self._done, self._undone)[::-by]
        step, base = source[-1], hub.project
        if hub.session.has_edits and not (step.edited and have_same_edits(base, step.edited)):
            hub.say(_EDITED, warning=True)
            return
        wanted, now = (step.before, step.after)[::-by]
        label = f"{'Undo' if by < 0 else 'Redo'}: {step.label}"

        def work(progress: Progress) -> Shown:
            with all_or_nothing(store, wanted.z):
                progress(label, 0.0)
                wanted.restore(store, over=now)
                return _read(store, wanted.z, progress)

        def done(shown: Shown) -> None:
            target.append(source.pop())
            self._show(label, base, shown, step.edited if by < 0 else None)

        self._start(f"{label}…", work, done)

    def apply_order(self) -> None:
        """Align the volume again in the likely order, and open that."""
        hub, volumes, store = self._hub, self._volumes, self._volumes.store
        if store is None:
            return
        if hub.session.has_edits:
            hub.say(_EDITED, warning=True)
            return

        def work(progress: Progress) -> str:
            with watching.watched_engine(store, watching.usual_workers(), progress) as engine:
                align_in_order(engine)
            return "The sections are aligned in their new order."

        def done(said: str) -> None:
            volumes.open(store.folder, then=partial(hub.say, said))

        self._start("Aligning the sections in the likely order…", work, done)

    def _solve(
        self, label: str, solve: Callable[[Engine, float], object], edited: Project | None
    ) -> None:
        store, opened, base = self._volumes.store, self._volumes.opened, self._hub.project
        if store is None or opened is None:
            return
        z = opened.section.z

        def work(progress: Progress) -> tuple[_Step, Shown]:
            with all_or_nothing(store, z) as before:
                with watching.watched_engine(store, 0, progress) as engine:
                    solve(engine, z)
                step = _Step(label=label, before=before, after=Snapshot.of(store, z), edited=edited)
                return step, _read(store, z, progress)

        def done(result: tuple[_Step, Shown]) -> None:
            self._done.append(result[0])
            self._undone.clear()
            self._show(label, base, result[1])

        self._start(f"Solving section {name_of(z)} between its neighbours…", work, done)

    def _start(
        self, saying: str, work: Callable[[Progress], object], done: Callable[..., None]
    ) -> None:
        """Run a job. Its result is taken even if Cancel came just too late to stop it."""
        volumes, store = self._volumes, self._volumes.store
        results: list[object] = []
        if volumes.is_solving:
            return

        def finish() -> None:
            if results and volumes.store is store:
                done(results[0])
            elif not (results or self._has_failed):
                self._hub.say("Cancelled. The volume stays as it was.")

        self._finish, self._has_failed, volumes.is_solving = finish, False, True
        self._is_running = True
        self._hub.files.cancel()
        self._hub.say(saying)
        self.jobs.submit(lambda progress: results.append(work(progress)), self._ended)
        volumes.moved.emit()
        self.changed.emit()

    def _ended(self, _: None) -> None:
        self._is_running = False

    def _failed(self, message: str) -> None:
        self._is_running, self._has_failed = False, True

    def _settled(self) -> None:
        if self._is_running:  # It was cancelled, and may still be putting the folder back.
            self._hub.say("Stopping…")
            self.jobs.submit(lambda _: None, self._ended)
            return
        finish, self._finish = self._finish, None
        if finish is not None:
            self._volumes.is_solving = False
            finish()
            self._volumes.moved.emit()
            self.changed.emit()

    def _show(self, label: str, base: Project, shown: Shown, edited: Project | None = None) -> None:
        """Open the section as the folder now has it. Edits that were made meanwhile are kept."""
        hub, volumes, (section, listing) = self._hub, self._volumes, shown
        said = _change(volumes.standings[section.place], listing.rows[section.place])
        is_untouched = hub.project.same_as(base) and have_same_edits(hub.project, base)
        if hub.session.has_edits and not is_untouched:
            if volumes.opened is not None and section.place != volumes.index:
                volumes.show(volumes.opened, listing)  # Leaving it would lose them.
                hub.say(f"{label}. {said}")
                return
            edited = hub.project
        hub.open(ShownSection.of(section.project, "solution"), None, unsaved=False, keep_view=True)
        hub.session.mark_saved(section.project, None)  # The autosave of what was put back goes.
        volumes.show(section, listing)
        if edited is not None:
            hub.session.commit("Edits of tiles", edited)
        hub.say_instead(f"{label}. {said}")

    def _opened(self) -> None:
        if not self._hub.keeps_view:
            self._done.clear()
            self._undone.clear()
            self.changed.emit()


def _read(store: Store, z: float, progress: Progress) -> Shown:
    volume = read_volume(store.folder)
    shown = OpenedSection.read(store, volume, volume.index(z)), Listing.of(store, volume)
    progress("Saving", 1.0)  # The last chance to cancel.
    return shown


def _change(before: Row, after: Row) -> str:
    old, new = _apart(before), _apart(after)
    return f"Section {name_of(after.z)} is saved in the volume. To its neighbours: {old} → {new}."


def _apart(row: Row) -> str:
    """Go by the pixels or, if none were compared, by the matches."""
    px = row.residual_across_px if row.shift_px is None else row.shift_px
    return "unlike" if row.is_unlike else "no match" if px is None else f"{px:.2f} px"
