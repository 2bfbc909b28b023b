"""The steps from each version of the project file to the next. See `StoredFormat`."""

from __future__ import annotations

import math
from dataclasses import fields
from typing import Any

import msgspec
import numpy as np

from napari_montage.core.records.settings import Matching, Reading, Rendering, Settings
from napari_montage.core.records.tile_images import Imaging
from napari_montage.core.records.tiles import Origin
from napari_montage.formats.base.listing import index_lenses
from napari_montage.formats.renderws.tile_specs import lenses_of

from .stored_images import limits_column
from .stored_warps import WarpTable
from .versions import Document, NamedArrays


def project_1_to_2(document: Document, arrays: NamedArrays) -> None:
    """Take the lenses out of the Render records, and the limits out of the images' entries."""
    tiles, table = document["tiles"], WarpTable()
    lenses, lens_index = index_lenses(lenses_of(msgspec.convert(document["origin"], Origin)))
    tiles |= {"lenses": list(map(table.add, lenses)), "elastic": [], "section_fields": []}
    document["warps"] = table.entries
    arrays["warps/numbers"], arrays["tiles/lens_index"] = table.numbers(), lens_index

    arrays["images/limits"] = limits_column(entry.pop("limits", None) for entry in tiles["images"])
    for name in ("channel", "array", "mask_array"):
        arrays[f"images/{name}"] = np.full(len(tiles["images"]), -1)

    _give_types(document["settings"], Settings)
    _give_types(document["matching"], Matching)
    _give_types(document["rendering"], Rendering)
    _give_types(document["imaging"], Imaging)
    _give_types(document["provenance"].get("reading", {}), Reading)


def project_2_to_3(document: Document, arrays: NamedArrays) -> None:
    """Say that no camera is named, and that no pixels have been measured."""
    document["tiles"]["cameras"] = []
    document["seams"] = document["looks"] = None
    document["brightness"], document["winners"] = [], []


def project_3_to_4(document: Document, arrays: NamedArrays) -> None:
    """Say that no tile is sent to the back, no problem checked, and no repair under way."""
    document["behind"], document["checked"] = [], []
    document["repair"] = document["pinned_lam"] = None


def _give_types(options: Document, kind: Any) -> None:
    """Give each option the type of its default. Format 1 holds whatever a script passed.

    A fraction is rounded up, since "at least 2.5 matches" means at least 3.
    """
    for option in fields(kind):
        if option.name not in options:
            continue
        value = options[option.name]
        if isinstance(option.default, bool):
            value = bool(value)
        elif isinstance(option.default, int):
            value = math.ceil(value)
        elif isinstance(option.default, tuple):
            value = [math.ceil(margin) for margin in value]
        elif isinstance(value, bool):
            value = float(value)
        options[option.name] = value
