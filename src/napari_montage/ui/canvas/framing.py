"""Keep the section in view when its tiles move from under the camera."""

from __future__ import annotations

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.drawing.scene import Scene

from .camera import Camera

_SAME_BOUNDS = 0.1
"""Other tiles whose bounds differ by less than this share are those of a cut or a join."""


def keep_in_view(camera: Camera, before: Scene, after: Scene, *, rearranged: bool) -> None:
    """Go where the tiles went.

    Parameters
    ----------
    rearranged
        Whether the same tiles were laid out anew, as for another grid. A view of all of them then
        stays one, and a closer view stays on its tile. Otherwise the camera moves only if it
        would show nothing.
    """
    low, high = camera.box()
    if not _shows_some(before, low, high):
        return  # The user has looked away.
    if not rearranged and _shows_some(after, low, high):
        return
    old_low, old_high = before.bounds()
    is_renumbered = not np.array_equal(before.rows, after.rows)
    shift = abs(np.subtract(after.bounds(), (old_low, old_high))).max()
    if is_renumbered and shift < _SAME_BOUNDS * (old_high - old_low).max():
        return
    showed_all = (low <= old_low).all() and (old_high <= high).all()
    if showed_all or is_renumbered:
        camera.fit(*after.bounds())
        return
    old, new = (scene.maps.corners(scene.rows).mean(1) for scene in (before, after))
    nearest = np.linalg.norm(old - (low + high) / 2, axis=1).argmin()
    camera.shift(new[nearest] - old[nearest])


def _shows_some(scene: Scene, low: Floats, high: Floats) -> bool:
    boxes = scene.boxes[scene.rows]
    return bool(((boxes[:, 1] > low) & (boxes[:, 0] < high)).all(1).any())
