"""How long a step of a background job will still take."""

from __future__ import annotations

import time
from collections.abc import Callable

_KNOWN_AFTER_S = 2.0
"""A step must have run so long before its pace says anything."""
_SECONDS_UP_TO = 90


class StepClock:
    """Extrapolates the pace of the current step."""

    def __init__(self, now: Callable[[], float] = time.monotonic) -> None:
        self._now = now
        self._start = ("", 0.0, 0.0)

    def time_left(self, step: str, share: float) -> str:
        """Take a report of progress, and give words to put after it, such as ``" 12 s left"``."""
        name, began, first_share = self._start
        if step != name or share < first_share:
            self._start = (step, self._now(), share)
            return ""
        spent = self._now() - began
        if spent < _KNOWN_AFTER_S or share == first_share:
            return ""
        left = spent * (1 - share) / (share - first_share)
        return f" {left:.0f} s left" if left < _SECONDS_UP_TO else f" {left / 60:.0f} min left"
