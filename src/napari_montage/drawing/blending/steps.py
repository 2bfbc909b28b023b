"""Tell whether the seams of a mosaic step in brightness, from a few of them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import cv2
import numpy as np

from napari_montage.core.arrays import Indices, at_most
from napari_montage.core.errors import silent
from napari_montage.core.records.settings import Rendering
from napari_montage.drawing.scene import Scene, Window
from napari_montage.drawing.warp import Source, patches
from napari_montage.images.pixels import to_grey
from napari_montage.images.pool import in_threads

from .estimating import overlaps_of
from .shading import Shading

_SEAMS = 6
"""So many overlaps are looked at, which takes a moment whatever the size of the mosaic."""
_SIDE_PX, _BLOCK_PX = 512, 16
"""The middle of each is drawn up to this side, and averaged over blocks, which cancels noise."""
_VISIBLE = 0.04
"""A step of this share of the range of the grey values is plain to see."""
_RANGE = (0.5, 99.5)
"""The percentiles that span that range."""


def advice_on_steps(
    scene: Scene, window: Window, options: Rendering, source: Source, shading: Shading | None
) -> str | None:
    """Name the corrections that are off, if the usual overlap in a window differs visibly."""
    if len(rows := scene.visible(window)) < 2:
        return None
    pairs = overlaps_of(replace(scene, rows=rows))
    areas = (scene.boxes[pairs, 1].min(1) - scene.boxes[pairs, 0].max(1)).prod(1)
    seams = pairs[areas >= areas.mean()] if len(pairs) else pairs  # Corners say little.
    draw = partial(_views, scene, step=window.step, source=source, shading=shading)
    found = list(in_threads(draw, list(seams[at_most(len(seams), _SEAMS)]), silent, ""))
    steps = [step for views in found if (step := _step(views)) is not None]
    if not steps:
        return None
    low, high = np.nanpercentile(np.hstack([views.ravel() for views in found]), _RANGE)
    if np.median(steps) <= _VISIBLE * (high - low):
        return None
    flags = {"--flat-field": options.flat_field, "--match-brightness": options.match_brightness}
    return (
        f"Tiles differ in brightness by about {np.median(steps) / (high - low):.0%} of their range "
        f"where they overlap. To level them, add {' '.join(f for f in flags if not flags[f])}."
    )


def _views(
    scene: Scene, pair: Indices, step: float, source: Source, shading: Shading | None
) -> np.ndarray:
    """Draw the middle of an overlap from each tile, at the level that the mosaic has read."""
    low, high = scene.boxes[pair, 0].max(0), scene.boxes[pair, 1].min(0)
    half = np.minimum(high - low, _SIDE_PX * step) / 2
    window = Window.around((low + high) / 2 - half, (low + high) / 2 + half, step)
    views = np.full((2, window.height, window.width), np.nan, np.float32)
    for patch in patches(scene, window, pair, scene.levels(pair, step), source):
        grey = to_grey(patch.pixels()).astype(np.float32)
        grey = grey if shading is None else shading.apply(patch, grey)
        views[int(patch.row == pair[1])][patch.area] = np.where(patch.valid(), grey, np.nan)
    return views


def _step(views: np.ndarray) -> float | None:
    """Give the median difference of blocks between two views; None if they share no block."""
    difference = views[0] - views[1]
    size = [max(side // _BLOCK_PX, 1) for side in difference.shape[::-1]]
    blocks = cv2.resize(difference, size, interpolation=cv2.INTER_AREA)
    known = blocks[np.isfinite(blocks)]
    return float(np.median(abs(known))) if known.size else None
