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
"""How long a redraw is taken to last, from the moment that it is announced."""
_PATIENCE_S = 0.3
"""The longest that a background thread waits at a time, so that a long drag cannot starve it."""
_SHORT_TURN_US = 50
"""A thread's turn with the GIL while a job runs; a redraw waits this long hundreds of times."""

_jobs = 0
_usual_turn_us = 0
_lock = threading.Lock()
_claimed_until = _held_until = 0.0


def claim(*, firmly: bool = False) -> None:
    """Say, on the GUI thread, that a redraw is coming.

    Background threads sit out firm claims however many follow each other, so those must be few.
    """
    global _claimed_until, _held_until
    _claimed_until = time.monotonic() + _REDRAW_S
    if firmly:
        _held_until = _claimed_until


def give_way() -> None:
    """Sit out a redraw, on a background thread. A stream of them cannot starve it."""
    latest = time.monotonic() + _PATIENCE_S
    while (left := min(_claimed_until, max(latest, _held_until)) - time.monotonic()) > 0:
        time.sleep(left)


@contextmanager
def yielding_often() -> Iterator[None]:
    """Shorten Python's 5 ms turns with the GIL while any background job runs."""
    global _jobs, _usual_turn_us
    with _lock:
        if not _jobs:
            _usual_turn_us = _turn_us()
            _set_turn_us(_SHORT_TURN_US)
        _jobs += 1
    try:
        yield
    finally:
        with _lock:
            _jobs -= 1
            if not _jobs and _turn_us() == _SHORT_TURN_US:  # Else the host has set its own since.
                _set_turn_us(_usual_turn_us)


def _turn_us() -> int:
    return round(1e6 * sys.getswitchinterval())


def _set_turn_us(microseconds: int) -> None:
    sys.setswitchinterval((microseconds + 0.5) / 1e6)  # Python rounds down.
