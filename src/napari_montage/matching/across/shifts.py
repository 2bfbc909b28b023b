"""Measure the small shifts between two textures at a whole lattice of sites at once.

Windows overlap, so the products of the two pictures are summed once for each cell and each shift,
and the windows are then made of cells. For a short reach that is faster than an FFT a window.
"""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_montage.core.arrays import Complexes, Floats
from napari_montage.matching.signal.correlate import Signal

CELL = 8
"""The side of a cell, in pixels."""
_LEAST_SHARE = 0.25
"""This much of a window must have data in both pictures."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Shifts:
    """What the first picture shows ``at`` some pixels ``x + iy``, the second shows a shift away.

    Attributes
    ----------
    height, score
        The correlation, and the same in standard deviations of chance.
    tried
        How many windows had data, those without a peak among them.
    """

    at: Complexes
    shifts: Complexes
    height: Floats
    score: Floats
    tried: int


def measure_shifts(
    first: Signal, second: Signal, *, reach: int, apart: int, profile: tuple[float, ...]
) -> Shifts:
    """Compare two textures of one shape, a multiple of `CELL`. Both are 0 without data.

    Parameters
    ----------
    reach
        In pixels. A window whose best shift is as long as this gives nothing.
    apart
        The cells from one site to the next.
    profile
        The weights of the cells along each side of a window, at most 1.
    """
    span, (height, width) = 2 * reach + 1, first.shape
    # Every shift must have the same pixels to work with, or the peak would lean inwards.
    both = cv2.erode(
        (second != 0).view(np.uint8), np.ones((span, span), np.uint8), borderValue=0
    ) & (first != 0)
    first = first * both
    down, across = (_windows(side // CELL, apart, profile) for side in first.shape)
    across = across.repeat(CELL, axis=1).T
    moved = sliding_window_view(np.pad(second, reach), width, axis=1)
    cells = first.reshape(-1, CELL, width)
    strips = np.empty((span, span, len(cells), width), np.float32)
    for dy in range(span):
        under = moved[dy : dy + height].reshape(len(cells), CELL, span, width)
        np.einsum("rcw,rcxw->xrw", cells, under, out=strips[dy])
    sums = down @ (strips.reshape(-1, width) @ across).reshape(span * span, len(cells), -1)
    surfaces = sums.reshape(span, span, -1).transpose(2, 0, 1)

    def summed(picture: Signal) -> Floats:
        return (down @ picture.reshape(-1, CELL, width).sum(1) @ across).ravel().astype(float)

    energy = first * first
    x, y = np.arange(width, dtype=np.float32), np.arange(height, dtype=np.float32)[:, None]
    pixels, own, others = summed(both.astype(np.float32)), summed(energy), summed(second**2 * both)
    has_data = (pixels > _LEAST_SHARE * (CELL * sum(profile)) ** 2) & (own * others > 0)
    shifts, peak = _peaks(surfaces)
    found = has_data & (peak > 0)
    # The shift is that of the place where the texture is, which need not be the middle.
    at = (summed(energy * x) + 1j * summed(energy * y))[found] / own[found]
    correlation = np.minimum(peak[found] / np.sqrt(own * others)[found], 1.0)
    samples = pixels[found] * (sum(profile) / sum(w * w for w in profile)) ** 2 / _grain(first)
    return Shifts(
        at=np.asarray(at, complex),
        shifts=shifts[found],
        height=correlation,
        score=correlation * np.sqrt(samples),
        tried=int(has_data.sum()),
    )


def _windows(cells: int, apart: int, profile: tuple[float, ...]) -> Signal:
    """Give the ``(sites, cells)`` weights of the windows along one axis."""
    sites = np.arange(0, cells, apart)[:, None]
    weights = np.zeros((len(sites), cells + len(profile)), np.float32)
    np.put_along_axis(weights, sites + np.arange(len(profile)), np.array([profile]), axis=1)
    before = (len(profile) - apart + 1) // 2
    return weights[:, before : before + cells]


def _grain(texture: Signal) -> float:
    """Estimate the pixels that make one independent sample, from how alike neighbours are."""
    alike = np.vdot(texture[1:], texture[:-1]) / (np.vdot(texture, texture) + 1e-20)
    return float(-np.pi / 2 / np.log(np.clip(alike, 0.2, 0.99)))


def _peaks(surfaces: Signal) -> tuple[Complexes, Floats]:
    """Fit a paraboloid to the maximum of each of ``(n, span, span)`` surfaces.

    Returns its place from the middle, and its height; that is 0 on the edge or on a ridge.
    """
    number, span, _ = surfaces.shape
    row, column = np.divmod(surfaces.reshape(number, -1).argmax(1), span)
    y, x = row.clip(1, span - 2), column.clip(1, span - 2)
    near = sliding_window_view(surfaces, (3, 3), (1, 2))[np.arange(number), y - 1, x - 1]
    (nw, n, ne), (w, c, e), (sw, s, se) = near.transpose(1, 2, 0).astype(float)
    xx, yy, xy = w + e - 2 * c, n + s - 2 * c, (se + nw - sw - ne) / 4
    determinant = xx * yy - xy * xy
    offset = xy * (s - n) - yy * (e - w) + 1j * (xy * (e - w) - xx * (s - n))
    is_peak = (y == row) & (x == column) & (abs(offset) < 2 * determinant)
    offset /= np.where(is_peak, 2 * determinant, 1.0)
    return x + 1j * y - span // 2 * (1 + 1j) + offset, c * is_peak
