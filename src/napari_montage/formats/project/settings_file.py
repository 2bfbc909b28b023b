"""The settings file: JSON with a section for each step. Whatever it leaves out has its default."""

from __future__ import annotations

import json
from dataclasses import asdict
from pathlib import Path

import msgspec

from napari_montage.core.errors import MontageError
from napari_montage.core.records.settings import Recipe
from napari_montage.formats.base.json_text import decode, json_items
from napari_montage.formats.base.safe_writing import write_bytes

from .versions import Document, StoredFormat

FORMAT = "napari-montage settings"
_SETTINGS = StoredFormat(name=FORMAT, noun="a settings file")


def write_settings(path: Path, recipe: Recipe) -> None:
    """Write all options."""
    document = {**_SETTINGS.header(), **asdict(recipe)}
    write_bytes(path, json.dumps(document, indent=2).encode() + b"\n")


def read_settings(path: Path) -> Recipe:
    """Read options. A name that is unknown is an error, so that no typing mistake goes unseen."""
    items = json_items(path)
    document: Document = {"version": 1}  # A file that is written by hand may leave it out.
    if isinstance(items, dict):
        document |= {key: decode(value) for key, value in items.items()}
    try:
        return _recipe(_SETTINGS.upgrade(document))
    except (ValueError, msgspec.ValidationError, MontageError) as error:
        raise MontageError(f"{path}: {error}") from None


def _recipe(document: Document) -> Recipe:
    known = asdict(Recipe())
    for section, options in document.items():
        if section not in known:
            raise MontageError(f"there is no setting {section!r}.")
        for name in options if isinstance(options, dict) else ():
            if name not in known[section]:
                raise MontageError(f"there is no setting {name!r}.")
    if isinstance(solver := document.get("solver"), dict) and solver.get("lam") == "auto":
        solver["lam"] = None
    return msgspec.convert(document, Recipe, strict=False)
