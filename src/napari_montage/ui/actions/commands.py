"""Every edit that a button or a key makes to the selection."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from psygnal import Signal

from napari_montage.core.arrays import Indices
from napari_montage.core.errors import MontageError, count
from napari_montage.core.records.ledger import some_names
from napari_montage.core.records.matches import Status
from napari_montage.core.records.project import Project
from napari_montage.ui.model.hub import Hub
from napari_montage.ui.model.state import Selection
from napari_montage.workflow.matching import match_again
from napari_montage.workflow.session import display, edits, winning

from .documents import Documents

_NUDGE_DEGREES = 0.1
_TEXTS = {
    "look": ("Look", "H", "Drag to pan. Click to select."),
    "select": ("Select", "Q", "Click a tile, an overlap or a match. Shift adds; drag a box."),
    "move": ("Move", "W", "Drag tiles into place. Shift-drag rotates them."),
    "match": ("Match", "G", "Click a feature in one tile, then in the other; or drag a match."),
    "undo": ("Undo", "Control-Z", "Take back the last edit."),
    "redo": ("Redo", "Control-Shift-Z", "Make the undone edit again."),
    "next": ("Next", "N", "Fly to the next problem."),
    "previous": ("Previous", "Shift-N", "Fly to the previous problem."),
    "save": ("Project…", "Shift-S", "Save inputs, settings, edits and solution."),
    "reject": ("Reject", "J", "Leave out the selected matches, or the seam's whole pair."),
    "restore": ("Restore", "K", "Use the selected matches or pair, whatever the filter says."),
    "automatic": ("Automatic", "U", "Let the filter decide about the matches or pair again."),
    "again": ("Match again", "Shift-M", "Match the selection anew, from where the tiles are."),
    "wider": ("Wider", "Shift-W", "Match the selection anew, searching three times as far."),
    "freeze": ("Freeze", "Shift-F", "Hold the tiles; their neighbours fit to them."),
    "release": ("Release", "Shift-R", "Let the solver move frozen or placed tiles again."),
    "stiffen": ("Stiffen", "Shift-K", "Multiply the tiles' λ by 10."),
    "loosen": ("Loosen", "Shift-J", "Divide the tiles' λ by 10."),
    "exclude": ("Exclude", "Shift-X", "Leave the tiles out of the solve and the saved result."),
    "include": ("Include", "Shift-I", "Take excluded tiles back."),
    "front": (
        "Bring to front",
        "Shift-T",
        "Draw the tiles over their neighbours, also in exports.",
    ),
    "back": ("Send to back", "Shift-D", "Draw the tiles only where no other is, also in exports."),
    "blend": ("Blend again", "Shift-B", "Take the tiles from the front or the back."),
    "island": ("Whole island", "Shift-G", "Select all tiles that matches tie to the selection."),
    "only": ("Solve only the selection", "Shift-O", "Hold all other tiles, until switched off."),
    "left": ("←", "Control-Shift-Left", "Nudge the tiles 1 px left."),
    "right": ("→", "Control-Shift-Right", "Nudge the tiles 1 px right."),
    "up": ("↑", "Control-Shift-Up", "Nudge the tiles 1 px up."),
    "down": ("↓", "Control-Shift-Down", "Nudge the tiles 1 px down."),
    "anticlockwise": ("↺", ",", f"Turn the tiles {_NUDGE_DEGREES}° anticlockwise."),
    "clockwise": ("↻", ".", f"Turn the tiles {_NUDGE_DEGREES}° clockwise."),
}


@dataclass(frozen=True, kw_only=True)
class Command:
    """Something that the user can do. ``key`` is in napari's notation."""

    label: str
    key: str
    tip: str
    run: Callable[[], object]

    @property
    def shortcut(self) -> str:
        """The key as users spell it."""
        return self.key.replace("Control", "Ctrl").replace("Page", "Page ").replace("-", "+")


