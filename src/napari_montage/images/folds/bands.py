"""Tell folds and tears from the other valleys of a picture, and measure them.

A fold is a band that is far darker than tissue over a length which no organelle has, runs
smoothly, and has tissue on both sides. A tear is the same, but bright.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter, uniform_filter, uniform_filter1d

from napari_montage.core.arrays import Complexes, Floats
from napari_montage.core.geometry.polylines import (
    evenly,
    length_of,
    normals_of,
    offsets_from,
    prolonged,
    runs_along,
)
from napari_montage.images.pixels import Pixels
from napari_montage.images.plane import Valid

from .relief import Relief, reliefs_of
from .tracing import SIGHT, STRIDE, valleys

_REACH, _FINE = 10, 0.25
"""A cross-section reaches so many pixels of its relief to each side, in such steps."""
_OFFSETS = np.arange(-_REACH, _REACH + _FINE, _FINE)
_LEAST_LENGTH = 96
"""In the pixels of a relief. Over less, a membrane may be as straight and even as a fold."""
_LEAST_SLENDERNESS, _SLENDERNESS_IF_UNEVEN = 12, 90
"""Length over width: at least the first, and the second times the unevenness of the floor."""
_LEAST_EVIDENCE = 15.0
"""The depth that a walker must have summed up."""
_LEAST_RARITY = 1.0
"""How far a floor must lie from the usual grey of the tissue, in units of its contrast."""
_MOST_UNEVENNESS = 0.3
"""The spread of a floor over its depth. Membranes, glia and myelin vary more along their way."""
_FAINT_UNEVENNESS, _FAINT_SHARE, _FAINT_SLENDERNESS, _FAINT_WIGGLE = 0.6, 0.8, 40, np.radians(3)
"""Tissue shows through a faint fold. That must cross most of the section, and hardly wiggle."""
_MOST_BEND = 0.7
"""The standard deviation of a band's heading, in radians. A half circle has 0.9."""
_LEAST_TEXTURE = 0.4
"""Of the tissue's contrast. A bank with less is resin, or the empty film beyond the section."""
_SPREAD_TO_TEXTURE = 0.55
"""A fold dims the texture and a tear has none, so a bank has more than this share of its spread."""
_BAR_SHARE, _BAR_BOW = 1 / 30, 0.02
"""A band that is wider than this share of the side, and bows by less of its width, is a bar."""
_MARGIN = 1.7
"""The width to mask, over that at half the depth."""
_LASTING_DEPTH = 0.5
"""A band that has this share of its depth in another section is there too."""
_MOST_TRIED = 40
"""Valleys in one relief."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Band:
    """A fold or a tear, in the pixels of a picture.

    Attributes
    ----------
    line
        Its middle, as ``x + iy``.
    width
        With its soft edges.
    depth
        How far it lies from the grey of its banks, in units of the tissue's contrast.
    step
        That of the relief in which it was found.
    """

    line: Complexes
    width: float
    is_dark: bool
    depth: float
    step: float


def find_bands(pixels: Pixels, valid: Valid, finest: float = 1) -> list[Band]:
    """Find the folds and tears in the grey picture of a whole section, the longest first.

    Detail of less than ``finest`` pixels is not looked at.
    """
    side = float(np.sqrt(np.count_nonzero(valid)))
    found = [
        band
        for relief in reliefs_of(pixels, valid, finest)
        for is_dark in (True, False)
        for band in _bands_in(relief if is_dark else relief.inverted(), side, is_dark=is_dark)
    ]
    kept: list[Band] = []
    for band in sorted(found, key=lambda band: -length_of(band.line) * band.depth):
        if not any(runs_along(band.line, each.line, max(each.width, band.width)) for each in kept):
            kept.append(band)
    return sorted(kept, key=lambda band: -length_of(band.line))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Valley:
    """In its relief: a point of its middle at every pixel, and its width at half its depth."""

    line: Complexes
    width: float
    depth: float


def _bands_in(relief: Relief, side: float, *, is_dark: bool) -> Iterator[Band]:
    side /= relief.step
    tried: list[Complexes] = []
    for course, evidence in valleys(relief):
        if evidence < _LEAST_EVIDENCE or len(tried) == _MOST_TRIED:
            return
        if length_of(course) + 2 * SIGHT < _LEAST_LENGTH:
            continue
        if any(runs_along(course, other, _REACH / 2) for other in tried):
            continue
        tried.append(course)
        valley = _measured(relief, course)
        if _is_fault(relief, valley, side) and _lies_in_tissue(relief, valley):
            yield Band(
                line=relief.to_picture(_to_the_edges(relief, valley)),
                width=_MARGIN * valley.width * relief.step,
                is_dark=is_dark,
                depth=valley.depth,
                step=relief.step,
            )


def _cross_sections(relief: Relief, line: Complexes, offsets: Floats = _OFFSETS) -> Floats:
    """Straighten the picture along a line, giving ``(points, offsets)`` heights."""
    return relief.at(line[:, None] + normals_of(line)[:, None] * offsets).astype(float)


def _smoothed(line: Complexes) -> Complexes:
    """Smooth a line without drawing in its ends."""
    longer = np.pad(line, 2 * SIGHT, "reflect", reflect_type="odd")
    return gaussian_filter1d(longer, SIGHT / 2)[2 * SIGHT : -2 * SIGHT]


def _shape_of(profiles: Floats) -> tuple[float, float, float]:
    """Give the floor, the depth and the width of the usual one of some cross-sections."""
    usual = np.median(profiles, axis=0)
    floor = float(usual[abs(_OFFSETS) <= 1].min())
    depth = float(usual[abs(_OFFSETS) > 0.7 * _REACH].mean()) - floor
    return floor, depth, max(_FINE * int((usual < floor + depth / 2).sum()), 1.0)


def _measured(relief: Relief, course: Complexes) -> _Valley:
    """Centre a course in its valley, and find where that ends."""
    line = _smoothed(evenly(course, 1))
    profiles = _cross_sections(relief, line)
    sunk = uniform_filter(profiles, (SIGHT, round(_shape_of(profiles)[2] / _FINE) | 1))
    middle = _OFFSETS[np.where(abs(_OFFSETS) <= 3, sunk, np.inf).argmin(1)]
    line = _smoothed(line + normals_of(line) * median_filter(middle, SIGHT + 1))
    floor, depth, width = _shape_of(_cross_sections(relief, line))
    longer = evenly(prolonged(evenly(line, SIGHT), SIGHT, SIGHT), 1)
    sums = np.cumsum(floor + depth / 3 - relief.at(longer))
    last = int(np.argmax(sums - np.minimum.accumulate(sums)))
    first = int(np.argmin(sums[: last + 1]))
    return _Valley(line=longer[first : last + 1], width=width, depth=depth)


def _is_fault(relief: Relief, valley: _Valley, side: float) -> bool:
    """Refuse what is short, stout, coiled or uneven, or as wide and straight as a grid bar."""
    line, width, length = valley.line, valley.width, length_of(valley.line)
    least = max(_LEAST_SLENDERNESS * width, _LEAST_LENGTH)
    if length < least or valley.depth <= 0:
        return False
    if width > _BAR_SHARE * side and offsets_from(line[[0, -1]], line).std() < _BAR_BOW * width:
        return False
    headings = np.unwrap(np.angle(np.diff(line)))
    if headings.std() > _MOST_BEND:
        return False
    if np.median(relief.at(line)) > -_LEAST_RARITY:
        return False
    unevenness = _floor_spread(relief, valley) / valley.depth
    if unevenness <= _MOST_UNEVENNESS:
        return bool(length >= _SLENDERNESS_IF_UNEVEN * unevenness * width)
    wiggle = (headings - gaussian_filter1d(headings, 1.5 * SIGHT, mode="nearest")).std()
    is_long = length >= max(_FAINT_SHARE * side, _FAINT_SLENDERNESS * width)
    return bool(is_long and unevenness <= _FAINT_UNEVENNESS and wiggle <= _FAINT_WIGGLE)


def _lies_in_tissue(relief: Relief, valley: _Valley) -> bool:
    """Say whether both banks have texture along a good part of the way, and more than the floor."""
    beyond = valley.width + np.arange(1.0, _REACH)
    least = max(_LEAST_TEXTURE, _SPREAD_TO_TEXTURE * _floor_spread(relief, valley))
    for bank in (_cross_sections(relief, valley.line, way * beyond) for way in (-1, 1)):
        variance = uniform_filter1d(bank**2, SIGHT, 0) - uniform_filter1d(bank, SIGHT, 0) ** 2
        if np.percentile(variance.mean(1), 70) < least**2:
            return False
    return True


def _floor_spread(relief: Relief, valley: _Valley) -> float:
    """Give the range that holds four fifths of a floor's heights."""
    return float(np.ptp(np.percentile(uniform_filter1d(relief.at(valley.line), 3), [10, 90])))


def _to_the_edges(relief: Relief, valley: _Valley) -> Complexes:
    """Thin a line out, and let an end that has nearly reached the edge of the data run over it."""
    line, reach = evenly(valley.line, 2 * STRIDE), SIGHT / 2 + valley.width
    beyond = prolonged(line, reach, reach)[[0, -1]]
    return prolonged(line, *(reach * ~relief.has(beyond)))


def persists(band: Band, pixels: Pixels, valid: Valid) -> bool | None:
    """Say whether the picture of another section shows a band too, which then is tissue.

    The band is given in that picture, to within a few widths. None means that it lies outside.
    """
    if (relief := next(reliefs_of(pixels, valid, band.step), None)) is None:
        return None
    relief = relief if band.is_dark else relief.inverted()
    line = evenly(relief.from_picture(band.line), 1)
    if (seen := relief.has(line)).mean() < 0.5:
        return None
    offsets = np.arange(-2 * _REACH, 2 * _REACH + 1.0)
    profiles = uniform_filter1d(_cross_sections(relief, line, offsets), 2 * SIGHT, 0)[seen]
    depths = np.median(profiles, axis=1) - profiles.min(1)
    return bool(np.percentile(depths, 25) > _LASTING_DEPTH * band.depth)
