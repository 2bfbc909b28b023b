"""Copies of unsaved work, and finding those that a crash or an exit left behind."""

from __future__ import annotations

import os
import secrets
from contextlib import suppress
from pathlib import Path

import platformdirs
import psutil

from napari_montage.core.errors import MontageError
from napari_montage.core.records.project import Project
from napari_montage.formats.base.files import cause
from napari_montage.formats.project.project_file import SUFFIX, write_project

_CLOCK_SLACK_S = 2
"""Some file systems round the time of a file to two seconds."""
_in_use: set[Path] = set()


def autosave_folder() -> Path:
    """Give the folder. ``NAPARI_MONTAGE_AUTOSAVE`` overrides it."""
    chosen = os.environ.get("NAPARI_MONTAGE_AUTOSAVE")
    return Path(chosen) if chosen else platformdirs.user_data_path("napari-montage") / "autosave"


class Autosave:
    """One dock's copy. Its name holds the process id, so that other docks leave it alone."""

    def __init__(self) -> None:
        self.path = autosave_folder() / f"{os.getpid()}-{secrets.token_hex(4)}{SUFFIX}"
        _in_use.add(self.path)

    def write(self, project: Project) -> None:
        """Replace the copy."""
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise MontageError(f"{self.path.parent}: cannot autosave: {cause(error)}.") from None
        write_project(self.path, project)

    def leave(self) -> None:
        """Let a later dock offer the copy."""
        _in_use.discard(self.path)


def discard(path: Path) -> None:
    """Delete a copy."""
    with suppress(OSError):
        path.unlink()


def abandoned() -> list[Path]:
    """List the copies that no running dock owns, newest first."""
    found = []
    for path in autosave_folder().glob(f"*-*{SUFFIX}"):
        with suppress(OSError, ValueError):
            written, owner = path.stat().st_mtime, int(path.name.partition("-")[0])
            if path not in _in_use and (owner == os.getpid() or not _running_since(owner, written)):
                found.append((written, path))
    return [path for _, path in sorted(found, reverse=True)]


def _running_since(process: int, moment: float) -> bool:
    """Say whether a process is alive, and is not a later one that got the same id."""
    try:
        found = psutil.Process(process)
        return (
            found.create_time() <= moment + _CLOCK_SLACK_S
            and found.status() != psutil.STATUS_ZOMBIE
        )
    except psutil.Error:
        return False
