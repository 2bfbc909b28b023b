"""Describe a tile by small spots that a neighbour will show too.

A spot is a bright or dark blob of the coarse signal. Its code is the low frequencies of the patch
around it. Tiles of a section have one scale and are hardly turned, so the code allows for neither,
and is cheaper and tells more than SIFT's. The patch is small enough to fit an overlap of 5%.
"""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from napari_montage.core.arrays import Floats
from napari_montage.core.geometry.affines import IDENTITY
from napari_montage.drawing.scene import Window
from napari_montage.matching.signal.tile_signal import TileSignal

_SIDE = 15
"""Of a patch, in coarse pixels."""
_TERMS = 24
"""Frequencies in a code. Higher ones hold mostly noise, and slow the index."""
_BLOB_SIGMA = 1.5
"""The smoothing under which blobs are sought, so that noise seldom moves them."""
_RIM = 0.1
"""Of a side. Narrow overlaps lie within this rim, so it gets more spots than the middle."""
_RIM_SPACING, _MIDDLE_SPACING = 3, 10
"""A spot is the strongest blob within so many coarse pixels."""
_FAINTEST = 0.05
"""A weaker blob is rounding on a flat ground. The signal runs from −1 to 1."""
_MOST_ON_RIM, _MOST_IN_MIDDLE = 800, 300
"""Spots of a tile, which bound the memory of the index."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Spots:
    """The spots of one tile.

    Attributes
    ----------
    points : (n, 2) array
        In the tile's frame.
    codes : (n, 24) array
        Near each other for spots that look alike.
    box : (2, 2) array
        The least and greatest corner of the tile's data.
    """

    points: Floats
    codes: NDArray[np.float32]
    box: Floats


def _basis() -> NDArray[np.float32]:
    """Give the ``(side², terms)`` cosines of lowest frequency, but for the constant."""
    waves = fft.dct(np.eye(_SIDE), axis=0, norm="ortho")
    frequency = np.hypot(*np.indices((_SIDE, _SIDE))).ravel()
    lowest = np.argsort(frequency, kind="stable")[1 : _TERMS + 1]
    return np.kron(waves, waves)[lowest].T.astype(np.float32)


_BASIS = _basis()


def spots_of(signal: TileSignal, step: float) -> Spots:
    """Find and describe the spots of a tile, on pixels that lie ``step`` apart in its frame."""
    window = Window.around(signal.box[0], signal.box[1], step)
    pixels, valid = signal.coarse.sample(IDENTITY, window)
    strength = np.abs(cv2.GaussianBlur(pixels, (0, 0), _BLOB_SIGMA), dtype=np.float32)
    rim_px = max(int(_RIM * min(pixels.shape)), _SIDE)
    fits, middle = _inside(valid, _SIDE // 2), _inside(valid, rim_px)
    flat = np.concatenate(
        [
            _strongest(strength, fits & ~middle, _RIM_SPACING, _MOST_ON_RIM),
            _strongest(strength, middle, _MIDDLE_SPACING, _MOST_IN_MIDDLE),
        ]
    )
    row, column = np.unravel_index(flat, pixels.shape)
    patches = sliding_window_view(np.pad(pixels, _SIDE // 2), (_SIDE, _SIDE))[row, column]
    codes = patches.reshape(-1, _SIDE**2) @ _BASIS
    codes /= np.linalg.norm(codes, axis=1, keepdims=True) + np.float32(1e-9)
    points = np.column_stack([column, row]) * step + (window.x, window.y)
    return Spots(points=points, codes=codes, box=signal.box)


def _inside(valid: NDArray[np.uint8], depth: int) -> NDArray[np.bool_]:
    """Mask the pixels that lie at least so deep within the data."""
    square = np.ones((2 * depth + 1,) * 2, np.uint8)
    return cv2.erode(valid, square, borderType=cv2.BORDER_CONSTANT, borderValue=[0]) > 0


def _strongest(
    strength: NDArray[np.floating], where: NDArray[np.bool_], spacing: int, most: int
) -> NDArray[np.intp]:
    """Give the flat indices of the highest local maxima."""
    around = cv2.dilate(strength, np.ones((2 * spacing + 1,) * 2, np.uint8))
    peaks = np.flatnonzero(where & (strength == around) & (strength > _FAINTEST))
    return peaks[np.argsort(-strength.flat[peaks], kind="stable")[:most]]
