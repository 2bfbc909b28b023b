"""Find a patch of one section in another, which is only like it, and say how sure that is."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from napari_montage.images.plane import Valid
from napari_montage.matching.signal.correlate import Signal, band_pass, find_peak

_LEAST_SHARE = 0.3
"""This much of a patch must have data in both pictures."""
_MOST_RIVAL = 0.9
"""A second peak with this share of the first makes a patch ambiguous."""


class Hit(NamedTuple):
    """What lies at pixel ``(x, y)`` of the first picture lies ``(dx, dy)`` further in the second.

    ``height`` is the correlation there, and ``score`` the same in standard deviations of chance.
    """

    x: float
    y: float
    dx: float
    dy: float
    height: float
    score: float


def texture(pixels: Signal, valid: Valid) -> Signal:
    """Band-pass and squash a picture, so that neither its contrast nor one dark spot counts."""
    signal = band_pass(pixels, valid, 1.0, 6)
    typical = cv2.norm(signal, cv2.NORM_L1) / (cv2.countNonZero(valid) or 1)
    return np.tanh(signal / np.float32(2 * typical)) if typical > 0 else signal


def quick_side(least: int) -> int:
    """Give a side to pad a picture to. OpenCV transforms odd ones at half the speed."""
    return 4 * cv2.getOptimalDFTSize(-(-least // 4))


def spectrum(signal: Signal, shape: Sequence[int]) -> Signal:
    """Transform a picture, padded with zeros to a shape, into OpenCV's packed spectrum."""
    below, right = shape[0] - signal.shape[0], shape[1] - signal.shape[1]
    if below or right:
        signal = np.asarray(cv2.copyMakeBorder(signal, 0, below, 0, right, cv2.BORDER_CONSTANT))
    return np.asarray(cv2.dft(signal))


def correlated(first: Signal, second: Signal, *, turned: bool = False) -> Signal:
    """Correlate two spectra. If ``turned``, the first picture is turned by 180° about pixel 0."""
    product = cv2.mulSpectrums(second, first, 0, conjB=not turned)
    return np.asarray(cv2.idft(product, flags=cv2.DFT_REAL_OUTPUT | cv2.DFT_SCALE), np.float32)


def locate(first: Signal, second: Signal, reach: int) -> Hit | None:
    """Seek a texture in one that is larger by a reach on every side. Both are 0 without data."""
    return _hit_in(_surface(first, second), first, second, reach)


def locate_with_echo(first: Signal, second: Signal, reach: int) -> tuple[Hit | None, float]:
    """Do as `locate` does, and also give the best score at any shift beyond the reach."""
    surface = _surface(first, second)
    if (hit := _hit_in(surface, first, second, reach)) is None:
        return None, 0.0
    within = surface[: 2 * reach + 1, : 2 * reach + 1]
    peak = float(within.max())
    within[:] = 0
    return hit, hit.score * float(surface.max()) / peak


def _surface(first: Signal, second: Signal) -> Signal:
    """Sum the products of two pictures at every shift, from that of their first pixels on."""
    shape = quick_side(second.shape[0]), quick_side(second.shape[1])
    return correlated(spectrum(first, shape), spectrum(second, shape))


def _hit_in(surface: Signal, first: Signal, second: Signal, reach: int) -> Hit | None:
    """Judge the peak within a reach. The sums at all other shifts tell what chance can do."""
    peak = find_peak(surface[: 2 * reach + 1, : 2 * reach + 1], 4)
    if peak is None or peak.rival > _MOST_RIVAL:
        return None
    across, down = peak.at.tolist()
    under = second[round(down) :, round(across) :][: first.shape[0], : first.shape[1]]
    evidence = abs(first * under)
    both = (evidence > 0).view(np.uint8)
    if (number := int(np.count_nonzero(both))) < _LEAST_SHARE * first.size:
        return None
    energy = cv2.norm(first, cv2.NORM_L2SQR, both) * cv2.norm(under, cv2.NORM_L2SQR, both)
    # At the average shift, this much data would lie under the patch.
    usual = cv2.countNonZero(first) * cv2.countNonZero(second) / surface.size
    chance = math.sqrt(cv2.norm(surface, cv2.NORM_L2SQR) / surface.size * number / usual)
    # The shift is that of the place where the texture is, which need not be the middle.
    moments = cv2.moments(evidence)
    x, y = moments["m10"] / moments["m00"], moments["m01"] / moments["m00"]
    height, score = peak.height / math.sqrt(energy), peak.height / chance
    return Hit(x, y, across - reach, down - reach, height, score)
