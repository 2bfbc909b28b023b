"""A call that is put off."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

from qtpy.QtCore import QTimer


class Delay(QTimer):
    """Calls a function once, some milliseconds after `start`. Starting it again puts that off."""

    def __init__(self, ms: int, then: Callable[[], object]) -> None:
        super().__init__(singleShot=True, interval=ms)
        self.timeout.connect(then)

    def start_unless_due(self) -> None:
        """Start, but put off nothing, so that a steady stream of changes is served too."""
        if not self.isActive():
            self.start()

    def cancel(self) -> None:
        """Stop. This may be called at the end of the program, when Qt has deleted the timer."""
        with suppress(RuntimeError):
            self.stop()
