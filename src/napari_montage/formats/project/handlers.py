"""Projects, settings, lenses, reports and problem lists, as the registry of formats knows them."""

from __future__ import annotations

import re
import zipfile
from pathlib import Path

from napari_montage.core.quality.acquisition.retake import RETAKE_COLUMNS
from napari_montage.formats.base.registry import Handlers

from . import lens_file, settings_file

PROBLEM_COLUMNS = (
    *("problem", "severity", "kind", "tile", "z", "stage_x_px", "stage_y_px"),
    *("size", "unit", "image", "what", "try"),
)
_MARK_WITHIN_BYTES = 100
"""The name of the format is the first entry of a project's document."""
_REPORT_START = re.compile(rb'\{\n "version": "[^"]+",\n "settings": \{\n  "model":')
_PAGE_START = b'<!doctype html>\n<html lang="en" data-report="napari-montage">\n'
_RETAKES_START = f"{','.join(RETAKE_COLUMNS)}\n".encode()
_PROBLEMS_START = f"{','.join(PROBLEM_COLUMNS)}\n".encode()


def _is_our_project(path: Path, head: bytes) -> bool:
    if not head.startswith(b"PK"):
        return False
    with zipfile.ZipFile(path) as archive, archive.open("project.json") as document:
        return b"napari-montage project" in document.read(_MARK_WITHIN_BYTES)


def _marked_json(name: str) -> Handlers:
    """Know a JSON format of our own by its name, which is the first entry of its files."""
    start = f'{{\n  "format": "{name}",'.encode()
    return Handlers(json_keys=f'"{name}"', is_ours=lambda path, head: head.startswith(start))


PROJECT = Handlers(recognises=lambda probe: probe.is_zip, is_ours=_is_our_project)
SETTINGS = _marked_json(settings_file.FORMAT)
LENS = _marked_json(lens_file.FORMAT)
REPORT = Handlers(
    is_ours=lambda path, head: bool(_REPORT_START.match(head)) or head.startswith(_PAGE_START)
)
RETAKES = Handlers(is_ours=lambda path, head: head.startswith(_RETAKES_START))
PROBLEMS = Handlers(is_ours=lambda path, head: head.startswith(_PROBLEMS_START))
