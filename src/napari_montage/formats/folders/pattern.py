"""Parse the names of images by a pattern of the user's, such as ``img_{z}_{row}_{col}.tif``."""

from __future__ import annotations

import re
from dataclasses import dataclass, fields
from string import Formatter

from napari_montage.core.errors import MontageError

_FIELDS = {
    "section": ("z", "section"),
    "row": ("row", "r"),
    "column": ("col", "column"),
    "x": ("x",),
    "y": ("y",),
    "index": ("i", "index", "n", "tile"),
    "channel": ("c", "ch", "channel"),
    "time": ("t", "time"),
}
_FIELD_OF = {word: field for field, words in _FIELDS.items() for word in words}
_WHOLE, _DECIMAL, _ANYTHING = r"-?\d{1,15}", r"[-+]?\d{1,15}(?:\.\d+)?", r"[^/]*"
_SPELLED = {
    "section": _DECIMAL,
    "x": _DECIMAL,
    "y": _DECIMAL,
    "row": rf"{_WHOLE}|[a-z]",
    "channel": r"[^/]+?",
}
_MOST_FIELDS = 16
"""With more fields and wildcards, a name that does not fit could take very long to refuse."""


@dataclass(frozen=True, order=True, kw_only=True)
class Place:
    """Which tile an image shows. What the pattern does not have is 0, or empty.

    Attributes
    ----------
    rest
        What the wildcards stand for, if no field tells the tiles apart.
    """

    section: float = 0.0
    row: float = 0.0
    column: float = 0.0
    index: float = 0.0
    y: float = 0.0
    x: float = 0.0
    rest: str = ""


@dataclass(frozen=True, kw_only=True)
class Layer:
    """Which of the images of one tile it is."""

    channel: str = ""
    time: float = 0.0


class Pattern:
    """A name with fields in braces, ``*`` for anything, and ``/`` between folders.

    Attributes
    ----------
    fields
        Those that it has, by their names in `Place` and `Layer`.
    depth
        How many folders it names.
    """

    def __init__(self, text: str) -> None:
        self.text, self.fields = text, list[str]()
        path = text.replace("\\", "/").removeprefix("./")
        self.depth = path.count("/")
        try:
            pieces = list(Formatter().parse(re.sub(r"\*+", "{}", path)))
        except ValueError:
            raise self._fault("its braces do not pair") from None
        if len(pieces) > _MOST_FIELDS:
            raise self._fault(f"it has over {_MOST_FIELDS} fields")
        expression, is_open = "", False
        for literal, word, width, _ in pieces:
            expression += re.escape(literal)
            is_open = is_open and not literal
            if word is None:
                continue
            if is_open and word and not width:
                raise self._fault("fields that touch need widths, as in {row:2}{col:2}")
            is_open = is_open or bool(word and not width)
            expression += self._group(word, width or "")
        self._expression = re.compile(expression, re.IGNORECASE | re.ASCII)

    def _fault(self, cause: str) -> MontageError:
        return MontageError(f"The pattern {self.text!r} is unusable: {cause}.")

    def _group(self, word: str, width: str) -> str:
        if not word:
            self.fields.append("rest")
            return f"({_ANYTHING}?)"
        if (field := _FIELD_OF.get(word.lower())) is None:
            known = ", ".join(f"{{{words[0]}}}" for words in _FIELDS.values())
            raise self._fault(f"{{{word}}} is none of {known}, or *")
        self.fields.append(field)
        if width in ("", "d"):
            return f"({_SPELLED.get(field, _WHOLE)})"
        if not (digits := re.fullmatch(r"0?([1-9]\d?)d?", width)):
            raise self._fault(f"{width!r} is no width; write {{{word}:2}} or {{{word}:02d}}")
        character = "[^/]" if field == "channel" else r"\d"
        return f"({character}{{{digits[1]}}})"

    def parse(self, name: str) -> tuple[Place, Layer] | None:
        """Read a path with forward slashes, or give None if it does not fit."""
        if not (found := self._expression.fullmatch(name)):
            return None
        values: dict[str, float | str] = {}
        rest = []
        for field, text in zip(self.fields, found.groups(), strict=True):
            if field == "rest":
                rest.append(text)
            elif values.setdefault(field, _value(field, text)) != _value(field, text):
                return None  # A field that comes twice has two values.
        if values.keys().isdisjoint(("row", "column", "index", "x", "y")):
            values["rest"] = "_".join(rest)
        of_layer = {each.name: values.pop(each.name, each.default) for each in fields(Layer)}
        return Place(**values), Layer(**of_layer)  # type: ignore[arg-type]


def _value(field: str, text: str) -> float | str:
    if field == "channel":
        return text
    return float(ord(text.lower()) - ord("a") if text.isalpha() else text)
