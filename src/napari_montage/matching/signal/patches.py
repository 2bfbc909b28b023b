"""Filter an overlap, and seek all its patches at once.

The band has next to no detail finer than four pixels. So every second pixel of every second row
tells as much of a large patch as all of them, for a quarter of the work.
"""

from __future__ import annotations

from functools import lru_cache, partial
from typing import Protocol

import cv2
import numpy as np
from scipy import fft

from napari_montage.core.arrays import Floats, Indices, Numbers
from napari_montage.images.pixels import Pixels
from napari_montage.images.plane import Valid

from .correlate import Signal, band_pass

_LARGE_PIXELS = 48 * 48
"""A smaller patch has too much rim for that, and is cheap anyway."""
_REACH_PX = 12
"""Coarser detail is shading. Matching and measuring must keep near one band, because a camera's
coma moves fine and coarse detail differently: on real TEM tiles by a pixel, across the spectrum."""
_SHRINK, _MEAN_TAPS = 4, np.array([0.5, 1, 1, 1, 1, 1, 0.5], np.float32)
"""The mean within that reach is smooth, so it can be taken on shrunk pixels, with these weights."""
_NARROW_PX = 96
"""In a narrower picture most shrunk pixels lie at the rim, so it is filtered exactly."""
_LANCZOS_LOBES, _MOST_CLIMBS = 4, 4
_PEAK_RADIUS_PX = 5
"""Nearer to a peak than this, nothing counts as its rival."""

Shape = tuple[int, int]


class Band(Protocol):
    """Takes off the local mean, and smooths. Pixels without data count for nothing."""

    def __call__(self, pixels: Pixels, gain: float = 1.0) -> Signal:
        """Filter pixels of any type, and multiply them by a gain."""


def patch_band(valid: Valid, sigma: float) -> Band:
    """Make the `band_pass` of patches, for pictures that have one mask."""
    if min(valid.shape) < _NARROW_PX:
        return partial(_exact_band, valid, sigma)
    return _QuickBand(valid, sigma)


def _exact_band(valid: Valid, sigma: float, pixels: Pixels, gain: float = 1.0) -> Signal:
    return band_pass(np.multiply(pixels, gain, dtype=np.float32), valid, sigma, _REACH_PX)


class _QuickBand:
    """Does as `band_pass` does, with the local mean taken on shrunk pixels."""

    def __init__(self, valid: Valid, sigma: float) -> None:
        self._valid = valid
        self._taps = cv2.getGaussianKernel(2 * int(2.5 * sigma + 0.5) + 1, sigma, cv2.CV_32F)
        self._area = slice(valid.shape[0]), slice(valid.shape[1])
        self._weight = self._blank()
        self._weight[self._area] = (valid > 0).view(np.uint8)
        self._cover = np.maximum(_local_sum(self._weight), np.float32(1e-3))

    def _blank(self) -> Signal:
        """Make room for whole blocks of shrunk pixels, with zeros beyond the picture."""
        rows, columns = self._valid.shape
        blank = np.empty((rows + -rows % _SHRINK, columns + -columns % _SHRINK), np.float32)
        blank[rows:] = blank[:, columns:] = 0
        return blank

    def __call__(self, pixels: Pixels, gain: float = 1.0) -> Signal:
        usual = cv2.mean(pixels[::32], self._valid[::32])[0]  # Only against rounding.
        level = self._blank()
        level[self._area] = pixels
        level -= np.float32(usual)
        level *= self._weight
        band = np.asarray(
            cv2.resize(_local_sum(level) / self._cover, level.shape[::-1]), np.float32
        )
        level -= band
        level *= self._weight
        cv2.sepFilter2D(level, -1, self._taps * np.float32(gain), self._taps, band)
        rows, columns = self._valid.shape
        masked = level.reshape(-1)[: rows * columns].reshape(rows, columns)  # Its room is free.
        return np.multiply(band[self._area], self._weight[self._area], out=masked)


