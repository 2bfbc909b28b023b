"""Tell padding, the black around a corrected or turned image, from a specimen on black.

Black at the edge of an image counts as padding only if it lines a fifth of a side or more, and if
the data inside it fill 40% of the tile and end at one clean edge. That margin must also

- surround the data, so that all four corners are black, or
- consist of whole rows or columns, as after a shift or a broken scan, or
- recur in the other tiles of the section, since a camera's padding has one shape in all of them.

The last test also finds the padding around a specimen with much black of its own. All other black
is data. The choice ``"black"`` takes all black that is joined to the edge for padding, and
``"none"`` takes none. Black is 0, or below 8 in a JPEG.

The few pixels beside padding are often darkened by it, so they are masked too. They are real,
though, and an export draws them wherever no other tile has data.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from napari_montage.core.arrays import Mask
from napari_montage.images.pixels import Pixels

_JPEG_BLACK = 8
"""Compression leaves ripples below this value in black."""
_LEAST_RUN = 0.2
"""Padding lines at least this share of a side; dark tissue merely touches it."""
_RIM_PX = 4
"""So many raw pixels beside padding may be darkened by it."""
_SMALL_SIDE = 512
"""An image of up to this side is searched in every pixel, a larger one once in each rim's width."""

CELLS = 128
"""Shapes are judged on a map of so many cells a side, whatever the size of the tile."""
_LEAST_CELL = 25
"""A cell has data if its mask averages more: a tenth of 255, which specks do not reach."""
_LEAST_DATA = 0.4
"""Data that fill less of a tile are a specimen on black."""
_LEAST_PIECE = 0.1
"""A piece of data below this share of the largest is lettering or noise."""
_BAY_CELLS = 48
"""The outline of the data spans every bay that is too narrow for a disc of this radius."""
_CLEAN = 0.85
"""The share of an outline that data must line, and of its inside that they must fill."""
_MOST = 0.75
"""The share of a section's tiles that speaks for all of them."""


@dataclass(frozen=True, eq=False)
class Cameras:
    """What the tiles of a section show together.

    Attributes
    ----------
    margins_recur
        Whether nearly all have a clean margin, and the same few shapes come again and again.
    shared : (CELLS, CELLS) array or None
        The margin that all of them have, if it is padding.
    """

    margins_recur: bool = False
    shared: Mask | None = None


def coarsest_level(size: Sequence[float]) -> int:
    """Give the last level at which a tile of this width and height shows its padding's shape."""
    return max(int(math.log2(min(size) / CELLS)), 0)


def black_of(pixels: Pixels, *, lossy: bool) -> Mask:
    """Mark the pixels that are black in every channel."""
    black = pixels < _JPEG_BLACK if lossy else pixels == 0
    return np.asarray(black if black.ndim == 2 else black[..., 0] & black[..., 1] & black[..., 2])


def has_black_edge(pixels: Pixels, *, lossy: bool) -> bool:
    """Say whether black comes near the edge of an image, as padding must."""
    near, far = slice(_RIM_PX), slice(-_RIM_PX, None)
    sides = (pixels[near], pixels[far], pixels[:, near], pixels[:, far])
    return any(black_of(side, lossy=lossy).any() for side in sides)


