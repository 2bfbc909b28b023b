"""Say how a section of an aligned volume lies on its neighbours. Points are ``(x, y)`` in it.

These only store the user's repairs, and give the former ones, with which `restore_repairs` undoes
them. The next alignment follows them, as does `repairing.solve_field`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import MontageError
from napari_montage.core.layout.sections import name_of
from napari_montage.volume.outputs.exporting import scene_of
from napari_montage.volume.runner.manifest import Section, Volume, read_volume
from napari_montage.volume.runner.records import Placement
from napari_montage.volume.runner.spots import Spot
from napari_montage.volume.runner.store import Store
from napari_montage.workflow.session.painting import checked_points

from .repairs import Landmark, Repairs, located, read_repairs, replace_repairs, spot_at


@dataclass(frozen=True, eq=False, kw_only=True)
class ShownRepairs:
    """The repairs of a section, where the volume has their points now.

    Attributes
    ----------
    here, there : (n, 2) array
        The two ends of each landmark. The second is NaN if its section is not in the volume.
    other_z : (n,) array
        That section, likewise.
    rejected
        The ``(m, 2)`` corners of each area.
    """

    here: Floats
    there: Floats
    other_z: Floats
    rejected: list[Floats]


def add_landmarks(
    store: Store, z: float, other_z: float, here: ArrayLike, there: ArrayLike
) -> Repairs:
    """Say that ``(n, 2)`` points of a section show what as many points of another one do."""
    volume, name = read_volume(store.folder), f"Section {name_of(z)}"
    section, other = volume.sections[volume.movable(z)], volume.sections[volume.index(other_z)]
    if other is section:
        raise MontageError(f"{name}: a landmark leads to another section.")
    ends = _spots(store, section, here), _spots(store, other, there)
    if len(ends[0]) != len(ends[1]):
        raise MontageError(
            f"{name}: landmarks come in pairs, not {len(ends[0])} to {len(ends[1])}."
        )
    new = (Landmark(here=a, other=other.input_z, there=b) for a, b in zip(*ends, strict=True))
    old = read_repairs(store, section.input_z)
    return replace_repairs(store, section.input_z, replace(old, landmarks=(*old.landmarks, *new)))


def reject_area(store: Store, z: float, polygon: ArrayLike) -> Repairs:
    """Let no match between a section and another count within ``(n, 2)`` corners."""
    volume = read_volume(store.folder)
    section = volume.sections[volume.movable(z)]
    wanted = f"Section {name_of(z)}: an area is three or more (x, y) points"
    corners, scene = checked_points(polygon, 3, wanted), scene_of(store, section)
    area = tuple(spot_at(scene, corner) for corner in corners)
    old = read_repairs(store, section.input_z)
    return replace_repairs(store, section.input_z, replace(old, rejected=(*old.rejected, area)))


def restore_repairs(store: Store, z: float, repairs: Repairs) -> Repairs:
    """Replace all landmarks and rejected areas of a section. ``Repairs()`` removes them."""
    volume = read_volume(store.folder)
    return replace_repairs(store, volume.sections[volume.index(z)].input_z, repairs)


def shown_repairs(store: Store, volume: Volume, k: int) -> ShownRepairs:
    """Give the repairs of the section at a place, in the order in which they are stored."""
    section, by_input = volume.sections[k], {each.input_z: each for each in volume.sections}
    repairs = read_repairs(store, section.input_z)
    marks = repairs.landmarks
    there, other_z = np.full((len(marks), 2), np.nan), np.full(len(marks), np.nan)
    for input_z in {each.other for each in marks} & by_input.keys():
        own, other = [n for n, each in enumerate(marks) if each.other == input_z], by_input[input_z]
        there[own], other_z[own] = _placed(store, other, [marks[n].there for n in own]), other.z
    return ShownRepairs(
        here=_placed(store, section, [each.here for each in marks]),
        there=there,
        other_z=other_z,
        rejected=[_placed(store, section, list(area)) for area in repairs.rejected],
    )


def _spots(store: Store, section: Section, points: ArrayLike) -> list[Spot]:
    name, scene = f"Section {name_of(section.z)}", scene_of(store, section)
    checked = checked_points(points, 1, f"{name}: landmarks are one or more (x, y) points")
    for x, y in (point for point in checked if not scene.tiles_at(point)):
        raise MontageError(f"{name} has no tile at ({x:.0f}, {y:.0f}).")
    return [spot_at(scene, point) for point in checked]


def _placed(store: Store, section: Section, spots: list[Spot]) -> Floats:
    if not spots:
        return np.zeros((0, 2))
    tiles = store.project(section.montage.project).tiles
    return Placement.read(store, section.placement).apply(*located(tiles, spots))
