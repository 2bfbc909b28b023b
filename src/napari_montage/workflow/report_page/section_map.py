"""Lay out the map of one section: the outlines of its tiles, and a stroke along each seam."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.geometry.overlaps import common_boxes
from napari_montage.core.geometry.tile_maps import CoordinateFrame
from napari_montage.drawing.scene import Scene, Window

from .seams import Seam

_LONGEST_SIDE_PX = 1400
"""Of the map. A tile of a section of 2,500 then has some 30 pixels a side."""
_STROKE_SHARE, _STROKES_PX = 0.06, (4.0, 14.0)
"""The width of a seam's stroke as a share of a tile's side, and its least and greatest."""
_TRIMMED_SHARE = 0.2
"""A stroke ends this share of a tile's side early, to leave room for the overlaps at corners."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SectionMap:
    """Shapes as SVG paths, in the pixels of `window`.

    Attributes
    ----------
    outlines
        The id of each tile, and its edge.
    strokes
        Each seam and its line, the worst last so that it lies on top. An overlap at a corner is
        a line of no length, which shows as a dot.
    """

    window: Window
    stroke_px: float
    outlines: list[tuple[str, str]]
    strokes: list[tuple[Seam, str]]

    def place_of(self, seam: Seam) -> list[float]:
        """Give the ``(x, y)`` of a seam's worst stretch."""
        window = self.window
        return ((seam.worst_at - (window.x, window.y)) / window.step).round(1).tolist()


def map_of(scene: Scene, seams: list[Seam]) -> SectionMap:
    """Lay out the tiles of a scene, and their seams, which are given worst first."""
    low, high = scene.bounds()
    window = Window.around(low, high, float((high - low).max()) / _LONGEST_SIDE_PX or 1.0)

    def paths(world: Floats) -> list[str]:
        shapes = ((world - low) / window.step).tolist()
        return ["M" + "L".join(f"{x:.1f} {y:.1f}" for x, y in points) for points in shapes]

    rows = scene.rows
    side_px = np.median(scene.tiles.size[rows].min(1) * scene.scales[rows]) / window.step
    ids = [scene.tiles.ids[row] for row in rows]
    lines = paths(_centre_lines(scene, seams)) if seams else []
    return SectionMap(
        window=window,
        stroke_px=round(float(np.clip(_STROKE_SHARE * side_px, *_STROKES_PX)), 1),
        outlines=list(zip(ids, paths(scene.maps.corners(rows)), strict=True)),
        strokes=list(zip(seams, lines, strict=True))[::-1],
    )


def _centre_lines(scene: Scene, seams: list[Seam]) -> Floats:
    """Give the ``(P, 2, 2)`` world ends of a line along the middle of each overlap."""
    boxes = common_boxes(scene.tiles, scene.transforms, np.array([seam.pair for seam in seams]))
    first, extent = boxes.pairs[:, 0], boxes.high - boxes.low
    half = (extent / 2 - _TRIMMED_SHARE * 2 * scene.tiles.halves[first]).clip(0)
    half *= np.eye(2)[half.argmax(1)]
    middle = (boxes.low + boxes.high) / 2
    ends = np.stack([middle - half, middle + half], axis=1)
    return scene.maps.forward(first[:, None], ends, CoordinateFrame.LAST)
