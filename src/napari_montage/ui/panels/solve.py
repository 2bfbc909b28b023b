"""Solve, cancel, switch between placements, and read what happened."""

from __future__ import annotations

from functools import partial

from qtpy.QtWidgets import QWidget

from napari_montage.core.records.ledger import unasked
from napari_montage.ui.background.job_queue import JobQueue
from napari_montage.ui.widgets.parts import Bar, Choice, Scroll, Text, button, column, row
from napari_montage.ui.workbench import Workbench
from napari_montage.workflow.reporting import BACKEND_NAMES, describe_solution
from napari_montage.workflow.session.findings import awaits_correction

_NAMED_FAULTS = 10
"""The most unusable files that one message names; a missing folder can make thousands."""
_PLACEMENTS = {
    "stage": ("Stage", "Show the tiles where the input puts them."),
    "prior": ("Prior", "Show the rigid approximation, or whatever λ holds the tiles to."),
    "solution": ("Solution", "Show the result."),
}


class SolvePanel(QWidget):
    """Solving starts by itself after every change; the button is for after a cancel."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        hub, layers, documents = bench.hub, bench.layers, bench.documents
        self._hub, self._layers = hub, layers
        self._faults = 0
        self.solve = button("Solve", "Solve, and correct what is due.", self._solve)
        self.check = button(
            "Check seams", "Measure every overlap in the pixels.", documents.check_seams
        )
        self.cancel = button("Cancel", "Stop what is running.", self._cancel)
        self.placement = Choice(hub.view, "placement", _PLACEMENTS)
        self.progress = Bar()
        self.status, self.message = Text(), Text()
        top = row(self.solve, self.check, self.cancel, None, self.placement)
        texts = Scroll(self.status, lines=4), Scroll(self.message, lines=2)
        self.setLayout(column(top, self.progress, *texts, margin=0, spacing=2))
        self._queues = bench.watched
        for jobs in self._queues:
            jobs.progressed.connect(partial(self._progressed, jobs))
            jobs.settled.connect(self._show_activity)
        layers.filled.connect(self._show_activity)
        hub.solver.state_changed.connect(self._refresh)
        hub.seams.state_changed.connect(self._refresh)
        hub.session.opened.connect(self._opened)
        hub.said.connect(self.message.tell)
        self._refresh()

    def _opened(self) -> None:
        self._faults = 0
        self.message.tell("")

    def _solve(self) -> None:
        self._hub.seams.resume()
        self._hub.solver.solve()

    def _foremost(self) -> JobQueue | None:
        """Choose the work that the bar shows and that Cancel stops."""
        return next((jobs for jobs in self._queues if jobs.is_busy), None)

    def _cancel(self) -> None:
        hub, jobs = self._hub, self._foremost()
        if jobs is hub.seams.jobs:
            hub.seams.cancel()
        elif jobs is None or jobs is hub.solver.jobs:
            hub.solver.cancel()
        else:
            jobs.cancel()

    def _progressed(self, jobs: JobQueue, step: str, share: float) -> None:
        self.cancel.setEnabled(True)
        if jobs is self._foremost():
            self.progress.tell(f"{step}…", share)

    def _show_activity(self) -> None:
        hub = self._hub
        busy = self._foremost() is not None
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
        self.check.setEnabled(self._can_check())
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
        if hub.seams.is_correcting:  # The doubts are about to be outdated.
            state, doubts = "Correcting the distortion… Until then, this is a first solution.", []
        self.status.tell(" ".join([state, *doubts, *self._on_seams()]), warning=bool(doubts))

    def _can_check(self) -> bool:
        """Say whether there are images whose seams nothing is going to measure by itself."""
        hub = self._hub
        if not hub.session.is_open or hub.seams.is_correcting or hub.seams.is_measuring:
            return False
        has_images = any(image.found for image in hub.project.tiles.images)
        return has_images and (hub.project.seams is None or hub.seams.is_stopped)

    def _on_seams(self) -> list[str]:
        """Say what the pixels show, or why they do not."""
        hub, outcome = self._hub, self._hub.solver.outcome
        if outcome is None or not hub.is_solved or hub.seams.is_correcting:
            return []
        waiting = "Checking the seams…" if hub.seams.is_measuring else "The seams are unchecked."
        lines = [outcome.seams or waiting]
        if hub.seams.is_stopped and awaits_correction(hub.project):
            lines.append("The correction was stopped; Solve starts it again.")
        elif hub.seams.is_stopped and outcome.seams:
            lines.append("New overlaps are unchecked until you press Solve.")
        return lines
