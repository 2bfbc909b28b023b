"""Name temporary files so that a later run can clear those that a killed one left behind."""

from __future__ import annotations

import os
import platform
import re
import secrets
import shutil
import zlib
from contextlib import suppress
from pathlib import Path

_MOST_LETTERS = 50
"""Of the target's name; at four bytes a letter, the whole then fits a name of 255 bytes."""
_NAME = re.compile(
    r"\.(?P<target>.+)\.(?:(?P<host>[0-9a-f]{8})-(?P<process>\d+)-)?[0-9a-f]{8}\.(?P<end>\w+)"
)


def _host() -> str:
    return f"{zlib.crc32(os.fsencode(platform.node())):08x}"


def temporary_beside(target: Path, end: str = "part") -> Path:
    """Give a new hidden name that tells which process of which machine uses it."""
    owner = f"{_host()}-{os.getpid()}-{secrets.token_hex(4)}"
    return target.with_name(f".{target.name[:_MOST_LETTERS]}.{owner}.{end}")


def clear_leftovers(target: Path, end: str = "part") -> None:
    """Remove the temporary files and folders beside a target whose writers have ended.

    Only this machine's processes can be looked up. What another machine left goes only if it
    was meant for this very target, which is now written anew.
    """
    with suppress(OSError):
        for name in os.listdir(target.parent):
            found = _NAME.fullmatch(name)
            if found and found["end"] == end and _is_abandoned(found, target):
                _remove(target.with_name(name))


def _is_abandoned(found: re.Match[str], target: Path) -> bool:
    if found["host"] != _host():
        return found["target"][:_MOST_LETTERS] == target.name[:_MOST_LETTERS]
    import psutil  # Seldom needed.

    return not psutil.pid_exists(int(found["process"]))


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()
