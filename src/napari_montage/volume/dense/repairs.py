"""``repairs/Z.field.json``: the landmarks and the rejected areas of a section.

Their points are kept in the raw pixels of tiles, and so hold however the section is aligned.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from sys import float_info
from typing import Annotated

import msgspec
import numpy as np

from napari_montage.core.arrays import Floats, Indices
from napari_montage.core.geometry.tile_maps import CoordinateFrame, to_tile_frame
from napari_montage.core.layout.sections import name_of
from napari_montage.core.records.brightness import image_id
from napari_montage.core.records.tiles import Tiles
from napari_montage.drawing.scene import Scene
from napari_montage.formats.project.versions import StoredFormat
from napari_montage.volume.runner.repair_files import read_record, replace_record
from napari_montage.volume.runner.spots import Spot, on_parts
from napari_montage.volume.runner.store import Store

_FIELD = StoredFormat(name="napari-montage field repairs", noun="a file of landmarks")


@dataclass(frozen=True, kw_only=True)
class Landmark:
    """One point of the tissue, in this section and in another, which is named by its input z."""

    here: Spot
    other: Annotated[float, msgspec.Meta(ge=-float_info.max, le=float_info.max)]
    there: Spot


@dataclass(frozen=True, kw_only=True)
class Repairs:
    """What the user has said of how a section lies on its neighbours.

    Attributes
    ----------
    rejected
        The corners of polygons in which no match to another section counts.
    """

    landmarks: tuple[Landmark, ...] = ()
    rejected: tuple[Annotated[tuple[Spot, ...], msgspec.Meta(min_length=3)], ...] = ()

    def __bool__(self) -> bool:
        return bool(self.landmarks or self.rejected)


def repairs_path(store: Store, input_z: float) -> Path:
    """Name the file of a section, by the z that it has in the input."""
    return store.repairs / f"{name_of(input_z)}.field.json"


def read_repairs(store: Store, input_z: float) -> Repairs:
    """Read those of a section. Without a file it has none."""
    return read_record(repairs_path(store, input_z), _FIELD, Repairs)


def replace_repairs(store: Store, input_z: float, repairs: Repairs) -> Repairs:
    """Write those of a section, and give the former ones."""
    return replace_record(repairs_path(store, input_z), _FIELD, repairs)


def spot_at(scene: Scene, point: Floats) -> Spot:
    """Pin a point in the world of a scene to the tile under it, or else to the nearest."""
    nearest = np.linalg.norm(scene.boxes[scene.rows].mean(1) - point, axis=1).argmin()
    row = next(iter(scene.tiles_at(point)), int(scene.rows[nearest]))
    x, y = scene.maps.inverse(row, point).round(2).tolist()
    return image_id(scene.tiles, row), x, y


def located(tiles: Tiles, spots: Sequence[Spot]) -> tuple[Indices, Floats]:
    """Give each spot the row of its tile or part, and its point in the tile frame."""
    rows, raw = on_parts(tiles, spots)
    return rows, to_tile_frame(tiles, rows, raw, CoordinateFrame.RAW)
