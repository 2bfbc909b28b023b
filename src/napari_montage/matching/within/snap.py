"""Correct a click by local correlation."""

from __future__ import annotations

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.drawing.scene import Scene, Window
from napari_montage.drawing.warp import Source, patch_of
from napari_montage.matching.signal.correlate import band_pass, find_peak, masked_correlation

_HALF_PATCH = 32
"""Pixels around a click that are compared: enough texture, yet still the clicked feature."""
_LEAST_HEIGHT, _MOST_RIVAL = 0.35, 0.85
"""A weaker or a less lonely peak is no better than the user's own click."""


def snap(
    scene: Scene, source: Source, tiles: tuple[int, int], clicks: tuple[Floats, Floats], reach: int
) -> Floats | None:
    """Find, near the second click, the spot in the second tile that looks like the first click.

    Clicks are world points. None means that no spot within reach stands out.
    """
    half = _HALF_PATCH + reach
    pictures = []
    for row, (x, y) in zip(tiles, clicks, strict=True):
        window = Window(x=x - half, y=y - half, step=1.0, width=2 * half + 1, height=2 * half + 1)
        pixels, valid = patch_of(scene, window, row, source, sharp=True)
        pictures.append((band_pass(pixels, valid, 1.0, 9), valid))
    (a, a_valid), (b, b_valid) = pictures
    inner, lags = np.s_[reach:-reach, reach:-reach], np.arange(2 * reach + 1)
    surface, number = masked_correlation(a[inner], a_valid[inner], b, b_valid, dy=lags, dx=lags)
    peak = find_peak(surface * (number >= _HALF_PATCH**2), 5)
    if peak is None or peak.height < _LEAST_HEIGHT or peak.rival > _MOST_RIVAL:
        return None
    return clicks[1] + peak.at - reach
