"""What all readers and writers share: the limits of a file, its paths, and the system's faults."""

from __future__ import annotations

import os
from pathlib import Path

MAX_FILE_BYTES = 8 * 2**30
"""A file that is read whole takes several times its size in memory."""
MAX_NESTING = 64
"""Of lists of transforms: far above any real one, and far below Python's limit of recursion."""
MAX_TILES = 50_000_000
"""In one file. Each is a Python object while it is read."""
MAX_COORDINATE = 1e12
"""Beyond this, in pixels, float64 no longer resolves a thousandth of a pixel."""


def relative(path: str, folder: Path) -> str:
    """Spell a path from a folder, with forward slashes; as it is, if it is on another drive."""
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:
        return path


def existing_beside(file: Path, name: str, suffix: str) -> Path | None:
    """Find a file in the same folder by its name and suffix, which may be in upper case."""
    options = (file.with_name(name + ending) for ending in (suffix, suffix.upper()))
    return next(filter(os.path.isfile, options), None)


def cause(error: BaseException) -> str:
    """Say briefly why the system refused."""
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return (text[0].lower() + text[1:]).rstrip(".")
