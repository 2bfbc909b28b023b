"""Measure how far two pictures of one overlap are apart, in each cell of a grid.

A cell is sought at whole pixels by correlation, first nearby and then, where texture found no
partner, further off. Its gradients then give the fraction of a pixel, over just the pixels that
both pictures have. So a cell may hang over the rim, where lens and scan are worst.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask, Numbers
from napari_montage.images.pixels import Pixels
from napari_montage.images.plane import Valid
from napari_montage.matching.signal.correlate import Signal
from napari_montage.matching.signal.patches import (
    at_each_pixel,
    correlate_patches,
    cut,
    energy_of,
    patch_band,
    stride_for,
    sums_under,
)

_STILL_PX, _NEAR_PX, _FAR_PX = 0.6, 4, 40
"""A cell that is off by less than the first needs no search. The others are how far it goes."""
_SIGMA_PX = 1.4
"""A little more smoothing than the matcher's, since slopes weigh fine detail more than peaks do."""
_RIM_PX = 2
"""Smoothing drags the outermost pixels inward, so these are left out."""
_LEAST_COVER = 0.2
"""A cell of which both pictures have a smaller share is no site."""
_CHANCE_PX = 6.4
"""Unrelated pictures of n pixels correlate by about this over √n, which is the unit of scores."""
_SURE_ALONE, _SURE_TOGETHER = 4.0, 5.0
"""The score that a cell needs by itself, or summed with its neighbours."""
_STEEPEST = 0.15
"""Neighbours agree if their shifts differ by at most this share of a cell."""
_NOISE_AREA_PX = 9.0
"""Smoothing spreads each pixel's noise over so many, which raises the variance of a shift."""
_WORST_VARIANCE = 1.0
"""A shift that is less sure, in px², is not reported."""
_NOISE_IN_BAND = 0.04
"""The share of white noise's energy that is left in the band."""
_LEAST_TEXTURE = 2.5
"""A cell has texture if its band holds so many times the energy that its noise explains."""
_SLOPE = np.array([1, -8, 0, 8, -1], np.float32) / 12
"""A derivative that is true within the band; the plain difference would overshoot by a tenth."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Flow:
    """What each cell shows. All arrays begin with ``(rows, columns)`` of cells.

    Attributes
    ----------
    covered
        Whether both pictures have enough of the cell.
    at : (rows, columns, 2) array
        The centroid of its texture, as ``(x, y)`` from the first pixel of the first cell.
    shift : (rows, columns, 2) array
        What leads from there in the first picture to the same tissue in the second, or 0.
    weight
        One over the variance of the shift along each axis, in px⁻²; 0 if it was not found.
    energy
        The mean square of the band in the plainer picture, in grey values; 0 if that is noise.
    """

    covered: Mask
    at: Floats
    shift: Floats
    weight: Floats
    energy: Floats


View = tuple[Pixels, Valid]
"""A tile's pixels on a grid of cells, with a margin around it, and their mask."""


class _Picture:
    """A view, made ready to compare.

    Attributes
    ----------
    planes : (3, height, width) array
        The band, and its slopes along x and y.
    inside : (height, width) array
        1 where these can be believed, and else 0.
    """

    def __init__(self, pixels: Pixels, band: Signal, inside: Signal) -> None:
        self._pixels, self.inside = pixels, inside
        self.planes = np.empty((3, *band.shape), np.float32)
        cv2.filter2D(band, -1, _SLOPE[None], self.planes[1])
        cv2.filter2D(band, -1, _SLOPE[:, None], self.planes[2])
        np.multiply(band, inside, out=self.planes[0])

    def has_texture(self, corners: Indices, side: int) -> Mask:
        """Mask the cells whose band holds more than noise, judging that by the finest detail."""
        shape, stride = (side, side), stride_for((side, side))
        pixels, inside = (
            cut(self._pixels, corners, shape, 1).astype(np.float32, copy=False),
            cut(self.inside, corners, shape, stride),
        )
        ends = slice(1, None, stride), slice(None, -1, stride)
        down = pixels[:, ends[0]] - pixels[:, ends[1]]
        checks = down[..., ends[0]] - down[..., ends[1]]
        checks *= inside[:, -checks.shape[1] :, -checks.shape[2] :]
        noise = _NOISE_IN_BAND * energy_of(checks) / 4  # Four pixels add their noise.
        return energy_of(cut(self.planes[0], corners, shape, stride)) > _LEAST_TEXTURE * noise


