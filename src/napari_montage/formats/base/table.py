"""Rows of fields, as people and spreadsheets really save them."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path

from napari_montage.core.errors import MontageError

from .files import MAX_COORDINATE
from .safe_writing import write_bytes
from .text import read_lines
from .units import folded, nanometres, unit_in, without_brackets

HASHED = "#"
HEAD_LINES = 400
"""A header, or the first row of a list, is looked for in so many lines."""
_CELL_LINES = 200
"""A quote that has not closed after so many lines is a stray one."""
_LONGEST_ROW = 100_000
"""A longer line is no header, and trying every delimiter on it would be slow."""
_OPEN_QUOTE = re.compile(r'(^|[\t;,| ])"([^"]|"")*$')
_CLOSING_QUOTE = re.compile(r'([^"]|"")*"([\t;,| ]|$)')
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
    if '"' in line and len(line) < csv.field_size_limit():
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        fields = re.split(" +", line) if delimiter == " " else line.split(delimiter)
    fields = [text.strip() for text in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def splits(line: str) -> Iterator[tuple[str, list[str]]]:
    """Split a line by each delimiter that it might use."""
    if len(line) < _LONGEST_ROW:
        for delimiter in _DELIMITERS:
            yield delimiter, split(line, delimiter)


def _plain(text: str) -> str:
    text = text.replace("−", "-")
    grouped = _THOUSANDS.fullmatch(text) if len(text) > 4 else None
    return text.replace(grouped[1] or grouped[2] or grouped[3], "") if grouped else text


def is_number(text: str) -> bool:
    """Say whether a field is a number, with a decimal point or comma."""
    return _NUMBER.fullmatch(_plain(text)) is not None


def _is_empty(line: str) -> bool:
    return not line.strip(' \t\xa0;,|"')


def is_blank(line: str) -> bool:
    """Say whether a line is empty, a row of empty cells, or a comment."""
    return _is_empty(line) or line.lstrip().startswith("#")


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


def join_quoted(lines: list[str]) -> dict[int, list[str]]:
    """Put each row with a line break inside quotes on its first line, and blank its others.

    Returns the lines that went into each such row, by its index.
    """
    joined = {}
    for start in [k for k, line in enumerate(lines) if '"' in line and line.count('"') % 2]:
        text = lines[start]
        if not _OPEN_QUOTE.search(text) or re.match(r"\s*#\s", text):
            continue
        for end in range(start + 1, min(start + _CELL_LINES, len(lines))):
            text += " " + lines[end]
            if text.count('"') % 2 == 0:
                if _CLOSING_QUOTE.match(lines[end]):
                    joined[start] = lines[start + 1 : end + 1]
                    lines[start : end + 1] = [text, *[""] * (end - start)]
                break
    return joined


def _plain_name(header: str) -> str:
    """Drop case, separators and a unit in brackets from a column name."""
    return re.sub(r"[\W_]+", "", folded(without_brackets(header)))


def _with_units_attached(fields: list[str]) -> list[str]:
    """Rejoin titles such as ``x (µm)`` that were split at their blanks."""
    titles: list[str] = []
    for part in fields:
        if titles and part.startswith(("(", "[")):
            titles[-1] += " " + part
        else:
            titles.append(part)
    return titles


@dataclass(frozen=True, kw_only=True)
class Columns:
    """The columns that a kind of table has, each with the names that it may go by.

    Attributes
    ----------
    coordinates
        The required columns that hold numbers.
    spare
        Further names, best first. They count only if no column has one of the usual names.
    """

    required: Mapping[str, Collection[str]]
    optional: Mapping[str, Collection[str]]
    coordinates: Sequence[str]
    spare: Mapping[str, Collection[str]] = field(default_factory=dict)

    def header(self, lines: Sequence[str]) -> tuple[int, str, list[str]] | None:
        """Find the header among the first lines: its index, the delimiter and its fields."""
        for index, line in enumerate(lines[:HEAD_LINES]):
            for delimiter, fields in splits(line.lstrip("#")):
                names = {_plain_name(title) for title in fields}
                if all(
                    any(n in known or n in self.spare.get(column, ()) for n in names)
                    for column, known in self.required.items()
                ):
                    titles = _with_units_attached(fields) if delimiter == " " else fields
                    return index, delimiter, titles
        return None


class Table:
    """A delimited file with a header, perhaps under some title rows and over a row of units.

    Attributes
    ----------
    titles
        The header of each known column, as the file spells it.
    units
        The unit that the file states for each, or an empty text.
    """

    def __init__(self, path: Path, columns: Columns, what: str) -> None:
        self._path, self._lines = path, read_lines(path)
        self._columns = columns
        joined = join_quoted(self._lines)
        if (header := columns.header(self._lines)) is None:
            raise MontageError(
                f"{path}: this is not a file of {what}. A table of them needs a header row "
                f"with the columns {', '.join(columns.required)}."
            )
        self._start, self._delimiter, self._header = header
        self._header_fields = split(self._lines[self._start], self._delimiter)
        self._places = self._find_columns()
        self.titles = {name: self._header[place] for name, place in self._places.items()}
        self.units = {name: unit_in(title) for name, title in self.titles.items()}
        self._unit_fields = self._read_row_of_units()
        for index, lines in joined.items():
            inside = [*lines[:-1], lines[-1].partition('"')[0]]
            if any(map(self._whole_row, inside)):
                raise MontageError(
                    f"{path}, line {index + 1}: a quote opens here and takes in the rows below. "
                    "Close it, or remove it."
                )

    def _find_columns(self) -> dict[str, int]:
        names = [_plain_name(title) for title in self._header]
        places: dict[str, int] = {}
        for column, known in {**self._columns.required, **self._columns.optional}.items():
            found = [k for k, name in enumerate(names) if name in known]
            if len(found) > 1:
                raise MontageError(
                    f"{self._path}, line {self._start + 1}: two columns give {column}: "
                    f"{self._header[found[0]]!r} and {self._header[found[1]]!r}. Rename one."
                )
            spare = [names.index(n) for n in self._columns.spare.get(column, ()) if n in names]
            if free := [k for k in found + spare if k not in places.values()]:
                places[column] = free[0]
        return places

    def _read_row_of_units(self) -> list[str]:
        """Take the units from the row under the header, if it holds any, and give its fields."""
        below = (line for line in islice(self._lines, self._start + 1, None) if not _is_empty(line))
        line = next(below, "")
        fields = split(line.lstrip().lstrip("#"), self._delimiter)
        row, coordinates = self._by_column(fields), self._columns.coordinates
        if self._delimiter == " " and len(fields) < len(self._header):  # Empty cells vanish.
            numeric = [name for name in (*coordinates, "z") if name in self._places]
            row = dict(zip(sorted(numeric, key=self._places.__getitem__), fields, strict=False))
        units = [row.get(name, "") for name in coordinates]
        known = any(nanometres(unit) is not None for unit in units)
        others = [row.get(name, "") for name in self._columns.required if name not in coordinates]
        nameless = all(units) and not is_blank(line) and not re.search(r"[.\d]", "".join(others))
        if any(map(is_number, units)) or not (known or nameless):
            return []
        self.units |= {name: unit for name, unit in row.items() if unit.strip("-")}
        return split(line, self._delimiter)

    def _by_column(self, fields: list[str]) -> dict[str, str]:
        extra = len(fields) - len(self._header)
        if extra > 0 and self._delimiter == " " and "file" in self._places:
            place = self._places["file"]
            fields[place : place + extra + 1] = [" ".join(fields[place : place + extra + 1])]
        return {name: fields[k] for name, k in self._places.items() if k < len(fields)}

    def _whole_row(self, line: str) -> dict[str, str] | None:
        """Read a line if it has all that a row needs."""
        fields = split(line, self._delimiter)
        row = self._by_column(fields)
        whole = len(fields) <= len(self._header) and all(map(row.get, self._columns.required))
        return row if whole and all(is_number(row[n]) for n in self._columns.coordinates) else None

    def __iter__(self) -> Iterator[tuple[int, dict[str, str]]]:
        """Yield the number of each line, and its fields by column.

        A whole row that starts with ``#`` is yielded too, since a name may start so. It has the
        key `HASHED`, which gives the first column's name, or is empty if that is unknown.
        """
        first = next((name for name, place in self._places.items() if place == 0), "")
        skipped = (self._header_fields, self._unit_fields)
        for number, line in enumerate(self._lines[self._start + 1 :], self._start + 2):
            if is_blank(line):
                if not re.match(r"\s*#+\s", line) and (row := self._whole_row(line)):
                    yield number, row | {HASHED: first}
                continue
            if (fields := split(line, self._delimiter)) in skipped:
                continue
            row = self._by_column(fields)
            if len(fields) > len(self._header):
                raise MontageError(
                    f"{self._path}, line {number}: {len(fields)} fields under a header of "
                    f"{len(self._header)}. Quote any field that contains the delimiter."
                )
            if missing := [name for name in self._columns.required if not row.get(name)]:
                raise MontageError(f"{self._path}, line {number}: {missing[0]} is missing.")
            yield number, row

    def commented_rows(self) -> list[dict[str, str]]:
        """List the whole rows that stand behind a ``#`` and a blank."""
        marks = (re.match(r"\s*#+\s(.*)", line) for line in self._lines[self._start + 1 :])
        return [row for mark in marks if mark and (row := self._whole_row(mark[1]))]


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in chain([header], rows):
        risky = [isinstance(c, str) and c.lstrip(" ")[:1] in tuple("=+-@\t\r") for c in row]
        writer.writerow(
            [f"'{cell}" if risk else cell for cell, risk in zip(row, risky, strict=True)]
        )
    write_bytes(path, text.getvalue().encode(errors="backslashreplace"))
