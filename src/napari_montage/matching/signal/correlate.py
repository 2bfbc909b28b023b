"""Normalised cross-correlation, and how clear its peak is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from napari_montage.core.arrays import Floats, Indices
from napari_montage.images.plane import Valid

Signal = NDArray[np.float32]
_LEAST_BLOCKS, _LARGEST_BLOCK = 32, 8
"""Where two pictures share at least so many blocks along an axis, their energies change slowly
with the shift, and are summed in blocks of up to so many pixels."""


def band_pass(pixels: Signal, valid: Valid, sigma: float, reach: int) -> Signal:
    """Take off the mean within a reach, and smooth. Pixels without data count for nothing."""
    inside, box = (valid > 0).view(np.uint8), (2 * reach + 1,) * 2
    weight = inside.astype(np.float32)
    # In place, since fresh arrays of this size cost more than the arithmetic.
    level = pixels - np.float32(cv2.mean(pixels[::16], inside[::16])[0])  # Only against rounding.
    level *= weight
    local = np.asarray(cv2.boxFilter(level, -1, box, normalize=False), np.float32)
    cover = cv2.boxFilter(inside, cv2.CV_16U, box, normalize=False).astype(np.float32)
    local /= np.maximum(cover, 1, out=cover)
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
    a_inside, b_inside = (
        (valid > 0).view(np.uint8).astype(np.float32) for valid in (a_valid, b_valid)
    )
    lags = dy, dx
    a, b = a * a_inside, b * b_inside
    (product,) = _correlated([a], [b], lags, [0], [0])
    shared = np.array(
        [min(m, n, m + d[0], n - d[-1]) for m, n, d in zip(a.shape, b.shape, lags, strict=True)]
    )
    block = (shared // _LEAST_BLOCKS).clip(1, _LARGEST_BLOCK)
    first, second = (
        [_in_blocks(v * v, block), _in_blocks(inside, block)]
        for v, inside in ((a, a_inside), (b, b_inside))
    )
    coarse = [np.arange(d[0] // k, -(-d[-1] // k) + 1) for d, k in zip(lags, block, strict=True)]
    sums = _correlated(first, second, coarse, [0, 1, 1], [1, 0, 1])
    for axis, (fine, known, k) in enumerate(zip(lags, coarse, block.tolist(), strict=True)):
        if k > 1:
            taps = _between_blocks(fine, known, k)
            sums = [taps @ each if axis == 0 else each @ taps.T for each in sums]
    a_energy, b_energy, number = sums
    floor = 1e-4 * np.sqrt(abs(float(a_energy.max()) * float(b_energy.max()))) + 1e-20
    scale = np.multiply(a_energy, b_energy, out=a_energy)
    np.sqrt(np.abs(scale, out=scale), out=scale)
    return np.divide(product, np.maximum(scale, np.float32(floor), out=scale), out=scale), number


def _between_blocks(lags: Indices, known: Indices, block: int) -> Signal:
    """Make the matrix of linear interpolation, times the pixels that a block's mean stands for."""
    apart = lags.astype(np.float32)[:, None] - (block * known).astype(np.float32)
    return np.maximum(np.float32(block) - abs(apart), 0)


def _in_blocks(values: Signal, block: Indices) -> Signal:
    """Average blocks of some rows and columns. Beyond the picture lie zeros."""
    if block.max() == 1:
        return values
    below, right = (-np.array(values.shape) % block).tolist()
    whole = cv2.copyMakeBorder(values, 0, below, 0, right, cv2.BORDER_CONSTANT)
    size = (whole.shape // block)[::-1].tolist()
    return np.asarray(cv2.resize(whole, size, interpolation=cv2.INTER_AREA), np.float32)


def _correlated(
    first: list[Signal],
    second: list[Signal],
    lags: Sequence[Indices],
    ours: list[int],
    theirs: list[int],
) -> list[Signal]:
    """Sum the products of some planes of one list with some of another, at some shifts."""
    shape, wanted = [], []
    for m, n, along in zip(first[0].shape, second[0].shape, lags, strict=True):
        # Padded only so far that no other shift wraps around onto these. Even sizes are quicker.
        least = int(max(m + along[-1], n - along[0], m, n))
        shape.append(2 * cv2.getOptimalDFTSize((least + 1) // 2))
        start = m - 1 + int(along[0])
        span = np.arange(start, start + len(along))
        wanted.append(slice(start, start + len(along)) if start >= 0 else span)

    def spectrum(plane: Signal) -> Signal:
        below, right = shape[0] - plane.shape[0], shape[1] - plane.shape[1]
        padded = cv2.copyMakeBorder(plane, 0, below, 0, right, cv2.BORDER_CONSTANT)
        return np.asarray(cv2.dft(padded, padded), np.float32)

    flipped = [spectrum(np.asarray(cv2.flip(plane, -1), np.float32)) for plane in first]
    others = [spectrum(plane) for plane in second]
    products = (
        cv2.mulSpectrums(flipped[i], others[j], 0) for i, j in zip(ours, theirs, strict=True)
    )
    sums = (cv2.idft(each, each, cv2.DFT_SCALE | cv2.DFT_REAL_OUTPUT) for each in products)
    return [np.asarray(each[wanted[0]][:, wanted[1]], np.float32) for each in sums]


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
