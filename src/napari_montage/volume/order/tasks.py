"""Tasks that compare sections which are not listed as neighbours, and that rearrange sections."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from napari_montage.core.geometry.affines import chained, followed_by, undone
from napari_montage.drawing.scene import Scene
from napari_montage.matching.across.comparing import compare
from napari_montage.volume.fit.measuring import Placed, scene_of
from napari_montage.volume.inputs.cutting import with_z
from napari_montage.volume.runner.records import MontageGeometry
from napari_montage.volume.runner.store import Store
from napari_montage.volume.tasks.montage import Montage, keep_montage
from napari_montage.volume.tasks.section_pairs import montage_scene, relation_of
from napari_montage.workflow.solving import solution_of

_MIRROR = np.array([[0.0, 0.0], [-1.0, 0.0], [0.0, 1.0]])
"""Negates x."""


def kinship_as_placed(store: Store, first: Placed, second: Placed) -> float:
    """Say how alike two sections are that the volume has on top of each other."""
    return compare(scene_of(store, first), scene_of(store, second), glance=True).kinship() or 0.0


def kinship_as_matched(
    store: Store, first: tuple[str, str, str], second: tuple[str, str, str], sample: str
) -> float:
    """Say so of two montages, each a project, a sheet and a stamp, by a match of overviews."""
    a, b = (montage_scene(store, *each[:2]) for each in (first, second))
    moved = followed_by(b.transforms, undone(relation_of(store, sample)))
    over_a = Scene(tiles=b.tiles, transforms=moved, rows=b.rows)
    return compare(a, over_a, glance=True).kinship() or 0.0


def renumber(store: Store, name: str, z: float) -> str:
    """Give a section another z."""
    return store.put_project(with_z(store.project(name), z))


def turn_piece(store: Store, name: str) -> str:
    """Swap the ends of the matches between two sections that have changed places."""
    return store.put(rows=store.arrays(name)["rows"][:, [1, 0, 4, 5, 2, 3, 6]])


def turn_over(store: Store, name: str, stamp: str, one_body: bool) -> Montage:
    """Make the mirror image of a montage, within the same box."""
    project = store.project(name)
    solution, controls = solution_of(project), project.controls
    x = solution.transforms.apply_each(project.tiles.corners)[..., 0]
    mirror = _MIRROR + [[x.min() + x.max(), 0], [0, 0], [0, 0]]
    moved = chained(np.reshape(project.provenance.moved, (3, 2)), mirror)
    solution = replace(
        solution,
        transforms=followed_by(solution.transforms, mirror),
        prior=followed_by(solution.prior, mirror),
        nominal_area=-solution.nominal_area,
    )
    project = replace(
        project,
        stage=followed_by(project.stage, mirror),
        controls=replace(controls, anchor=followed_by(controls.anchor, mirror)),
        provenance=replace(project.provenance, moved=tuple(moved.ravel().tolist())),
    )
    return keep_montage(store, project, solution, one_body=one_body)


def is_turned_over(store: Store, source: str, sheet: str) -> bool:
    """Say whether a montage is the mirror image of what the input has."""
    project = store.project(source)
    was_mirrored = project.stage.pose(project.tiles.centres)[1].mean() > 0.5
    return bool(was_mirrored != (np.median(MontageGeometry.read(store, sheet).nominal_area) < 0))
