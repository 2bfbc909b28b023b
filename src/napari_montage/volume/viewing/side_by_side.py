"""Two sections as pictures, in which landmarks are picked."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import MontageError, Progress
from napari_montage.core.geometry.affines import IDENTITY
from napari_montage.core.layout.sections import name_of
from napari_montage.drawing.even_grey import even_grey
from napari_montage.drawing.preview import Picture
from napari_montage.drawing.scene import Scene, Window
from napari_montage.volume.outputs.exporting import scene_of
from napari_montage.volume.runner.manifest import Section
from napari_montage.volume.runner.store import Store

_MOST_SIDE = 2048
"""Of a picture. A larger view is shrunk, and a closer one shows the detail."""
_LEAST_SIDE = 512
"""So many raw pixels are shown at least, since the other end may lie outside a close view."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SideBySide:
    """Each section is drawn as it lies in the volume, and both at one scale.

    Pairs of points are ``(n, 2, 2)``: ``(x, y)`` in the first section, and in the second.
    """

    windows: tuple[Window, Window]
    pictures: tuple[Picture, Picture]

    @classmethod
    def of(
        cls,
        store: Store,
        sections: tuple[Section, Section],
        view: tuple[Floats, Floats],
        progress: Progress,
    ) -> SideBySide:
        """Draw what a box of the volume shows of each. One that lies outside it is drawn whole."""
        scenes = [scene_of(store, section) for section in sections]
        scale = float(np.median(scenes[0].scales[scenes[0].rows]))
        boxes = [_part_of(scene, view, _LEAST_SIDE * scale) for scene in scenes]
        step = max(scale, float(np.ptp(boxes, axis=1).max()) / _MOST_SIDE)
        first, second = (Window.around(low, high, step) for low, high in boxes)
        pictures = []
        for section, scene, window in zip(sections, scenes, (first, second), strict=True):
            (picture,) = even_grey(scene, [window], progress, f"Drawing z {name_of(section.z)}")
            if not picture.any():
                raise MontageError(f"Section {name_of(section.z)} has no image to show here.")
            pictures.append(picture)
        return cls(windows=(first, second), pictures=(pictures[0], pictures[1]))

    @property
    def relation(self) -> Floats:
        """The ``(3, 2)`` affine from the first picture to the second, as the sections lie."""
        first, second = self._corners
        return np.vstack([(first - second) / self.windows[0].step, IDENTITY[1:]])

    def to_volume(self, pairs: Floats) -> Floats:
        """Map pairs of points from the pictures to the volume."""
        return pairs * self.windows[0].step + self._corners

    def to_pictures(self, pairs: Floats) -> Floats:
        """Undo `to_volume`."""
        return (pairs - self._corners) / self.windows[0].step

    @property
    def _corners(self) -> Floats:
        return np.array([(window.x, window.y) for window in self.windows])


def _part_of(scene: Scene, view: tuple[Floats, Floats], least: float) -> tuple[Floats, Floats]:
    middle, half = np.mean(view, axis=0), np.maximum(view[1] - view[0], least) / 2
    own_low, own_high = scene.bounds()
    low, high = np.maximum(middle - half, own_low), np.minimum(middle + half, own_high)
    return (low, high) if (high > low).all() else (own_low, own_high)
