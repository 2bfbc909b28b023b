"""Guess how one small picture lies in another, by trying every angle and every shift."""

from __future__ import annotations

import math

import cv2
import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.drawing.scene import Window
from napari_montage.matching.signal.correlate import Signal
from napari_montage.matching.signal.tile_signal import Raster

from .likeness import correlated, quick_side, spectrum

_MOST_SIDE = 144
"""Only so much of the first picture is used: across more, a few percent of stretch would tell."""
_GUESSES = 4
"""Angles that are followed up, at most; each costs a whole match."""
_LEAST_SCORE = 4.0
"""In standard deviations of chance. It is low, since patches confirm each guess."""
_LEAST_OVERLAP = 0.15
"""Of the greatest common variance. Shifts with less can win by luck."""
_LEAST_ANGLES, _ANGLES_A_VARIANCE = 48, 3
"""The overlap changes slowly with the angle, so its variance is worked out less often."""
_BLANK = 1e-6
"""A variance this small is rounding: the picture is blank."""


def turned_guesses(a: Raster, b: Raster) -> list[Floats]:
    """Give the likeliest ``(3, 2)`` rigid maps from a's world to b's, for textures of one step."""
    centre, side = _richest(a)
    start = -(side - 1) / 2 * a.step
    window = Window(x=start, y=start, step=a.step, width=side, height=side)
    shape = [quick_side(length + side * 2 // 3) for length in b.pixels.shape]
    theirs, their_energy = (spectrum(np.asarray(b.pixels**k, np.float32), shape) for k in (1, 2))
    disc = np.hypot(*(np.indices((side, side)) - (side - 1) / 2)) <= side / 2
    half = max(side, _LEAST_ANGLES) // 2
    angles = np.linspace(0, 2 * np.pi, 2 * half, endpoint=False)
    turns = np.array([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]])
    turns = turns.transpose(2, 0, 1)
    scores, middles = np.zeros(2 * half), np.zeros((2 * half, 2))
    for k in range(half):  # Each spectrum also serves the angle half a turn further.
        pixels, valid = a.sample(np.vstack([centre, turns[k]]), window)
        pixels *= disc & (valid > 0)
        if k % _ANGLES_A_VARIANCE == 0:
            energy = spectrum(pixels**2, shape)
            weights = [_weights(correlated(energy, their_energy, turned=t)) for t in (False, True)]
        mine = spectrum(pixels, shape)
        for turned, (weight, number) in enumerate(weights):
            score = correlated(mine, theirs, turned=bool(turned)) * weight
            _, height, _, corner = cv2.minMaxLoc(score)
            scores[k + turned * half] = height * math.sqrt(number) / (cv2.norm(score) or 1.0)
            middles[k + turned * half] = np.add(corner, (0.5 - turned) * (side - 1))
    # The correlation is circular: what lies far beyond one edge lies before the other.
    middles = b.origin + ((middles + side / 3) % shape[::-1] - side / 3) * b.step
    peaks = (scores >= np.roll(scores, 1)) & (scores >= np.roll(scores, -1))
    best = np.argsort(-scores * peaks, kind="stable")[:_GUESSES]
    best = best[peaks[best] & (scores[best] > _LEAST_SCORE)]
    return [np.vstack([middles[k] - turns[k] @ centre, turns[k].T]) for k in best]


def _richest(a: Raster) -> tuple[Floats, int]:
    """Choose the middle and the width of the disc to be sought."""
    rows, columns = a.pixels.shape
    if (diagonal := int(np.hypot(rows, columns))) <= _MOST_SIDE:
        return a.origin + np.array([columns - 1, rows - 1]) / 2 * a.step, diagonal
    energy = cv2.GaussianBlur(a.pixels**2, (0, 0), _MOST_SIDE / 3, borderType=cv2.BORDER_CONSTANT)
    return a.origin + np.array(cv2.minMaxLoc(energy)[3]) * a.step, _MOST_SIDE


def _weights(variance: Signal) -> tuple[Signal, int]:
    """Weigh each shift so that a small overlap does not win by luck, and count those allowed."""
    least = _LEAST_OVERLAP * float(variance.max())
    enough = (variance >= least) & (least > _BLANK)
    weights = enough / np.sqrt(np.maximum(variance, max(least, _BLANK)))
    return np.asarray(weights, np.float32), int(enough.sum())
