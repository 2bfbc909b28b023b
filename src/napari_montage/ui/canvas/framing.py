"""Keep the section in view when its tiles move from under the camera."""

from __future__ import annotations

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.drawing.scene import Scene

from .camera import Camera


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
    showed_all = (low <= old_low).all() and (old_high <= high).all()
    if showed_all or not np.array_equal(before.rows, after.rows):
        camera.fit(*after.bounds())
        return
    old, new = (scene.maps.corners(scene.rows).mean(1) for scene in (before, after))
    nearest = np.linalg.norm(old - (low + high) / 2, axis=1).argmin()
    camera.shift(new[nearest] - old[nearest])


def _shows_some(scene: Scene, low: Floats, high: Floats) -> bool:
    corners = scene.maps.corners(scene.rows)
    return bool(((corners.max(1) > low) & (corners.min(1) < high)).all(1).any())
