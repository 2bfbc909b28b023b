"""Read JSON a member at a time, and name the place of a fault."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

import msgspec

from napari_montage.core.errors import MontageError

from .text import read_utf8

_FIRST_MEMBER = re.compile(
    rb'(?:\[|\{[^\n]*"tileIdToSpecMap": \{)\n(?:"(?:[^"\\]|\\.)*":)?(\{[^\n]+\}),?\n'
)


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


def first_member_as_written(head: bytes) -> dict[str, Any]:
    """Decode the first tile spec or pair of a file, if it is spelled as this program spells it.

    That is one to a line, without a blank. Any other file gives an empty member.
    """
    if not (found := _FIRST_MEMBER.match(head)):
        return {}
    member = json.loads(found[1])
    if re.search(rb"NaN|Infinity|\\ud", found[1]):  # Only Python's own encoder spells these.
        spelled = json.dumps(member).encode()
    else:
        spelled = msgspec.json.encode(member)
    return member if spelled == found[1] else {}
