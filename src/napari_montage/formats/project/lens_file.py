"""The lens file: JSON with the correction of each camera, to carry it to other sections."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from napari_montage.core.errors import MontageError
from napari_montage.core.geometry.lenses import Warp
from napari_montage.core.records.cameras import Camera
from napari_montage.core.records.ledger import some_names
from napari_montage.formats.base.files import MAX_COORDINATE
from napari_montage.formats.base.json_text import decode, json_items
from napari_montage.formats.base.safe_writing import write_bytes
from napari_montage.formats.renderws.transforms import flatten, lens_of

from .stored_warps import WarpTable, read_warps, warp_in
from .versions import Document, StoredFormat

FORMAT = "napari-montage lens"
ANY_CAMERA = Camera(name="", width=0, height=0)
"""The key of a lens that does not say which camera it is for, and so is for all."""
_LENSES = StoredFormat(name=FORMAT, noun="a lens file")
_TRANSFORM_KEYS = {"className", "dataString", "specList", "lambda"}
"""A Render transform has one of these."""


class _Entry(msgspec.Struct):
    name: str
    width: float
    height: float
    warp: int


class _Content(msgspec.Struct):
    cameras: list[_Entry]
    warps: list[Document]
    numbers: list[float]


def write_lenses(path: Path, lenses: Mapping[Camera, Warp]) -> None:
    """Write the correction of each camera, exactly."""
    table = WarpTable()
    cameras = [{**asdict(camera), "warp": table.add(warp)} for camera, warp in lenses.items()]
    content = {"cameras": cameras, "warps": table.entries, "numbers": table.numbers().tolist()}
    members = (_LENSES.header() | content).items()
    lines = ",\n".join(f'  "{key}": {json.dumps(value)}' for key, value in members)
    write_bytes(path, f"{{\n{lines}\n}}\n".encode())


def read_lenses(path: Path) -> dict[Camera, Warp]:
    """Read a lens file, or a Render transform, which is given under the key `ANY_CAMERA`."""
    items = json_items(path)
    try:
        if isinstance(items, list):
            return {ANY_CAMERA: _render_lens([decode(item) for item in items])}
        document = {key: decode(value) for key, value in items.items()}
        if _TRANSFORM_KEYS & document.keys():
            return {ANY_CAMERA: _render_lens([document])}
        return _stored_lenses(msgspec.convert(_LENSES.upgrade(document), _Content, strict=False))
    except MontageError as error:
        raise MontageError(f"{path}: {error}") from None
    except (ValueError, msgspec.ValidationError) as error:
        raise MontageError(f"{path}: this lens cannot be used: {error}.") from None
    except (LookupError, TypeError, AttributeError, OverflowError, RecursionError):
        raise MontageError(f"{path}: this lens cannot be used: its warps are damaged.") from None


def _stored_lenses(content: _Content) -> dict[Camera, Warp]:
    numbers = np.array(content.numbers, float)
    if not (abs(numbers) <= MAX_COORDINATE).all():
        raise ValueError("it holds NaN or a huge number")
    warps = read_warps(content.warps, numbers)
    lenses: dict[Camera, Warp] = {}
    for number, entry in enumerate(content.cameras, 1):
        camera = Camera(name=entry.name, width=entry.width, height=entry.height)
        size = camera.width, camera.height
        if camera != ANY_CAMERA and not all(0 < side <= MAX_COORDINATE for side in size):
            raise ValueError(f"camera {number} has the size {camera.width:g} × {camera.height:g}")
        if camera in lenses:
            raise ValueError(f"camera {number} has the name and the size of an earlier one")
        lenses[camera] = warp_in(warps, entry.warp)
    if not lenses:
        raise ValueError("it lists no camera")
    return lenses


def _render_lens(nodes: list[Any]) -> Warp:
    """Chain Render transforms, first to last."""
    if any(isinstance(node, dict) and node.keys() & {"tileId", "pId"} for node in nodes):
        raise MontageError("this file holds tiles or point matches, not a lens.")
    if sum(isinstance(node, dict) and "id" in node for node in nodes) > 1:
        raise MontageError(
            "this is a list of several shared transforms. Save the one that is the lens alone."
        )
    lens = lens_of(flatten({"type": "list", "specList": nodes}, {}))
    if lens.unknown:
        raise ValueError(f"{some_names(lens.unknown)} cannot be evaluated")
    if not lens.steps:
        raise ValueError("it holds no transform")
    return lens.steps[0] if len(lens.steps) == 1 else lens
