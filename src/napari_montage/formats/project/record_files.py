"""A dataclass as a JSON file of a `StoredFormat`."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from napari_montage.core.errors import MontageError
from napari_montage.formats.base.safe_writing import write_bytes
from napari_montage.formats.base.text import read_utf8

from .versions import StoredFormat

T = TypeVar("T")


class DamagedRecord(MontageError):
    """A file of ours, and of no newer version, cannot be understood."""


def write_record_file(path: Path, stored: StoredFormat, record: Any) -> None:
    """Write a record, or leave the old file as it was."""
    write_bytes(path, json.dumps(stored.header() | msgspec.to_builtins(record)).encode() + b"\n")


def read_record_file(
    path: Path, stored: StoredFormat, kind: type[T], *, advice: str, any_keys: bool = False
) -> T:
    """Read a record of this or an earlier version.

    Parameters
    ----------
    advice
        What to do if the file is damaged.
    any_keys
        Whether to pass over unknown keys. If not they are refused, since a misspelt key would
        silently put a default in the place of what the user has stored.
    """
    text = read_utf8(path)
    try:
        document = stored.upgrade(json.loads(text))
        record = msgspec.convert(document, kind, str_keys=True)
        for place in () if any_keys else _unknown_keys(document, msgspec.to_builtins(record), "$"):
            raise ValueError(f"the key `{place}` is unknown")
    except MontageError as error:
        raise MontageError(f"{path}: {error}") from None
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise DamagedRecord(f"{path}: the file is damaged ({error}). {advice}") from None
    return record


def _unknown_keys(given: Any, known: Any, place: str) -> Iterator[str]:
    """Name the keys that some JSON has beyond those of the record that was made of it."""
    if isinstance(given, dict):
        for key, value in given.items():
            if key in known:
                yield from _unknown_keys(value, known[key], f"{place}.{key}")
            else:
                yield f"{place}.{key}"
    elif isinstance(given, list):
        for number, (value, own) in enumerate(zip(given, known, strict=True)):
            yield from _unknown_keys(value, own, f"{place}[{number}]")
