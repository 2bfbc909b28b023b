"""Normalised cross-correlation, and how clear its peak is."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..core.arrays import Floats
from ..images.plane import Valid

Signal = NDArray[np.float32]


def band_pass(pixels: Signal, valid: Valid, fine: float, coarse: float) -> Signal:
    """Keep the detail between two Gaussian widths. Pixels without data count for nothing."""
    weight = (valid > 0).astype(np.float32)
    level = (pixels - np.float32(cv2.mean(pixels, valid)[0])) * weight
    blurs = []
    for sigma in (fine, coarse):
        size = (2 * int(2.5 * sigma + 0.5) + 1,) * 2
        blurs.append(
            cv2.GaussianBlur(level, size, sigma) / (cv2.GaussianBlur(weight, size, sigma) + 1e-6)
        )
    return (blurs[0] - blurs[1]) * weight


def masked_correlation(
    a: Signal, a_valid: Valid, b: Signal, b_valid: Valid, reach: tuple[int, int]
) -> tuple[Signal, Signal]:
    """Correlate two band-passed pictures of one window, over the pixels where both have data.

    Entry ``[reach_y + dy, reach_x + dx]`` compares ``a[y, x]`` with ``b[y + dy, x + dx]``.
    Returns the coefficients, and the number of pixels behind each.
    """
    rx, ry = reach
    shape = [
        fft.next_fast_len(max(n + r, 2 * r + 1), True)
        for n, r in zip(a.shape, (ry, rx), strict=True)
    ]
    first, second = (
        fft.rfft2(np.stack([v, v * v, (valid > 0).astype(np.float32)]), shape)
        for v, valid in ((a, a_valid), (b, b_valid))
    )
    sums = fft.irfft2(first[[0, 1, 2, 2]].conj() * second[[0, 2, 1, 2]], shape)
    rows, columns = np.arange(-ry, ry + 1), np.arange(-rx, rx + 1)
    product, a_energy, b_energy, number = sums[:, rows][:, :, columns]
    floor = 1e-4 * np.sqrt(float(a_energy.max()) * float(b_energy.max())) + 1e-20
    return product / np.maximum(np.sqrt(abs(a_energy) * abs(b_energy)), floor), number


@dataclass(frozen=True)
class Peak:
    """A maximum at sub-pixel ``(x, y)``. ``rival`` is the next one, as a share of its height."""

    at: Floats
    height: float
    rival: float


def find_peak(surface: Signal, width: int) -> Peak | None:
    """Fit a paraboloid to the maximum, unless it lies on the edge or on a ridge."""
    _, height, _, (x, y) = cv2.minMaxLoc(surface)
    if height <= 0 or not (0 < x < surface.shape[1] - 1 and 0 < y < surface.shape[0] - 1):
        return None
    (nw, n, ne), (w, c, e), (sw, s, se) = surface[y - 1 : y + 2, x - 1 : x + 2].tolist()
    xx, yy, xy = w + e - 2 * c, n + s - 2 * c, (se + nw - sw - ne) / 4
    determinant = xx * yy - xy * xy
    if determinant <= 0:
        return None
    dx = (xy * (s - n) - yy * (e - w)) / (2 * determinant)
    dy = (xy * (e - w) - xx * (s - n)) / (2 * determinant)
    if max(abs(dx), abs(dy)) > 1:
        return None
    others = surface.copy()
    others[max(y - width, 0) : y + width + 1, max(x - width, 0) : x + width + 1] = 0
    return Peak(np.array([x + dx, y + dy]), height, float(others.max()) / height)
