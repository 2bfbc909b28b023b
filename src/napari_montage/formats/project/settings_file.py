"""The settings file: JSON with a section for each step. Whatever it leaves out has its default."""

from __future__ import annotations

import json
from dataclasses import asdict
from pathlib import Path

import msgspec

from napari_montage.core.errors import MontageError
from napari_montage.core.records.settings import Recipe
from napari_montage.formats.base.files import decode, json_items, write_bytes

FORMAT = "napari-montage settings"
VERSION = 1


def write_settings(path: Path, recipe: Recipe) -> None:
    """Write all options."""
    document = {"format": FORMAT, "version": VERSION, **asdict(recipe)}
    write_bytes(path, json.dumps(document, indent=2).encode() + b"\n")


def read_settings(path: Path) -> Recipe:
    """Read options. A name that is unknown is an error, so that no typing mistake goes unseen."""
    items = json_items(path)
    document = (
        {key: decode(value) for key, value in items.items()} if isinstance(items, dict) else {}
    )
    if document.pop("format", None) != FORMAT:
        raise MontageError(f'{path}: this is not a settings file; it lacks "format": "{FORMAT}".')
    if (version := document.pop("version", VERSION)) != VERSION:
        raise MontageError(
            f"{path}: these settings are of format {version}. Update napari-montage."
        )
    known = asdict(Recipe())
    for section, options in document.items():
        names = options if isinstance(options, dict) else {}
        unknown = (
            [section]
            if section not in known
            else [name for name in names if name not in known[section]]
        )
        if unknown:
            raise MontageError(f"{path}: there is no setting {unknown[0]!r}.")
    if isinstance(solver := document.get("solver"), dict) and solver.get("lam") == "auto":
        solver["lam"] = None
    try:
        return msgspec.convert(document, Recipe, strict=False)
    except (msgspec.ValidationError, MontageError) as error:
        raise MontageError(f"{path}: {error}") from None
