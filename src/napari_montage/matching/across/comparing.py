"""Compare two sections that lie in one world: how alike they are, and what shift remains."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from napari_montage.core.arrays import Floats, z_curve
from napari_montage.drawing.scene import Scene, Window
from napari_montage.matching.signal.correlate import Signal

from .levelled import Levelled
from .likeness import locate, texture

_PATCH, _APART, _REACH = 64, 32, 8
"""In pixels of a level: the side of a patch, the distance of two, and how far one is sought."""
_LEAST_STEP, _MOST_TILE_SIDE = 2, 1024
"""Tiles are shrunk by the first, and to the second. Neighbours do not share finer detail."""
_BLOCK, _GLANCED_BLOCKS = 16, 9
"""So many cells a side are drawn at once, which bounds the memory."""
_LEVELS, _MOST_LOST = 3, 0.25
"""Where over this share of a block is not found, it is sought at half the size, and at a quarter:
the sections may lie further apart than the reach, or be alike only in larger things."""
_LEAST_COVER = 0.5
"""A cell is measured if both sections have texture in this share of its patch."""
_LEAST_SCORE = 3.5
"""In standard deviations of chance, as `Hit.score`."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """Maps of R × C cells. That in row i and column j lies at world ``origin + spacing · (j, i)``.

    Attributes
    ----------
    likeness : (R, C) array
        The correlation of the two sections as they lie; NaN where either shows nothing.
    best_likeness : (R, C) array
        The same after the remaining shift; NaN also where no shift makes them alike.
    shift : (R, C, 2) array
        How much further the second section has what the first shows, as ``(x, y)`` in world pixels.
    step : (R, C) array
        The world pixels in one pixel of the level at which that shift was found.
    """

    origin: Floats
    spacing: float
    likeness: NDArray[np.float32]
    best_likeness: NDArray[np.float32]
    shift: NDArray[np.float32]
    step: NDArray[np.float32]

    @property
    def distance(self) -> NDArray[np.float32]:
        """The ``(R, C)`` lengths of the shifts."""
        return np.hypot(self.shift[..., 0], self.shift[..., 1])

    def kinship(self) -> float | None:
        """Say how alike the sections are, however they lie. None means that they share no cell.

        It is the mean of the better half of the cells at the finest level, so that neither a fold
        nor some dirt counts.
        """
        has_data = np.isfinite(self.likeness)
        is_finest = self.step < 1.5 * self.spacing / _APART
        heights = np.sort(np.where(is_finest, self.best_likeness, 0)[has_data])
        return float(heights[len(heights) // 2 :].mean()) if len(heights) else None


def compare(a: Scene, b: Scene, *, glance: bool = False) -> Comparison:
    """Measure wherever the boxes of two sections overlap. Each must have a tile.

    A glance takes only a few blocks and the finest level, which is enough for the kinship.
    """
    step = max(map(_step_of, (a, b)))
    (a_low, a_high), (b_low, b_high) = a.bounds(), b.bounds()
    cells = Window.around(np.maximum(a_low, b_low), np.minimum(a_high, b_high), _APART * step)
    maps = np.full((cells.height, cells.width, 5), np.nan, np.float32)
    sections = [(scene, Levelled(scene)) for scene in (a, b)]
    corners = np.argwhere(np.ones(maps[::_BLOCK, ::_BLOCK].shape[:2])) * _BLOCK
    if glance and len(corners) > _GLANCED_BLOCKS:
        corners = np.random.default_rng(0).permutation(corners)[:_GLANCED_BLOCKS]
    # Along a Z curve, a tile is still in memory when the next block needs it.
    for top, left in corners[np.argsort(z_curve(corners.astype(float), _BLOCK))].tolist():
        block = maps[top : top + _BLOCK, left : left + _BLOCK]
        part = cells.part(left, top, block.shape[1], len(block))
        _measure_block(sections, part, block, 1 if glance else _LEVELS)
    return Comparison(
        origin=np.array([cells.x, cells.y]),
        spacing=cells.step,
        likeness=maps[..., 0],
        best_likeness=maps[..., 1],
        shift=maps[..., 2:4],
        step=maps[..., 4],
    )


def _step_of(scene: Scene) -> float:
    side = float(np.median(scene.tiles.size[scene.rows].min(1)))
    return float(np.median(scene.scales[scene.rows])) * max(_LEAST_STEP, side / _MOST_TILE_SIDE)


def _measure_block(
    sections: list[tuple[Scene, Levelled]], cells: Window, maps: NDArray[np.float32], levels: int
) -> None:
    """Fill in the likeness, the best likeness, the shift and the step of some cells."""
    for level in range(levels):
        apart = _APART // 2**level
        window = _window_around(cells, apart)
        first, second = (texture(*s.draw(window, scene.visible(window))) for scene, s in sections)
        if level == 0:
            maps[..., 0] = _likeness(first, second)
        has_data = np.isfinite(maps[..., 0])
        for i, j in np.argwhere(has_data & np.isnan(maps[..., 1])).tolist():
            around = np.s_[i * apart :, j * apart :]
            patch = first[around][_REACH : _REACH + _PATCH, _REACH : _REACH + _PATCH]
            hit = locate(
                patch, second[around][: _PATCH + 2 * _REACH, : _PATCH + 2 * _REACH], _REACH
            )
            if hit is not None and hit.score >= _LEAST_SCORE:
                maps[i, j, 1:] = hit.height, hit.dx * window.step, hit.dy * window.step, window.step
        if (has_data & np.isnan(maps[..., 1])).sum() <= _MOST_LOST * has_data.sum():
            return


def _window_around(cells: Window, apart: int) -> Window:
    """Give the pixels of a level at which cells lie so far apart, with room for their patches."""
    step, side = cells.step / apart, _PATCH + 2 * _REACH
    return replace(
        cells,
        x=cells.x - (side - 1) / 2 * step,
        y=cells.y - (side - 1) / 2 * step,
        step=step,
        width=(cells.width - 1) * apart + side,
        height=(cells.height - 1) * apart + side,
    )


def _likeness(first: Signal, second: Signal) -> Signal:
    """Correlate two textures over the patch of each cell, where both have data."""
    both = ((first != 0) & (second != 0)).astype(np.float32)
    cover, product, one, other = map(
        _patch_means, (both, first * second, first**2 * both, second**2 * both)
    )
    likeness = product / np.sqrt(np.maximum(one * other, 1e-12))
    return np.where(cover >= _LEAST_COVER, likeness, np.float32("nan"))


def _patch_means(values: Signal) -> Signal:
    """Average a picture of the finest level over the patch of each cell, a square of blocks."""
    inner, span = values[_REACH:-_REACH, _REACH:-_REACH], _PATCH // _APART
    strips = inner.reshape(-1, _APART, inner.shape[1]).sum(1)
    blocks = strips.reshape(len(strips), -1, _APART).sum(2)
    return sliding_window_view(blocks, (span, span)).sum((2, 3)) / _PATCH**2
