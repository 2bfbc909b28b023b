"""An open series: its sections as the input has them, and the folder that keeps the work."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from pathlib import Path

from napari_montage.core.errors import MontageError, Progress
from napari_montage.core.geometry.lenses import Warp
from napari_montage.core.layout.sections import Sections, name_of
from napari_montage.core.records.cameras import Camera, cameras_of
from napari_montage.core.records.ledger import unasked
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import Recipe, Settings
from napari_montage.formats.base.files import cause
from napari_montage.formats.base.safe_writing import make_folder
from napari_montage.formats.project.lens_file import write_lenses
from napari_montage.formats.project.project_file import SUFFIX, read_project, write_project
from napari_montage.formats.project.stored_images import either_way
from napari_montage.volume.inputs.intake import Inputs, take_in
from napari_montage.volume.inputs.options import changes_in
from napari_montage.volume.runner.manifest import repair_name
from napari_montage.volume.runner.store import Store
from napari_montage.volume.tasks.montage import LensFile
from napari_montage.workflow.inputs.options import recipe_of
from napari_montage.workflow.session.autosave import autosave_folder
from napari_montage.workflow.session.repairs import unpinned

from . import tasks
from .record import Entry, Record, State, Summary, Verdict, read_record, write_record
from .watching import watched_engine

SNAPSHOT, LENS, SECTIONS, VOLUME = f"input{SUFFIX}", "lens.json", "sections", "volume"
ASIDE = "set-aside"
_OTHER_TILES = "The input now has other tiles for this section. Reset it to take those."


def waiting_room() -> Path:
    """Give the folder that keeps each series until the user has chosen one for it."""
    return autosave_folder().absolute() / "series"


class Series:
    """Any thread may save. Each change is on disk before its call returns.

    Parameters
    ----------
    folder
        It has a record.
    sections
        Those of the input to list; None for all.

    Attributes
    ----------
    intake
        The input, cut into sections. A section is known by its place in ``intake.sections``.
    images
        Of each section.
    """

    def __init__(self, folder: Path, sections: Sections | None, progress: Progress) -> None:
        self.folder, self._lock = folder.absolute(), threading.RLock()
        self._take(read_record(self.folder))
        paths = {
            role: either_way(ways, self.folder)[0] for role, ways in self.record.inputs.items()
        }
        inputs = Inputs(
            tiles=paths.get("tiles", str(self.folder / SNAPSHOT)),
            matches=paths.get("matches"),
            images=paths.get("images"),
            transforms=paths.get("transforms"),
            sections=sections,
        )
        self.store.prepare()
        with watched_engine(self.store, 0, progress) as engine:
            reading = changes_in(Recipe(reading=self.record.reading), ())
            self.intake = take_in(engine, inputs, reading)
            calls = [(cut.project,) for cut in self.intake.sections]
            self.images = engine.map("Listing sections", tasks.list_images, calls)
        # A project names its own inputs. Of a folder, the name will do for all that is in it.
        self._files = tuple(paths.values() or self.intake.files[1:])
        self.z = [cut.z for cut in self.intake.sections]

    @property
    def store(self) -> Store:
        """The work of the engine."""
        return Store(self.folder)

    @property
    def name(self) -> str:
        """That of the input, without its ending."""
        origin = Path(self.record.origin[0])
        return origin.name if self.record.inputs and origin.is_dir() else origin.stem

    @property
    def has_folder(self) -> bool:
        """Whether the user has chosen where the results go."""
        return self.folder.parent != waiting_room()

    @property
    def doubts(self) -> list[str]:
        """What speaks against the input as a whole, such as a folder that was left out."""
        return [*self.intake.doubts, *unasked(self.intake.omissions)]

    def path(self, k: int) -> Path:
        """Name the project file of a section."""
        return self.folder / SECTIONS / f"{name_of(self.z[k])}{SUFFIX}"

    def entry(self, k: int) -> Entry:
        """Give how far a section has got. What was made of other tiles does not count."""
        entry = self._entries.get(self.z[k])
        if entry is not None and entry.source == self.images[k].source:
            return entry
        if entry is None or not entry.state.is_protected:
            return Entry(z=self.z[k], source=self.images[k].source)
        warnings = (_OTHER_TILES, *entry.summary.warnings)
        summary = replace(entry.summary, verdict=Verdict.NOT_READY, warnings=warnings)
        return replace(entry, summary=summary)

    def start(self, k: int, recipe: Recipe | None, lens: LensFile | None) -> tasks.Start:
        """Give what a section is stitched from, under some options and a lens."""
        cut = self.intake.sections[k]
        return tasks.Start(
            project=cut.project,
            pieces=self.intake.pieces.get((k, k), []),
            size_is_guessed=cut.size_is_guessed,
            files=self._files,
            is_own=bool(self.record.inputs) and (cut.has_seams or cut.recipe.solver != Settings()),
            recipe=recipe,
            lens=lens,
        )

    def lens(self) -> LensFile | None:
        """Give the lens of the tuned section, if it has one."""
        return LensFile.at(self.folder / LENS) if (self.folder / LENS).exists() else None

    def project(self, k: int) -> Project:
        """Give a section to work on. Unless it is protected, it gets the tuned options."""
        with self._lock:
            state, recipe = self.entry(k).state, self.record.recipe
            start = self.start(k, recipe, self.lens())
            if state in (State.WAITING, State.FAILED) or not self.path(k).exists():
                return tasks.prepared(self.store, start)
            project = read_project(self.path(k))
        if state.is_protected or start.is_own or recipe is None:
            return project
        return tasks.under_recipe(project, recipe)

    def update(self, change: Callable[[Record], Record]) -> None:
        """Change the record as it is on disk, where another window may have changed it too."""
        with self._lock:
            record = change(before := read_record(self.folder))
            if record != before:
                write_record(self.folder, record)
            self._take(record)

    def note(self, entry: Entry) -> None:
        """Record how far a section has got."""

        def change(record: Record) -> Record:
            entries = {each.z: each for each in (*record.sections, entry)}
            return replace(record, sections=tuple(entries[z] for z in sorted(entries)))

        self.update(change)

    def note_running(self, is_running: bool) -> None:  # noqa: FBT001 - A setter.
        """Record whether a run is under way, so that one that is killed can be taken up."""
        self.update(lambda record: replace(record, is_running=is_running))

    def note_export(self, k: int, basis: str) -> None:
        """Record what the mosaic of a section was drawn from."""
        with self._lock:
            self.note(replace(self._entries[self.z[k]], exported=basis))

    def tune(self, project: Project) -> None:
        """Take the options of a section for those that follow."""
        recipe = recipe_of(unpinned(project))
        self.update(lambda record: replace(record, recipe=recipe))

    def take_lens(self, project: Project) -> None:
        """Take the lens of a section likewise. If it turned out to need none, none is kept."""
        with self._lock:
            if lenses := _lenses_of(project):
                write_lenses(self.folder / LENS, lenses)
            elif len(project.matches) and not project.is_correction_due:
                self._set_aside(self.folder / LENS)

    def keep(self, k: int, project: Project, state: State) -> None:
        """Save what the dock has made of a section. The first sound one gives the lens."""
        summary = tasks.summary_of(project)
        with self._lock:
            self.update(lambda record: record)
            before = self.entry(k)
            is_half_done = before.state is State.STITCHED and project.is_correction_due
            if not state.is_protected and (before.state.is_protected or is_half_done):
                return
            # A kill between the two files must leave no edit unprotected, and no stale verdict.
            first = State.EDITED if state.is_protected and before.state != state else state
            self._make_room(k)
            self.note(Entry(z=before.z, state=first, source=before.source))
            write_project(self.path(k), project)
            self.note(Entry(z=before.z, state=state, source=before.source, summary=summary))
            if summary.verdict is Verdict.READY and not self.record.is_running and not self.lens():
                self.take_lens(project)

    def keep_result(self, k: int, result: tasks.Stitched | str) -> None:
        """Save what a run has made of a section, or its failure, unless it is protected by now."""
        with self._lock:
            self.update(lambda record: record)
            before = self.entry(k)
            if before.state.is_protected:
                return
            self._make_room(k)
            if isinstance(result, str):
                summary = Summary(verdict=Verdict.NOT_READY, warnings=(result,))
                self.note(replace(before, state=State.FAILED, summary=summary, made=""))
            elif before.made != result.project or not self.path(k).exists():
                write_project(self.path(k), self.store.project(result.project))
                done = replace(before, state=State.STITCHED, summary=result.summary)
                self.note(replace(done, made=result.project))

    def keep_unstitched(self, k: int, project: Project) -> None:
        """Save a section unless it has a result, so that a volume can lay it on its neighbour."""
        with self._lock:
            entry = self.entry(k)
            if entry.state not in (State.WAITING, State.FAILED):
                if self.path(k).exists():
                    return
                entry = Entry(z=entry.z, source=self.images[k].source)
            self._make_room(k)
            self.note(entry)
            write_project(self.path(k), project)

    def drop_repair(self, k: int) -> None:
        """Let a new edit count, in place of an earlier repair of the section in the volume."""
        self._set_aside(self.folder / VOLUME / repair_name(self.z[k]))

    def reset(self, k: int) -> None:
        """Go back to the input of a section. Its project is kept in ``set-aside``."""
        with self._lock:
            self._set_aside(self.path(k))
            self.drop_repair(k)
            self.note(Entry(z=self.z[k], source=self.images[k].source))

    def move(self, carry: Callable[[], Path]) -> None:
        """Go on in the folder that a function fills, while no other thread saves."""
        with self._lock:
            self.folder = carry()
            self._take(read_record(self.folder))

    def _take(self, record: Record) -> None:
        self.record, self._entries = record, {entry.z: entry for entry in record.sections}

    def _make_room(self, k: int) -> None:
        """Set aside a project that the record does not list, since it may hold the user's work."""
        make_folder(self.path(k).parent)
        if self.z[k] not in self._entries:
            self._set_aside(self.path(k))

    def _set_aside(self, path: Path) -> None:
        if path.exists():
            target = name_aside(self.folder, path)
            try:
                os.rename(path, target)
            except OSError as error:
                raise MontageError(f"{path}: cannot be moved: {cause(error)}.") from None


def name_aside(folder: Path, path: Path) -> Path:
    """Find a free name in ``set-aside`` for a file that would otherwise be lost."""
    aside = make_folder(folder / ASIDE)
    names = (aside / f"{path.stem}-{number}{path.suffix}" for number in count(1))
    return next(name for name in names if not name.exists())


def _lenses_of(project: Project) -> dict[Camera, Warp]:
    cameras, numbers = cameras_of(project.tiles)
    return {
        cameras[number]: correction
        for row, number in enumerate(numbers.tolist())
        if (correction := project.tiles.lens(row).correction) is not None
    }
