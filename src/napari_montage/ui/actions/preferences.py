"""What the dock remembers from one day to the next."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from pathlib import Path

from qtpy.QtCore import QSettings

_MOST_RECENT = 6


def _stored() -> QSettings:
    return QSettings(
        QSettings.Format.IniFormat, QSettings.Scope.UserScope, "napari-montage", "dock"
    )


def recent() -> list[list[Path]]:
    """List what was opened last and is still there, newest first. Each is one or more files."""
    entries = [[*map(Path, entry)] for entry in json.loads(_stored().value("recent", "[]", str))]
    return [paths for paths in entries if all(map(os.path.exists, paths))]


def remember(paths: Sequence[Path]) -> None:
    """Put what has been opened at the top of `recent`."""
    newest = [path.absolute() for path in paths]
    entries = [newest, *(entry for entry in recent() if entry[0] != newest[0])][:_MOST_RECENT]
    _stored().setValue("recent", json.dumps(entries, default=str))


def stitches_at_once() -> bool:
    """Say whether tiles that come straight from a microscope are stitched as they open."""
    return bool(_stored().value("stitch_at_once", True, bool))


def set_stitches_at_once(wanted: bool) -> None:  # noqa: FBT001 - A Qt slot.
    """Change `stitches_at_once`."""
    _stored().setValue("stitch_at_once", wanted)
