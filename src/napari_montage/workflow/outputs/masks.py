"""Write a mask for each painted or cut tile, for tile specs to name."""

from __future__ import annotations

import json
import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_montage.core.arrays import Mask
from napari_montage.core.errors import MontageError, count
from napari_montage.core.masks.parts import is_masked_by_hand, is_part, raster_of
from napari_montage.core.records.ledger import some_names
from napari_montage.core.records.project import Project
from napari_montage.core.records.tiles import Tiles
from napari_montage.formats.base.files import cause
from napari_montage.formats.base.json_text import decode
from napari_montage.formats.base.safe_writing import write_bytes
from napari_montage.formats.base.urls import is_url, public
from napari_montage.formats.renderws.images import mask_keys, put_mask
from napari_montage.formats.renderws.mask_files import MaskLayers, mask_file

from .guard import StrPath, check_output, inputs_of


def mask_folder(project: Project, output: StrPath) -> Path:
    """Give the folder for the masks of some tile specs: ``solved.masks`` for ``solved.json``.

    That of a stack is named after it. It lies beside the tile file, or else in the current folder.
    """
    if not is_url(output):
        return Path(output).absolute().with_suffix(".masks")
    stack = re.sub(r"[^\w-]", "_", public(output).rstrip("/").rpartition("/")[2])
    files = [Path(file) for file in project.provenance.files[:1] if not is_url(file)]
    return (files[0].absolute().parent if files else Path.cwd()) / f"{stack}.masks"


def with_mask_files(
    project: Project, output: StrPath, *, overwrite: bool
) -> tuple[Tiles, list[str]]:
    """Write the masks for an output. Give tiles whose specs name them, and what to tell the user.

    A file is named after its content, so the masks of an earlier output stay as they are.
    """
    tiles, folder = project.tiles, mask_folder(project, output)
    rows = np.flatnonzero(is_masked_by_hand(tiles) & ~project.controls.excluded).tolist()
    if not (rows := [row for row in rows if tiles.images[row].path]):
        return tiles, []
    images, records, notes = list(tiles.images), list(tiles.origin.records), []
    for row in rows:
        image, is_spec = images[row], tiles.origin.format == "render"
        spec = decode(records[row]) if is_spec else {}
        layers = MaskLayers(
            paint=image.paint, part=image.part, has_own=image.has_mask, own_keys=mask_keys(spec)
        )
        shown, fault = _combined(tiles, row)
        name, content = mask_file(tiles.ids[row], shown, layers)
        _write(project, folder / name, content, overwrite=overwrite)
        images[row] = replace(image, mask=str(folder / name))
        if is_spec:
            put_mask(spec, folder / name)
            records[row] = json.dumps(spec)
        if fault:
            notes.append(f"The mask written for {tiles.ids[row]} lacks the tile's own. {fault}")
    if is_url(output):
        notes.append(f"The stack names masks in {folder}. Its server must be able to read them.")
    origin = replace(tiles.origin, records=tuple(records))
    return replace(tiles, images=tuple(images), origin=origin), notes


def _combined(tiles: Tiles, row: int) -> tuple[Mask, str]:
    """Give the raw pixels that all masks of a tile leave, and why its own could not be read."""
    image, (rows, columns) = tiles.images[row], raster_of(tiles, row)
    shown = image.shown((rows, columns))
    if not image.has_mask:
        return shown.pixels(), ""
    from napari_montage.images.plane import fitted_mask, reason_of  # It loads OpenCV.

    try:
        own = fitted_mask(image, (columns, rows), (rows, columns))
    except Exception as error:  # noqa: BLE001 - Whatever a decoder raises, the solve is saved.
        return shown.pixels(), reason_of(error, image.mask or "The mask array")
    return shown.pixels() & (own > 0), ""


def _write(project: Project, path: Path, content: bytes, *, overwrite: bool) -> None:
    try:
        path.parent.mkdir(exist_ok=True)
        if os.path.isfile(path) and path.read_bytes() == content:
            return
    except OSError as error:
        raise MontageError(f"{path.parent}: masks cannot be written: {cause(error)}.") from None
    write_bytes(check_output(path, inputs_of(project), (), overwrite=overwrite), content)


def refuse_parts(project: Project, path: StrPath) -> None:
    """Refuse cut tiles for a format without masks, which would show each part as a whole tile."""
    if ids := _saved_ids(project, is_part(project.tiles)):
        raise MontageError(
            f"{Path(path)}: the format holds no masks, so it cannot hold the parts of cut tiles: "
            f"{some_names(ids)}. Save as .json instead."
        )


def unwritten_paint(project: Project) -> list[str]:
    """Say that a format without masks has lost the paint, if there is any."""
    if not (ids := _saved_ids(project, is_masked_by_hand(project.tiles))):
        return []
    return [
        f"The format holds no masks, so the paint on {count(len(ids), 'tile')} is lost: "
        f"{some_names(ids)}. Tile specs (.json) keep it."
    ]


def _saved_ids(project: Project, chosen: Mask) -> list[str]:
    return [project.tiles.ids[row] for row in np.flatnonzero(chosen & ~project.controls.excluded)]
