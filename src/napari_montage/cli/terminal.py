"""Printing that neither a file's text nor the terminal's encoding can upset."""

import re
import sys
from typing import TextIO


def say(*lines: str, stream: TextIO | None = None) -> None:
    """Print lines, spelling out control characters."""
    for line in lines:
        text = re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], line)
        print(text, file=stream or sys.stdout)


def tolerate_any_encoding() -> None:
    """Escape what the terminal cannot show, such as λ, instead of failing."""
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
