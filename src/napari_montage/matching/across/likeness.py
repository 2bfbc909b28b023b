"""Find a patch of one section in another, which is only like it, and say how sure that is."""

from __future__ import annotations

from typing import NamedTuple

import cv2
import numpy as np
from scipy import fft

from napari_montage.images.plane import Valid
from napari_montage.matching.signal.correlate import Signal, band_pass, find_peak

_LEAST_SHARE = 0.3
"""This much of a patch must have data in both pictures."""
_MOST_RIVAL = 0.9
"""A second peak with this share of the first makes a patch ambiguous."""


class Hit(NamedTuple):
    """What lies at pixel ``(x, y)`` of the first picture lies ``(dx, dy)`` further in the second.

    ``height`` is the correlation there, and ``score`` the same in standard deviations of chance.
    ``echo`` is the best score at any shift beyond the reach.
    """

    x: float
    y: float
    dx: float
    dy: float
    height: float
    score: float
    echo: float


def texture(pixels: Signal, valid: Valid) -> Signal:
    """Band-pass and squash a picture, so that neither its contrast nor one dark spot counts."""
    signal = band_pass(pixels, valid, 1.0, 6)
    typical = cv2.mean(abs(signal), valid)[0]
    return np.tanh(signal / np.float32(2 * typical)) if typical > 0 else signal


def locate(first: Signal, second: Signal, reach: int) -> Hit | None:
    """Seek a texture in one that is larger by a reach on every side. Both are 0 without data.

    The correlation at all other shifts, also beyond the reach, tells what chance can do.
    """
    shape = [fft.next_fast_len(side, True) for side in second.shape]
    surface = fft.irfft2(fft.rfft2(first, shape).conj() * fft.rfft2(second, shape), shape)
    peak = find_peak(np.ascontiguousarray(surface[: 2 * reach + 1, : 2 * reach + 1]), 4)
    if peak is None or peak.rival > _MOST_RIVAL:
        return None
    column, row = np.rint(peak.at).astype(int).tolist()
    under = second[row : row + first.shape[0], column : column + first.shape[1]]
    evidence = abs(first * under)
    both = evidence > 0
    if (number := np.count_nonzero(both)) < _LEAST_SHARE * first.size:
        return None
    energy = float((first**2 * both).sum()) * float((under**2 * both).sum())
    # At the average shift, this much data would lie under the patch.
    usual = np.count_nonzero(first) * np.count_nonzero(second) / surface.size
    chance = np.sqrt(float((surface**2).mean()) * number / usual)
    # The shift is that of the place where the texture is, which need not be the middle.
    moments = cv2.moments(evidence)
    x, y = moments["m10"] / moments["m00"], moments["m01"] / moments["m00"]
    dx, dy = (peak.at - reach).tolist()
    surface[: 2 * reach + 1, : 2 * reach + 1] = 0
    echo = float(surface.max()) / chance
    return Hit(x, y, dx, dy, peak.height / np.sqrt(energy), peak.height / chance, echo)
