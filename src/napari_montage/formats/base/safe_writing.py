"""Write so that no failure leaves half a file."""

from __future__ import annotations

import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from napari_montage.core.errors import MontageError

from .files import cause
from .leftovers import clear_leftovers, temporary_beside

_WAITS_S = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 1.0)
"""About three seconds in all, in which a virus scanner or a preview lets go of a file."""


def move_over(source: Path, target: Path) -> None:
    """Rename, waiting a few seconds for readers: on Windows each one holds the name."""
    for wait in _WAITS_S:
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(wait)
    try:
        os.replace(source, target)
    except PermissionError as error:
        raise OSError(f"{cause(error)}. Close it in any program that has it open") from None


@contextmanager
def failures_named(path: Path) -> Iterator[None]:
    """Report what the file system refuses as a failure to write a path."""
    try:
        yield
    except OSError as error:
        raise MontageError(f"{path}: cannot be written: {cause(error)}.") from None


def make_folder(folder: Path) -> Path:
    """Make a folder, with those above it."""
    with failures_named(folder):
        folder.mkdir(parents=True, exist_ok=True)
    return folder


@contextmanager
def replacing(path: Path, *, tidy: bool = True) -> Iterator[Path]:
    """Yield a temporary name that becomes `path` once the block has succeeded.

    With ``tidy``, what killed runs have left in that folder is cleared first.
    """
    target = Path(os.path.realpath(path))
    temporary = temporary_beside(target)
    if tidy:
        clear_leftovers(target)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        elif target.exists():
            raise MontageError(f"{path}: cannot be written: it is not a regular file.")
        move_over(temporary, target)
    except OSError as error:
        raise MontageError(f"{path}: cannot be written: {cause(error)}.") from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_bytes(path: Path, data: bytes, *, tidy: bool = True) -> None:
    """Write a whole file, or leave the old one as it was."""
    with replacing(path, tidy=tidy) as temporary:
        temporary.write_bytes(data)
