"""Estimate the fine pattern that the camera adds to every tile: dust, streaks, uneven pixels."""

from __future__ import annotations

import cv2
import numpy as np

from napari_montage.core.arrays import Indices
from napari_montage.core.errors import Progress
from napari_montage.core.masks.parts import is_masked_by_hand
from napari_montage.images.plane import Plane
from napari_montage.images.pool import in_threads
from napari_montage.images.store import ImageStore

from .correlate import Signal

_SAMPLE = 16
_MOST_PIXELS = 2**25
_LEAST_SHARE = 0.25
_PROBE = 384
"""The pattern is looked for within this distance of the centre, before it is computed whole."""


def camera_pattern(store: ImageStore, rows: Indices, progress: Progress) -> Signal | None:
    """Average some tiles, in two halves. What the halves share is the camera's, not the tissue's.

    Their correlation says how much of the average to trust. None means too little to matter.
    """
    size = np.median(store.tiles.size[rows], axis=0)
    # Where one tile of the sample is masked, nothing is learnt for any.
    rows = rows[(store.tiles.size[rows] == size).all(1) & ~is_masked_by_hand(store.tiles)[rows]]
    if len(rows) < 4 or size.prod() > _MOST_PIXELS:
        return None
    # Neighbouring sections show much the same tissue, which would pass for the camera's.
    sections, counts = np.unique(store.tiles.z[rows], return_counts=True)
    rows = rows[store.tiles.z[rows] == sections[counts.argmax()]]
    chosen = np.random.default_rng(0).permutation(rows)[:_SAMPLE].tolist()
    planes = [
        p for p in in_threads(lambda row: store.get(row, 0), chosen, progress, "Reading tiles") if p
    ]
    if len(planes) < 4:
        return None
    width = max(int(size.max()) // 24, 64) | 1
    middle = tuple(
        slice(max(side // 2 - _PROBE, 0), side // 2 + _PROBE) for side in planes[0].pixels.shape
    )
    a, b = _halves(planes, middle, width)
    share = float(np.multiply(a, b, dtype=float).sum()) / (cv2.norm(a) * cv2.norm(b) or 1.0)
    if share < _LEAST_SHARE:
        return None
    first, second = _halves(planes, (slice(None),) * 2, width)
    return (first + second) * np.float32(2 * share / (1 + share) / len(planes))


def _halves(planes: list[Plane], area: tuple[slice, ...], width: int) -> list[Signal]:
    """Add up every other plane, and keep the detail finer than a width where all have data."""
    totals = np.zeros((2, *planes[0].pixels[area].shape), np.float32)
    weight = np.ones_like(totals[0])
    for k, plane in enumerate(planes):
        totals[k % 2] += plane.pixels[area]
        if plane.valid is not None:
            weight *= plane.valid[area] > 0
    cover = cv2.blur(weight, (width, width)) + np.float32(1e-6)
    return [(total - cv2.blur(total * weight, (width, width)) / cover) * weight for total in totals]