class Commands:
    """The commands by name.

    Attributes
    ----------
    stepped
        Signal: go so many problems on.
    beyond_history
        Signal: the session has nothing to undo (−1) or to redo (1), but a volume may.
    """

    stepped = Signal(int)
    beyond_history = Signal(int)

    def __init__(self, hub: Hub, documents: Documents) -> None:
        self._hub, self._documents, tiles = hub, documents, self._on_tiles
        actions: dict[str, Callable[[], object]] = {
            **{name: self._tool(name) for name in ("look", "select", "move", "match")},
            "undo": partial(self._step_history, -1),
            "redo": partial(self._step_history, 1),
            "next": partial(self.stepped.emit, 1),
            "previous": partial(self.stepped.emit, -1),
            "save": documents.save_project,
            "reject": partial(self._judge, Status.REJECTED),
            "restore": partial(self._judge, Status.KEPT),
            "automatic": partial(self._judge, Status.AUTOMATIC),
            "again": partial(self._match_again, wider=False),
            "wider": partial(self._match_again, wider=True),
            "freeze": tiles(
                "Freeze", lambda p, rows: edits.set_frozen(p, rows, hub.frame.transforms)
            ),
            "release": tiles("Release", edits.release),
            "stiffen": tiles("Stiffen", partial(edits.scale_stiffness, factor=10)),
            "loosen": tiles("Loosen", partial(edits.scale_stiffness, factor=0.1)),
            "exclude": tiles("Exclude", partial(edits.set_excluded, excluded=True)),
            "include": tiles("Include", partial(edits.set_excluded, excluded=False)),
            "front": partial(self._stack, "Bring to front", winning.on_top),
            "back": partial(self._stack, "Send to back", winning.to_back),
            "blend": partial(self._stack, "Blend again", winning.not_on_top),
            "island": self._select_island,
            "only": self._solve_only,
            "left": self._nudge(-1),
            "right": self._nudge(1),
            "up": self._nudge(-1j),
            "down": self._nudge(1j),
            "anticlockwise": self._turn(-1),
            "clockwise": self._turn(1),
        }
        self.by_name: dict[str, Command] = {}
        for name, (label, key, tip) in _TEXTS.items():
            self.add(name, label=label, key=key, tip=tip, run=actions[name])

    def add(
        self, name: str, *, label: str, key: str, tip: str, run: Callable[[], object]
    ) -> Command:
        """Enter a command, while the dock is being made. It runs only with a section open."""
        self.by_name[name] = Command(label=label, key=key, tip=tip, run=partial(self._guarded, run))
        return self.by_name[name]

    def selected_tiles(self) -> Indices:
        """Give the selected tiles, or those of the selected seam."""
        if not (rows := self._hub.view.selection.rows):
            raise MontageError("Select some tiles first.")
        return np.array(rows, np.intp)

    def seam_matches(self) -> Indices:
        """Give the matches of the selected seam."""
        seam = self._hub.view.selection.seam
        if seam is None:
            raise MontageError(
                "Select a seam or some matches first: click where two tiles overlap."
            )
        if not len(rows := self._hub.project.matches.between(*seam)):
            raise MontageError("This seam has no matches.")
        return rows

    def _guarded(self, run: Callable[[], object]) -> None:
        try:
            if self._hub.session.is_open:
                run()
        except MontageError as error:
            self._hub.say(str(error))

    def _step_history(self, by: int) -> None:
        session = self._hub.session
        if by < 0 and session.undo_label is not None:
            session.undo()
        elif by > 0 and session.redo_label is not None:
            session.redo()
        else:
            self.beyond_history.emit(by)

    def _tool(self, name: str) -> Callable[[], None]:
        return partial(setattr, self._hub.view, "tool", name)

    def _on_tiles(
        self, verb: str, edit: Callable[[Project, Indices], Project]
    ) -> Callable[[], None]:
        def run() -> None:
            rows = self.selected_tiles()
            self._hub.edit(
                f"{verb} {count(len(rows), 'tile')}", lambda project: edit(project, rows)
            )

        return run

    def _nudge(self, shift: complex) -> Callable[[], None]:
        return self._on_tiles(
            "Nudge", lambda p, rows: edits.place(p, rows, self._hub.frame.transforms, 1, shift)
        )

    def _turn(self, sign: int) -> Callable[[], None]:
        def edit(project: Project, rows: Indices) -> Project:
            frame = self._hub.frame
            motion = display.about(frame.centres[rows].mean(0), sign * math.radians(_NUDGE_DEGREES))
            return edits.place(project, rows, frame.transforms, *motion)

        return self._on_tiles("Turn", edit)

    def _judge(self, status: Status) -> None:
        hub, verb = self._hub, ("Hand back", "Reject", "Restore")[status]
        if chosen := hub.view.selection.matches:
            label = f"{verb} {count(len(chosen), 'match')}"
            hub.edit(label, lambda project: edits.set_status(project, np.array(chosen), status))
            return
        rows, solved = self.seam_matches(), hub.frame.project
        if status == Status.KEPT and solved.solution and hub.shows_the_matches:
            stray = solved.solution.verdict.stray
            hub.edit("Restore pair", lambda project: edits.restore_pairs(project, rows, stray))
        else:
            hub.edit(f"{verb} pair", lambda project: edits.set_status(project, rows, status))

    def _match_again(self, *, wider: bool) -> None:
        hub, rows = self._hub, self.selected_tiles()
        seam, shown = not hub.view.selection.tiles, hub.frame.transforms
        self._documents.change(
            "Match again",
            lambda project, progress: match_again(
                project, rows, seam=seam, shown=shown, wider=wider, progress=progress
            ),
        )

    def _stack(self, label: str, edit: Callable[[Project, list[str]], Project]) -> None:
        hub = self._hub
        ids = [hub.project.tiles.ids[row] for row in self.selected_tiles()]
        if hub.edit(label, lambda project: edit(project, ids)):
            front, back = (some_names(list(e)) for e in (hub.project.winners, hub.project.behind))
            hub.say_instead(
                f"In front: {front or 'no tile'}." + f" At the back: {back}." * bool(back)
            )

    def _select_island(self) -> None:
        rows = display.island_of(self._hub.frame, self.selected_tiles())
        self._hub.view.selection = Selection(tiles=tuple(rows.tolist()))

    def _solve_only(self) -> None:
        hub = self._hub
        rows = None if hub.project.controls.outside.any() else self.selected_tiles()
        label = "Solve all tiles" if rows is None else f"Solve only {count(len(rows), 'tile')}"
        hub.edit(label, lambda project: edits.solve_only(project, rows, hub.frame.transforms))
