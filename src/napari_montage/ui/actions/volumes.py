"""Go through an aligned volume. The section on show is the session's project, like any other."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np
from psygnal import Signal

from napari_montage.core.errors import Progress
from napari_montage.core.records.project import Project
from napari_montage.ui.model.field_view import FieldView
from napari_montage.ui.model.hub import Hub
from napari_montage.volume.runner.manifest import Volume, read_volume
from napari_montage.volume.runner.store import Store
from napari_montage.volume.series.rows import Row
from napari_montage.volume.viewing.opened import Beside, Listing, OpenedSection

from .documents import Documents

SIDES = {"previous": -1, "next": 1}
_CLOSE_UP_CELLS = 3
"""So many cells of the map are shown on either side of the worst place."""


class Volumes:
    """The list of sections: of an aligned volume, or of a series. Opening anything else clears it.

    Attributes
    ----------
    volume, store, opened
        The manifest, the folder and the section on show of the open volume, or None.
    standings
        The figures and warnings of each section, in the order of z.
    doubts
        What speaks against the volume as a whole.
    index
        The place in that order of the section on show.
    is_solving
        Whether the folder is being rewritten. The section on show stays meanwhile.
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
        self.opened: OpenedSection | None = None
        self.standings: list[Row] = []
        self.doubts: list[str] = []
        self.index = 0
        self.is_solving = False
        documents.volume_wanted.connect(self.open)
        hub.session.opened.connect(self._opened)
        hub.files.failed.connect(lambda _: self.moved.emit())

    @property
    def partner(self) -> Beside | None:
        """The neighbour that the section on show is compared with: the chosen, or its only one."""
        beside, side = self.opened.beside if self.opened else {}, SIDES[self._hub.view.partner]
        return beside.get(side) or beside.get(-side)

    def open(
        self, folder: Path, z: float | None = None, then: Callable[[], object] = lambda: None
    ) -> None:
        """Open a volume at a section, or at its first."""
        store = Store(folder.absolute())
        listing: Listing
        section: OpenedSection

        def read(_: Progress) -> Project:
            nonlocal listing, section
            listing = Listing.of(store, volume := read_volume(store.folder))
            section = OpenedSection.read(store, volume, 0 if z is None else volume.index(z))
            return section.project

        def opened() -> None:
            self.store = store
            self.show(section, listing)
            then()

        self._documents.open_with(read, folder, opened)

    def list_series(self, rows: list[Row]) -> None:
        """List the sections of a series."""
        self.standings = rows
        self.listed.emit()

    def go_to(self, index: int, then: Callable[[], object] = lambda: None) -> None:
        """Open the section at a place in `standings`, keeping the view."""
        store, volume = self.store, self.volume
        section: OpenedSection
        if store is None or volume is None:
            self.section_wanted.emit(index)
            return
        if index == self.index:
            self._hub.files.cancel()  # The slider may have come back before another was read.
            then()
            return
        if self.is_solving:
            self.moved.emit()
            return

        def read(_: Progress) -> Project:
            nonlocal section
            section = OpenedSection.read(store, volume, index)
            return section.project

        def opened() -> None:
            self.show(section)
            then()

        if self._hub.session.has_edits:
            self.moved.emit()  # The slider goes back until the question is answered.
        self._documents.open_with(read, store.folder, opened, keep_view=True)

    def show(self, section: OpenedSection, listing: Listing | None = None) -> None:
        """Take up a section whose project the session has just opened, and perhaps a new list."""
        hub, self.opened, self.index = self._hub, section, section.place
        if listing is not None:
            self.volume, self.standings, self.doubts = listing.volume, listing.rows, listing.doubts
        placed = section.with_field
        view = None if placed is None else FieldView(section.project, placed, hub.view.cache_mb)
        hub.place_in_volume(view, [*self.standings[self.index].warnings, *section.faults])
        if listing is not None:
            self.listed.emit()
        self.moved.emit()

    def show_worst(self, index: int) -> None:
        """Open a section, compare it with the neighbour that it fits less well, and fly there."""
        self.go_to(index, self._show_worst)

    def _show_worst(self) -> None:
        beside = self.opened.beside if self.opened else {}
        badness = {
            name: (pair.is_misfit, pair.fit.worst_px or 0.0)
            for name, side in SIDES.items()
            if side in beside and (pair := beside[side].pair) is not None
        }
        if badness:
            view = self._hub.view
            view.partner = max(badness, key=badness.__getitem__)
            if view.neighbour == view.fit_map == "none":
                view.fit_map = "shift"
            self.fly_to_worst()

    def fly_to_worst(self) -> None:
        """Look at where the section on show lies furthest from its partner, if that is known."""
        partner = self.partner
        if partner and partner.maps and partner.pair and (at := partner.pair.fit.worst_at):
            reach = _CLOSE_UP_CELLS * partner.maps.spacing
            self._hub.fly_to(np.subtract(at, reach), np.add(at, reach))
            self._hub.say(f"Here the two sections lie {partner.pair.fit.worst_px:.1f} px apart.")

    def _opened(self) -> None:
        if not self._hub.keeps_view and self.standings:
            self.store = self.volume = self.opened = None
            self.standings, self.doubts, self.index = [], [], 0
            self.listed.emit()
            self.moved.emit()
