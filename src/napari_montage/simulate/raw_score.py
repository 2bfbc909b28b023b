"""Score a montage of raw tiles against their true maps, whatever matches it was solved from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_montage.core.arrays import Floats, as_complex, as_points
from napari_montage.core.geometry.lenses import grid
from napari_montage.core.geometry.overlaps import touching_boxes
from napari_montage.core.geometry.tile_maps import TileMaps
from napari_montage.core.records.project import Project

from .raw_maps import RawTruth

_SEAM_POINTS, _SHAPE_POINTS = 64, 9
"""The points along a side of a tile at which seams, and the shape, are scored."""
_ROUNDS, _FOUND_PX = 40, 1e-4
"""The most steps of the search for a point in the other tile, and the miss that ends it."""


@dataclass(frozen=True, kw_only=True)
class RawScore:
    """How far a montage is from the truth.

    Attributes
    ----------
    seam_median_px, seam_p99_px
        The gap between the two images of one point of the tissue, over all of every overlap, at
        the montage's mean scale.
    seam_medians_px
        The median of each overlap, by the ids of its tiles.
    shape_px
        The RMS distance from the tissue after the best affine of the whole section. It shows
        seams that were closed by bending the tissue.
    """

    seam_median_px: float
    seam_p99_px: float
    seam_medians_px: dict[tuple[str, str], float]
    shape_px: float


def score(project: Project, truth: RawTruth) -> RawScore:
    """Score the solution, or else the stage positions. Two tiles at least must overlap.

    Tiles that are excluded, or no longer there under their id, are left out.
    """
    tiles = project.tiles
    transforms = project.stage if project.solution is None else project.solution.transforms
    maps = TileMaps(tiles=tiles, transforms=transforms)
    kept = {tiles.ids[row] for row in np.flatnonzero(~project.controls.excluded)}
    rows = np.array([row for row, name in enumerate(truth.ids) if name in kept])

    def in_montage(row: int, points: Floats) -> Floats:
        return maps.forward(tiles.row_of[truth.ids[row]], points)

    points = grid(np.array(truth.recipe.grid.size) - 1.0, _SHAPE_POINTS)
    true = as_points(np.array([truth.on_tissue(row, *points.T) for row in rows]))
    found = np.concatenate([in_montage(row, points) for row in rows])
    found, wanted = found - found.mean(0), (true - true.mean((0, 1))).reshape(-1, 2)
    linear = np.linalg.lstsq(found, wanted)[0]
    to_true_scale = np.sqrt(abs(np.linalg.det(linear)))

    gaps = {}
    for a, b in rows[touching_boxes(true.min(1), true.max(1), np.zeros(len(rows), np.intp))]:
        p, q = common_points(truth, a, b)
        if len(p):
            apart = as_complex(in_montage(a, p) - in_montage(b, q))
            gaps[truth.ids[a], truth.ids[b]] = abs(apart) * to_true_scale
    median, p99 = np.quantile(np.concatenate(list(gaps.values())), [0.5, 0.99])
    return RawScore(
        seam_median_px=float(median),
        seam_p99_px=float(p99),
        seam_medians_px={pair: float(np.median(each)) for pair, each in gaps.items()},
        shape_px=float(np.sqrt(np.mean(abs(as_complex(found @ linear - wanted)) ** 2))),
    )


def common_points(truth: RawTruth, a: int, b: int) -> tuple[Floats, Floats]:
    """Cover an overlap evenly with ``(n, 2)`` raw pixels of each tile that show the same tissue."""
    last = np.array(truth.recipe.grid.size) - 1.0
    spacing = last / _SEAM_POINTS
    p = spacing / 2 + grid(last - spacing, _SEAM_POINTS)
    target = truth.on_tissue(a, *p.T)
    q, moving = np.tile(last / 2, (len(p), 1)), np.arange(len(p))
    is_found = np.zeros(len(p), bool)
    for _ in range(_ROUNDS):  # A map is nearly a shift, so the miss is nearly the step to take.
        miss = target[moving] - truth.on_tissue(b, *q[moving].T)
        is_found[moving] = abs(miss) < _FOUND_PX
        stepped = (q[moving] + as_points(miss)).clip(0, last)
        goes_on = abs(as_complex(stepped - q[moving])) > _FOUND_PX / 2
        q[moving], moving = stepped, moving[goes_on]
        if not len(moving):
            break
    return p[is_found], q[is_found]
