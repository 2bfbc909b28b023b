"""The window in which landmarks between two sections are picked side by side."""

from __future__ import annotations

from functools import partial

import numpy as np
from qtpy.QtWidgets import QWidget

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import count
from napari_montage.core.layout.sections import name_of
from napari_montage.ui.widgets.parts import Line, button, column, row
from napari_montage.ui.widgets.two_panes import TwoPanes
from napari_montage.ui.workbench import Workbench
from napari_montage.volume.viewing.markings import Marking, replace_landmarks
from napari_montage.volume.viewing.opened import Beside, OpenedSection
from napari_montage.volume.viewing.side_by_side import SideBySide

from .volume_window import VolumeWindow


class LandmarkWindow(VolumeWindow):
    """Shows what the canvas has in view, of the open section and of its partner.

    Pairs are only a draft until Solve. A draft waits while the user looks at other sections.
    """

    def __init__(self, bench: Workbench, parent: QWidget) -> None:
        super().__init__(bench, parent, "Landmarks", (900, 520))
        self._subject: tuple[OpenedSection, Beside] | None = None
        self.drawn: SideBySide | None = None
        self._drafts: dict[tuple[object, ...], Floats] = {}
        self.panes, self.state = TwoPanes(), Line()
        self.again = button(
            "Take the view", "Draw what the canvas shows now, in as much detail.", self._draw
        )
        self.solve = button(
            "Solve",
            "Solve this section with these pairs between frozen neighbours, and save it.",
            self._solve,
        )
        foot = column(row((self.state, 1), self.again, self.solve))
        self.setLayout(column((self.panes, 1), foot, margin=0, spacing=0))
        self.setFocusProxy(self.panes)
        for signal in (self.panes.added, self.panes.moved, self.panes.removed):
            signal.connect(self._picked)
        self.jobs.failed.connect(self.panes.clear)
        bench.hub.view.events.partner.connect(lambda _: self.refresh())

    def forget(self) -> None:
        """Drop the pictures."""
        self._subject = self.drawn = None
        self.panes.clear("")
        if self.bench.volumes.opened is None:
            self._drafts.clear()

    def follow(self, opened: OpenedSection) -> None:
        """Draw the two sections, if they are not those on show."""
        if (partner := self.bench.volumes.partner) is None:
            self.close()
            return
        if (opened, partner) != self._subject:
            self._subject = opened, partner
            self._draw()
        self._tell()

    @property
    def _stored(self) -> list[Marking]:
        assert self._subject is not None
        opened, partner = self._subject
        return [each for each in opened.markings if each.other_z == partner.z]

    @property
    def _key(self) -> tuple[object, ...]:
        """What a draft holds for: where the two sections lie, and the landmarks that they have."""
        assert self._subject is not None and (volume := self.bench.volumes.volume) is not None
        placements = (volume.sections[each.place].placement for each in self._subject)
        return *placements, *(each.line.tobytes() for each in self._stored)

    @property
    def _pairs(self) -> Floats:
        stored = np.reshape([each.line for each in self._stored], (-1, 2, 2))
        return self._drafts.get(self._key, stored)

    def _draw(self) -> None:
        store, volume = self.bench.volumes.store, self.bench.volumes.volume
        assert store is not None and volume is not None and self._subject is not None
        first, second = (volume.sections[each.place] for each in self._subject)
        self.drawn = None
        self.panes.clear("Drawing the two sections…")
        work = partial(SideBySide.of, store, (first, second), self.bench.layers.camera.box(0.0))
        titles = f"z {name_of(first.z)}, which moves", f"z {name_of(second.z)}, which stays"
        self.jobs.submit(work, partial(self._show, titles))

    def _show(self, titles: tuple[str, str], drawn: SideBySide) -> None:
        self.drawn = drawn
        self.panes.show_pictures(drawn.pictures, titles, drawn.relation)
        self.panes.show_pairs(drawn.to_pictures(self._pairs))

    def _picked(self) -> None:
        assert self.drawn is not None
        self._drafts[self._key] = self.drawn.to_volume(self.panes.pairs)
        self._tell()

    def _tell(self) -> None:
        is_new, is_solving = self._key in self._drafts, self.bench.volumes.is_solving
        self.panes.setEnabled(not is_solving)
        self.solve.setEnabled(is_new and not is_solving)
        state = "being solved" if is_solving else "not solved yet" if is_new else "in the volume"
        number = len(self._pairs)
        self.state.tell(f"{count(number, 'pair')}, {state}." if number or is_new else "")

    def _solve(self) -> None:
        assert self._subject is not None
        (opened, partner), pairs = self._subject, self._pairs
        mark = partial(
            replace_landmarks,
            section=opened.section,
            old=self._stored,
            other_z=partner.z,
            pairs=pairs,
        )
        self.bench.repairs.repair(count(len(pairs), "landmark"), mark)
