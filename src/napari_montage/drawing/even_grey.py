"""Draw a section so that it compares with others by eye, whatever the light of its tiles."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np

from napari_montage.core.errors import Progress
from napari_montage.images.contrast import to_bytes
from napari_montage.images.pixels import to_grey
from napari_montage.images.store import ImageStore

from .preview import Picture
from .scene import Scene, Window
from .warp import patches

_SPREADS = 2.5
"""Black and white, in standard deviations of the usual tile on either side of a tile's mean."""


def even_grey(
    scene: Scene, windows: Sequence[Window], progress: Progress, step: str
) -> list[Picture]:
    """Draw some windows of one step. Only where they have no data are they 0.

    Each tile is read once, and forgotten before the next. Progress is reported as ``step``.
    """
    progress(step, 0.0)
    images, spreads = ImageStore(scene.tiles, 0, thumbnails=True), []
    pictures = [np.full((each.height, each.width), np.nan, np.float32) for each in windows]
    visible = [scene.visible(window) for window in windows]
    rows = scene.rows[np.isin(scene.rows, np.concatenate(visible))]
    for number, level in enumerate(scene.levels(rows, windows[0].step).tolist()):
        progress(step, number / len(rows))
        if (plane := images.get(row := int(rows[number]), level)) is None:
            continue
        grey = to_grey(plane.pixels).astype(np.float32)
        mean, spread = (each.item() for each in cv2.meanStdDev(grey, mask=plane.valid))
        spreads.append(spread)
        for window, picture, own in zip(windows, pictures, visible, strict=True):
            met = own[own == row]
            for patch in patches(scene, window, met, np.full_like(met, level), images.get):
                pixels = to_grey(patch.pixels()).astype(np.float32) - mean
                np.copyto(picture[patch.area], pixels, where=patch.valid() > 0)
    reach = _SPREADS * max(float(np.median(spreads or [0])), 1e-12)
    return [
        np.maximum(to_bytes(np.nan_to_num(each), (-reach, reach)), 1) * ~np.isnan(each)
        for each in pictures
    ]
