"""Read XML from users' files. No entity is ever expanded, and nothing is fetched."""

from __future__ import annotations

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from napari_montage.core.errors import MontageError

from .text import read_utf8

_ROOT = re.compile(r"\s*(?:<[?!](?:--.*?--|[^<>]*)>?[\s\]>]*)*+<(?:[\w.-]+:)?([\w.-]+)", re.DOTALL)
"""The first element, after any declarations and comments."""


def root_name(text: str) -> str:
    """Name the root element from a file's beginning, without its prefix; empty if it is no XML."""
    found = _ROOT.match(text)
    return found[1] if found else ""


def parse_xml(text: str) -> Element:
    """Parse a document, or raise a `ValueError` that gives the place and the cause."""
    if "<!ENTITY" in text:
        raise ValueError("it declares entities, which are not read")
    try:
        return ElementTree.fromstring(text)
    except (LookupError, ElementTree.ParseError) as error:
        raise ValueError(str(error)) from None


def read_xml(path: Path) -> Element:
    """Parse a file, in whichever encoding it was last saved."""
    try:
        return parse_xml(read_utf8(path).decode().lstrip())
    except ValueError as error:
        raise MontageError(f"{path}: the XML cannot be used: {error}.") from None