def _local_sum(values: Signal) -> Signal:
    for _ in range(_SHRINK // 2):  # OpenCV halves far faster than it shrinks by more.
        values = np.asarray(cv2.resize(values, None, None, 0.5, 0.5, cv2.INTER_AREA), np.float32)
    return np.asarray(cv2.sepFilter2D(values, -1, _MEAN_TAPS, _MEAN_TAPS), np.float32)


def stride_for(shape: Shape) -> int:
    """Say that sums over a patch of some shape take every so many pixels along each axis."""
    return 2 if shape[0] * shape[1] >= _LARGE_PIXELS else 1


def cut(image: Signal, corners: Indices, shape: Shape, stride: int) -> Signal:
    """Sample patches at ``(n, 2)`` corners in the last two axes: ``(..., n, rows, columns)``."""
    image = np.ascontiguousarray(image)
    *others, height, width = image.shape
    (rows, columns), (down, across) = shape, image.strides[-2:]
    places = (height - rows + 1, width - columns + 1)
    samples = (-(-rows // stride), -(-columns // stride))
    strides = (*image.strides, stride * down, stride * across)
    every = np.ndarray((*others, *places, *samples), image.dtype, image, strides=strides)
    return every[..., corners[:, 1], corners[:, 0], :, :]


def energy_of(patches: Signal) -> Signal:
    """Sum the squares of each of ``(n, rows, columns)`` patches."""
    flat = patches.reshape(len(patches), patches.shape[1] * patches.shape[2])
    return np.vecdot(flat, flat)


def correlate_patches(patches: Signal, regions: Signal, stride: int) -> Signal:
    """Slide patches over regions that have a margin, both `cut` at a stride, by whole pixels.

    Returns the ``(n, 2 · margin + 1, 2 · margin + 1)`` sums of patch times region.
    """
    sides = list(zip(patches.shape[1:], regions.shape[1:], strict=True))
    rows, columns = shape = [fft.next_fast_len(span, True) for _, span in sides]
    last_row, last_column = (span - side for side, span in sides)
    # One axis at a time, so that rows of padding, and of shifts beyond the margin, are spared.
    spectrum = fft.fft(fft.rfft(patches, columns), rows, axis=1, overwrite_x=True)
    np.conjugate(spectrum, out=spectrum)
    spectrum *= fft.rfft2(regions, shape)
    spectrum = fft.ifft(spectrum, axis=1, overwrite_x=True)
    if stride == 1:
        return fft.irfft(spectrum[:, : last_row + 1], columns)[..., : last_column + 1]
    down = _between_samples(rows, last_row, stride)
    across = _between_samples(columns, last_column, stride)
    used = np.flatnonzero(down.any(0))
    return down[:, used] @ _times(fft.irfft(spectrum.take(used, 1), columns), across.T)


def sums_under(regions: Signal, shape: tuple[int, ...]) -> Signal:
    """Sum the samples under a patch of some rows and columns, at each sample of each region."""
    down, across = _boxes(shape[0], regions.shape[1]), _boxes(shape[1], regions.shape[2])
    return down @ _times(regions, across.T)


def at_each_pixel(values: Signal, stride: int) -> Signal:
    """Interpolate ``(n, side, side)`` smooth values, from each sample of a shift to each pixel."""
    if stride == 1:
        return values
    taps = _linear_taps(values.shape[1], stride)
    return taps @ _times(values, taps.T)


def _times(stack: Signal, matrix: Signal) -> Signal:
    """Multiply a stack of matrices by one, in a single call of BLAS."""
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:2], matrix.shape[1])


@lru_cache(256)
def _between_samples(period: int, last: int, stride: int) -> Signal:
    """Make the matrix that interpolates a periodic row at each pixel up to some sample."""
    apart = np.arange(last * stride + 1)[:, None] / stride - np.arange(period)
    apart = (apart + period / 2) % period - period / 2
    taps = np.sinc(apart) * np.sinc(apart / _LANCZOS_LOBES) * (abs(apart) < _LANCZOS_LOBES)
    return (taps / taps.sum(1, keepdims=True)).astype(np.float32)


@lru_cache(256)
def _boxes(side: int, span: int) -> Signal:
    """Make the matrix whose rows sum ``side`` of ``span`` samples, each a sample further on."""
    within = np.arange(span) - np.arange(span - side + 1)[:, None]
    return ((within >= 0) & (within < side)).astype(np.float32)


@lru_cache(64)
def _linear_taps(samples: int, stride: int) -> Signal:
    """Make the matrix that interpolates a row linearly, at each pixel up to its last sample."""
    apart = np.arange((samples - 1) * stride + 1)[:, None] / stride - np.arange(samples)
    return np.maximum(1 - abs(apart), 0).astype(np.float32)


def locate_patches(
    first: Signal, second: Signal, corners: Indices, shape: Shape, reach: int
) -> tuple[Floats, Floats, Floats]:
    """Seek the patches at ``(n, 2)`` corners of one picture within a reach in another.

    Returns
    -------
    shift : (n, 2) array
        Where the normalised correlation peaks, as ``(x, y)``.
    height : (n,) array
        The peak; 0 if it lies on the edge or on a ridge.
    rival : (n,) array
        The next peak, as a share of its height.
    """
    stride = stride_for(shape)
    patches = _centred(cut(first, corners, shape, stride))
    regions = cut(second, corners - reach, (shape[0] + 2 * reach, shape[1] + 2 * reach), stride)
    energy = sums_under(np.square(regions), patches.shape[1:])
    energy -= sums_under(regions, patches.shape[1:]) ** 2 / patches[0].size
    floor = np.float32(1e-6) * abs(energy).max((1, 2), keepdims=True) + np.float32(1e-30)
    scale = at_each_pixel(1 / np.sqrt(np.maximum(energy, floor)), stride)
    surfaces = np.multiply(correlate_patches(patches, regions, stride), scale, out=scale)
    whole = _highest(surfaces) - reach
    nines, moving = np.zeros((len(corners), 3, 3)), np.arange(len(corners))
    for _ in range(_MOST_CLIMBS):  # With all pixels, the top of a flat peak may lie beside that.
        if not len(moving := moving[abs(whole[moving]).max(1) < reach]):
            break
        nines[moving] = _around_peaks(first, second, corners[moving], whole[moving], shape)
        step = _highest(nines[moving]) - 1
        whole[moving] += step
        nines[moving := moving[step.any(1)]] = 0
    fraction, height = _summits(nines)
    return whole + fraction, height, _rivals(surfaces, whole + reach)


def _centred(patches: Signal) -> Signal:
    flat = patches.reshape(len(patches), -1)
    patches -= (flat @ np.full(flat.shape[1], 1 / flat.shape[1], np.float32))[:, None, None]
    return patches


def _highest(surfaces: Numbers) -> Indices:
    """Give the ``(x, y)`` of the maximum of each of ``(n, side, side)`` surfaces."""
    place = surfaces.reshape(len(surfaces), -1).argmax(1)
    return np.column_stack(np.divmod(place, surfaces.shape[2])[::-1])


def _rivals(surfaces: Signal, peaks: Indices) -> Floats:
    """Give the share of each maximum that its surface reaches away from an ``(x, y)`` peak."""
    lags = np.arange(surfaces.shape[1])
    far_across, far_down = (abs(lags - at[:, None]) > _PEAK_RADIUS_PX for at in peaks.T)
    others = (surfaces * (far_down[:, :, None] | far_across[:, None])).max((1, 2))
    return others / np.maximum(surfaces.max((1, 2)), 1e-30, dtype=float)


def _around_peaks(
    first: Signal, second: Signal, corners: Indices, whole: Indices, shape: Shape
) -> Floats:
    """Correlate patches by all their pixels, at the ``(n, 3, 3)`` shifts around whole ones."""
    (rows, columns), number = shape, len(corners)
    regions = cut(second, corners + whole - 1, (rows + 2, columns + 2), 1)
    # With rows as long as the region's, each product is one of two vectors.
    patches = np.zeros((number, rows, columns + 2), np.float32)
    patches[..., :columns] = _centred(cut(first, corners, shape, 1))
    ours = patches.reshape(number, -1)[:, :-2]
    strides = (*regions.strides, regions.itemsize)
    shifted = np.ndarray((number, 3, 3, ours.shape[1]), np.float32, regions, strides=strides)
    product = np.vecdot(ours[:, None, None], shifted)
    total = sums_under(regions, shape).astype(float)
    squares = sums_under(np.square(regions, out=regions), shape)
    energies = (squares - total**2 / (rows * columns)) * energy_of(patches)[:, None, None]
    return product / np.sqrt(np.where(energies > 0, energies, np.inf))


def _summits(nines: Floats) -> tuple[Floats, Floats]:
    """Fit paraboloids to ``(n, 3, 3)`` values. Give their tops, and heights that are 0 if none."""
    (nw, n, ne), (w, c, e), (sw, s, se) = nines.transpose(1, 2, 0)
    xx, yy, xy = w + e - 2 * c, n + s - 2 * c, (se + nw - sw - ne) / 4
    determinant = xx * yy - xy * xy
    is_summit = (determinant > 0) & (xx < 0)
    top = np.column_stack([xy * (s - n) - yy * (e - w), xy * (e - w) - xx * (s - n)])
    top /= np.where(is_summit, 2 * determinant, 1)[:, None]
    return top, c * (is_summit & (abs(top).max(1) <= 1))
