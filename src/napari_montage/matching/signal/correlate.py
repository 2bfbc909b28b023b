"""Normalised cross-correlation, and how clear its peak is."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_montage.core.arrays import Floats, Indices
from napari_montage.images.plane import Valid

Signal = NDArray[np.float32]
PATCH_BAND = (1.2, 12)
"""The sigma and reach of `band_pass` within a section: finer detail is mostly noise, and coarser
is shading. Matching and measuring must keep near one band, because a camera's coma moves fine
and coarse detail differently: on real TEM tiles by a pixel, across the spectrum."""


def band_pass(pixels: Signal, valid: Valid, sigma: float, reach: int) -> Signal:
    """Take off the mean within a reach, and smooth. Pixels without data count for nothing."""
    inside, box = (valid > 0).view(np.uint8), (2 * reach + 1,) * 2
    weight = inside.astype(np.float32)
    # In place, since fresh arrays of this size cost more than the arithmetic.
    level = pixels - np.float32(cv2.mean(pixels[::4], inside[::4])[0])  # Only against rounding.
    level *= weight
    local = np.asarray(cv2.boxFilter(level, -1, box, normalize=False), np.float32)
    local /= np.maximum(cv2.boxFilter(inside, cv2.CV_16U, box, normalize=False), 1)
    local *= weight
    level -= local
    cv2.GaussianBlur(level, (2 * int(2.5 * sigma + 0.5) + 1,) * 2, sigma, local)
    local *= weight
    return local


def masked_correlation(
    a: Signal, a_valid: Valid, b: Signal, b_valid: Valid, *, dy: Indices, dx: Indices
) -> tuple[Signal, Signal]:
    """Correlate two band-passed pictures at some shifts, over the pixels where both have data.

    Entry ``[i, j]`` compares ``a[y, x]`` with ``b[y + dy[i], x + dx[j]]``; both run in steps of 1.
    Returns the coefficients, and the number of pixels behind each.
    """
    shape, wanted = [], []
    for m, n, lags in zip(a.shape, b.shape, (dy, dx), strict=True):
        # Padded only so far that no other shift wraps around onto these.
        shape.append(fft.next_fast_len(int(max(m + lags[-1], n - lags[0], m, n)), True))
        wanted.append(slice(m - 1 + lags[0], m + lags[-1]))
    first, second = (
        fft.rfft2(
            np.stack([v * (valid > 0), v * v * (valid > 0), valid > 0], dtype=np.float32), shape
        )
        for v, valid in ((a[::-1, ::-1], a_valid[::-1, ::-1]), (b, b_valid))
    )
    sums = fft.irfft2(first[[0, 1, 2, 2]] * second[[0, 2, 1, 2]], shape)
    product, a_energy, b_energy, number = sums[:, wanted[0], wanted[1]]
    floor = 1e-4 * np.sqrt(abs(float(a_energy.max()) * float(b_energy.max()))) + 1e-20
    return product / np.maximum(np.sqrt(abs(a_energy) * abs(b_energy)), np.float32(floor)), number


@dataclass(frozen=True, kw_only=True)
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
    return Peak(at=np.array([x + dx, y + dy]), height=height, rival=float(others.max()) / height)
