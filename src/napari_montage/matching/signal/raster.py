"""Pixels with their mask, and how they are drawn onto the window of an overlap."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.geometry.affines import carried, to_matrix
from napari_montage.drawing.scene import Window
from napari_montage.images.pixels import Pixels
from napari_montage.images.plane import Plane, Valid

from .correlate import Signal

_TAPS_PX = 3
"""Cubic resampling reads no pixel further than this from its place."""
_BITS = 8
_TWO_ONES = 0x0101
"""Two neighbouring bytes that are both 1, read as one number."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Raster:
    """Pixels in a tile's frame: pixel ``i`` lies at ``origin + i · step``."""

    pixels: Pixels
    valid: Valid
    origin: Floats
    step: float

    def sample(
        self, to_tile: Floats, window: Window, flags: int = cv2.INTER_LINEAR
    ) -> tuple[Signal, Valid]:
        """Do as `draw` does, and give floats."""
        pixels, valid = self.draw(to_tile, window, flags)
        return pixels.astype(np.float32, copy=False), valid

    def draw(
        self, to_tile: Floats, window: Window, flags: int = cv2.INTER_LINEAR
    ) -> tuple[Pixels, Valid]:
        """Draw onto a window, given the ``(3, 2)`` affine from the window's frame to the tile's."""
        affine, size = np.empty((3, 2)), (window.width, window.height)
        affine[0] = (carried(to_tile, np.array([window.x, window.y])) - self.origin) / self.step
        affine[1:] = to_tile[1:] * window.step / self.step
        column, row = (round(each) for each in affine[0].tolist())
        if abs(affine - [[column, row], [1, 0], [0, 1]]).max() < 1e-9:
            return _cut(self.pixels, column, row, size), _cut(self.valid, column, row, size)
        matrix = to_matrix(affine)
        pixels = cv2.warpAffine(
            self.pixels, matrix, size, None, flags | cv2.WARP_INVERSE_MAP, cv2.BORDER_REPLICATE
        )
        valid = cv2.warpAffine(
            self.valid, matrix, size, None, cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
        )
        return pixels, np.asarray(valid, np.uint8)


def _cut(image: Pixels, column: int, row: int, size: tuple[int, int]) -> Pixels:
    """Copy a box that may reach beyond the image."""
    box = np.zeros(size[::-1], image.dtype)
    inside = image[max(row, 0) : max(row + size[1], 0), max(column, 0) : max(column + size[0], 0)]
    box[max(-row, 0) :, max(-column, 0) :][: inside.shape[0], : inside.shape[1]] = inside
    return box


def _span(places: Floats, length: int) -> tuple[int, int]:
    """Give the first pixel, and the one past the last, that resampling reads. NaN reads none."""
    least, most = float(np.fmin.reduce(places)), float(np.fmax.reduce(places))
    first = int(min(max(0, least - _TAPS_PX), length - 1))
    return first, int(min(max(first + 1, most + _TAPS_PX + 1), length))


class PackedTile:
    """A grey plane at full size, with a bit a pixel for its mask.

    Many are kept at once, and only their overlaps are looked at. With a byte a pixel, the mask
    would take as much memory as an 8-bit image.

    Parameters
    ----------
    origin
        Where its first pixel lies.
    """

    def __init__(self, plane: Plane, origin: Floats) -> None:
        self.pixels, self.origin = plane.pixels, origin
        self._bits = None if plane.valid is None else np.packbits(plane.valid, axis=1)

    @cached_property
    def box_of_data(self) -> Floats:
        """The least and greatest corner of what is not padded, cropped or masked, in its pixels."""
        if self._bits is None:
            return np.array([(0, 0), self.pixels.shape[::-1]], float)
        (columns,) = np.unpackbits(np.bitwise_or.reduce(self._bits, axis=0)).nonzero()
        (rows,) = self._bits.max(1).nonzero()
        if not len(rows):
            return np.zeros((2, 2))
        return np.array([[columns[0], rows[0]], [columns[-1] + 1, rows[-1] + 1]], float)

    def plane(self) -> Plane:
        """Unpack it whole."""
        rows, columns = self.pixels.shape
        valid = None if self._bits is None else self._valid(0, rows, 0, columns)
        return Plane(pixels=self.pixels, valid=valid, step=(1.0, 1.0))

    def draw(
        self, to_tile: Floats, window: Window, flags: int = cv2.INTER_LINEAR
    ) -> tuple[Pixels, Valid]:
        """Do what `Raster.draw` does."""
        right, bottom = (
            window.x + window.width * window.step,
            window.y + window.height * window.step,
        )
        corners = np.array([[x, y] for x in (window.x, right) for y in (window.y, bottom)])
        return self.around(carried(to_tile, corners)).draw(to_tile, window, flags)

    def around(self, places: Floats) -> Raster:
        """Unpack the box that resampling reads for ``(n, 2)`` places. It is never empty."""
        (left, right), (top, bottom) = (
            _span(along - start, length)
            for along, start, length in zip(
                places.T, self.origin, self.pixels.shape[::-1], strict=True
            )
        )
        return Raster(
            pixels=self.pixels[top:bottom, left:right],
            valid=self._valid(top, bottom, left, right),
            origin=self.origin + np.array([left, top]),
            step=1.0,
        )

    def whole_blocks(self, side: int) -> Valid:
        """Mask the blocks in which every pixel holds data. Their side is a power of two."""
        rows, columns = (length // side for length in self.pixels.shape)
        if self._bits is None:
            return np.full((rows, columns), 255, np.uint8)
        bands = np.bitwise_and.reduce(self._bits[: rows * side].reshape(rows, side, -1), axis=1)
        ones = np.unpackbits(bands, axis=1, count=columns * side)
        while ones.shape[1] > columns:
            ones = (ones.view(np.uint16) == _TWO_ONES).view(np.uint8)
        return ones * np.uint8(255)

    def _valid(self, top: int, bottom: int, left: int, right: int) -> Valid:
        if self._bits is None:
            return np.full((bottom - top, right - left), 255, np.uint8)
        first, spare = divmod(left, _BITS)
        ones = np.unpackbits(self._bits[top:bottom, first:], axis=1, count=spare + right - left)
        ones *= np.uint8(255)
        return ones[:, spare:]