def find_padding(
    pixels: Pixels, *, lossy: bool, step: int, choice: str, cameras: Callable[[], Cameras]
) -> NDArray[np.uint8] | None:
    """Give a mask that is 255 on the padding of an image and on the pixels beside it.

    Parameters
    ----------
    step
        Raw pixels a pixel of this image.
    choice
        ``"auto"``, ``"black"`` or ``"none"``.
    cameras
        Called only if the image alone leaves a doubt, since it reads other tiles.
    """
    if choice == "none":
        return None
    skip = max(1, _RIM_PX // step) if min(pixels.shape[:2]) > _SMALL_SIDE else 1
    black = black_of(pixels[::skip, ::skip], lossy=lossy)
    if choice == "auto":
        if (margin := _padded_margin(black, cameras)) is None:
            return None
        black &= _resized(_grown(margin, 2), black)
    flooded = np.pad(black, 1, constant_values=True).view(np.uint8)
    cv2.floodFill(flooded, None, (0, 0), (2,))
    if not (joined := flooded[1:-1, 1:-1] == 2).any():
        return None
    padding = _grown(joined, math.ceil(_RIM_PX / (step * skip))).view(np.uint8) * np.uint8(255)
    rows, columns = pixels.shape[:2]
    wide = cv2.merge([padding] * skip).reshape(len(padding), -1)  # The quickest `repeat`.
    return np.asarray(wide[:, :columns].repeat(skip, axis=0)[:rows], np.uint8)


def data_cells(black: Mask) -> Mask:
    """Map where an image has data. However thin a margin is, it gets the outermost cells."""

    def pooled(part: Mask, size: tuple[int, int]) -> Mask:
        data = (~part).view(np.uint8) * np.uint8(255)
        return np.asarray(cv2.resize(data, size, interpolation=cv2.INTER_AREA) > _LEAST_CELL)

    cells = pooled(black, (CELLS, CELLS))
    for end in (slice(1), slice(-1, None)):
        cells[end] &= pooled(black[end], (CELLS, 1))
        cells[:, end] &= pooled(black[:, end], (1, CELLS))
    return cells


def compare_tiles(maps: Sequence[Mask]) -> Cameras:
    """Look for the padding of cameras in the `data_cells` of some tiles of one size."""
    maps = [cells for cells in maps if cells.any()]
    if len(maps) < 2:
        return Cameras()
    margins = [margin for cells in maps if (margin := _clean_margin(cells)) is not None]
    twins = sum(_has_twin(margin, margins) for margin in margins)
    recur = len(margins) >= _MOST * len(maps) and twins >= len(maps) / 2
    cover = np.mean(maps, axis=0)
    if (shared := _clean_margin(cover > 0)) is not None:
        # Padding cuts every tile off at one line; specimens thin out towards their farthest reach.
        beside = _grown(shared, 2) & ~_grown(shared, 1)
        alone = 1 / len(maps)
        if cover[beside].mean() - alone <= _MOST * (cover[~shared].mean() - alone):
            shared = None
    return Cameras(recur, shared)


def _padded_margin(black: Mask, cameras: Callable[[], Cameras]) -> Mask | None:
    """Give the cells of an image in which black is padding."""
    if not _lines_a_side(black):
        return None
    margin = _clean_margin(data_cells(black))
    if margin is not None:
        surrounds = margin[:: CELLS - 1, :: CELLS - 1].all()
        is_ruled = (margin == margin.all(0) | margin.all(1, keepdims=True)).all()
        if surrounds or is_ruled or cameras().margins_recur:
            return margin
    return cameras().shared


def _clean_margin(cells: Mask) -> Mask | None:
    """Give the cells around the data, if these are one large body with a smooth outline."""
    _, labels, figures, _ = cv2.connectedComponentsWithStats(cells.view(np.uint8))
    areas = figures[:, cv2.CC_STAT_AREA]
    areas[0] = 0
    if areas.sum() < _LEAST_DATA * cells.size:
        return None
    body = (areas >= _LEAST_PIECE * areas.max())[labels]
    margin = _beyond_outline(body)
    outline = _grown(margin, 1) & ~margin
    if not (_lines_a_side(margin) and outline.any()):
        return None
    is_clean = min(_grown(body, 1)[outline].mean(), body[~margin].mean()) >= _CLEAN
    return margin if is_clean else None


def _beyond_outline(body: Mask) -> Mask:
    """Mark the cells that a large disc reaches as it rolls around a body."""
    room = _BAY_CELLS + 2
    outside = np.pad(~body, room, constant_values=True).view(np.uint8)
    centres = cv2.distanceTransform(outside, cv2.DIST_L2, 5) > _BAY_CELLS
    from_centres = cv2.distanceTransform((~centres).view(np.uint8), cv2.DIST_L2, 5)
    return np.asarray(from_centres[room:-room, room:-room] <= _BAY_CELLS) & ~body


def _has_twin(margin: Mask, margins: Sequence[Mask]) -> bool:
    return any(other is not margin and _are_alike(margin, other) for other in margins)


def _are_alike(a: Mask, b: Mask) -> bool:
    return not ((a & ~_grown(b, 1)).any() or (b & ~_grown(a, 1)).any())


def _lines_a_side(mask: Mask) -> bool:
    sides = (mask[0], mask[-1], mask[:, 0], mask[:, -1])
    return any(b"\1" * math.ceil(_LEAST_RUN * len(side)) in side.tobytes() for side in sides)


def _grown(mask: Mask, reach: int) -> Mask:
    square = np.ones((2 * reach + 1,) * 2, np.uint8)
    return np.asarray(cv2.dilate(mask.view(np.uint8), square) > 0)


def _resized(cells: Mask, like: Mask) -> Mask:
    size = like.shape[::-1]
    return np.asarray(cv2.resize(cells.view(np.uint8), size, None, 0, 0, cv2.INTER_NEAREST) > 0)
