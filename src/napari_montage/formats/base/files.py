"""Read text however it was saved, and write so that no failure leaves half a file."""

from __future__ import annotations

import codecs
import gzip
import json
import os
import re
import shutil
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import msgspec

from napari_montage.core.errors import MontageError

from .leftovers import clear_leftovers, temporary_beside

MAX_FILE_BYTES = 8 * 2**30
MAX_NESTING = 64
MAX_TILES = 50_000_000
MAX_COORDINATE = 1e12
"""Beyond this, in pixels, float64 no longer resolves a thousandth of a pixel."""
_WAITS_S = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 1.0)

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_utf8(path: Path, most: int | None = None) -> bytes:
    """Read a text file, or its beginning, as UTF-8. It may be gzipped, UTF-16 or Windows-1252."""
    try:
        if path.is_dir():
            raise MontageError(f"{path}: this is a folder, where a file is needed.")
        too_large = path.stat().st_size > MAX_FILE_BYTES
        with path.open("rb") as file:
            if too_large:
                data = b""
            elif file.peek(2)[:2] == b"\x1f\x8b":
                data = _unzip(file, most or MAX_FILE_BYTES + 1)
            else:
                data = file.read(most)
    except (OSError, EOFError, zlib.error) as error:
        raise MontageError(f"{path}: cannot be read: {cause(error)}.") from None
    if too_large or len(data) > MAX_FILE_BYTES:
        raise MontageError(f"{path}: the file is larger than {MAX_FILE_BYTES >> 30} GB; split it.")
    data = _to_utf8(data, whole=most is None)
    if b"\0" in data[:4096]:
        raise MontageError(f"{path}: this is a binary file, where a text file is needed.")
    if most is None and (not data or data.isspace()):
        raise MontageError(f"{path}: the file is empty.")
    return data


def _unzip(file: IO[bytes], most: int) -> bytes:
    parts, size = [], 0
    with gzip.open(file) as stream:
        while size < most and (part := stream.read(min(most - size, 2**24))):
            parts.append(part)
            size += len(part)
    return b"".join(parts)


def _to_utf8(data: bytes, whole: bool) -> bytes:
    encoding = next((name for bom, name in _BOMS if data.startswith(bom)), None)
    if encoding is None and re.match(rb"([\t-~]\0){4}", data):
        encoding = "utf-16-le"
    if encoding is None and re.match(rb"(\0[\t-~]){4}", data):
        encoding = "utf-16-be"
    if encoding is not None:
        data = data.decode(encoding, "replace").encode()
    while data.startswith(codecs.BOM_UTF8):
        data = data[3:]
    data = data.removesuffix(b"\x1a")  # The end-of-file mark of old Windows tools.
    if not data.isascii():
        try:
            codecs.getincrementaldecoder("utf-8")().decode(data, final=whole)
        except UnicodeDecodeError:
            return data.decode("cp1252", "replace").encode()
    return data


def read_lines(path: Path) -> list[str]:
    """Read the lines of a text file, whatever ends them."""
    return re.split(r"\r*\n|\r", read_utf8(path).decode())


def relative(path: str, folder: Path) -> str:
    """Spell a path from a folder, with forward slashes; as it is, if it is on another drive."""
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:
        return path


def cause(error: BaseException) -> str:
    """Say briefly why the system refused."""
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return (text[0].lower() + text[1:]).rstrip(".")


def json_items(path: Path) -> list[msgspec.Raw] | dict[str, msgspec.Raw]:
    """Split a JSON array or object into its members, which stay undecoded."""
    data = read_utf8(path)
    try:
        return msgspec.json.decode(data, type=list[msgspec.Raw] | dict[str, msgspec.Raw])
    except (msgspec.DecodeError, RecursionError):
        pass  # Python's parser accepts NaN, which Python programs write, and it names the place.
    try:
        content = json.loads(data)
    except json.JSONDecodeError as error:
        raise MontageError(
            f"{path}, line {error.lineno}, column {error.colno}: not valid JSON "
            f"({error.msg.removesuffix(' at').removesuffix(' starting')}).{_hint(error)}"
        ) from None
    except (RecursionError, ValueError):
        raise MontageError(f"{path}: the JSON is nested too deeply, or a number is huge.") from None
    if isinstance(content, dict):
        return {key: msgspec.Raw(json.dumps(value)) for key, value in content.items()}
    if isinstance(content, list):
        return [msgspec.Raw(json.dumps(item)) for item in content]
    raise MontageError(f"{path}: the JSON holds a single value, not a list.")


def _hint(error: json.JSONDecodeError) -> str:
    """Name the usual causes of invalid JSON, which the parser's message does not."""
    before, after = error.doc[: error.pos].rstrip(), error.doc[error.pos :].strip()
    if after.startswith(("//", "/*", "#")):
        return " JSON allows no comments."
    # Python 3.13 names the comma; earlier ones only point at the bracket after it.
    if "trailing comma" in error.msg or (before.endswith(",") and after.startswith(("]", "}"))):
        return " JSON allows no comma before a closing bracket."
    if not before:
        return " It must start with [ or {."
    return "" if after.endswith(("]", "}")) else " The file seems to be cut short."


def decode(text: msgspec.Raw | str) -> Any:
    """Decode JSON that `json_items` has accepted."""
    try:
        return msgspec.json.decode(text)
    except msgspec.DecodeError:
        return json.loads(text if isinstance(text, str) else bytes(text))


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
