"""Flicker between the section as it is, and as it was before the last change."""

from __future__ import annotations

from typing import Any

from napari_montage.ui.model.hub import Hub
from napari_montage.workflow.session.display import ShownSection
from napari_montage.workflow.session.tuning import as_before, looks_the_same


class Flicker:
    """It only changes what is on show. Any edit, or a press with a tool that edits, ends it."""

    def __init__(self, viewer: Any, hub: Hub) -> None:
        self._viewer, self._hub = viewer, hub
        self._solved: ShownSection | None = None
        self._changes: list[tuple[str, ShownSection]] = []
        """The last two edits, each with the solution before it. The last may have moved nothing."""
        self._names = ("", "")
        hub.session.opened.connect(self._opened)
        hub.session.edited.connect(self._edited)
        hub.solver.moved.connect(self._moved)
        hub.view.events.placement.connect(self.end)
        viewer.mouse_drag_callbacks.insert(0, self._pressed)  # Before a tool looks at the frame.

    @property
    def text(self) -> str:
        """Say which of the two is on show, once the user has flickered."""
        return self._names[self._hub.flickered is None]

    def toggle(self) -> None:
        """Show the other of the two."""
        hub = self._hub
        if hub.flickered is not None:
            hub.show_instead(bent=hub.bent)
        elif (outcome := hub.solver.outcome) is None:
            hub.say("Nothing has been solved yet, so there is nothing to compare.")
            return
        else:
            hub.view.placement = "solution"
            if change := self._last_change(outcome.frames["solution"]):
                self._names, before = (f"Before: {change[0]}", f"After: {change[0]}"), change[1]
            else:
                self._names = ("Before: where the stage put the tiles", "After: as stitched")
                before = outcome.frames["stage"]
            hub.show_instead(flickered=as_before(before, hub.frame), bent=hub.bent)
        hub.say(self.text)

    def end(self, *_: object) -> None:
        """Show the section as it is, and stop saying so."""
        self._names = ("", "")
        if self._hub.flickered is not None:
            self._hub.show_instead(bent=self._hub.bent)

    def close(self) -> None:
        """Unhook."""
        self._viewer.mouse_drag_callbacks.remove(self._pressed)

    def _last_change(self, solved: ShownSection) -> tuple[str, ShownSection] | None:
        hub = self._hub
        if hub.is_solved and hub.is_previewing and not hub.project.is_correction_due:
            return "this drag", solved
        if self._changes and (not hub.is_solved or hub.is_previewing):
            return self._changes[-1]
        moving = [change for change in self._changes if not looks_the_same(change[1], hub.frame)]
        return moving[-1] if moving else None

    def _moved(self) -> None:
        if (outcome := self._hub.solver.outcome) is not None:
            self._solved = outcome.frames["solution"]

    def _opened(self) -> None:
        self._solved, self._changes = None, []
        self.end()

    def _edited(self, label: str) -> None:
        self.end()
        if (solved := self._solved) is not None:
            earlier = [each for each in self._changes if not looks_the_same(each[1], solved)]
            self._changes = [*earlier[-1:], (label, solved)]

    def _pressed(self, viewer: object, event: object) -> None:
        if not self._hub.view.is_browsing:
            self._hub.show_instead()
