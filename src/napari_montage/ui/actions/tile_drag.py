"""Dragging tiles: how well they agree on the way, and the snap at the end."""

from __future__ import annotations

from collections.abc import Callable, Generator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from psygnal import Signal

from napari_montage.core.arrays import Floats, Indices, changed
from napari_montage.core.errors import count
from napari_montage.core.records.project import Project
from napari_montage.drawing.scene import Scene
from napari_montage.matching.within.snap import agreement
from napari_montage.ui.model.state import Selection
from napari_montage.ui.workbench import Workbench
from napari_montage.workflow.session import display, edits, mending
from napari_montage.workflow.session.mending import Mended

from .mender import Mender


class TileDrag:
    """The selected tiles follow the mouse on top of the others, in two colours.

    Attributes
    ----------
    snaps
        Whether dropped tiles go to where the pixels agree, and are matched there.
    is_snapping
        Whether the last drop is still being matched. No drag may start from there.
    scored
        Signal: the correlation of the dragged tiles with those beneath, or None without overlap.
    dropped
        Signal: the drag has ended.
    """

    scored = Signal(object)
    dropped = Signal()

    def __init__(self, bench: Workbench, mender: Mender) -> None:
        self._hub, self._mender, self._jobs = bench.hub, mender, bench.queue("agreement")
        self.snaps, self.is_snapping = True, False
        self._unscored: tuple[Scene, Indices] | None = None
        self._awaits_solve = False
        self._jobs.settled.connect(self._score)
        bench.hub.solver.state_changed.connect(self._let_go_if_solved)

    def drag(
        self, start: Floats, under: list[int], *, rotate: bool, is_free_hand: Callable[[], bool]
    ) -> Generator[None, Any, None]:
        """Take world points, and None at the end. ``is_free_hand`` is asked then."""
        hub, view = self._hub, self._hub.view
        if not set(under) & set(view.selection.tiles):
            view.selection = Selection(tiles=(under[0],))
        view.placement, self._awaits_solve = "solution", False
        rows, frame, ids = np.array(view.selection.tiles), hub.frame, hub.project.tiles.ids
        shown, pivot = frame.transforms, frame.centres[rows].mean(0)
        moving, motion = changed(np.zeros(len(shown), bool), rows, True), (1 + 0j, 0j)
        was_two_colour, view.two_colour = view.two_colour, True
        try:
            while (point := (yield)) is not None and hub.project.tiles.ids == ids:
                motion = (1 + 0j, complex(*(point - start)))
                if rotate:
                    motion = display.about(pivot, display.swept_angle(pivot, start, point))
                hub.drag(shown.where(moving, shown.moved(*motion)))
                self._unscored = replace(hub.scene, estimates=()), rows
                self._score()
        finally:
            view.two_colour, self._unscored = was_two_colour, None
            self._jobs.cancel()
            self.dropped.emit()
        if hub.project.tiles.ids == ids:  # Else a key has undone a cut in the middle of the drag.
            label = f"{'Rotate' if rotate else 'Move'} {count(len(rows), 'tile')}"
            place = partial(edits.place, rows=rows, shown=shown, turn=motion[0], shift=motion[1])
            self._drop(label, rows, place, snap=self.snaps and not is_free_hand())

    def _score(self) -> None:
        """Score the newest place, once the last has been. Those in between are passed over."""
        if self._unscored is not None and not self._jobs.is_busy:
            (scene, rows), self._unscored, store = self._unscored, None, self._hub.store
            self._jobs.submit(
                lambda _: agreement(scene, store.get, rows), self.scored.emit, patient=False
            )

    def _drop(
        self, label: str, rows: Indices, place: Callable[[Project], Project], *, snap: bool
    ) -> None:
        hub, before = self._hub, self._hub.project

        def leave(why: str) -> None:
            hub.drag(None)
            if hub.project.same_data_as(before) and hub.edit(label, place) and why:
                hub.say_instead(f"Not snapped: {why}.")

        def then(mended: Mended | None) -> None:
            self.is_snapping = False
            if mended is None:
                leave("the search was stopped")
            else:  # Until the solve, the frame has the tiles where they were before the drag.
                hub.drag(mended.project.controls.anchor)
                self._awaits_solve = True
                self._let_go_if_solved()

        if not snap or not any(hub.store.has_image(row) for row in rows.tolist()):
            leave("")
        elif not self._mender.is_free:
            leave("other work is running")
        else:
            self.is_snapping = True
            self._mender.start(
                label, lambda project, step: mending.snapped(place(project), rows, step), then
            )

    def _let_go_if_solved(self) -> None:
        if self._awaits_solve and not self._hub.solver.is_solving:
            self._awaits_solve = False
            self._hub.drag(None)
