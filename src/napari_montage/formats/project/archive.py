"""The container of a project: NumPy's ``npz``, with one JSON document among its arrays."""

from __future__ import annotations

import json
import zipfile
from collections import ChainMap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
from numpy.lib.npyio import NpzFile
from numpy.typing import NDArray

from napari_montage.core.errors import MontageError
from napari_montage.formats.base.files import MAX_FILE_BYTES

from .versions import Document, NamedArrays

_DOCUMENT = "project.json"


def write_archive(file: IO[bytes], document: Document, arrays: NamedArrays) -> None:
    """Fill an empty file that is open to write and to read. Equal content gives equal bytes."""
    np.savez(file, allow_pickle=False, **arrays)  # Compressing floats is slow, and gains little.
    with zipfile.ZipFile(file, "a") as archive:
        undated = zipfile.ZipInfo(_DOCUMENT)
        archive.writestr(undated, json.dumps(document), zipfile.ZIP_DEFLATED, compresslevel=1)


@contextmanager
def open_archive(path: Path) -> Iterator[tuple[Any, NamedArrays]]:
    """Give the document, or None, and the arrays, each of which is read when it is asked for.

    Arrays may be added or replaced, which leaves the file as it is.
    """
    with path.open("rb") as file, NpzFile(file, allow_pickle=False) as archive:
        assert archive.zip is not None
        if sum(member.file_size for member in archive.zip.infolist()) > MAX_FILE_BYTES:
            raise MontageError(f"it unpacks to more than {MAX_FILE_BYTES >> 30} GB.")
        document = json.loads(archive.zip.read(_DOCUMENT)) if _DOCUMENT in archive.files else None
        yield document, ChainMap({}, cast(NamedArrays, archive))


def column(
    arrays: NamedArrays, name: str, dtype: type[Any], length: int | None = None
) -> NDArray[Any]:
    """Read an array of finite numbers. Another length or kind of type raises an error."""
    array = arrays[name]
    if length not in (None, len(array)) or not np.isfinite(array).all():
        raise ValueError(f"{name} has the wrong length, or is not finite")
    return array.astype(dtype, casting="same_kind", copy=False)


def index_column(arrays: NamedArrays, name: str, length: int, allowed: range) -> NDArray[np.intp]:
    """Read a ``(length,)`` array of indices."""
    index = column(arrays, name, np.intp, length)
    if index.ndim != 1 or ((index < allowed.start) | (index >= allowed.stop)).any():
        raise ValueError(f"{name} names something that is not there")
    return index
