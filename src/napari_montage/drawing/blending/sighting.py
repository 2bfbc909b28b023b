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
_RAMPS = ((np.indices((_SMALL_SIDE, _SMALL_SIDE))[::-1] + 0.5) / _SMALL_SIDE).astype(np.float32)
"""Maps that span a tile, and hold their own x and y as shares of it."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Cells:
    """The cells of one overlap that both tiles show.

    Attributes
    ----------
    values, spreads : (S, 2) array
        The mean grey value in each tile, and the standard deviation of its pixels.
    shares : (S, 2, 2) array
        Where the cell lies in each tile, as x and y shares of its raw width and height.
    """

    values: Pixels
    spreads: Pixels
    shares: Pixels


def small_levels(scene: Scene, rows: Indices) -> Indices:
    """Choose the level at which some tiles are measured."""
    return np.log2(scene.tiles.size[rows].max(1) / _SMALL_SIDE).clip(0).astype(np.intp)


def cells_of(scene: Scene, pair: Indices, source: Source) -> Cells:
    """Draw two tiles through their whole maps, and average the pixels that both have unsaturated.

    Black counts, so that a black background holds the offsets and stays black.
    """
    levels = small_levels(scene, pair)
    low, high = scene.boxes[pair, 0].max(0), scene.boxes[pair, 1].min(0)
    window = Window.around(low, high, float((2.0**levels * scene.scales[pair]).max()))
    drawn = np.zeros((2, 4, window.height, window.width), np.float32)
    usable, middles = np.zeros((2, window.height, window.width), bool), np.zeros(2, np.float32)
    for patch in patches(scene, window, pair, levels, source):
        side, pixels = int(patch.row == pair[1]), patch.pixels()
        grey = to_grey(pixels).astype(np.float32)
        middles[side] = grey.mean()  # Squares that count from it keep their precision.
        about = grey - middles[side]
        drawn[side][:, *patch.area] = about, about**2, *map(patch.stretched, _RAMPS)
        usable[side][patch.area] = (patch.valid() > 0) & (grey != _saturation(scene, pixels))
    # Beside a mask, resampling has mixed in what it hides.
    both = cv2.erode((usable[0] & usable[1]).view(np.uint8), np.ones((3, 3), np.uint8))
    x, y, width, height = cv2.boundingRect(both)
    means = np.zeros((0, 2, 4), np.float32)
    if width:
        apart = max(np.sqrt(width * height / _CELLS), _LEAST_CELL_PX)
        size = (max(round(width / apart), 1), max(round(height / apart), 1))
        box = np.s_[..., y : y + height, x : x + width]
        means = _averaged(drawn[box].reshape(8, height, width), both[box] > 0, size)
        means = means[np.isfinite(means[:, 0])].reshape(-1, 2, 4)
    spreads = np.sqrt((means[..., 1] - means[..., 0] ** 2).clip(0))
    return Cells(values=means[..., 0] + middles, spreads=spreads, shares=means[..., 2:].copy())


def survey_of(scene: Scene, row: int, source: Source) -> Floats:
    """Average a whole tile over ``(SURVEY_SIDE²,)`` cells. Those without data are NaN."""
    plane = source(row, int(small_levels(scene, np.array([row]))[0]))
    if plane is None:
        return np.full(SURVEY_SIDE**2, np.nan)
    grey = to_grey(plane.pixels).astype(np.float32)
    usable = ~np.isin(grey, _ends(plane.pixels))
    if plane.valid is not None:
        usable &= plane.valid == 255
    return _averaged(grey[None], usable, (SURVEY_SIDE, SURVEY_SIDE))[:, 0].astype(float)


def _ends(pixels: Pixels) -> tuple[float, float]:
    """Give the least and the greatest value of a type. A pixel at either hides its true one."""
    if pixels.dtype.kind == "f":
        return -np.inf, np.inf
    return np.iinfo(pixels.dtype).min, np.iinfo(pixels.dtype).max


def _saturation(scene: Scene, pixels: Pixels) -> float:
    return _ends(pixels)[0 if scene.tiles.imaging.invert else 1]


def _averaged(
    images: NDArray[np.float32], where: Mask, size: tuple[int, int]
) -> NDArray[np.float32]:
    """Average ``(k, rows, columns)`` images under a mask, to ``(cells, k)``; NaN if it is thin."""
    cover, *totals = (
        cv2.resize(each, size, interpolation=cv2.INTER_AREA).ravel()
        for each in (where.astype(np.float32), *(images * where))
    )
    enough = np.where(cover >= _LEAST_COVER, cover, np.nan)
    return np.asarray(np.column_stack(totals) / enough[:, None], np.float32)
