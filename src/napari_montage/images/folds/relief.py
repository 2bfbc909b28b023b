"""A picture at one scale, in which the bands that are sought are valleys."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import cv2
import numpy as np
from numpy.typing import NDArray

from napari_montage.core.arrays import Complexes, Mask
from napari_montage.images.pixels import Pixels
from napari_montage.images.plane import Valid

Heights = NDArray[np.float32]
CELL = 16
"""The side of the squares in which texture is measured, and a search begins."""
_LEAST_SIDE = 64
_TISSUE_PERCENTILE = 85
"""Of the cells' contrast. It is that of tissue even if most of a section is resin."""
_MOST_REMAPPED = 2**14
"""OpenCV samples fewer than 2¹⁵ columns at once."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Relief:
    """Grey values less that of tissue, in units of its contrast; 0 where there is no data.

    Places are complex: ``x + iy`` in its pixels, each of which spans ``step`` of the picture's.
    """

    heights: Heights
    valid: Valid
    step: int

    def at(self, places: Complexes) -> Heights:
        """Interpolate the heights at places of any shape."""
        return _sampled(self.heights, places, cv2.INTER_LINEAR)

    def has(self, places: Complexes) -> Mask:
        """Mask the places that hold data."""
        return _sampled(self.valid, places, cv2.INTER_NEAREST) > 0

    def inverted(self) -> Relief:
        """Make valleys of the bright bands."""
        return replace(self, heights=-self.heights)

    def to_picture(self, places: Complexes) -> Complexes:
        """Give places in the pixels of the picture."""
        return (places + (0.5 + 0.5j)) * self.step - (0.5 + 0.5j)

    def from_picture(self, places: Complexes) -> Complexes:
        """Undo `to_picture`."""
        return (places + (0.5 + 0.5j)) / self.step - (0.5 + 0.5j)


def reliefs_of(pixels: Pixels, valid: Valid, finest: float) -> Iterator[Relief]:
    """Yield a grey picture and its halves, from about some step on. A blank one has none."""
    grey, inside, step = pixels.astype(np.float32), valid > 0, 1
    while min(grey.shape) >= _LEAST_SIDE:
        if step > finest / 2**0.5:
            cells = cells_of(grey)[cells_of(inside).all(-1)]
            spreads = cells.std(-1)
            if not len(cells) or not (contrast := np.percentile(spreads, _TISSUE_PERCENTILE)):
                return
            usual = np.median(cells[spreads >= contrast / 2].mean(-1))
            heights = ((grey - usual) / contrast * inside).astype(np.float32)
            yield Relief(heights=heights, valid=inside.view(np.uint8), step=step)
        grey, inside, step = _halved(grey), _halved(inside.astype(np.float32)) == 1, 2 * step


def _halved(values: Heights) -> Heights:
    rows, columns = (length // 2 for length in values.shape)
    even = values[: 2 * rows, : 2 * columns]
    return np.asarray(cv2.resize(even, (columns, rows), interpolation=cv2.INTER_AREA), np.float32)


def cells_of(values: Pixels) -> Pixels:
    """Cut an array into whole squares, giving ``(rows, columns, CELL²)``."""
    rows, columns = (length // CELL for length in values.shape)
    squares = values[: rows * CELL, : columns * CELL].reshape(rows, CELL, columns, CELL)
    return squares.swapaxes(1, 2).reshape(rows, columns, -1)


def _sampled(image: Pixels, places: Complexes, how: int) -> Pixels:
    points = places.astype(np.complex64, order="C").view(np.float32).reshape(1, -1, 2)
    parts = np.split(points, range(_MOST_REMAPPED, places.size, _MOST_REMAPPED), axis=1)
    return np.hstack([cv2.remap(image, part, None, how) for part in parts]).reshape(places.shape)
