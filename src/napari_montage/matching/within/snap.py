"""Help the hand by local correlation: correct a click, foresee one, and score a placement."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.typing import NDArray

from napari_montage.core.arrays import Floats, Indices, as_complex, as_points
from napari_montage.core.geometry.affines import carried, chained, to_matrix
from napari_montage.drawing.scene import Scene, Window
from napari_montage.drawing.warp import Source, patch_of, patches
from napari_montage.images.pixels import Pixels, to_grey
from napari_montage.images.plane import Valid
from napari_montage.matching.signal.correlate import band_pass, find_peak, masked_correlation

_HALF_PATCH = 32
"""Pixels around a click that are compared: enough texture, yet still the clicked feature."""
_LEAST_HEIGHT, _MOST_RIVAL = 0.35, 0.85
"""A weaker or a less lonely peak is no better than the user's own click."""
_SNAP_SCREEN_PX = 12
"""How far a click may miss its feature on the screen."""
_LEAST_SNAP_PX, _MOST_SNAP_PX = 20, 160
"""In the tiles' pixels: zoomed in, a click still snaps, and zoomed out, the search stays quick."""
_LEAST_SPREAD_PX = 16
"""Pairs that lie nearer each other say nothing of a turn."""
_SCALES = (0.25, 4.0)
"""Pairs that imply a scale beyond these have a slip among them."""
_SCORED_SIDE = 512
"""Moving tiles are shrunk to so many pixels to be scored, which keeps up with the mouse."""
_SCORED_BAND = (2.0, 24)
"""Coarser than for matching, so that the score already rises on the way to the right place."""
_LEAST_SCORED_PX = 256
"""Over fewer pixels, a correlation is mostly chance."""


def reach_of(screen_pixel: float) -> int:
    """Choose how far from a click to search, given the size of a screen pixel in the tiles'."""
    return int(min(max(_SNAP_SCREEN_PX * screen_pixel, _LEAST_SNAP_PX), _MOST_SNAP_PX))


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
        pictures.append(patch_of(scene, window, row, source, sharp=True))
    shift = _shift_between(pictures, reach)
    return None if shift is None else clicks[1] + shift


def snap_in_pictures(
    pictures: tuple[NDArray[np.uint8], NDArray[np.uint8]],
    clicks: tuple[Floats, Floats],
    relation: Floats,
    reach: int,
) -> Floats | None:
    """Do as `snap` does, between two grey pictures in which 0 means no data.

    Clicks are ``(x, y)`` in each one's pixels. ``relation`` is a ``(3, 2)`` affine from the first
    to the second, of which only the turn and the scale count.
    """
    half = _HALF_PATCH + reach
    size, cut_out = (2 * half + 1,) * 2, []
    for picture, click, axes in zip(pictures, clicks, (np.eye(2), relation[1:]), strict=True):
        matrix = to_matrix(np.vstack([click - half * axes.sum(0), axes]))
        pixels = cv2.warpAffine(picture, matrix, size, None, cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP)
        real = cv2.warpAffine(picture, matrix, size, None, cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP)
        valid = cv2.erode(real, np.ones((5, 5), np.uint8))  # Cubic sampling reaches two pixels.
        cut_out.append((pixels.astype(np.float32), np.asarray(valid, np.uint8)))
    shift = _shift_between(cut_out, reach)
    return None if shift is None else clicks[1] + shift @ relation[1:]


def relation_of(pairs: Floats, guess: Floats) -> Floats:
    """Correct a ``(3, 2)`` affine between two pictures by ``(n, 2, 2)`` pairs of points in them.

    One pair gives a shift, and more give a turn and a scale too.
    """
    if not len(pairs):
        return guess
    p, q = as_complex(carried(guess, pairs[:, 0])), as_complex(pairs[:, 1])
    spread, turn = p - p.mean(), 1 + 0j
    if abs(spread).max() > _LEAST_SPREAD_PX:
        fitted = np.vdot(spread, q - q.mean()) / np.vdot(spread, spread)
        turn = fitted if _SCALES[0] < abs(fitted) < _SCALES[1] else turn
    return chained(guess, as_points([q.mean() - turn * p.mean(), turn, 1j * turn]))


def agreement(scene: Scene, source: Source, moving: Indices) -> float | None:
    """Correlate some tiles with the rest of a scene where they overlap: 1 is the same picture.

    None means that they overlap too little to tell.
    """
    low, high = scene.boxes[moving, 0].min(0), scene.boxes[moving, 1].max(0)
    window = Window.around(low, high, max(float((high - low).max()) / _SCORED_SIDE, 1.0))
    rows = scene.visible(window)
    own = np.isin(rows, moving)
    drawn = [_drawn(scene, window, some, source) for some in (rows[own], rows[~own])]
    both = drawn[0][1] & drawn[1][1]
    if np.count_nonzero(both) < _LEAST_SCORED_PX:
        return None
    a, b = (band_pass(pixels, both, *_SCORED_BAND) for pixels, _ in drawn)
    return float(np.vdot(a, b)) / max(float(np.linalg.norm(a) * np.linalg.norm(b)), 1e-12)


def _drawn(scene: Scene, window: Window, rows: Indices, source: Source) -> tuple[Pixels, Valid]:
    """Draw some tiles in grey, with hard seams, and mask where they are."""
    pixels = np.zeros((window.height, window.width), np.float32)
    covered = np.zeros(pixels.shape, np.uint8)
    for patch in patches(scene, window, rows, scene.levels(rows, window.step), source):
        valid = patch.valid()
        np.copyto(pixels[patch.area], to_grey(patch.pixels()), where=valid > 0)
        covered[patch.area] |= valid
    return pixels, covered


def _shift_between(pictures: list[tuple[Pixels, Valid]], reach: int) -> Floats | None:
    """Seek the middle of the first of two square pictures in the second."""
    (a, a_valid), (b, b_valid) = ((band_pass(v, valid, 1.0, 9), valid) for v, valid in pictures)
    inner, lags = np.s_[reach:-reach, reach:-reach], np.arange(2 * reach + 1)
    surface, number = masked_correlation(a[inner], a_valid[inner], b, b_valid, dy=lags, dx=lags)
    peak = find_peak(surface * (number >= _HALF_PATCH**2), 5)
    if peak is None or peak.height < _LEAST_HEIGHT or peak.rival > _MOST_RIVAL:
        return None
    return peak.at - reach
