"""Solve, cancel, switch between placements, and read what happened."""

from __future__ import annotations

from qtpy.QtWidgets import QWidget

from napari_montage.core.records.ledger import unasked
from napari_montage.ui.canvas.layers import Layers
from napari_montage.ui.model.hub import Hub
from napari_montage.ui.widgets.parts import Bar, Choice, Scroll, Text, button, column, row
from napari_montage.workflow.reporting import BACKEND_NAMES, describe_solution

_NAMED_FAULTS = 10
"""The most unusable files that one message names; a missing folder can make thousands."""
_PLACEMENTS = {
    "stage": ("Stage", "Show the tiles where the input puts them."),
    "prior": ("Prior", "Show the rigid approximation, or whatever λ holds the tiles to."),
    "solution": ("Solution", "Show the result."),
}


class SolvePanel(QWidget):
    """Solving starts by itself after every change; the button is for after a cancel."""

    def __init__(self, hub: Hub, layers: Layers) -> None:
        super().__init__()
        self._hub, self._layers = hub, layers
        self._faults = 0
        self.solve = button("Solve", "Solve in the background.", hub.solver.solve)
        self.cancel = button("Cancel", "Stop what is running.", self._cancel)
        self.placement = Choice(hub.view, "placement", _PLACEMENTS)
        self.progress = Bar()
        self.status, self.message = Text(), Text()
        top = row(self.solve, self.cancel, None, self.placement)
        texts = Scroll(self.status, lines=3), Scroll(self.message, lines=2)
        self.setLayout(column(top, self.progress, *texts, margin=0, spacing=2))
        for jobs in (hub.solver.jobs, hub.files, hub.exports):
            jobs.progressed.connect(self._progressed)
            jobs.settled.connect(self._show_activity)
        layers.filled.connect(self._show_activity)
        hub.solver.state_changed.connect(self._refresh)
        hub.session.opened.connect(self._opened)
        hub.said.connect(self.message.tell)
        self._refresh()

    def _opened(self) -> None:
        self._faults = 0
        self.message.tell("")

    def _cancel(self) -> None:
        """Stop one thing: an export, else opening or matching, else the solve."""
        for jobs in (self._hub.exports, self._hub.files):
            if jobs.is_busy:
                jobs.cancel()
                return
        self._hub.solver.cancel()

    def _progressed(self, step: str, share: float) -> None:
        self.cancel.setEnabled(True)
        self.progress.tell(f"{step}…", share)

    def _show_activity(self) -> None:
        hub = self._hub
        busy = hub.solver.jobs.is_busy or hub.files.is_busy or hub.exports.is_busy
        self.cancel.setEnabled(busy)
        if not busy:
            read, wanted = self._layers.mosaic.progress
            if read < wanted:
                self.progress.tell(f"Reading images: {read:,} of {wanted:,}", read / wanted)
            else:
                self.progress.tell("", 0.0)
        if hub.session.is_open:
            self._show_faults()

    def _show_faults(self) -> None:
        """Name the images and masks that have turned out to be unusable while drawing."""
        store = self._hub.store
        faults = [*dict(store.faults).values(), *unasked(dict(store.omissions).values())]
        if len(faults) > self._faults:
            self._faults = len(faults)
            text = " ".join(faults[-_NAMED_FAULTS:])
            if len(faults) > 1:
                text += f" ({len(faults):,} files fail.)"
            self._hub.said.emit(text, True)

    def _refresh(self) -> None:
        hub, outcome = self._hub, self._hub.solver.outcome
        backend = BACKEND_NAMES[hub.solver.backend_name]
        has_matches = hub.session.is_open and len(hub.project.matches) > 0
        self.solve.setEnabled(has_matches and not hub.solver.is_solving)
        self.placement.setEnabled(outcome is not None)
        self._show_activity()
        if hub.solver.is_solving:
            self.status.tell(f"Solving on {backend}…")
            return
        doubts = hub.doubts
        if not has_matches:
            state = f"No point matches yet: open some, or find them. The solver is {backend}."
        elif outcome is None or outcome.project.solution is None or not hub.is_solved:
            state = "Not solved. Press Solve."
        elif doubts:
            state = f"Solved on {backend}, but do not trust it as it is:"
        else:
            state = describe_solution(outcome.project, outcome.project.solution)
        self.status.tell(" ".join([state, *doubts]), warning=bool(doubts))
