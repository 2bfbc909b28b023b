"""Rows of fields, as people and spreadsheets really save them."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..core.errors import MontageError
from .files import MAX_COORDINATE, read_lines, write_bytes

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# Thousands separators that cannot be decimal marks: blanks, or one mark beside the other.
_THOUSANDS = re.compile(
    r"[+-]?[1-9]\d{0,2}"
    r"(?:([ \xa0\u202f'])\d{3}(?:\1\d{3})*(?:[.,]\d*)?"
    r"|(,)\d{3}(?:,\d{3})*\.\d*|(\.)\d{3}(?:\.\d{3})*,\d*)"
)
_DELIMITERS = ("\t", ";", ",", "|", " ")


def split(line: str, delimiter: str) -> list[str]:
    """Split a line. A space as delimiter stands for any run of blanks."""
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    if '"' in line:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        fields = re.split(" +", line) if delimiter == " " else line.split(delimiter)
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def splits(line: str) -> Iterator[tuple[str, list[str]]]:
    """Split a line by each delimiter that it might use."""
    if len(line) < 100_000:
        for delimiter in _DELIMITERS:
            yield delimiter, split(line, delimiter)


def _plain(text: str) -> str:
    text = text.replace("−", "-")
    grouped = _THOUSANDS.fullmatch(text) if len(text) > 4 else None
    return text.replace(grouped[1] or grouped[2] or grouped[3], "") if grouped else text


def is_number(text: str) -> bool:
    """Say whether a field is a number, with a decimal point or comma."""
    return _NUMBER.fullmatch(_plain(text)) is not None


def is_blank(line: str) -> bool:
    """Say whether a line is empty, a row of empty cells, or a comment."""
    return not line.strip(' \t\xa0;,|"') or line.lstrip().startswith("#")


class Numbers:
    """Reads the numbers of one file. ``1,234`` is a decimal only if the file shows as much."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._doubt: str | None = None
        self._decimal_comma = False

    def read(self, text: str, line: int, name: str) -> float:
        """Read one field."""
        plain = _plain(text)
        value = float(plain.replace(",", ".")) if _NUMBER.fullmatch(plain) else math.nan
        if not abs(value) <= MAX_COORDINATE:
            fault = "is not a number" if math.isnan(value) else "is too large"
            raise MontageError(f"{self.path}, line {line}: {name} {text[:40]!r} {fault}.")
        if "," in plain:
            if not _GROUPED.fullmatch(text.replace("−", "-")):
                self._decimal_comma = True
            elif self._doubt is None:
                self._doubt = f"line {line}: {name} {text!r}"
        return value

    def finish(self) -> None:
        """Refuse a file in which every comma could as well mark thousands."""
        if self._doubt and not self._decimal_comma:
            raise MontageError(
                f"{self.path}, {self._doubt} could have a decimal comma or a thousands "
                "separator. Save the file with decimal points and without separators."
            )


def _plain_name(header: str) -> str:
    """Drop case, separators and a unit in brackets from a column name."""
    return re.sub(r"[\W_]+", "", re.sub(r"[(\[].*[)\]]", "", header)).lower()


@dataclass(frozen=True)
class Columns:
    """The columns that a kind of table has, each with the names that it may go by."""

    required: Mapping[str, Sequence[str]]
    optional: Mapping[str, Sequence[str]]

    def header(self, lines: Sequence[str]) -> tuple[int, str, list[str]] | None:
        """Find the header among the first lines: its index, the delimiter and its fields."""
        for index, line in enumerate(lines[:100]):
            for delimiter, fields in splits(line.lstrip("#")):
                names = {_plain_name(field) for field in fields}
                if all(names.intersection(known) for known in self.required.values()):
                    return index, delimiter, fields
        return None


class Table:
    """A delimited file with a header, perhaps under some title rows.

    Attributes
    ----------
    titles
        The header of each known column, as the file spells it.
    """

    def __init__(self, path: Path, columns: Columns, what: str) -> None:
        self._path, self._lines = path, read_lines(path)
        self._columns = columns
        if (header := columns.header(self._lines)) is None:
            raise MontageError(
                f"{path}: this is not a file of {what}. A table of them needs a header row "
                f"with the columns {', '.join(columns.required)}."
            )
        self._start, self._delimiter, self._header = header
        self._places: dict[str, int] = {}
        for name, known in {**columns.required, **columns.optional}.items():
            places = [k for k, field in enumerate(self._header) if _plain_name(field) in known]
            if len(places) > 1:
                raise MontageError(f"{path}, line {self._start + 1}: two columns give {name}.")
            if places:
                self._places[name] = places[0]
        self.titles = {name: self._header[place] for name, place in self._places.items()}

    def __iter__(self) -> Iterator[tuple[int, dict[str, str]]]:
        """Yield the number of each line, and its fields by column."""
        for number, line in enumerate(self._lines[self._start + 1 :], self._start + 2):
            if is_blank(line) or (fields := split(line, self._delimiter)) == self._header:
                continue
            extra = len(fields) - len(self._header)
            if extra > 0 and self._delimiter == " " and "file" in self._places:
                place = self._places["file"]
                fields[place : place + extra + 1] = [" ".join(fields[place : place + extra + 1])]
            if len(fields) > len(self._header):
                raise MontageError(
                    f"{self._path}, line {number}: {len(fields)} fields under a header of "
                    f"{len(self._header)}. Quote any field that contains the delimiter."
                )
            row = {name: fields[k] for name, k in self._places.items() if k < len(fields)}
            if missing := [name for name in self._columns.required if not row.get(name)]:
                raise MontageError(f"{self._path}, line {number}: {missing[0]} is missing.")
            yield number, row


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    for row in rows:
        risky = [isinstance(c, str) and c.lstrip(" ")[:1] in tuple("=+-@\t\r") for c in row]
        writer.writerow(
            [f"'{cell}" if risk else cell for cell, risk in zip(row, risky, strict=True)]
        )
    write_bytes(path, text.getvalue().encode(errors="backslashreplace"))
