"""Printing that neither a file's text nor the terminal's encoding can upset."""

import os
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from napari_montage.core.errors import Progress

_BAR_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
_LOGGED_S = 2.0
"""A log gets a line for each step that takes longer."""


def say(*lines: str, stream: TextIO | None = None) -> None:
    """Print lines, spelling out control characters. If nobody reads them, the work goes on."""
    stream = stream or sys.stdout
    with unless_closed(stream):
        for line in lines:
            text = re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], line)
            print(text, file=stream)


@contextmanager
def unless_closed(stream: TextIO) -> Iterator[None]:
    """Flush a stream after a block. Once its reader has gone, as after ``| head``, mute it."""
    try:
        try:
            yield
        finally:
            print(end="", file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextmanager
def progress_line() -> Iterator[Progress]:
    """Show progress and the time left on one line of a terminal. A log gets a line a long step."""
    if not sys.stderr.isatty():
        yield _logging()
        return
    from tqdm import tqdm  # Not for --help, nor for a log.

    with tqdm(total=1.0, leave=False, miniters=0, bar_format=_BAR_FORMAT) as bar:

        def show(step: str, share: float) -> None:
            is_new_step = step != bar.desc
            bar.set_description_str(step, refresh=False)
            if share < bar.n:  # The time left is reckoned from the start of this step.
                bar.reset()
            bar.update(share - bar.n)
            if is_new_step:
                bar.refresh()

        yield show


def _logging() -> Progress:
    """Make a progress that names each step once, when it has lasted a while."""
    current, since, named = "", 0.0, set[str]()

    def note(step: str, share: float) -> None:
        nonlocal current, since
        if step != current:
            current, since = step, time.monotonic()
        elif step not in named and time.monotonic() - since > _LOGGED_S:
            named.add(step)
            say(step, stream=sys.stderr)

    return note


def tolerate_any_encoding() -> None:
    """Escape what the terminal cannot show, such as λ, instead of failing."""
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
