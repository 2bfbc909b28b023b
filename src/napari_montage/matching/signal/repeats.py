"""Cope with a texture that repeats, such as a grating, a crystal or the cells of a memory chip.

Its correlation has many peaks, and the highest is merely that of the largest overlap. What does
not repeat tells them apart. It is brought out by flattening the spikes of the spectrum.
"""

from __future__ import annotations

import cv2
import numpy as np
from scipy import fft

from napari_montage.core.arrays import Indices

from .correlate import Signal

PEAK_RADIUS = 6
"""Maxima nearer to each other than this, in coarse pixels, are one peak."""
_BEYOND_CHANCE = 20.0
"""A correlation times the root of its number of pixels. Unrelated tissue scatters by about 3."""
_LEAST_RIVAL = 0.35
"""Of the highest score. A second peak so high may be a repeat."""
_LEAST_LIKENESS = 0.6
"""Of the correlation at the highest score. A long membrane's second peak stays below it."""


def strong_peaks(score: Signal, correlation: Signal) -> Indices:
    """List the ``(n, 2)`` rows and columns of all real peaks, if any rivals the highest."""
    highest = score.argmax()
    high = score >= max(_BEYOND_CHANCE, _LEAST_RIVAL * float(score.flat[highest]))
    high &= correlation >= _LEAST_LIKENESS * correlation.flat[highest]
    _, _, width, height = cv2.boundingRect(high.view(np.uint8))
    if max(width, height) <= 2 * PEAK_RADIUS:  # One peak or none, as nearly always.
        return np.zeros((0, 2), np.intp)
    around = cv2.dilate(score, np.ones((2 * PEAK_RADIUS + 1,) * 2, np.uint8))
    return np.argwhere((score >= _BEYOND_CHANCE) & (score == around))


def without_repeats(signal: Signal) -> Signal:
    """Cut every frequency that stands out of the spectrum down to the level around it."""
    spectrum = fft.fftshift(fft.fft2(signal))
    magnitude = abs(spectrum).astype(np.float32) + np.float32(1e-12)
    side = max(min(signal.shape) // 16, 4) * 2 + 1
    around = np.exp(cv2.blur(np.log(magnitude), (side, side)))
    kept = np.where(magnitude > 3 * around, around / magnitude, 1.0)
    return fft.ifft2(fft.ifftshift(spectrum * kept)).real.astype(np.float32)
