"""Progress on standard error: a bar on a terminal, and a line for each long step in a log."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from napari_montage.core.errors import Progress

from .terminal import say

_BAR_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
_CLOCK_FORMAT = "{desc} {elapsed}"
"""For a step that has told no share, such as the parsing of one large file."""
_LOGGED_S = 2.0
"""A log gets a line for each step that takes longer."""
_TICK_S = 0.5
"""So often the clock is read while the work says nothing."""


def progress_line() -> AbstractContextManager[Progress]:
    """Show the step that is under way; on a terminal, with its share done and the time left."""
    return _bar() if sys.stderr.isatty() else _log()


@contextmanager
def _bar() -> Iterator[Progress]:
    from tqdm import tqdm  # Not for --help, nor for a log.

    with (
        tqdm(total=1.0, leave=False, miniters=0, bar_format=_CLOCK_FORMAT) as bar,
        _ticking(bar.refresh),
    ):

        def show(step: str, share: float) -> None:
            is_new_step = step != bar.desc
            bar.set_description_str(step, refresh=False)
            bar.bar_format = _BAR_FORMAT if share else _CLOCK_FORMAT
            if share < bar.n:  # The time left is reckoned from the start of this step.
                bar.reset()
            bar.update(share - bar.n)
            if is_new_step:
                bar.refresh()

        yield show


@contextmanager
def _log() -> Iterator[Progress]:
    current, named = ("", 0.0), {""}

    def note(step: str, share: float) -> None:
        nonlocal current
        if step != current[0]:
            current = step, time.monotonic()

    def name_if_long() -> None:
        step, since = current
        if step not in named and time.monotonic() - since > _LOGGED_S:
            named.add(step)
            say(step, stream=sys.stderr)

    with _ticking(name_if_long):
        yield note


@contextmanager
def _ticking(tick: Callable[[], object]) -> Iterator[None]:
    """Call a function again and again, on a thread of its own."""
    over = threading.Event()

    def run() -> None:
        while not over.wait(_TICK_S):
            tick()

    thread = threading.Thread(target=run, name="montage-progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
