"""Adding a match with two clicks, and moving the end of one."""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import Any

from napari_montage.core.arrays import Floats
from napari_montage.core.records.tiles import Tiles
from napari_montage.matching.within.snap import reach_of, snap
from napari_montage.ui.model.hub import Hub
from napari_montage.ui.model.state import Selection
from napari_montage.workflow.session import display, edits


class HandMatching:
    """After the first click the other tile comes to the top, so that the feature can be seen.

    A correction may arrive at any moment, so points are carried to the tile frames of that time.
    """

    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._first: tuple[Tiles, int, Floats] | None = None
        hub.view.events.tool.connect(self._forget)
        hub.view.events.section.connect(self._forget)
        hub.session.opened.connect(self._forget)

    def click(self, point: Floats, under: list[int], pixel: float) -> None:
        """Take a click on some stacked tiles, given the world size of a screen pixel."""
        hub, ids = self._hub, self._hub.project.tiles.ids
        if self._first is None:
            if under:
                marked = display.to_tile(hub.frame, under[0], point)
                self._first = hub.frame.project.tiles, under[0], marked
                partners = [row for row in under[1:] if row in (hub.view.selection.seam or ())]
                hub.view.raised = next(iter(partners or under[1:]), None)
                hub.view.sketch = ((point[0], point[1]),)
                other = "another tile" if hub.view.raised is None else ids[hub.view.raised]
                hub.say(f"Marked in {ids[under[0]]}. Now click the same feature in {other}.")
            return
        then, a, marked = self._first
        others = [row for row in under if row != a]
        self._forget()
        if not others:
            hub.say("No match added: the second click must be in another tile.")
            return
        b = others[0]

        def add(q: Floats, note: str) -> None:
            shown, p = hub.frame.transforms, display.carried(then, hub.project.tiles, a, marked)
            hub.edit(
                f"Add match ({note})",
                lambda old: edits.add_matches(old, (a, b), p[None], q[None], shown),
            )

        hub.view.selection = Selection(seam=(min(a, b), max(a, b)))
        fixed = display.carried(then, hub.frame.project.tiles, a, marked)
        self._snapped((a, b), fixed, point, pixel, add)

    def drag(self, row: int, end: int, pixel: float) -> Generator[None, Any, None]:
        """Move the p end (0) or the q end (1) of a match."""
        hub, matches = self._hub, self._hub.project.matches
        tiles, ends = matches.pairs[matches.pair[row]].tolist(), [matches.p[row], matches.q[row]]
        self._forget()
        hub.view.raised, dropped = tiles[end], None
        while (point := (yield)) is not None:
            hub.view.sketch, dropped = ((point[0], point[1]),), point
        self._forget()

        def move(found: Floats, note: str) -> None:
            ends[end] = found
            if hub.project.matches.same_rows(matches):
                hub.edit(
                    f"Move match ({note})", lambda project: edits.move_match(project, row, *ends)
                )
            else:
                hub.say("No match moved: the matches have been replaced meanwhile.")

        if dropped is not None:
            self._snapped((tiles[1 - end], tiles[end]), ends[1 - end], dropped, pixel, move)

    def _snapped(
        self,
        tiles: tuple[int, int],
        fixed: Floats,
        click: Floats,
        pixel: float,
        then: Callable[[Floats, str], None],
    ) -> None:
        """Snap a world click in the second tile to a point of the first, off the GUI thread."""
        hub = self._hub
        frame, scene, store = hub.frame, hub.scene, hub.store
        clicks = display.to_world(frame, tiles[0], fixed), click
        reach = reach_of(pixel)

        def done(found: Floats | None) -> None:
            if hub.project.tiles.ids is frame.project.tiles.ids:
                note = "not snapped" if found is None else "snapped"
                point = display.to_tile(frame, tiles[1], click if found is None else found)
                then(display.carried(frame.project.tiles, hub.project.tiles, tiles[1], point), note)

        hub.pixels.submit(
            lambda _: snap(scene, store.get, tiles, clicks, reach), done, replace=False
        )

    def _forget(self, *_: object) -> None:
        self._first, self._hub.view.raised, self._hub.view.sketch = None, None, ()
