"""The textures of a section's tiles, or of its montage, cut into the patches that are matched."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from napari_montage.core.arrays import Floats, Indices
from napari_montage.drawing.scene import Scene, Window
from napari_montage.matching.signal.correlate import Signal

from .levelled import Levelled
from .likeness import texture

_MOST_WHOLE = 1024**2
"""A picture of up to so many pixels is drawn whole, since its patches would cover it anyway."""
_KEPT = 24
"""So many of those stay in memory: the tiles around one, at two levels."""


class Textures:
    """The pixels of a section, and an index of where its tiles are.

    The pixels of a step lie at its whole multiples in the world, and are counted from its origin.
    """

    def __init__(self, scene: Scene) -> None:
        self.scene, self._store = scene, Levelled(scene)
        boxes = scene.boxes[scene.rows]
        self._tree, self._radius = KDTree(boxes.mean(1)), np.ptp(boxes, axis=1).max() / 2
        self.sides = scene.tiles.size.min(1) * scene.scales
        self.usual_side = float(np.median(self.sides[scene.rows]))
        self._whole = lru_cache(_KEPT)(self._draw_whole)

    def under(self, points: Floats) -> list[list[int]]:
        """List the tiles that hold each of ``(n, 2)`` points, from that it lies deepest in."""
        rows = self._near(Window.around(points.min(0), points.max(0), 1.0))
        affines, size = self.scene.maps.nearest.affines[rows], self.scene.tiles.size[rows, None]
        raw = (points - affines[:, :1]) @ np.linalg.inv(affines[:, 1:])
        depths = np.minimum(raw, size - raw).min(2).T
        order = np.argsort(-depths, axis=1, kind="stable")
        numbers = (depths > 0).sum(1).tolist()
        return [own[:n] for own, n in zip(rows[order].tolist(), numbers, strict=True)]

    def patch(self, row: int | None, step: float, left: int, top: int, side: int) -> Signal:
        """Give a square of one tile, or of all, from its first pixel. It is only to be read."""
        if (whole := self._whole(row, step)) is None:
            window = Window(x=left * step, y=top * step, step=step, width=side, height=side)
            return self._draw(row, window)
        picture, left, top = whole[0], left - whole[1], top - whole[2]
        part = picture[max(top, 0) : max(top + side, 0), max(left, 0) : max(left + side, 0)]
        if part.shape == (side, side):
            return part
        square = np.zeros((side, side), np.float32)
        square[max(-top, 0) :, max(-left, 0) :][: part.shape[0], : part.shape[1]] = part
        return square

    def _near(self, window: Window) -> Indices:
        """List the tiles that reach into a window."""
        half = np.array([window.width, window.height]) * window.step / 2
        middle = np.array([window.x, window.y]) + half - window.step / 2
        near = self._tree.query_ball_point(
            middle, self._radius + half.max(), np.inf, return_sorted=True
        )
        return self.scene.visible(window, self.scene.rows[near])

    def _draw(self, row: int | None, window: Window) -> Signal:
        rows = self._near(window) if row is None else np.array([row])
        return texture(*self._store.draw(window, rows))

    def _draw_whole(self, row: int | None, step: float) -> tuple[Signal, int, int] | None:
        """Give a texture with the column and the row of its first pixel, unless it is too large."""
        low, high = self.scene.bounds() if row is None else self.scene.boxes[row]
        left, top = first = np.floor(low / step)
        width, height = (np.ceil(high / step) - first + 1).astype(int).tolist()
        if width * height > _MOST_WHOLE:
            return None
        window = Window(x=left * step, y=top * step, step=step, width=width, height=height)
        return self._draw(row, window), int(left), int(top)
