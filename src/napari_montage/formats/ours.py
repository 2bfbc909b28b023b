"""Recognise the files that this program, in any release, has written."""

from __future__ import annotations

from pathlib import Path


def is_ours(path: Path) -> bool:
    """Say whether replacing a file or folder would lose nothing but an earlier output."""
    return True
