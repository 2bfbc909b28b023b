"""Score a montage of raw tiles against their true maps, whatever matches it was solved from."""

from __future__ import annotations

from collections import defaultdict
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

    Each point of a cut tile goes with its part. What is painted out or excluded is not scored.
    """
    tiles = project.tiles
    transforms = project.stage if project.solution is None else project.solution.transforms
    maps = TileMaps(tiles=tiles, transforms=transforms)
    parts = defaultdict(list)
    for row in np.flatnonzero(~project.controls.excluded).tolist():
        part = tiles.images[row].part
        parts[part.whole if part else tiles.ids[row]].append(row)

    def in_montage(whole: int, points: Floats) -> Floats:
        """Map raw pixels to the world, or to NaN where they are not shown."""
        world = np.full(points.shape, np.nan)
        for row in parts[truth.ids[whole]]:
            is_shown = tiles.images[row].shows(points)
            world[is_shown] = maps.forward(row, points)[is_shown]
        return world

    rows = range(len(truth.ids))
    points = grid(np.array(truth.recipe.grid.size) - 1.0, _SHAPE_POINTS)
    true = as_points([truth.on_tissue(row, *points.T) for row in rows])
    found = np.array([in_montage(row, points) for row in rows])
    is_shown = ~np.isnan(found[..., 0])
    found, wanted = (each[is_shown] - each[is_shown].mean(0) for each in (found, true))
    linear = np.linalg.lstsq(found, wanted)[0]
    to_true_scale = np.sqrt(abs(np.linalg.det(linear)))

    gaps = {}
    for a, b in touching_boxes(true.min(1), true.max(1), np.zeros(len(rows), np.intp)).tolist():
        p, q = common_points(truth, a, b)
        apart = abs(as_complex(in_montage(a, p) - in_montage(b, q))) if len(p) else np.zeros(0)
        if len(apart := apart[~np.isnan(apart)]):
            gaps[truth.ids[a], truth.ids[b]] = apart * to_true_scale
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
