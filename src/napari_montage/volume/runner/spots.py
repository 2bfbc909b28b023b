"""Points that the user has marked. They are kept on tiles, and so hold under any alignment."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated

import msgspec
import numpy as np

from napari_montage.core.arrays import Floats, Indices
from napari_montage.core.errors import MontageError
from napari_montage.core.layout.sections import name_of
from napari_montage.core.records.brightness import image_id
from napari_montage.core.records.tiles import Tiles

_Pixel = Annotated[float, msgspec.Meta(ge=-1e8, le=1e8)]
Spot = tuple[str, _Pixel, _Pixel]
"""The id of an uncut tile, and x and y in its raw pixels."""


def on_parts(tiles: Tiles, spots: Sequence[Spot]) -> tuple[Indices, Floats]:
    """Give each spot the row of its tile, or of the part that has it, and its raw point."""
    parts: dict[str, list[int]] = {}
    for row in range(len(tiles)):
        parts.setdefault(image_id(tiles, row), []).append(row)
    raw, rows = np.array([spot[1:] for spot in spots], float).reshape(-1, 2), []
    for (name, *_), at in zip(spots, raw, strict=True):
        if name not in parts:
            raise MontageError(f"section {name_of(float(tiles.z[0]))} has no tile {name!r}")
        owners = [row for row in parts[name] if tiles.images[row].owns(at[None])[0]]
        rows.append((owners or parts[name])[0])
    return np.array(rows, np.intp), raw
