"""Go through an aligned volume. The section on show is the session's project, like any other."""

from __future__ import annotations

from pathlib import Path

from psygnal import Signal

from napari_montage.core.errors import Progress
from napari_montage.core.layout.sections import name_of
from napari_montage.core.records.project import Project
from napari_montage.ui.model.hub import Hub
from napari_montage.volume.outputs.reporting import Standing, report_of
from napari_montage.volume.repairing import section_project, solve_between
from napari_montage.volume.runner.manifest import Volume, read_volume
from napari_montage.volume.runner.store import Store
from napari_montage.volume.series.rows import Row, volume_rows

from .documents import Documents


class Volumes:
    """The list of sections: of an aligned volume, or of a series. Opening anything else clears it.

    Attributes
    ----------
    volume, store
        The manifest and the folder of the open volume, or None.
    standings
        The figures and warnings of each section, in the order of z.
    doubts
        What speaks against the volume as a whole.
    index
        The place in that order of the section on show.
    listed
        Signal: `standings` has changed.
    moved
        Signal: `index` is on show, or the way to another section was refused.
    section_wanted
        Signal: a series is to show the section at this place.
    """

    listed = Signal()
    moved = Signal()
    section_wanted = Signal(int)

    def __init__(self, hub: Hub, documents: Documents) -> None:
        self._hub, self._documents = hub, documents
        self.store: Store | None = None
        self.volume: Volume | None = None
        self.standings: list[Row] = []
        self.doubts: list[str] = []
        self.index = 0
        self.is_solving = False
        documents.volume_wanted.connect(self.open)
        hub.session.opened.connect(self._opened)
        hub.writer.failed.connect(self._failed)
        hub.files.failed.connect(lambda _: self.moved.emit())

    def open(self, folder: Path, z: float | None = None) -> None:
        """Open a volume at a section, or at its first."""
        store = Store(folder.absolute())
        volume: Volume
        listed: list[Row]
        doubts: list[str]
        index: int

        def read(_: Progress) -> Project:
            nonlocal volume, listed, doubts, index
            volume = read_volume(store.folder)
            listed, doubts = volume_rows(store, volume), report_of(volume)["warnings"]
            index = 0 if z is None else volume.index(z)
            return section_project(store, volume, index)

        def opened() -> None:
            self.store, self.volume, self.standings, self.index = store, volume, listed, index
            self.doubts = doubts
            self.listed.emit()
            self.moved.emit()

        self._documents.open_with(read, folder, opened)

    def list_series(self, rows: list[Row]) -> None:
        """List the sections of a series."""
        self.standings = rows
        self.listed.emit()

    def go_to(self, index: int) -> None:
        """Open the section at a place in `standings`, keeping the view."""
        store, volume = self.store, self.volume
        if store is None or volume is None:
            self.section_wanted.emit(index)
            return
        if self.is_solving:
            self.moved.emit()
            return
        if index == self.index:
            self._hub.files.cancel()  # The slider may have come back before another was read.
            return

        def opened() -> None:
            self.index = index
            self.moved.emit()

        def read(_: Progress) -> Project:
            return section_project(store, volume, index)

        if self._hub.session.has_edits:
            self.moved.emit()  # The slider goes back until the question is answered.
        self._documents.open_with(read, store.folder, opened, keep_view=True)

    def solve_between(self) -> None:
        """Put the section, as it is edited, back into the volume."""
        hub, store, index = self._hub, self.store, self.index
        if store is None or self.volume is None or self.is_solving:
            return
        base, z, before = hub.project, self.volume.sections[index].z, self.standings[index]

        def work(_: Progress) -> tuple[Volume, list[Row], list[str], Project]:
            volume = solve_between(store, z, base)
            project = section_project(store, volume, volume.index(z))
            return volume, volume_rows(store, volume), report_of(volume)["warnings"], project

        def done(result: tuple[Volume, list[Row], list[str], Project]) -> None:
            self.is_solving = False
            if self.store is store:
                self.volume, self.standings, self.doubts, project = result
                self.index = self.volume.index(z)
                if hub.project.same_as(base):
                    hub.session.commit("Solve between neighbours", project)
                    hub.session.mark_saved(project, hub.session.path)
                hub.say_instead(_change(before, self.standings[self.index]))
            self.listed.emit()
            self.moved.emit()

        self.is_solving = True
        hub.files.cancel()
        hub.say(f"Solving section {name_of(z)} between its neighbours…")
        hub.writer.submit(work, done, replace=False)
        self.moved.emit()

    def _opened(self) -> None:
        if not self._hub.keeps_view and self.standings:
            self.store, self.volume, self.standings, self.index = None, None, [], 0
            self.doubts = []
            self.listed.emit()
            self.moved.emit()

    def _failed(self, message: str) -> None:
        self.is_solving = False
        self.moved.emit()


def _change(before: Standing, after: Standing) -> str:
    def px(standing: Standing) -> str:
        value = standing.residual_across_px
        return "no match" if value is None else f"{value:.2f} px"

    return (
        f"Section {name_of(after.z)} is saved in the volume. "
        f"To its neighbours: {px(before)} → {px(after)}."
    )
