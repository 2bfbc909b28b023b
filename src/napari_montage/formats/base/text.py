"""Read a text file, however it was encoded, and whether or not it is gzipped."""

from __future__ import annotations

import codecs
import gzip
import re
import zlib
from pathlib import Path
from typing import IO

import charset_normalizer

from napari_montage.core.errors import MontageError

from .files import MAX_FILE_BYTES, cause

GZIP_MARK = b"\x1f\x8b"
_NARROW = (["utf_8", "cp1252"], 1)
_WIDE = (["utf_16", "utf_32", "utf_16_le", "utf_16_be"], 8)
"""The encodings of text without and with zero bytes, and how many letters the library judges.

Lists of names and numbers are no prose. Left to judge how natural they look, it takes some valid
UTF-8 for Windows-1252; given one letter, it goes by what decodes. Byte order needs a few more.
"""
_SAMPLE_BYTES = 4096
"""So much tells text from binary data, and of a file of ASCII bytes it tells the encoding."""
_UNZIP_STEP_BYTES = 2**24
"""Unzipping goes in steps, so that the limit on the size holds before the memory is taken."""


def read_utf8(path: Path, most: int | None = None) -> bytes:
    """Read a text file as UTF-8 without a byte-order mark.

    Parameters
    ----------
    most
        Read only about so many bytes, a multiple of 4. The file may then be empty.
    """
    try:
        if path.is_dir():
            raise MontageError(f"{path}: this is a folder, where a file is needed.")
        too_large = path.stat().st_size > MAX_FILE_BYTES
        with path.open("rb") as file:
            if too_large:
                data = b""
            elif file.peek(2)[:2] == GZIP_MARK:
                data = _unzip(file, most or MAX_FILE_BYTES + 1)
            else:
                data = file.read(most)
    except (OSError, EOFError, zlib.error) as error:
        raise MontageError(f"{path}: cannot be read: {cause(error)}.") from None
    if too_large or len(data) > MAX_FILE_BYTES:
        raise MontageError(f"{path}: the file is larger than {MAX_FILE_BYTES >> 30} GB; split it.")
    if len(data) == most:
        data = _without_cut_letter(data)
    data = _as_utf8(data, path)
    if most is None and (not data or data.isspace()):
        raise MontageError(f"{path}: the file is empty.")
    return data


def _unzip(file: IO[bytes], most: int) -> bytes:
    parts, size = [], 0
    with gzip.open(file) as stream:
        while size < most and (part := stream.read(min(most - size, _UNZIP_STEP_BYTES))):
            parts.append(part)
            size += len(part)
    return b"".join(parts)


def _without_cut_letter(head: bytes) -> bytes:
    """Shorten a file's beginning to an ASCII byte, in steps that suit every encoding."""
    end = len(head)
    while end > 4 and not head[end - 1 : end].isascii():
        end -= 4
    return head[:end]


def _as_utf8(data: bytes, path: Path) -> bytes:
    data = data.removeprefix(codecs.BOM_UTF8)
    encodings, letters = _WIDE if b"\0" in data[:_SAMPLE_BYTES] else _NARROW
    found = charset_normalizer.from_bytes(
        data[:_SAMPLE_BYTES] if data.isascii() else data,
        cp_isolation=encodings,
        steps=1,
        chunk_size=letters,
        threshold=float("inf"),
        preemptive_behaviour=False,
    ).best()
    if found is not None and found.encoding != "utf_8":
        data = data.decode(found.encoding, "replace").encode()
    if b"\0" in data[:_SAMPLE_BYTES]:
        raise MontageError(f"{path}: this is a binary file, where a text file is needed.")
    if found is None:
        raise MontageError(
            f"{path}: this is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8."
        )
    while data.startswith(codecs.BOM_UTF8):  # Some tools add a mark at each saving.
        data = data.removeprefix(codecs.BOM_UTF8)
    return data.removesuffix(b"\x1a")  # The end-of-file mark of old Windows tools.


def split_lines(text: str) -> list[str]:
    """Split a text into its lines, whatever ends them."""
    return re.split(r"\r*\n|\r", text)


def read_lines(path: Path) -> list[str]:
    """Read the lines of a text file, without their ends."""
    return split_lines(read_utf8(path).decode())
