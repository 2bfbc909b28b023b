"""The small JSON files under ``repairs``. Each holds one record, which is false if it is empty."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TypeVar

import msgspec

from napari_montage.core.errors import MontageError
from napari_montage.formats.base.files import cause
from napari_montage.formats.base.safe_writing import write_bytes
from napari_montage.formats.base.text import read_utf8
from napari_montage.formats.project.versions import StoredFormat

T = TypeVar("T")


def read_record(path: Path, stored: StoredFormat, kind: type[T]) -> T:
    """Read a record. Without a file it is empty."""
    if not path.exists():
        return kind()
    text = read_utf8(path)
    try:
        return msgspec.convert(stored.upgrade(json.loads(text)), kind)
    except MontageError as error:
        raise MontageError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise MontageError(
            f"{path}: the file is damaged ({error}). Move it away to go on without it."
        ) from None


def replace_record(path: Path, stored: StoredFormat, record: T) -> T:
    """Write a record, and give the one before. The file of an empty one goes."""
    former = read_record(path, stored, type(record))  # A file that is not ours stays.
    try:
        if not record:
            path.unlink(missing_ok=True)
            return former
        path.parent.mkdir(exist_ok=True)
    except OSError as error:
        raise MontageError(f"{path}: cannot be written: {cause(error)}.") from None
    write_bytes(path, json.dumps(stored.header() | msgspec.to_builtins(record)).encode() + b"\n")
    return former