def _pictures(valid: Valid, *pixels: Pixels) -> list[_Picture]:
    """Make the pictures of some views that have one mask."""
    band = patch_band(valid, _SIGMA_PX)
    rim = np.ones((2 * _RIM_PX + 1,) * 2, np.uint8)
    inside = (cv2.erode(valid, rim) > 0).view(np.uint8).astype(np.float32)
    return [_Picture(each, band(each), inside) for each in pixels]


def measure_cells(draw: Callable[[int], tuple[View, View]], side: int, least_energy: float) -> Flow:
    """Measure a grid of cells.

    Parameters
    ----------
    draw
        Gives the views of the two tiles, with a margin of so many pixels.
    side
        Of a cell, in pixels. It is even.
    least_energy
        Cells with less are not sought afar.
    """
    (first, first_valid), (second, second_valid) = draw(_NEAR_PX)
    # With one mask for both, the filters err alike at the rim, which then shifts nothing.
    both = first_valid & second_valid
    ours, theirs = _pictures(both, first, second)
    rows, columns = ((length - 2 * _NEAR_PX) // side for length in both.shape)
    corners = side * np.indices((columns, rows)).T
    near, cells = corners + _NEAR_PX, ours.inside[_NEAR_PX:-_NEAR_PX, _NEAR_PX:-_NEAR_PX]
    covered = _cell_means(cells, side) > _LEAST_COVER
    at, shift = corners + (side - 1) / 2, np.zeros(corners.shape)
    weight, energy = np.zeros((2, *covered.shape))

    def take(among: Mask, found: _Refined, good: Mask | slice = slice(None)) -> None:
        cell = tuple(index[good] for index in np.nonzero(among))
        at[cell] = corners[cell] + found.within[good]
        shift[cell], weight[cell] = found.shift[good], found.weight[good]

    still = _refined(ours, theirs, near[covered], np.zeros_like(near[covered]), side)
    take(covered, still, (still.score > _SURE_ALONE) & (abs(still.shift).max(1) < _STILL_PX))
    energy[covered] = still.energy
    left = covered & (weight == 0)
    whole, sure = _whole_shifts(ours, theirs, near, left, side=side, reach=_NEAR_PX)
    has_moved = sure & whole.any(2)
    take(covered, still, (sure & ~has_moved)[covered])
    if has_moved.any():
        take(has_moved, _refined(ours, theirs, near[has_moved], whole[has_moved], side))

    left = covered & (weight == 0)
    for picture in (ours, theirs):
        if left.any():
            energy[left] *= picture.has_texture(near[left], side)
            left &= energy > 0
    left &= energy > least_energy
    if left.sum() > 2 and _could_be_sure(left, side):
        (ours,), (theirs,) = (_pictures(valid, pixels) for pixels, valid in draw(_FAR_PX))
        far = corners + _FAR_PX
        whole, sure = _whole_shifts(ours, theirs, far, left, side=side, reach=_FAR_PX)
        sure &= _is_seconded(np.where(sure[..., None], whole, shift), sure | (weight > 0), side)
        if sure.any():
            take(sure, _refined(ours, theirs, far[sure], whole[sure], side))
    return Flow(covered=covered, at=at, shift=shift, weight=weight, energy=energy)


def _cell_means(values: Signal, side: int) -> Signal:
    bands = np.full(side, 1 / side**2, np.float32) @ values.reshape(-1, side, values.shape[1])
    return bands.reshape(len(bands), -1, side).sum(2)


def around(values: Numbers, reach: int) -> Numbers:
    """View each cell with its neighbours, along two new last axes. Beyond the grid lie zeros."""
    rows, columns, *rest = values.shape
    padded = np.zeros((rows + 2 * reach, columns + 2 * reach, *rest), values.dtype)
    padded[reach:-reach, reach:-reach] = values
    shape, strides = (*values.shape, *(2 * reach + 1,) * 2), padded.strides + padded.strides[:2]
    return np.ndarray(shape, values.dtype, padded, strides=strides)


def _could_be_sure(among: Mask, side: int) -> bool:
    """Say whether perfect likeness would rule out chance. A mere row of small cells cannot."""
    perfect, together = side / _CHANCE_PX, around(among, 1)[among].sum((1, 2)).max()
    return bool(perfect > _SURE_ALONE or perfect * np.sqrt(together) > _SURE_TOGETHER)


def _whole_shifts(
    first: _Picture, second: _Picture, corners: Indices, among: Mask, *, side: int, reach: int
) -> tuple[Indices, Mask]:
    """Find the best whole shift of some cells, and mask those that chance does not explain."""
    whole, sure = np.zeros_like(corners), np.zeros_like(among)
    if not among.any():
        return whole, sure
    alone = _scores(first, second, corners[among], side, reach)
    number = np.zeros(among.shape, np.intp)
    number[among] = np.arange(1, len(alone) + 1)
    neighbours = around(number, 1)[among].reshape(-1, 9)
    weak = alone.max((1, 2)) < _SURE_ALONE
    padded = np.concatenate([np.zeros_like(alone[:1]), alone])
    together = sum(padded[each] for each in neighbours[weak].T)
    alone[weak] = together / np.sqrt((neighbours[weak] > 0).sum(1))[:, None, None]
    scores = alone.reshape(len(alone), -1)
    whole[among] = np.column_stack(np.divmod(scores.argmax(1), 2 * reach + 1)[::-1]) - reach
    sure[among] = scores.max(1) >= np.where(weak, _SURE_TOGETHER, _SURE_ALONE)
    return whole, sure & (abs(whole).max(2) < reach)


def _scores(first: _Picture, second: _Picture, corners: Indices, side: int, reach: int) -> Signal:
    """Correlate cells at each shift within a reach: ``(n, y, x)``, in units of chance."""
    stride = stride_for((side, side))
    cells = cut(first.planes[0], corners, (side, side), stride)
    regions = cut(second.planes[0], corners - reach, (side + 2 * reach,) * 2, stride)
    theirs = at_each_pixel(sums_under(np.square(regions), cells.shape[1:]), stride)
    # Under the part of a cell that has no data, the other picture's energy does not count.
    ours_share = cut(first.inside, corners, (side, side), stride).mean((1, 2))[:, None, None]
    energies = energy_of(cells)[:, None, None] * ours_share * theirs
    some = np.sort(energies[:, ::4, ::4].reshape(len(cells), -1))
    floor = 0.3 * some[:, some.shape[1] // 2, None, None] + 1e-30
    norms = np.sqrt(np.maximum(energies, floor, out=energies), out=energies)
    product = np.divide(correlate_patches(cells, regions, stride), norms, out=norms)
    product *= np.sqrt(ours_share) * (side / _CHANCE_PX)
    return product


def _is_seconded(shift: Numbers, known: Mask, side: int) -> Mask:
    """Mask the cells with whose shift two neighbours agree."""
    apart = abs(around(shift, 1) - shift[..., None, None]).max(2)
    return ((apart <= _STEEPEST * side) & around(known, 1)).sum((2, 3)) > 2


@dataclass(frozen=True, eq=False, kw_only=True)
class _Refined:
    """`Flow`'s numbers for some cells, with the place ``within`` each, and its ``score``."""

    within: Floats
    shift: Floats
    weight: Floats
    energy: Floats
    score: Floats


def _refined(
    first: _Picture, second: _Picture, corners: Indices, whole: Indices, side: int
) -> _Refined:
    """Measure cells whose ``(n, 2)`` whole shifts are right to a pixel.

    This is one step of Lucas and Kanade's method. The curvature comes from the product of the
    two pictures' slopes, in which their noise cancels.
    """
    stride = stride_for((side, side))
    shape, samples = (side, side), side // stride
    both = cut(first.inside, corners, shape, stride)
    if second.inside is not first.inside or whole.any():
        both *= cut(second.inside, corners + whole, shape, stride)
    planes = np.empty((6, *both.shape), np.float32)
    np.multiply(cut(first.planes, corners, shape, stride), both, out=planes[:3])
    np.multiply(cut(second.planes, corners + whole, shape, stride), both, out=planes[3:])
    flat = planes.reshape(6, len(corners), samples**2).swapaxes(0, 1)
    # Each band against all six planes, and the first picture's slopes against the second's.
    bands = np.vecdot(flat[:, ::3, None], flat[:, None]).astype(float) * stride**2
    slopes = np.vecdot(flat[:, 1:3, None], flat[:, None, 4:]).astype(float) * stride**2
    norm = np.sqrt(bands[:, [0, 1], [0, 3]]) + 1e-30
    bands /= norm[:, :, None] * norm.repeat(3, axis=1)[:, None]
    slopes /= norm.prod(1)[:, None, None]

    mass = both.reshape(len(corners), samples**2) @ (places := _places(samples, stride))
    likeness, pixels = bands[:, 0, 3], mass[:, 2] * stride**2
    against_gap = bands[:, 0] - bands[:, 1]
    pull_x, pull_y = ((against_gap[:, 1:3] + against_gap[:, 4:]) / 2).T
    xx, yy, xy = slopes[:, 0, 0], slopes[:, 1, 1], (slopes[:, 0, 1] + slopes[:, 1, 0]) / 2
    determinant = xx * yy - xy**2
    sound = (determinant > 1e-9) & (xx > 0) & (likeness > 0) & (pixels > _LEAST_COVER * side**2)
    score = sound * likeness * np.sqrt(pixels) / _CHANCE_PX
    determinant[~sound] = likeness[~sound] = 1.0
    step = np.stack([yy * pull_x - xy * pull_y, xx * pull_y - xy * pull_x], 1)
    step /= determinant[:, None]
    explained = step[:, 0] * pull_x + step[:, 1] * pull_y
    misfit = np.maximum(2 * (1 - likeness) - explained, 1e-3) / likeness
    variance = _NOISE_AREA_PX * misfit / np.maximum(pixels, 1) * (xx + yy) / (2 * determinant)
    sound &= (variance < _WORST_VARIANCE) & (abs(step).max(1) < 2)

    # The slopes are spent, so their room takes the texture.
    texture = np.square(planes[1:3], out=planes[1:3]).reshape(2, len(corners), samples**2)
    moments = (texture @ places).sum(0) + 1e-20 * mass
    centroid = (moments[:, :2] + 1e-30 * side / 2) / (moments[:, 2:].astype(float) + 1e-30)
    return _Refined(
        within=centroid,
        shift=(whole + step) * sound[:, None],
        weight=np.divide(1.0, variance, out=np.zeros(len(corners)), where=sound),
        energy=norm.min(1) ** 2 / np.maximum(pixels, 1),
        score=score * sound,
    )


@lru_cache(8)
def _places(samples: int, stride: int) -> Signal:
    """List x, y and 1 for each sample of a cell, as a ``(samples², 3)`` array."""
    y, x = np.indices((samples, samples), np.float32).reshape(2, -1) * stride
    return np.column_stack([x, y, np.ones_like(x)])
