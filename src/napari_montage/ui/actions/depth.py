"""One way through the sections, be they of a series, of a volume, or of the open project."""

from __future__ import annotations

import numpy as np
from psygnal import Signal

from napari_montage.ui.model.hub import Hub

from .volumes import Volumes


class Depth:
    """What the sliders and the keys move.

    Attributes
    ----------
    z
        Of every section, ascending.
    changed
        Signal: `z` or `index` has changed, or the way to another section was refused.
    """

    changed = Signal()

    def __init__(self, hub: Hub, volumes: Volumes) -> None:
        self._hub, self._volumes = hub, volumes
        self.z: list[float] = []
        self._aim = 0
        volumes.moved.connect(self._follow)
        hub.session.opened.connect(self._opened)
        hub.view.events.section.connect(self._shown)

    @property
    def index(self) -> int:
        """The place in `z` of the section on show."""
        if self._volumes.standings:
            return self._volumes.index
        return self.z.index(self._hub.view.section) if self._hub.view.section in self.z else 0

    def go_to(self, index: int) -> None:
        """Show the section at a place, or the nearest that there is."""
        self._aim = index = min(max(index, 0), len(self.z) - 1)
        if self._volumes.standings:
            self._volumes.go_to(index)
        elif self.z:
            self._hub.view.section = self.z[index]

    def step(self, by: int) -> None:
        """Go on from the section that is on its way, so that quick steps add up."""
        self.go_to((self._aim if self._hub.files.is_busy else self.index) + by)

    def _opened(self) -> None:
        if not self._hub.keeps_view:
            self._follow()

    def _shown(self) -> None:
        if not self._volumes.standings and self._hub.view.section in self.z:
            self.changed.emit()

    def _follow(self) -> None:
        if rows := self._volumes.standings:
            self.z = [row.z for row in rows]
        elif self._hub.session.is_open:
            self.z = np.unique(self._hub.project.tiles.z).tolist()
        self._aim = self.index
        self.changed.emit()
