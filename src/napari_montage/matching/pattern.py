"""Estimate the fine pattern that the camera adds to every tile: dust, streaks, uneven pixels."""

from __future__ import annotations

import cv2
import numpy as np

from ..core.arrays import Indices
from ..core.errors import Progress
from ..images.pool import in_threads
from ..images.store import ImageStore
from .correlate import Signal

_SAMPLE = 16
_MOST_PIXELS = 2**25
_LEAST_SHARE = 0.25


def camera_pattern(store: ImageStore, rows: Indices, progress: Progress) -> Signal | None:
    """Average some tiles, in two halves. What the halves share is the camera's, not the tissue's.

    Their correlation says how much of the average to trust. None means too little to matter.
    """
    size = np.median(store.tiles.size[rows], axis=0)
    rows = rows[(store.tiles.size[rows] == size).all(1)]
    if len(rows) < 4 or size.prod() > _MOST_PIXELS:
        return None
    chosen = np.random.default_rng(0).permutation(rows)[:_SAMPLE].tolist()
    shape = (int(size[1]), int(size[0]))
    totals, everywhere, used = np.zeros((2, *shape), np.float32), np.full(shape, 255, np.uint8), 0
    for plane in in_threads(lambda row: store.get(row, 0), chosen, progress, "Reading tiles"):
        if plane is not None:
            totals[used % 2] += plane.pixels
            everywhere &= 255 if plane.valid is None else plane.valid
            used += 1
    if used < 4 or not everywhere.any():
        return None
    weight, width = (everywhere > 0).astype(np.float32), (max(max(shape) // 24, 64) | 1,) * 2
    cover = cv2.blur(weight, width) + np.float32(1e-6)
    halves = [(total - cv2.blur(total * weight, width) / cover) * weight for total in totals]
    a, b = (half[::3, ::3].ravel().astype(float) for half in halves)
    share = float(a @ b / (np.sqrt((a @ a) * (b @ b)) or 1.0))
    if share < _LEAST_SHARE:
        return None
    return (halves[0] + halves[1]) * np.float32(2 * share / (1 + share) / used)
