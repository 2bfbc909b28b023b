"""``repairs/Z.folds.json``: the folds that the user has drawn or dismissed in a section.

Their points are kept in the raw pixels of tiles, and so hold however the section is aligned.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np

from napari_montage.core.arrays import Complexes, Floats, as_complex
from napari_montage.core.errors import MontageError
from napari_montage.core.geometry.polylines import evenly, length_of
from napari_montage.core.layout.sections import name_of
from napari_montage.core.records.brightness import image_id
from napari_montage.drawing.scene import Scene
from napari_montage.formats.project.versions import StoredFormat
from napari_montage.volume.runner.repair_files import read_record, replace_record
from napari_montage.volume.runner.spots import Spot, on_parts
from napari_montage.volume.runner.store import Store

from .places import on_tiles

_FOLDS = StoredFormat(name="napari-montage folds", noun="a file of folds")
WIDEST_PX = 10_000
_LONGEST = 100
"""No line is so many times as long as its section is wide and high."""
_POINTS = 64
"""A line is pinned to the tiles at about so many points, besides its own."""


@dataclass(frozen=True, kw_only=True)
class Mark:
    """A line on a section."""

    points: Annotated[list[Spot], msgspec.Meta(min_length=2)]
    width_px: Annotated[float, msgspec.Meta(ge=0, le=WIDEST_PX)]

    @classmethod
    def of(cls, scene: Scene, line: Complexes, width_px: float) -> Mark:
        """Pin a line in the world of a scene to its tiles. What lies on none is left off."""
        apart, tiles = length_of(line) / _POINTS, scene.tiles
        sides = [evenly(line[k : k + 2], apart)[:-1] for k in range(len(line) - 1)]
        points = np.concatenate([*sides, line[-1:]])
        seen: dict[tuple[int, str], list[tuple[int, Floats]]] = {}
        for row, on, raw in on_tiles(scene, points, apart):
            for k, at in zip(np.flatnonzero(on).tolist(), raw, strict=True):
                seen.setdefault((k, image_id(tiles, row)), []).append((row, at))
        pins: dict[int, list[tuple[float, str, float, float]]] = {}
        for (k, name), parts in sorted(seen.items()):
            owned = [at for row, at in parts if tiles.images[row].owns(at)]
            # In the gap that has opened between two parts, the middle is the fold.
            at = np.mean(owned or [at for _, at in parts], axis=0).round(2)
            inset = float(np.minimum(at, tiles.size[parts[0][0]] - at).min())
            pins.setdefault(k, []).append((inset, name, float(at[0]), float(at[1])))
        if len(pins) < 2:
            raise MontageError("the line runs over none of its tiles.")
        return cls(points=[max(each)[1:] for each in pins.values()], width_px=float(width_px))

    def line_in(self, scene: Scene) -> Complexes:
        """Give the line in the world of a scene, which must have its tiles."""
        line = as_complex(scene.maps.forward(*on_parts(scene.tiles, self.points)))
        line = line[np.diff(line, prepend=np.inf) != 0]
        if len(line) < 2 or length_of(line) > _LONGEST * np.ptp(scene.bounds(), axis=0).sum():
            raise MontageError("a fold has no length, or runs far beyond the section")
        return line


@dataclass(frozen=True, kw_only=True)
class Marks:
    """What the user has said of the folds of a section."""

    drawn: tuple[Mark, ...] = ()
    dismissed: tuple[Mark, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.drawn or self.dismissed)


def marks_path(store: Store, input_z: float) -> Path:
    """Name the file of a section, by the z that it has in the input."""
    return store.repairs / f"{name_of(input_z)}.folds.json"


def read_marks(store: Store, input_z: float) -> Marks:
    """Read the marks of a section. Without a file it has none."""
    return read_record(marks_path(store, input_z), _FOLDS, Marks)


def replace_marks(store: Store, input_z: float, marks: Marks) -> Marks:
    """Replace the marks of a section, and give the former ones. Without any, its file goes."""
    return replace_record(marks_path(store, input_z), _FOLDS, marks)
