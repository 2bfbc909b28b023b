"""Carry the points of a line between tiles, the montage and the volume."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from napari_montage.core.arrays import Complexes, Floats, Mask, as_complex, as_points
from napari_montage.core.geometry.affines import best_affines
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.drawing.scene import Scene
from napari_montage.volume.runner.records import MontageGeometry, Placement


def on_tiles(
    scene: Scene, points: Complexes, margin: float = 0
) -> Iterator[tuple[int, Mask, Floats]]:
    """Yield each tile near some world points, which of them lie on its image, and those in raw px.

    With a margin, in world pixels, points so far beyond an image count too.
    """
    world = as_points(points)
    for row in scene.rows[~scene.is_collapsed[scene.rows]].tolist():
        low, high = scene.boxes[row]
        near = ((world > low - margin) & (world < high + margin)).all(1)
        if near.any():
            raw = scene.maps.inverse(row, world[near])
            beyond = 0.5 + margin / scene.scales[row]
            inside = ((raw >= -beyond) & (raw <= scene.tiles.size[row] - 1 + beyond)).all(1)
            near[near] = inside
            if inside.any():
                yield row, near, raw[inside]


def carried_by_tiles(
    sheet: MontageGeometry, placement: Placement, points: Complexes, *, back: bool = False
) -> Complexes:
    """Take points from a montage to the volume, or back, each by the affine of the nearest tile."""
    rows = np.flatnonzero(~sheet.excluded)
    frames = sheet.world()[rows], placement.apply(rows[:, None], sheet.points()[rows])
    source, target = frames[::-1] if back else frames
    nearest = KDTree(source.mean(1)).query(as_points(points))[1]
    affines = Transforms(best_affines(np.arange(len(rows)), source, target))
    return as_complex(affines.apply(nearest, as_points(points)))
