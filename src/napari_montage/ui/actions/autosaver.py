"""Keeps a copy of the edits that are in no file yet."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from napari_montage.core.errors import MontageError, Progress
from napari_montage.ui.background.delay import Delay
from napari_montage.ui.model.hub import Hub
from napari_montage.workflow.session import autosave

_AUTOSAVE_MS = 1500
"""The most work that a crash can lose, and long enough to gather a burst of edits."""


class Autosaver:
    """Writes in turn with all other saves."""

    def __init__(self, hub: Hub) -> None:
        self._hub, self._copy = hub, autosave.Autosave()
        self._fault: str | None = None
        self._timer = Delay(_AUTOSAVE_MS, self.save)
        hub.session.edited.connect(self._changed)
        hub.session.amended.connect(self._changed)
        hub.session.saved.connect(self.save)

    def save(self) -> None:
        """Bring the autosave up to date, or delete it if there is nothing to lose."""
        self._timer.cancel()
        session, copy = self._hub.session, self._copy
        work = (
            partial(copy.write, session.project)
            if session.has_edits
            else partial(autosave.discard, copy.path)
        )

        def attempt(_: Progress) -> str | None:
            try:
                work()
            except MontageError as error:
                return str(error)
            return None

        self._hub.writer.submit(attempt, self._saved, replace=False)

    def take_over(self, path: Path) -> None:
        """Delete another dock's autosave, which has just been opened, once this holds the same."""
        project = self._hub.project

        def hand_over(_: Progress) -> None:
            self._copy.write(project)
            autosave.discard(path)

        self._hub.writer.submit(hand_over, lambda _: None, replace=False)

    def close(self) -> None:
        """Queue a last autosave, and leave it for the next dock."""
        self.save()
        self._copy.leave()

    def _saved(self, fault: str | None) -> None:
        """Complain once, and not after each edit, as of layers that are too large to be saved."""
        if fault is not None and fault != self._fault:
            self._hub.complain(fault)
        self._fault = fault

    def _changed(self, *_: object) -> None:
        self._timer.start_unless_due()
