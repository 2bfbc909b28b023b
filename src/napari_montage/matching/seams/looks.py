"""Sum up the image of a tile in the numbers that `core.quality.acquisition` judges."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.typing import NDArray

from napari_montage.core.arrays import Floats
from napari_montage.core.quality.acquisition.looks import (
    CELLS,
    COARSE_SHRINK,
    FINE_SHRINK,
    NO_DATA,
    PRINT_SIDE,
    Looks,
)
from napari_montage.images.pixels import Pixels
from napari_montage.images.plane import RIM, Plane

Singles = NDArray[np.float32]

_SAMPLES = 192
"""Each measure is taken at between so many and twice as many points a side, or at every pixel."""
_LEAST_SIDE = 3 * COARSE_SHRINK
"""A smaller image has no coarse Laplacian. All its cells count as without data."""
_LEAST_VALID = 0.3
"""A cell is measured if this share of its points holds data."""
_CLEARANCE = np.ones((5, 5), np.uint8)
"""A point counts if these points around it hold data too, so that no mask's edge is detail."""
_LAPLACIAN_GAIN = 20
"""The sum of the squares of the kernel: by so much it multiplies the variance of white noise."""
_ROUNDING = 1e-5
"""Of the mean grey: a smaller difference between cells may come from rounding."""


@np.errstate(over="ignore", invalid="ignore")  # Cells whose squares overflow count as no data.
def look_of(plane: Plane) -> Floats:
    """Give the `LOOK_LENGTH` finite numbers that `Looks` names, for a grey plane at full size."""
    pixels, valid = plane.pixels, plane.valid
    noise, fingerprint = np.zeros(1), np.zeros(PRINT_SIDE**2)
    maps = np.full((3, CELLS**2), np.nan)
    if min(pixels.shape) >= _LEAST_SIDE:
        half = _halved(pixels)
        eighth = _halved(_halved(half).astype(np.float32, copy=False))
        by_cell = _CellMeans(valid)
        cell_noise = by_cell(_noise(pixels))
        grey, variance = _moments(eighth, by_cell)
        maps[0] = _detail(half, by_cell) - cell_noise / FINE_SHRINK**2
        maps[1:] = np.stack([_detail(eighth, by_cell), variance]) - cell_noise / COARSE_SHRINK**2
        if (measured := np.isfinite(cell_noise)).any():
            noise[0] = cell_noise[measured].mean()
        fingerprint = _fingerprint(grey)
    fine, coarse, spread = np.where(np.isfinite(maps), maps, NO_DATA)[:, None]
    darkest, brightest = _shares_at_limits(pixels, valid)
    look = Looks(
        noise=noise,
        brightest=np.array([brightest]),
        darkest=np.array([darkest]),
        fine=fine,
        coarse=coarse,
        spread=spread,
        fingerprint=fingerprint[None],
    )
    return look.values()[0]


def _halved(pixels: Pixels) -> Pixels:
    """Average blocks of 2 × 2."""
    rows, columns = (side // 2 for side in pixels.shape)
    even = pixels[: 2 * rows, : 2 * columns]
    return cv2.resize(even, (columns, rows), interpolation=cv2.INTER_AREA)


def _lattice(pixels: Pixels, down: int = 0, right: int = 0) -> Singles:
    """Sample an image evenly, but for its outermost pixels, and up to one pixel to the side."""
    rows, columns = pixels.shape
    row_step, column_step = max(rows // _SAMPLES, 1), max(columns // _SAMPLES, 1)
    return pixels[
        1 + down : rows - 1 + down : row_step, 1 + right : columns - 1 + right : column_step
    ].astype(np.float32)


def _noise(pixels: Pixels) -> Singles:
    """Give values whose mean is the noise's variance, from the finest checkerboard in the image."""
    falling = _lattice(pixels) + _lattice(pixels, 1, 1)
    rising = _lattice(pixels, 0, 1) + _lattice(pixels, 1, 0)
    return np.square((falling - rising) / 2, dtype=np.float32)


def _detail(pixels: Pixels, by_cell: _CellMeans) -> Floats:
    """Give the detail of each cell, with its noise."""
    laplacian = _lattice(pixels) * np.float32(-4)
    for down, right in ((-1, 0), (1, 0), (0, -1), (0, 1)):
        laplacian += _lattice(pixels, down, right)
    return by_cell(np.square(laplacian)) / _LAPLACIAN_GAIN


def _moments(pixels: Singles, by_cell: _CellMeans) -> tuple[Floats, Floats]:
    """Give the mean and the variance of each cell."""
    mean = by_cell(pixels)
    # Squares about a typical value lose no digits to a camera's offset.
    typical = np.float32(np.sort(np.where(np.isfinite(mean), mean, 0))[len(mean) // 2])
    return mean, by_cell(np.square(pixels - typical)) - (mean - typical) ** 2


class _CellMeans:
    """Averages values that span the image over each cell's data. One with too little gets NaN."""

    def __init__(self, valid: Pixels | None) -> None:
        self._valid = valid
        self._masks: dict[tuple[int, ...], tuple[Pixels, Floats]] = {}

    def __call__(self, values: Singles) -> Floats:
        if self._valid is None:
            return _means(values)
        if values.shape not in self._masks:
            sampled = cv2.resize(self._valid, values.shape[::-1], interpolation=cv2.INTER_NEAREST)
            counts = cv2.erode((sampled > RIM).view(np.uint8), _CLEARANCE)
            share = _means(counts.astype(np.float32))
            self._masks[values.shape] = counts, np.where(share >= _LEAST_VALID, share, np.nan)
        counts, share = self._masks[values.shape]
        return _means(cv2.copyTo(values, counts, np.zeros_like(values))) / share


def _means(values: Pixels) -> Floats:
    return cv2.resize(values, (CELLS, CELLS), interpolation=cv2.INTER_AREA).ravel().astype(float)


def _fingerprint(grey: Floats) -> Floats:
    """Say by how much each cell is brighter than those beside it, which shading hardly changes.

    The root keeps one speck of dirt, or a data bar, from outweighing the rest.
    """
    cells = grey.reshape(CELLS, CELLS)
    around = (cells[:-2, 1:-1] + cells[2:, 1:-1] + cells[1:-1, :-2] + cells[1:-1, 2:]) / 4
    excess = cells[1:-1, 1:-1] - around
    excess = excess[tells := np.isfinite(excess) & (abs(excess) > _ROUNDING * abs(around))]
    if len(excess) < PRINT_SIDE:
        return np.zeros(PRINT_SIDE**2)
    excess -= np.median(excess)  # A vignette curves alike everywhere.
    entries = np.zeros(tells.shape)
    entries[tells] = np.sign(excess) * np.sqrt(abs(excess))
    return entries.ravel() / (np.linalg.norm(entries) or 1.0)


def _shares_at_limits(pixels: Pixels, valid: Pixels | None) -> tuple[float, float]:
    """Give the shares of the data at its lowest and highest value, whatever the camera's range."""
    step = max(min(pixels.shape) // _SAMPLES, 1)
    some = pixels[::step, ::step]
    some = some.ravel() if valid is None else some[valid[::step, ::step] > RIM]
    if not some.size:
        return 0.0, 0.0
    darkest, brightest = (np.count_nonzero(some == limit) for limit in (some.min(), some.max()))
    return float(darkest / some.size), float(brightest / some.size)
