"""Two whole tiles as pictures, and the matches that are picked in them by hand."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from napari_montage.core.arrays import Floats, Indices, changed
from napari_montage.core.correction.sample import some_matches
from napari_montage.core.errors import MontageError
from napari_montage.core.geometry.affines import IDENTITY
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.geometry.tile_maps import CoordinateFrame, from_tile_frame, to_tile_frame
from napari_montage.core.records.matches import Status
from napari_montage.core.records.project import Project
from napari_montage.drawing.preview import Picture, tile_picture
from napari_montage.drawing.scene import Scene, Window
from napari_montage.drawing.warp import Source

from . import edits

_MOST_PIXELS = 2**25
"""A larger tile is shrunk, to bound the memory."""


@dataclass(frozen=True, eq=False, kw_only=True)
class TilePair:
    """Two tiles, each drawn alone as it lay in the world at one time.

    Points pass through the raw pixels, so the pictures stay true when the tiles move or are
    corrected. A pair of points is ``(2, 2)``: ``(x, y)`` in the first picture, and in the second.

    Attributes
    ----------
    rows
        The tiles, ascending.
    """

    scene: Scene
    rows: tuple[int, int]
    windows: tuple[Window, Window]
    pictures: tuple[Picture, Picture]

    @classmethod
    def of(cls, scene: Scene, rows: tuple[int, int], source: Source) -> TilePair:
        """Draw them at one scale. They need not overlap."""
        for row in rows:
            if scene.is_collapsed[row] or source(row, 0) is None:
                raise MontageError(f"Tile {scene.tiles.ids[row]!r} has no image to show.")
        boxes = scene.boxes[list(rows)]
        area = float(np.ptp(boxes, axis=1).prod(1).max())
        step = max(float(scene.scales[list(rows)].min()), np.sqrt(area / _MOST_PIXELS))
        a, b = (Window.around(low, high, step) for low, high in boxes)
        pictures = tile_picture(scene, a, rows[0], source), tile_picture(scene, b, rows[1], source)
        return cls(scene=scene, rows=rows, windows=(a, b), pictures=pictures)

    @property
    def relation(self) -> Floats:
        """The ``(3, 2)`` affine from the first picture to the second, as the tiles lay."""
        a, b = self.windows
        return np.vstack([[(a.x - b.x) / a.step, (a.y - b.y) / a.step], IDENTITY[1:]])

    def picked(self, project: Project) -> Floats:
        """Give the ``(n, 2, 2)`` pairs of points of the matches that were added or kept by hand."""
        matches, rows, ends = project.matches, self._by_hand(project), []
        if not len(rows):
            return np.zeros((0, 2, 2))
        for row, window, own in zip(self.rows, self.windows, (matches.p, matches.q), strict=True):
            raw = from_tile_frame(project.tiles, row, own[rows], CoordinateFrame.RAW)
            ends.append((self.scene.maps.forward(row, raw) - (window.x, window.y)) / window.step)
        return np.stack(ends, axis=1)

    def with_added(self, project: Project, pair: Floats, shown: Transforms) -> Project:
        """Add a match."""
        p, q = self._in_tile_frames(project, pair)
        return edits.add_matches(project, self.rows, p, q, shown)

    def with_moved(self, project: Project, index: int, pair: Floats) -> Project:
        """Give one of the `picked` matches new ends."""
        p, q = self._in_tile_frames(project, pair)
        return edits.move_match(project, int(self._by_hand(project)[index]), p[0], q[0])

    def without(self, project: Project, index: int) -> Project:
        """Delete one of the `picked` matches."""
        keep = changed(np.ones(len(project.matches), bool), self._by_hand(project)[index], False)
        return replace(project, matches=some_matches(project.matches, keep), solution=None)

    def _by_hand(self, project: Project) -> Indices:
        rows = project.matches.between(*self.rows)
        return rows[project.matches.status[rows] == Status.KEPT]

    def _in_tile_frames(self, project: Project, pair: Floats) -> list[Floats]:
        """Give each end as a ``(1, 2)`` array."""
        ends = []
        for row, window, point in zip(self.rows, self.windows, pair, strict=True):
            raw = self.scene.maps.inverse(row, point[None] * window.step + (window.x, window.y))
            ends.append(to_tile_frame(project.tiles, row, raw, CoordinateFrame.RAW))
        return ends
