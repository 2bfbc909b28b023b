"""Shrink a picture by any factor, so that each new pixel is the mean of the area under it.

This is OpenCV's ``INTER_AREA``, which is several times as slow unless the factor is whole.
"""

from __future__ import annotations

import math
from functools import lru_cache

import cv2
import numpy as np
from scipy import sparse

from napari_montage.matching.signal.correlate import Signal


def shrunk(picture: Signal, factor: float) -> Signal:
    """Average squares whose side is ``factor`` pixels, at least 1.

    Zeros lie beyond the picture, and the result reaches about one of its pixels into them.
    """
    down, across = (_averaging(length, factor) for length in picture.shape)
    return np.asarray(cv2.transpose(across @ cv2.transpose(down @ picture)), np.float32)


@lru_cache(8)
def _averaging(length: int, factor: float) -> sparse.csr_array:
    """Make the matrix that holds the share of each old pixel of a row in each new one."""
    number, taps = round((length + int(factor) + 1) / factor), math.ceil(factor) + 1
    starts = factor * np.arange(number)[:, None]
    old = starts.astype(np.int32) + np.arange(taps, dtype=np.int32)
    shares = (np.minimum(old + 1, starts + factor) - np.maximum(old, starts)) / factor
    counts = (shares > 0) & (old < length)
    ends = np.append(0, counts.sum(1).cumsum())
    return sparse.csr_array((shares[counts], old[counts], ends), (number, length), np.float32)
