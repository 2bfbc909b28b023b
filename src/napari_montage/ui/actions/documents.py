"""Opening and saving, so that no edit is lost."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from psygnal import Signal
from qtpy.QtWidgets import QWidget

from napari_montage.core.errors import MontageError, Progress
from napari_montage.core.layout.sections import Sections
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import Recipe
from napari_montage.formats.base.registry import Holds
from napari_montage.formats.base.urls import public
from napari_montage.formats.known import FORMATS
from napari_montage.formats.mosaics.reading import place_of
from napari_montage.formats.project.project_file import SUFFIX, read_project
from napari_montage.formats.project.settings_file import read_settings
from napari_montage.formats.recognise import aligned_folder
from napari_montage.ui.background.delay import Delay
from napari_montage.ui.model.hub import Hub
from napari_montage.ui.widgets.dialogs import ask, pick_folder, pick_target
from napari_montage.volume.series.record import may_be_series
from napari_montage.workflow import checking, correcting
from napari_montage.workflow.inputs import loading
from napari_montage.workflow.inputs.options import with_recipe
from napari_montage.workflow.outputs import saving
from napari_montage.workflow.session import opening
from napari_montage.workflow.session.display import ShownSection
from napari_montage.workflow.session.history import StepKind

from . import preferences
from .autosaver import Autosaver
from .exports import Exports
from .slow_edits import SlowEdits

_DROP_MS = 400
"""The files of one drop come from napari within this time of each other."""


class Documents:
    """Reads in the background. A file that fails leaves the open section as it was.

    Attributes
    ----------
    slow, exports
        Make the edits that take a while; and write the results.
    volume_wanted
        Signal: what was to be opened is the folder of an aligned volume.
    folder_wanted
        Signal: it is another folder, of one section or a series; with the recipe and the lens.
    mosaic_wanted
        Signal: what was to be opened is an exported mosaic.
    remembered
        Signal: the recent files have changed.
    """

    volume_wanted = Signal(Path)
    folder_wanted = Signal(object, object, object)
    mosaic_wanted = Signal(Path)
    remembered = Signal()

    def __init__(self, hub: Hub, parent: QWidget) -> None:
        self._hub, self._parent = hub, parent
        self.slow, self.exports = SlowEdits(hub), Exports(hub, parent)
        self.change, self.find_matches = self.slow.change, self.slow.stitch
        self._autosaver = Autosaver(hub)
        self._waiting_matches: Path | str | None = None
        self._dropped: list[Path] = []
        self._dropping = Delay(_DROP_MS, self._open_dropped)

    @property
    def is_idle(self) -> bool:
        """Whether no dropped file is waiting."""
        return not self._dropped

    def drop(self, paths: Sequence[Path]) -> None:
        """Open files that napari hands over one by one, once it has handed over all."""
        self._dropped += paths
        self._dropping.start()

    def open_paths(self, paths: Sequence[Path]) -> None:
        """Open tiles, matches or both, telling them apart by content."""
        if paths and all(place_of(path) is not None for path in paths):
            for path in paths:
                self.mosaic_wanted.emit(path)
            return
        try:
            roles = opening.roles_of(paths)
            recipe = read_settings(roles["settings"]) if "settings" in roles else None
        except MontageError as error:
            self._hub.complain(str(error))
            return
        if "tiles" in roles:
            self.open(roles["tiles"], roles.get("matches"), recipe, lens=roles.get("lens"))
        elif "matches" in roles:
            self.open_matches(roles["matches"])
        elif "lens" in roles:
            self.open_lens(roles["lens"])
        elif recipe is not None:
            self.open_settings(roles["settings"])

    def open(
        self,
        tiles: Path | str,
        matches: Path | str | None = None,
        recipe: Recipe | None = None,
        sections: Sections | None = None,
        lens: Path | None = None,
    ) -> None:
        """Open a folder, a tile file, a project or the URL of a stack, or some of its sections."""
        if isinstance(tiles, Path) and place_of(tiles) is not None:
            self.mosaic_wanted.emit(tiles)
            return
        matches, self._waiting_matches = matches or self._waiting_matches, None
        if isinstance(tiles, Path) and (folder := aligned_folder(tiles)) is not None:
            self.remember(folder)
            self.volume_wanted.emit(folder)
            return
        wanted = loading.Wanted(tiles=tiles, matches=matches, sections=sections)
        if may_be_series(tiles):
            self.folder_wanted.emit(wanted, recipe, lens)
            return
        before = self._hub.project if self._hub.session.is_open else None

        def opened() -> None:
            self.remember(tiles, matches, lens)
            self.slow.stitch_at_once()

        self.open_with(
            partial(opening.opened, wanted, recipe, lens, before=before),
            tiles if sections is None else str(tiles),  # A part is not saved back over the whole.
            opened,
        )

    def remember(self, *sources: Path | str | None) -> None:
        """Enter files that were opened together among the recent ones. A URL may hold a secret."""
        if isinstance(sources[0], Path):
            preferences.remember([each for each in sources if isinstance(each, Path)])
            self.remembered.emit()

    def open_matches(self, path: Path | str) -> None:
        """Replace the matches, as an edit that can be undone."""
        if self._hub.session.is_open:
            self.change(
                "Load matches",
                lambda project, progress: loading.with_match_file(project, path, progress),
                is_opening=True,
                whole=True,
            )
        else:
            self._waiting_matches = path
            self._hub.say(f"{Path(public(path)).name} will be read with the tiles; open them next.")

    def open_settings(self, path: Path) -> None:
        """Apply a settings file."""
        self._hub.edit("Load settings", lambda project: with_recipe(project, read_settings(path)))

    def open_lens(self, path: Path) -> None:
        """Put the lenses of a file on the tiles, in place of estimated ones."""
        if self._hub.session.is_open:
            self.change(
                "Load lens",
                lambda project, _: correcting.with_lens_file(project, path),
                whole=True,
                kind=StepKind.LENS,
            )
        else:
            self._hub.complain(f"{path.name} holds a lens. Open the tiles first.")

    def find_images(self) -> None:
        """Ask for the folder of the missing images."""
        if folder := pick_folder(self._parent, self._hub, "Folder of the images"):
            self.change(
                "Find images",
                lambda project, _: opening.with_found_images(project, folder),
                then=self.slow.stitch_at_once,
            )

    def check_seams(self) -> None:
        """Measure the seams of the solution or, with nothing to solve, of the tiles as they lie."""
        hub = self._hub
        if self.slow.is_stitching:
            hub.say("The seams are measured once the tiles are stitched.")
            return
        if not (hub.is_solved or hub.solver.is_solving):
            hub.solver.solve()
        if hub.is_solved or hub.solver.is_solving:
            hub.seams.check()
        else:
            self.change(
                "Check seams",
                lambda project, step: checking.checked(project, None, step),
                kind=StepKind.AUTOMATIC,
            )

    def recover(self, path: Path) -> None:
        """Open an autosave. It is deleted once this dock's own autosave holds the same."""
        self.open_with(lambda _: read_project(path), None, partial(self._autosaver.take_over, path))

    def save_project(self, then: Callable[[], object] = lambda: None) -> None:
        """Ask for a name, and save."""
        hub = self._hub

        def write(path: Path) -> None:
            project, serial = hub.project, hub.session.serial

            def done(_: object) -> None:
                if hub.session.serial == serial:
                    hub.session.mark_saved(project, path)
                self.remember(path)
                hub.say(f"Saved {path}")
                then()

            hub.writer.submit(
                lambda _: saving.save(project, path, overwrite=True), done, replace=False
            )

        name = hub.session.path.name if hub.session.path else f"section{SUFFIX}"
        pick_target(self._parent, hub, name, FORMATS.filters_to_save(Holds.PROJECT), write)

    def close(self) -> None:
        """Queue a last autosave, and leave it for the next dock."""
        self._dropping.cancel()
        self._autosaver.close()

    def _open_dropped(self) -> None:
        paths, self._dropped = self._dropped, []
        self.open_paths(paths)

    def open_with(
        self,
        read: Callable[[Progress], Project],
        source: Path | str | None,
        then: Callable[[], None] | None = None,
        *,
        keep_view: bool = False,
    ) -> None:
        """Open what a function reads. Without a source, it counts as unsaved.

        It reads first and asks afterwards, so that the question covers edits made meanwhile.
        """
        hub = self._hub

        def switch(first: ShownSection) -> None:
            path = source if isinstance(source, Path) and source.suffix == SUFFIX else None
            hub.open(first, path, unsaved=source is None, keep_view=keep_view)
            if then is not None:
                then()
            if source is not None:
                self._autosaver.save()

        def done(first: ShownSection) -> None:
            go_on = partial(switch, first)
            if not hub.session.has_edits:
                go_on()
                return
            save = partial(self.save_project, partial(done, first))  # Edits may come meanwhile.
            choices = {"Save first…": save, "Discard edits": go_on}
            ask(self._parent, "The open section has edits that are not saved.", choices)

        hub.files.submit(lambda progress: ShownSection.of(read(progress), "solution"), done)
