"""Printing that neither a file's text nor the terminal's encoding can upset."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO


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


def tolerate_any_encoding() -> None:
    """Escape what the terminal cannot show, such as λ, instead of failing."""
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
