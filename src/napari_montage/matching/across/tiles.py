"""Match the tiles of one section to those of another, from coarse to fine.

The second section is first moved into the world of the first, where all the work is done.
Patches of the two montages then measure what warp is left, and guide patches of single tiles.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import cv2
import numpy as np

from napari_montage.core.arrays import Floats, Indices, best_by, z_curve
from napari_montage.core.errors import silent
from napari_montage.core.geometry.affines import followed_by, undone
from napari_montage.core.geometry.lenses import grid
from napari_montage.core.geometry.polynomials import monomials
from napari_montage.core.geometry.tile_maps import CoordinateFrame
from napari_montage.drawing.scene import Scene
from napari_montage.images.pool import in_threads

from .flow import Flow
from .likeness import Hit, locate
from .overview import overview_step
from .textures import Textures

_SITES = 6
"""Patches along the side of a tile."""
_SIDES = (80, 160)
"""The least and the greatest side of a patch, in pixels of its level, like the next three."""
_REACHES = (8, 48)
_TOLERANCE = 2.5
_GUIDE_APART = 48
_SLACK = 24
"""How far the relation may be off, in pixels of an overview."""
_SLOPE = 0.05
"""How fast the warp may change, away from where it is known."""
_LEAST_MATCHES = 5
"""Patches overlap, so fewer in a tile may share one chance likeness."""
_STILL_GOOD = 0.85
"""A finer level replaces a coarser one if it has this share of its matches."""
_CHANGED_PX = 0.3
"""No finer level is tried once the matches scatter by so many of a level's pixels: the change of
the tissue then limits them, and not the measuring."""
_EXACT_PX = 1e-8
"""The ends of matches are carried into their tiles far more exactly than they are measured."""
_FAINT = 0.2
"""The weight of a match of overviews: about the least correlation that patches of tiles have."""
Matched = tuple[Indices, Indices, Floats, Floats, Floats]


def match_across(a: Scene, b: Scene, relation: Floats) -> Matched:
    """Match two sections, given roughly the ``(3, 2)`` affine from a's world to b's.

    Returns
    -------
    a_rows, b_rows : (M,) array
        The two tiles of each match.
    p, q : (M, 2) array
        Its ends, each in the frame of its tile.
    weight : (M,) array
        The correlation of its patches, from 0 to 1.
    """
    if b.tiles.section_fields:
        raise ValueError("sections are matched before they get a field")
    b = Scene(tiles=b.tiles, transforms=followed_by(b.transforms, undone(relation)), rows=b.rows)
    parts = [_Found.of([])]
    if len(a.rows) and len(b.rows):
        parts += _Pair(a, b).match()
    a_rows, b_rows, at, shifts, height = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("a_rows", "b_rows", "at", "shifts", "height")
    )
    p = a.maps.inverse(a_rows, at, CoordinateFrame.LAST, tolerance_px=_EXACT_PX)
    q = b.maps.inverse(b_rows, at + shifts, CoordinateFrame.LAST, tolerance_px=_EXACT_PX)
    return a_rows, b_rows, p, q, height.clip(0, 1)


def in_tiles(a: Scene, b: Scene, p: Floats, q: Floats) -> Matched:
    """Hand the ``(n, 2)`` world ends of a match of overviews to the tiles that they lie in."""
    under = zip(Textures(a).under(p), Textures(b).under(q), strict=True)
    held = [(k, own[0], other[0]) for k, (own, other) in enumerate(under) if own and other]
    kept, a_rows, b_rows = np.array(held, np.intp).reshape(-1, 3).T
    p = a.maps.inverse(a_rows, p[kept], CoordinateFrame.LAST, tolerance_px=_EXACT_PX)
    q = b.maps.inverse(b_rows, q[kept], CoordinateFrame.LAST, tolerance_px=_EXACT_PX)
    return a_rows, b_rows, p, q, np.full(len(kept), _FAINT)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Found:
    """Matches in the world: what a's tile shows ``at`` a point, b's shows a shift away."""

    a_rows: Indices
    b_rows: Indices
    at: Floats
    shifts: Floats
    height: Floats

    @classmethod
    def of(cls, hits: list[tuple[int, int, Hit]], step: float = 1.0) -> _Found:
        """Keep the hits that agree with their neighbours."""
        rows = np.array([each[:2] for each in hits], np.intp).reshape(-1, 2)
        values = np.array([each[2] for each in hits]).reshape(-1, len(Hit._fields))
        agree = Flow(values[:, :2], values[:, 2:4], _TOLERANCE * step).agreeing()
        rows, values = rows[agree], values[agree]
        return cls(
            a_rows=rows[:, 0],
            b_rows=rows[:, 1],
            at=values[:, :2],
            shifts=values[:, 2:4],
            height=values[:, 4],
        )

    def flow(self, step: float) -> Flow:
        return Flow(self.at, self.shifts, _TOLERANCE * step)


class _Pair:
    """Two sections in one world."""

    def __init__(self, a: Scene, b: Scene) -> None:
        self._a, self._b = Textures(a), Textures(b)
        self._side = min(self._a.usual_side, self._b.usual_side)
        self._finest = max(float(np.median(scene.scales[scene.rows])) for scene in (a, b))
        self._slack = _SLACK * max(overview_step(a), overview_step(b), 2 * self._finest)

    def match(self) -> list[_Found]:
        """Match the montages at the coarse levels, then each tile at the fine ones."""
        pixels = self._side / self._finest
        top_of_tiles = max(int(np.log2(pixels / 128)), 1)
        top = min(np.log2(self._slack / self._finest / 12), np.log2(pixels / 32))
        top = max(int(np.ceil(top)), top_of_tiles + 1)
        steps = (self._finest * 2.0 ** np.arange(top, -1, -1)).tolist()
        guide = _Found.of([]).flow(1.0)
        for step in steps[: top - top_of_tiles]:
            if len(finer := self._match_montages(guide, step)) >= len(guide):
                guide = finer
        scene, fine = self._a.scene, steps[top - top_of_tiles :]
        rows = scene.rows[_by_locality(scene.boxes[scene.rows].mean(1), self._side)].tolist()
        work = in_threads(lambda row: self._match_tile(row, guide, fine), rows, silent, "Matching")
        return list(work)

    def _match_montages(self, guide: Flow, step: float) -> Flow:
        scene, apart = self._a.scene, _GUIDE_APART * step
        inner = (0.1 + 0.8 * grid(np.ones(2), 5)) * scene.tiles.size[scene.rows, None]
        places = (monomials(inner, 3) @ scene.maps.nearest.affines[scene.rows]).reshape(-1, 2)
        cells, within = np.divmod((places - places.min(0)) / apart, 1)
        labels = (cells[:, 0] + cells[:, 1] * (cells[:, 0].max() + 1)).astype(np.intp)
        sites = places[best_by(labels, -np.linalg.norm(within - 0.5, axis=1))]
        sites = sites[_by_locality(sites, apart)]
        shifts, reaches = self._expect(guide, sites, step)

        def work(k: int) -> Hit | None:
            return self._seek(
                (None, None), sites[k], shifts[k], step, side=_SIDES[0], reach=reaches[k]
            )

        hits = in_threads(work, range(len(sites)), silent, "Matching")
        return _Found.of([(-1, -1, hit) for hit in hits if hit is not None], step).flow(step)

    def _match_tile(self, row: int, guide: Flow, steps: list[float]) -> _Found:
        """Keep the finest level at which a tile has nearly as many matches as at its best."""
        scene, best, most = self._a.scene, _Found.of([]), 0
        number = int(np.clip(round(_SITES * self._a.sides[row] / self._side), _SITES, 4 * _SITES))
        shares = (grid(np.full(2, number - 1.0), number) + 0.5) / number
        sites = scene.maps.forward(row, shares * scene.tiles.size[row])
        for step in steps:
            side, hits = int(np.clip(self._side / 3 / step, *_SIDES)), []
            shifts, reaches = self._expect(guide, sites, step)
            under = self._b.under(sites + shifts)
            for site, shift, reach, others in zip(sites, shifts, reaches, under, strict=True):
                for other in others[:2]:
                    hit = self._seek((row, other), site, shift, step, side=side, reach=reach)
                    if hit is not None:
                        hits.append((row, other, hit))
                        break
            found = _Found.of(hits, step)
            if len(found.at) < _STILL_GOOD * most:
                break
            if len(found.at) >= _LEAST_MATCHES:
                best, most, guide = found, max(most, len(found.at)), found.flow(step)
                if guide.scatter() > _CHANGED_PX * step:
                    break
        return best

    def _expect(self, guide: Flow, sites: Floats, step: float) -> tuple[Floats, list[int]]:
        """Give the shift to expect at each site, and how far around it to look."""
        shifts, distance = guide.at(sites)
        doubt = np.minimum(_SLOPE * distance, self._slack) / step
        return shifts, np.minimum(_REACHES[0] + doubt, _REACHES[1]).astype(int).tolist()

    def _seek(
        self,
        rows: tuple[int | None, int | None],
        site: Floats,
        shift: Floats,
        step: float,
        *,
        side: int,
        reach: int,
    ) -> Hit | None:
        """Seek one patch of a tile in another tile, or of a montage in the other, in the world."""
        row, other = rows
        left, top = (round(at / step - side / 2) for at in site.tolist())
        dx, dy = (round(along / step) for along in shift.tolist())
        first = self._a.patch(row, step, left, top, side)
        if not cv2.hasNonZero(first):
            return None
        second = self._b.patch(other, step, left + dx - reach, top + dy - reach, side + 2 * reach)
        hit = locate(first, second, reach)
        # The more shifts are tried, the higher the best of them scores by chance.
        if hit is None or hit.score < 1 + math.sqrt(4 * math.log(0.6 * reach)):
            return None
        x, y = (left + hit.x) * step, (top + hit.y) * step
        return Hit(x, y, (dx + hit.dx) * step, (dy + hit.dy) * step, hit.height, hit.score)


def _by_locality(points: Floats, apart: float) -> Indices:
    """Order points along a Z curve, so that a tile is still in memory when it is next needed."""
    return np.argsort(z_curve(points, apart), kind="stable")
