"""Guess how one small picture lies in another, by trying every angle and every shift."""

from __future__ import annotations

import cv2
import numpy as np
from scipy import fft

from napari_montage.core.arrays import Floats
from napari_montage.drawing.scene import Window
from napari_montage.matching.signal.correlate import Signal
from napari_montage.matching.signal.tile_signal import Raster

_MOST_SIDE = 144
"""Only so much of the first picture is used: across more, a few percent of stretch would tell."""
_GUESSES = 4
"""Angles that are followed up, at most; each costs a whole match."""
_LEAST_SCORE = 4.0
"""In standard deviations of chance. It is low, since patches confirm each guess."""
_LEAST_OVERLAP = 0.15
"""Of the greatest common variance. Shifts with less can win by luck."""
_BLANK = 1e-6
"""A variance this small is rounding: the picture is blank."""


def turned_guesses(a: Raster, b: Raster) -> list[Floats]:
    """Give the likeliest ``(3, 2)`` rigid maps from a's world to b's, for textures of one step."""
    centre, side = _richest(a)
    start = -(side - 1) / 2 * a.step
    window = Window(x=start, y=start, step=a.step, width=side, height=side)
    shape = [fft.next_fast_len(length + side * 2 // 3, True) for length in b.pixels.shape]
    theirs = _spectra(np.asarray(b.pixels, np.float32), shape)
    disc = np.hypot(*(np.indices((side, side)) - (side - 1) / 2)) <= side / 2
    angles = np.linspace(0, 2 * np.pi, max(side, 48), endpoint=False)
    scores, guesses = np.zeros(len(angles)), []
    for k, angle in enumerate(angles):
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        pixels, valid = a.sample(np.vstack([centre, turn]), window)
        own = _spectra(pixels * (disc & (valid > 0)), shape)
        scores[k], corner = _best_shift(*fft.irfft2(own.conj() * theirs, shape))
        # The correlation is circular: what lies far beyond one edge lies before the other.
        middle = (corner + (side - 1) / 2 + side / 3) % shape[::-1] - side / 3
        guesses.append(np.vstack([b.origin + middle * b.step - turn @ centre, turn.T]))
    peaks = (scores >= np.roll(scores, 1)) & (scores >= np.roll(scores, -1))
    best = np.argsort(-scores * peaks, kind="stable")[:_GUESSES]
    return [guesses[k] for k in best if peaks[k] and scores[k] > _LEAST_SCORE]


def _richest(a: Raster) -> tuple[Floats, int]:
    """Choose the middle and the width of the disc to be sought."""
    rows, columns = a.pixels.shape
    if (diagonal := int(np.hypot(rows, columns))) <= _MOST_SIDE:
        return a.origin + np.array([columns - 1, rows - 1]) / 2 * a.step, diagonal
    energy = cv2.GaussianBlur(a.pixels**2, (0, 0), _MOST_SIDE / 3, borderType=cv2.BORDER_CONSTANT)
    return a.origin + np.array(cv2.minMaxLoc(energy)[3]) * a.step, _MOST_SIDE


def _spectra(signal: Signal, shape: list[int]) -> np.ndarray:
    return fft.rfft2(np.stack([signal, signal**2]), shape)


def _best_shift(product: Signal, variance: Signal) -> tuple[float, Floats]:
    """Find the most significant shift, so that a small overlap does not win by luck."""
    least = _LEAST_OVERLAP * float(variance.max())
    if least <= _BLANK:
        return 0.0, np.zeros(2)
    enough = variance >= least
    score = product / np.sqrt(np.maximum(variance, least)) * enough
    _, height, _, at = cv2.minMaxLoc(score)
    return height / np.sqrt(float((score**2).sum()) / enough.sum()), np.array(at, float)
