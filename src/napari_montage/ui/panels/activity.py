"""The foot of the dock: what is running, what has just happened, and taking it back."""

from __future__ import annotations

from functools import partial

from qtpy.QtWidgets import QWidget

from napari_montage.core.records.ledger import unasked
from napari_montage.ui.background.job_queue import JobQueue
from napari_montage.ui.model.step_clock import StepClock
from napari_montage.ui.model.wording import with_labels
from napari_montage.ui.widgets.parts import Bar, Scroll, Text, button, column, command_button, row
from napari_montage.ui.workbench import Workbench

_NAMED_FAULTS = 10
"""The most unusable files that one message names; a missing folder can make thousands."""


class Activity(QWidget):
    """Shows the foremost of the running jobs, which Cancel stops."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._hub, self._layers, self._queues = bench.hub, bench.layers, bench.watched
        hub, named = bench.hub, bench.commands.by_name
        self._faults, self._clock, self._repairs = 0, StepClock(), bench.repairs
        self.progress, self.message = Bar(), Text()
        self.cancel = button("Cancel", "Stop what is running.", self._cancel)
        self.undo, self.redo = command_button(named["undo"]), command_button(named["redo"])
        for each, sign in ((self.undo, "↶"), (self.redo, "↷")):  # The bar needs the room.
            each.setAccessibleName(each.text())
            each.setText(sign)
            each.setFixedWidth(26)
        buttons = row(self.undo, self.redo, (self.progress, 1), self.cancel, spacing=2)
        self.setLayout(column(Scroll(self.message, lines=2), buttons, margin=0, spacing=2))
        for jobs in self._queues:
            self._watch(jobs)
        bench.watching.connect(self._watch)
        for signal in (bench.layers.filled, hub.solver.state_changed, hub.seams.state_changed):
            signal.connect(self._show_activity)
        hub.session.opened.connect(self._opened)
        hub.session.edited.connect(self._show_steps)
        bench.repairs.changed.connect(self._show_steps)
        hub.said.connect(self._tell)
        self._show_steps()
        self._show_activity()

    def _watch(self, jobs: JobQueue) -> None:
        jobs.started.connect(partial(self.cancel.setEnabled, True))  # noqa: FBT003 - Qt's.
        jobs.progressed.connect(partial(self._progressed, jobs))
        jobs.settled.connect(self._show_activity)

    def _opened(self) -> None:
        self._faults = 0
        self.message.tell("")
        self._show_steps()

    def _tell(self, text: str, is_error: bool) -> None:  # noqa: FBT001 - A slot.
        # What cannot be opened has no controls yet, so its flags are the only way.
        self.message.tell(text if is_error else with_labels(text), warning=is_error)

    def _show_steps(self, *_: object) -> None:
        session, repairs = self._hub.session, self._repairs
        self.undo.setEnabled(session.undo_label is not None or repairs.can_step(-1))
        self.redo.setEnabled(session.redo_label is not None or repairs.can_step(1))

    def _foremost(self) -> JobQueue | None:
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
        if jobs is self._foremost():
            self.progress.tell(f"{step}…{self._clock.time_left(step, share)}", share)

    def _show_activity(self) -> None:
        busy = self._foremost() is not None
        self.cancel.setEnabled(busy)
        if not busy:
            self._clock = StepClock()
            read, wanted = self._layers.progress
            if read < wanted:
                self.progress.tell(f"Reading images: {read:,} of {wanted:,}", read / wanted)
            else:
                self.progress.tell("", 0.0)
        if self._hub.session.is_open:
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
            self._hub.say(text, warning=True)
