"""Divide the tiles of a section into the sides of its folds, and weld these beyond the tips."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from napari_montage.core.arrays import Complexes, Indices, Mask, as_complex, as_points, renumbered
from napari_montage.core.geometry.polylines import evenly, normals_of, offsets_from, prolonged
from napari_montage.core.geometry.tile_maps import CoordinateFrame
from napari_montage.core.masks.parts import first_parts, raster_of
from napari_montage.drawing.scene import Scene
from napari_montage.volume.runner.records import MatchRows

from .places import on_tiles
from .records import Fold

MOST_SIDES = 12
"""Each side costs a field. Folds beyond so many are masked, but the field does not break there."""
_GRID = 16
"""A tile is stood for by the points of such a grid that it shows."""
_APART_PX, _ASIDE_PX = 16, 2
"""Welds lie so far apart. The parts that they join are looked up so far to each side."""


def sides_of(scene: Scene, folds: Sequence[Fold], ties: MatchRows) -> Indices:
    """Label the ``(N,)`` tiles of a scene that is cut already. The largest side is 0.

    Each fold in turn splits the sides that it runs through, as if it went straight on. Parts of
    one image that then still share a side were cut by hand, and split it by their matches.
    """
    side = np.zeros(len(scene.tiles), np.intp)
    spots = [_spots(scene, row) for row in range(len(side))]
    far = float(np.ptp(scene.bounds(), axis=0).sum())
    for fold in folds:
        line = as_complex(fold.line)
        longer = line if line[0] == line[-1] else prolonged(line, far, far)
        for label in np.unique(side[_shown_along(scene, line, fold.width_px)]).tolist():
            rows = np.flatnonzero(side == label)
            beyond = [np.median(offsets_from(longer, spots[row])) > 0 for row in rows]
            _split(side, rows, np.array(beyond))
    family, size = first_parts(scene.tiles), (len(side),) * 2
    for row in np.flatnonzero(family != np.arange(len(side))).tolist():
        for other in np.flatnonzero(family[:row] == family[row]).tolist():
            if side[other] == side[row]:
                links = coo_array((np.ones(len(ties)), (ties.a, ties.b)), size)
                steps = dijkstra(links, directed=False, indices=[other, row], unweighted=True)
                rows = np.flatnonzero(side == side[row])
                _split(side, rows, (steps[1] < steps[0])[rows])
    areas = np.bincount(side, [len(own) for own in spots])
    return renumbered(np.argsort(np.argsort(-areas, kind="stable"))[side])


def _split(side: Indices, rows: Indices, moving: Mask) -> None:
    """Give some rows of a side a new label, in place, unless none stays or it is one too many."""
    if moving.any() and not moving.all() and side.max() + 1 < MOST_SIDES:
        side[rows[moving]] = side.max() + 1


def _spots(scene: Scene, row: int) -> Complexes:
    """Spread world points over what a tile shows."""
    image, shape = scene.tiles.images[row], raster_of(scene.tiles, row)
    low, high = image.part.region.box if image.part else np.array([(0, 0), shape[::-1]])
    shares = (np.indices((_GRID, _GRID)).reshape(2, -1).T + 0.5) / _GRID
    raw = low - 0.5 + shares * (high - low)
    shown = image.shows(raw)
    return as_complex(scene.maps.forward(row, raw[shown] if shown.any() else raw))


def _shown_along(scene: Scene, line: Complexes, width_px: float) -> list[int]:
    """List the tiles that show one of the banks of a line."""
    points = evenly(line, _APART_PX)
    across = normals_of(points) * (width_px / 2 + 2 * _ASIDE_PX)
    banks = on_tiles(scene, np.concatenate([points + across, points - across]))
    return [row for row, _, raw in banks if scene.tiles.images[row].shows(raw).any()]


def welds_of(scene: Scene, folds: Sequence[Fold], side: Indices, ties: MatchRows) -> MatchRows:
    """Find where two sides are one tissue: in their seams, and where a cut outruns its fold."""
    seams, family = ties.only(side[ties.a] != side[ties.b]), first_parts(scene.tiles)
    parts = [seams.only(_are_clear(as_complex(scene.transforms.apply(seams.a, seams.p)), folds))]
    reach = float(np.linalg.norm(scene.boxes[:, 1] - scene.boxes[:, 0], axis=1).max())
    for line in (as_complex(f.line) for f in folds if not f.crosses and f.line[0] != f.line[-1]):
        for ray in np.split(prolonged(line, reach, reach)[[1, 0, -2, -1]], 2):
            points = evenly(ray, _APART_PX)
            aside, points = _ASIDE_PX * normals_of(ray)[0], points[_are_clear(points, folds)]
            left, right = (_shown_by(scene, points + way * aside) for way in (-1, 1))
            for a, b in ((a, b) for a in left for b in right if family[a] == family[b]):
                if side[a] != side[b] and (both := left[a] & right[b]).any():
                    world, one = as_points(points[both]), np.ones(both.sum(), np.intp)
                    p, q = (scene.maps.inverse(k, world, CoordinateFrame.LAST) for k in (a, b))
                    parts.append(MatchRows(a * one, b * one, p, q, one.astype(float)))
    return MatchRows.joined(parts)


def _are_clear(points: Complexes, folds: Sequence[Fold]) -> Mask:
    """Mask the world points that lie well away from all folds."""
    clear = np.ones(len(points), bool)
    for fold in folds:
        clear &= abs(offsets_from(as_complex(fold.line), points)) > max(fold.width_px, _APART_PX)
    return clear


def _shown_by(scene: Scene, points: Complexes) -> dict[int, Mask]:
    """Mask, for each tile near some world points, those that it shows."""
    masks = {}
    for row, on, raw in on_tiles(scene, points):
        on[on] = scene.tiles.images[row].shows(raw)
        masks[row] = on
    return masks
