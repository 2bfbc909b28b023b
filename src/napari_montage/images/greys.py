"""Bring the grey values of different tiles onto one scale and into one type."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cv2
import numpy as np

from napari_montage.core.records.tiles import Tiles

from .pixels import Pixels, cast, to_grey
from .plane import Plane, inverted

Limits = tuple[float, float]
"""The grey values of black and white."""

EIGHT_BITS = (0.0, 255.0)
_FULL_SCALES = (1.0, 255.0, 4095.0, 65535.0)
"""White in floats, and in data of 8, 12 and 16 bits."""
_ALIKE_SPANS = 4
"""Signed data whose span is within this factor of the others' are taken to be on their scale."""
_SAMPLED_VALUES = 20_000
"""About so many values of a plane give its percentiles well enough."""
_SPAN_PERCENTILES = (0.2, 99.8)
"""The range of the data leaves out hot and dead pixels."""


@dataclass(frozen=True)
class StatedRange:
    """Where the black and white that a tile file states for each tile come to lie.

    Render stretches each tile from its ``minIntensity`` to its ``maxIntensity``, and clips it.
    If all tiles state one range, that is the range here, and so no value changes.
    """

    of_bytes: Limits
    of_deeper: Limits

    @classmethod
    def of(cls, tiles: Tiles) -> StatedRange | None:
        """Choose a range that is as wide as any tile's. None means that no tile states one."""
        every = {image.limits for image in tiles.images if image.path or image.found}
        stated = [limits for limits in every if limits and _is_range(limits)]
        if not stated:
            return None
        widest = min(low for low, _ in stated), max(high for _, high in stated)
        return cls(widest if len(every) == 1 else EIGHT_BITS, widest)

    def limits(self, dtype: np.dtype[Any], *, invert: bool) -> Limits:
        """Give the range in the values of planes of a type."""
        return _seen(self.of_bytes if dtype == np.uint8 else self.of_deeper, dtype, invert=invert)

    def apply(self, plane: Plane, own: Limits | None, *, invert: bool) -> Plane:
        """Stretch a plane from the limits of its tile to this range."""
        dtype = plane.pixels.dtype
        if own is None or not _is_range(own):
            return plane
        source, target = _seen(own, dtype, invert=invert), self.limits(dtype, invert=invert)
        if source == target:
            return plane
        if own == EIGHT_BITS and not source[0] <= np.median(values_of([plane])) <= source[1]:
            return plane  # Render's default, which says nothing about deeper data.
        low, high = _capacity(dtype)
        target = max(target[0], low), min(target[1], high)
        stretched = _stretched(plane.pixels, source, target).clip(*target)
        return replace(plane, pixels=cast(stretched, dtype))


@dataclass(frozen=True, kw_only=True)
class PixelType:
    """The type and the channels (none for grey) that most tiles have, and their usual values."""

    dtype: np.dtype[Any]
    channels: tuple[int, ...]
    span: Limits

    @classmethod
    def of_most(cls, planes: Sequence[Plane]) -> PixelType:
        """Take the commonest type and channels, or of two as common the one that holds more."""
        votes = Counter(plane.pixels.dtype for plane in planes)
        dtype = max(votes, key=lambda each: (votes[each], each.itemsize))
        usual = [plane for plane in planes if plane.pixels.dtype == dtype]
        span = EIGHT_BITS if dtype == np.uint8 else span_of(usual)
        channels = Counter(plane.pixels.shape[2:] for plane in planes)
        return cls(
            dtype=dtype, channels=max(channels, key=lambda each: (channels[each], each)), span=span
        )

    def fits(self, plane: Plane) -> bool:
        """Say whether a plane has this type and these channels."""
        return kind_of(plane) == (self.dtype, self.channels)

    def stretch_for(
        self, plane: Plane, stated: StatedRange | None, *, invert: bool
    ) -> tuple[Limits, Limits]:
        """Choose two values of a plane, and the values of this type that they are to become."""
        dtype = plane.pixels.dtype
        if dtype == self.dtype:
            return EIGHT_BITS, EIGHT_BITS
        if stated is not None and stated.of_deeper != EIGHT_BITS:
            return stated.limits(dtype, invert=invert), stated.limits(self.dtype, invert=invert)
        source = _full_scale(_seen(span_of([plane]), dtype, invert=invert), dtype)
        target = _full_scale(_seen(self.span, self.dtype, invert=invert), self.dtype)
        if min(source[0], target[0]) < 0:  # Signed data have no full scale to go by.
            low, high = _capacity(self.dtype)
            ratio = (source[1] - source[0]) / (target[1] - target[0])
            if low <= source[0] and source[1] <= high and 1 / _ALIKE_SPANS < ratio < _ALIKE_SPANS:
                target = source
        return _seen(source, dtype, invert=invert), _seen(target, self.dtype, invert=invert)

    def convert(self, plane: Plane, source: Limits, target: Limits) -> Plane:
        """Give a plane this type and these channels, stretching its values."""
        pixels = cast(_stretched(plane.pixels, source, target), self.dtype)
        if pixels.shape[2:] != self.channels:
            pixels = cv2.merge([pixels] * 3) if self.channels else to_grey(pixels)
        return replace(plane, pixels=pixels)


def kind_of(plane: Plane) -> tuple[np.dtype[Any], tuple[int, ...]]:
    """Give the type and the channels of a plane."""
    return plane.pixels.dtype, plane.pixels.shape[2:]


def values_of(planes: Sequence[Plane]) -> Pixels:
    """Sample the values of the pixels that hold data."""
    samples = []
    for plane in planes:
        skip = math.isqrt(plane.pixels.size // _SAMPLED_VALUES) + 1
        pixels = plane.pixels[::skip, ::skip]
        if plane.valid is not None and (valid := plane.valid[::skip, ::skip] == 255).any():
            pixels = pixels[valid]
        samples.append(pixels.ravel())
    return np.concatenate(samples)


def span_of(planes: Sequence[Plane]) -> Limits:
    """Give the range of the data, without its few most extreme values."""
    low, high = np.percentile(values_of(planes), _SPAN_PERCENTILES).tolist()
    return low, high if high > low else low + 1


def _is_range(limits: Limits) -> bool:
    return -math.inf < limits[0] < limits[1] < math.inf


def _capacity(dtype: np.dtype[Any]) -> Limits:
    if dtype.kind == "f":
        return -math.inf, math.inf
    return float(np.iinfo(dtype).min), float(np.iinfo(dtype).max)


def _seen(limits: Limits, dtype: np.dtype[Any], *, invert: bool) -> Limits:
    """Turn limits of a file's values into those of its plane's values, or back."""
    if not invert:
        return limits
    black = float(inverted(np.zeros(1, dtype))[0])
    return black - limits[1], black - limits[0]


def _full_scale(span: Limits, dtype: np.dtype[Any]) -> Limits:
    """Guess the scale on which some values were recorded."""
    if dtype == np.uint8:
        return EIGHT_BITS
    scales = _FULL_SCALES if dtype.kind == "f" else _FULL_SCALES[1:]
    for white in scales:
        if span[0] >= 0 and span[1] <= white:
            return 0.0, white
    return span


def _stretched(pixels: Pixels, source: Limits, target: Limits) -> Pixels:
    gain = (target[1] - target[0]) / (source[1] - source[0])
    return cv2.addWeighted(pixels, gain, pixels, 0, target[0] - source[0] * gain, dtype=cv2.CV_32F)
