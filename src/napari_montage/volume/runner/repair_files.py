"""The small JSON files under ``repairs``. Each holds one record, which is false if it is empty."""

from __future__ import annotations

from pathlib import Path
from typing import TypeVar

from napari_montage.formats.base.safe_writing import failures_named, make_folder
from napari_montage.formats.project.record_files import read_record_file, write_record_file
from napari_montage.formats.project.versions import StoredFormat

T = TypeVar("T")


def read_record(path: Path, stored: StoredFormat, kind: type[T]) -> T:
    """Read a record. Without a file it is empty."""
    if not path.exists():
        return kind()
    return read_record_file(path, stored, kind, advice="Move it away to go on without it.")


def replace_record(path: Path, stored: StoredFormat, record: T) -> T:
    """Write a record, and give the one before. The file of an empty one goes."""
    former = read_record(path, stored, type(record))  # A file that is not ours stays.
    if record:
        write_record_file(make_folder(path.parent) / path.name, stored, record)
    else:
        with failures_named(path):
            path.unlink(missing_ok=True)
    return former
