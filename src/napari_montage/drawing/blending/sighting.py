"""Average small copies of tiles over cells: across an overlap, and across a whole tile."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from napari_montage.core.arrays import Floats, Indices, Mask
from napari_montage.core.brightness.evidence import SURVEY_SIDE
from napari_montage.drawing.scene import Scene, Window
from napari_montage.drawing.warp import Source, patches
from napari_montage.images.pixels import Pixels, to_grey

_SMALL_SIDE = 256
"""Brightness is measured at the coarsest level that still has this side."""
_CELLS = 128
"""About so many cells cover an overlap: a few across a usual seam, and some dozens along it."""
_LEAST_CELL_PX = 5
"""In small pixels. A smaller cell would show misalignment and focus more than brightness."""
_LEAST_COVER = 0.5
"""The share of a cell that must hold usable pixels."""
_DETAIL = (3, 3)
"""Detail is what differs from the mean of so many pixels."""
_RAMPS = tuple(np.meshgrid(*[(np.arange(_SMALL_SIDE, dtype="f4") + 0.5) / _SMALL_SIDE] * 2))
"""Maps that span a tile, and hold their own x and y as shares of it."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Cells:
    """The cells of one overlap that both tiles show.

    Attributes
    ----------
    values, detail : (S, 2) array
        The mean grey value in each tile, and the mean size of its detail.
    shares : (S, 2, 2) array
        Where the cell lies in each tile, as x and y shares of its raw width and height.
    """

    values: Floats
    detail: Floats
    shares: Floats


def small_levels(scene: Scene, rows: Indices) -> Indices:
    """Choose the level at which some tiles are measured."""
    return np.log2(scene.tiles.size[rows].max(1) / _SMALL_SIDE).clip(0).astype(np.intp)


def detail_of(pixels: NDArray[np.float32]) -> NDArray[np.float32]:
    """Give how far each pixel is from the mean of its neighbours."""
    return np.asarray(abs(pixels - cv2.blur(pixels, _DETAIL)), np.float32)


def cells_of(scene: Scene, pair: Indices, source: Source) -> Cells:
    """Draw two tiles through their whole maps, and average the pixels that both have unclipped."""
    levels = small_levels(scene, pair)
    low, high = scene.boxes[pair, 0].max(0), scene.boxes[pair, 1].min(0)
    window = Window.around(low, high, float((2.0**levels * scene.scales[pair]).max()))
    drawn = np.zeros((2, 4, window.height, window.width), np.float32)
    usable = np.zeros((2, window.height, window.width), bool)
    for patch in patches(scene, window, pair, levels, source):
        side, pixels = int(patch.row == pair[1]), patch.pixels()
        grey = to_grey(pixels).astype(np.float32)
        drawn[side][:, *patch.area] = grey, detail_of(grey), *map(patch.stretched, _RAMPS)
        usable[side][patch.area] = (patch.valid() > 0) & _is_unclipped(pixels)
    # Beside a mask, resampling has mixed in what it hides.
    both = cv2.erode(usable.all(0).view(np.uint8), np.ones(_DETAIL, np.uint8))
    x, y, width, height = cv2.boundingRect(both)
    means = np.zeros((0, 2, 4), np.float32)
    if width:
        apart = max(np.sqrt(width * height / _CELLS), _LEAST_CELL_PX)
        size = (max(round(width / apart), 1), max(round(height / apart), 1))
        box = np.s_[..., y : y + height, x : x + width]
        means = _averaged(drawn[box].reshape(8, height, width), both[box] > 0, size)
        means = means[np.isfinite(means[:, 0])].reshape(-1, 2, 4)
    return Cells(values=means[..., 0], detail=means[..., 1], shares=means[..., 2:])


def survey_of(scene: Scene, row: int, source: Source) -> Floats:
    """Average a whole tile over ``(SURVEY_SIDE²,)`` cells. Those without data are NaN."""
    plane = source(row, int(small_levels(scene, np.array([row]))[0]))
    if plane is None:
        return np.full(SURVEY_SIDE**2, np.nan)
    usable = _is_unclipped(plane.pixels)
    if plane.valid is not None:
        usable &= plane.valid == 255
    grey = to_grey(plane.pixels).astype(np.float32)
    return _averaged(grey[None], usable, (SURVEY_SIDE, SURVEY_SIDE))[:, 0].astype(float)


def _is_unclipped(pixels: Pixels) -> Mask:
    """Mask the pixels that are at neither end of their type: those hide their true value."""
    if pixels.dtype.kind == "f":
        return np.ones(pixels.shape[:2], bool)
    grey, ends = to_grey(pixels), np.iinfo(pixels.dtype)
    return (grey > ends.min) & (grey < ends.max)


def _averaged(
    images: NDArray[np.float32], where: Mask, size: tuple[int, int]
) -> NDArray[np.float32]:
    """Average ``(k, rows, columns)`` images under a mask, to ``(cells, k)``; NaN if it is thin."""
    cover, *totals = (
        cv2.resize(each, size, interpolation=cv2.INTER_AREA).ravel()
        for each in (where.astype(np.float32), *(images * where))
    )
    return np.column_stack(totals) / np.where(cover >= _LEAST_COVER, cover, np.nan)[:, None]
