"""Tissue without end and without repeats, of which any window can be drawn alone."""

from __future__ import annotations

from functools import lru_cache

import cv2
import numpy as np

from .tissue import CYTOPLASM, Grey, membrane_shade

_BLOCK = 64
"""Random numbers are drawn for so many lattice points a side at a time."""
_REACH = 2
"""A cubic interpolation reads so many lattice points to either side."""
_RIVALS, _CELL_PX = 7, 48
"""So many smooth fields, of this grain, compete for each pixel. A cell is where one leads."""
_PX_A_LEAD = 24
"""A lead of 1 over the second field lies about so far from the membrane."""
_BLUR_PX, _BLUR_REACH_PX = 0.8, 4
"""The blur of the optics, and how far it reads."""


def tissue_window(seed: int, left: int, top: int, shape: tuple[int, int]) -> Grey:
    """Draw ``(rows, columns)`` pixels of cells, in grey values near 0 to 255.

    A pixel depends on the seed and on its place alone, so windows agree where they overlap.
    """
    rim = _BLUR_REACH_PX
    corner, padded = (left - rim, top - rim), (shape[0] + 2 * rim, shape[1] + 2 * rim)
    layers = iter(range(2**8))

    def clouds(size_px: int) -> Grey:
        return _clouds((seed, next(layers)), size_px, corner, padded)

    first, second = np.full((2, *padded), -np.inf, np.float32)
    image = np.zeros(padded, np.float32)
    for rival, grey in enumerate(np.linspace(-24, 24, _RIVALS) + CYTOPLASM):
        field = clouds(_CELL_PX + rival)  # Unequal lattices do not line up.
        np.copyto(image, grey, where=field > first)
        second = np.maximum(second, np.minimum(first, field))
        first = np.maximum(first, field)
    to_membrane_px = _PX_A_LEAD * (first - second)
    # Organelles are dark specks, crowded in some places and clear of the membranes.
    crowding = np.minimum(clouds(37) - 0.9, to_membrane_px / 8 - 1)
    image -= 85 * (2 * crowding + clouds(4)).clip(0, 1)
    image = image * membrane_shade(to_membrane_px) + 9 * clouds(3) + 6 * clouds(10)
    blurred = cv2.GaussianBlur(image, (2 * rim + 1, 2 * rim + 1), _BLUR_PX)
    return np.asarray(blurred[rim:-rim, rim:-rim], np.float32)


def _clouds(
    key: tuple[int, int], size_px: int, corner: tuple[int, int], shape: tuple[int, int]
) -> Grey:
    """Interpolate a window of an endless lattice of normal numbers, ``size_px`` apart."""
    start = np.array(corner[::-1])
    low, high = start // size_px - _REACH, (start + shape) // size_px + _REACH + 1
    rows, columns = (range(a // _BLOCK, b // _BLOCK + 1) for a, b in zip(low, high, strict=True))
    lattice = np.block([[_block(key, row, column) for column in columns] for row in rows])
    (y, x), (height, width) = low % _BLOCK, high - low
    lattice = lattice[y : y + height, x : x + width]
    smooth = cv2.resize(lattice, None, fx=size_px, fy=size_px, interpolation=cv2.INTER_CUBIC)
    y, x = start - low * size_px
    return np.asarray(smooth[y : y + shape[0], x : x + shape[1]], np.float32)


@lru_cache(256)
def _block(key: tuple[int, int], row: int, column: int) -> Grey:
    rng = np.random.default_rng([*key, row % 2**32, column % 2**32])  # Seeds are not negative.
    return rng.standard_normal((_BLOCK, _BLOCK), np.float32)
