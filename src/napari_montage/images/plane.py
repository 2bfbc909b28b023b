"""The pixels of one tile at one level, with the mask of those that hold data."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
from numpy.typing import NDArray

from ..core.errors import MontageError
from ..core.tiles import Imaging, TileImage
from .decode import Pixels, decode, to_grey
from .header import image_size
from .masks import read_mask

Valid = NDArray[np.uint8]
"""255 on data, 0 elsewhere."""

_JPEG_BLACK = 8
_PADDING_RUN = 0.2
"""Padding lines at least this share of a side; dark tissue merely touches it."""


@dataclass(frozen=True, eq=False)
class Plane:
    """Pixel ``i`` has its centre at raw ``(i + 0.5) · step − 0.5``. Level l has a step near 2^l."""

    pixels: Pixels
    valid: Valid | None
    step: tuple[float, float]

    @property
    def nbytes(self) -> int:
        """The memory that it takes, with an allowance for the objects."""
        return self.pixels.nbytes + (0 if self.valid is None else self.valid.nbytes) + 600

    @cached_property
    def depth(self) -> NDArray[np.float32]:
        """A small map of the distance to the edge of the data, as a share of the shorter side."""
        rows, columns = self.pixels.shape[:2]
        size = (
            max(1, columns * 128 // max(rows, columns)),
            max(1, rows * 128 // max(rows, columns)),
        )
        inside = np.full(size[::-1], 255, np.uint8)
        if self.valid is not None:
            inside = cv2.resize(self.valid, size, interpolation=cv2.INTER_NEAREST_EXACT)
        distance = cv2.distanceTransform(np.pad(inside, 1), cv2.DIST_L2, 3)[1:-1, 1:-1]
        return (np.maximum(distance - 0.9, 0.02) / min(size)).astype(np.float32)

    def shrunk(self, factor: int) -> Plane:
        """Average blocks of pixels. Those without data are first set to the mean of the rest."""
        if factor == 1:
            return self
        rows, columns = self.pixels.shape[:2]
        size = (math.ceil(columns / factor), math.ceil(rows / factor))
        pixels, valid = self.pixels, None
        if self.valid is not None:
            mean = cv2.mean(pixels, self.valid)[: pixels[0, 0].size]
            pixels = cv2.copyTo(pixels, self.valid, np.full_like(pixels, np.squeeze(mean)))
            valid = _over(cv2.resize(self.valid, size, interpolation=cv2.INTER_AREA), 110)
        step = (self.step[0] * columns / size[0], self.step[1] * rows / size[1])
        return Plane(cv2.resize(pixels, size, interpolation=cv2.INTER_AREA), valid, step)


def _over(values: Pixels, threshold: float) -> Valid:
    return (values > threshold).view(np.uint8) * np.uint8(255)


def read_plane(
    image: TileImage, size: tuple[float, float], imaging: Imaging, level: int, grey: bool = False
) -> Plane:
    """Read a tile, and mask its padding, its cropped margins, NaN and what its mask file says."""
    if not image.found:
        raise MontageError(f"{image.path or 'The tile'}: the image was not found.")
    if (actual := image_size(image.path, image.page)) != size:
        raise MontageError(
            f"{image.path}: the image is {actual[0]} × {actual[1]} px, but its tile is "
            f"{size[0]:g} × {size[1]:g}."
        )
    pixels, reached, lossy = decode(image.path, image.page, level, grey)
    rows, columns = pixels.shape[:2]
    masks = [_cropped(rows, columns, imaging.crop, 2**reached)]
    if pixels.dtype.kind == "f" and not (finite := np.isfinite(pixels)).all():
        masks.append(_over(finite.reshape(rows, columns, -1).min(2), 0))
        pixels = np.where(finite, pixels, np.float32(0))
    if image.mask:
        mask = _over(read_mask(image, size), 0)
        masks.append(cv2.resize(mask, (columns, rows), interpolation=cv2.INTER_NEAREST_EXACT))  # type: ignore[arg-type]
    else:
        masks.append(_without_padding(pixels, lossy, 2**reached))
    valid = None
    for each in masks:
        if each is not None:
            valid = each if valid is None else valid & each
    if imaging.invert:
        pixels = -pixels if pixels.dtype.kind == "f" else ~pixels
    return Plane(pixels, valid, (2.0**reached,) * 2).shrunk(2 ** (level - reached))


def _cropped(rows: int, columns: int, crop: tuple[int, ...], step: int) -> Valid | None:
    if not any(crop):
        return None
    left, top, right, bottom = (math.ceil(margin / step) for margin in crop)
    valid = np.zeros((rows, columns), np.uint8)
    valid[top : max(rows - bottom, 0), left : max(columns - right, 0)] = 255
    return valid


def _without_padding(pixels: Pixels, lossy: bool, step: int) -> Valid | None:
    """Mask the black that lens correction leaves along the edges. Tissue may be as black."""
    skip = max(1, 4 // step) if min(pixels.shape[:2]) > 512 else 1
    sample = to_grey(np.ascontiguousarray(pixels[::skip, ::skip]))
    dark = sample < _JPEG_BLACK if lossy else sample == 0
    sides = (dark[0], dark[-1], dark[:, 0], dark[:, -1])
    if not any(_longest_run(side) >= _PADDING_RUN * len(side) for side in sides):
        return None
    flooded = np.pad(dark, 1, constant_values=True).view(np.uint8)
    cv2.floodFill(flooded, None, (0, 0), (2,))
    reach = 2 * math.ceil(4 / (step * skip)) + 1
    padding = cv2.dilate(_over(flooded[1:-1, 1:-1], 1), np.ones((reach, reach), np.uint8))
    full = cv2.resize(
        cv2.bitwise_not(padding), None, fx=skip, fy=skip, interpolation=cv2.INTER_NEAREST
    )
    return np.ascontiguousarray(full[: pixels.shape[0], : pixels.shape[1]], np.uint8)


def _longest_run(side: NDArray[np.bool_]) -> int:
    return int(np.diff(np.flatnonzero(~side), prepend=-1, append=len(side)).max()) - 1
