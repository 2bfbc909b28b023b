"""Let the GUI thread go first.

Redrawing gives up the GIL hundreds of times, in Qt, NumPy and OpenGL calls. With a background
thread in Python code, each of those costs a wait, and a redraw takes several times as long.
"""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_REDRAW_S = 0.1
_PATIENCE_S = 0.3
_usual_intervals: list[float] = []
_lock = threading.Lock()
_claimed_until = 0.0


def claim() -> None:
    """Say, on the GUI thread, that a redraw is coming."""
    global _claimed_until
    _claimed_until = time.monotonic() + _REDRAW_S


def give_way() -> None:
    """Sit out a redraw, on a background thread. A stream of them cannot starve it."""
    latest = time.monotonic() + _PATIENCE_S
    while (left := min(_claimed_until, latest) - time.monotonic()) > 0:
        time.sleep(left)


@contextmanager
def yielding_often() -> Iterator[None]:
    """Shorten Python's 5 ms turns with the GIL while any background job runs."""
    with _lock:
        _usual_intervals.append(
            _usual_intervals[0] if _usual_intervals else sys.getswitchinterval()
        )
        sys.setswitchinterval(5e-5)
    try:
        yield
    finally:
        with _lock:
            usual = _usual_intervals.pop()
            if not _usual_intervals:
                sys.setswitchinterval(usual)
