"""The beginning of a file, as the formats see it when they are asked whether it is theirs."""

from __future__ import annotations

import re
from functools import cached_property
from pathlib import Path

from napari_montage.core.errors import MontageError
from napari_montage.images.files.header import TIFF_MARKS, is_mrc

from .base.files import cause
from .base.table import HEAD_LINES, join_quoted
from .base.text import read_utf8, split_lines

HEAD_BYTES = 2**18
"""Enough for long titles and comments above the first tile."""
_START_BYTES = 64
"""Enough for the signature of a binary format."""
_LONGEST_LINE = 4096
"""A longer line is no row of a table, and would only slow the tests down."""
_JSON_START = re.compile(r'\s*(\[\s*([\[\]{]|$)|\{\s*("|\}|$))')
_RENDER_KEY = re.compile(r'"(tileId|pId|qId)"\s*:')


class Probe:
    """Reads each view of a file once, and only if a format asks for it.

    Attributes
    ----------
    start
        The first 64 bytes; none of a folder.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.start = path, b""
        try:
            self.is_folder = path.is_dir()
            if not self.is_folder:
                with path.open("rb") as file:
                    self.start = file.read(_START_BYTES)
        except OSError as error:
            raise MontageError(f"{path}: cannot be read: {cause(error)}.") from None

    @property
    def is_zip(self) -> bool:
        """Whether it is a ZIP archive."""
        return self.start.startswith(b"PK\x03\x04")

    @property
    def is_tiff(self) -> bool:
        """Whether it is a TIFF."""
        return self.start[:4] in TIFF_MARKS

    @cached_property
    def is_mrc(self) -> bool:
        """Whether it is an MRC file."""
        return not (self.is_folder or self.is_zip or self.is_tiff) and is_mrc(self.path)

    @cached_property
    def _text_or_fault(self) -> str | MontageError:
        if self.is_folder or self.is_zip or self.is_tiff or self.is_mrc:
            return ""
        try:
            text = read_utf8(self.path, HEAD_BYTES).decode()
        except MontageError as error:
            return error
        return text if text.strip() else MontageError(f"{self.path}: the file is empty.")

    @property
    def text(self) -> str:
        """The first `HEAD_BYTES`, unzipped and decoded; empty if the file is not text."""
        return self._text_or_fault if isinstance(self._text_or_fault, str) else ""

    def check_readable(self) -> None:
        """Raise an error if the file is empty, damaged, or binary of an unknown kind."""
        if isinstance(self._text_or_fault, MontageError):
            raise self._text_or_fault

    @cached_property
    def is_json(self) -> bool:
        """Whether it is meant as JSON, even under a title that its reader will name as a fault."""
        return bool(_JSON_START.match(self.text) or _RENDER_KEY.search(self.text))

    @cached_property
    def lines(self) -> list[str]:
        """The first rows of a text that is not JSON, each on one line."""
        if self.is_json or not self.text:
            return []
        lines = [line for line in split_lines(self.text)[:HEAD_LINES] if len(line) < _LONGEST_LINE]
        join_quoted(lines)
        return lines
