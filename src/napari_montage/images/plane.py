"""The pixels of one tile at one level, with the mask of those that hold data."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import cv2
import numpy as np
from numpy.typing import NDArray

from napari_montage.core.arrays import Mask
from napari_montage.core.errors import MontageError
from napari_montage.core.masks.regions import Region, Shape
from napari_montage.core.records.tile_images import Imaging, TileImage
from napari_montage.images.masking.common_black import common_black
from napari_montage.images.masking.masks import read_mask
from napari_montage.images.masking.padding import (
    Cameras,
    black_of,
    coarsest_level,
    find_padding,
    has_black_edge,
)
from napari_montage.images.sources.pictures import picture_of

from .pixels import Pixels

Valid = NDArray[np.uint8]
"""255 on data, 0 elsewhere."""
RIM = 1
"""Marks a pixel that is masked for lying beside padding, but is not black."""
_OBJECT_BYTES = 600
"""What the Python objects of a plane take. It counts where thousands of planes are tiny."""
_DEPTH_SIDE = 128
"""The longer side of `Plane.depth`. Blending weights are smooth, so they need no more."""
_DEPTH_INSET, _LEAST_DEPTH = 0.9, 0.02
"""In cells of `Plane.depth`: the weight falls to nearly 0 at the edge, but a lone tile shows."""
_LEAST_COVER = 110
"""A shrunk pixel holds data if its block's mask averages more: a little under half of 255."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Plane:
    """Pixel ``i`` has its centre at raw ``(i + 0.5) · step − 0.5``. Level l has a step near 2^l.

    Attributes
    ----------
    pixels : (rows, columns) or (rows, columns, 3) array
    valid : (rows, columns) array or None
        None means that all pixels hold data.
    step
        Raw pixels a pixel, along x and y.
    padded
        Whether some pixels are masked as padding.
    has_rim
        Whether ``valid`` also holds the value `RIM`. Only an export asks for that.
    mask_fault
        Why the tile's mask could not be applied.
    left_by_hand
        The pixels that paint and cuts leave, if there are any. They are part of ``valid``.
    """

    pixels: Pixels
    valid: Valid | None
    step: tuple[float, float]
    padded: bool = False
    has_rim: bool = False
    mask_fault: str = ""
    left_by_hand: Region | None = None

    @property
    def nbytes(self) -> int:
        """The memory that it takes, with an allowance for the objects."""
        mask_bytes = 0 if self.valid is None else self.valid.nbytes
        return self.pixels.nbytes + mask_bytes + _OBJECT_BYTES

    def depth(self) -> NDArray[np.float32]:
        """Make a small map of the distance to the edge of the data, as a share of the shorter side.

        It is not kept: it is quick to make, and would outweigh the pixels of a coarse level.
        """
        rows, columns = self.pixels.shape[:2]
        size = (
            max(1, columns * _DEPTH_SIDE // max(rows, columns)),
            max(1, rows * _DEPTH_SIDE // max(rows, columns)),
        )
        inside = np.full(size[::-1], 255, np.uint8)
        if self.valid is not None:
            inside = _over(cv2.resize(self.valid, size, interpolation=cv2.INTER_NEAREST_EXACT), RIM)
        if (left := self.left_by_hand) is not None:  # Even a speck of paint is blended round.
            inside[(Region.whole(left.shape) - left).touching(size[::-1]).pixels()] = 0
        distance = cv2.distanceTransform(np.pad(inside, 1), cv2.DIST_L2, 3)[1:-1, 1:-1]
        return (np.maximum(distance - _DEPTH_INSET, _LEAST_DEPTH) / min(size)).astype(np.float32)

    def masked_by_hand(self, image: TileImage) -> Plane:
        """Mask also what is painted out of an image, or cut off it."""
        if not image.is_masked_by_hand:
            return self
        left = image.shown((self.pixels.shape[0], self.pixels.shape[1]))
        valid = _both(self.valid, left.pixels().view(np.uint8) * np.uint8(255))
        return replace(self, valid=valid, left_by_hand=left)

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
            valid = _over(cv2.resize(self.valid, size, interpolation=cv2.INTER_AREA), _LEAST_COVER)
            if self.has_rim:
                real = cv2.resize(_over(self.valid, 0), size, interpolation=cv2.INTER_AREA)
                valid |= _over(real, _LEAST_COVER) & RIM
        step = (self.step[0] * columns / size[0], self.step[1] * rows / size[1])
        pixels = cv2.resize(pixels, size, interpolation=cv2.INTER_AREA)
        return replace(self, pixels=pixels, valid=valid, step=step)


def inverted(pixels: Pixels) -> Pixels:
    """Swap dark and bright."""
    return -pixels if pixels.dtype.kind == "f" else ~pixels


def _over(values: Pixels, threshold: float) -> Valid:
    return (values > threshold).view(np.uint8) * np.uint8(255)


@dataclass(frozen=True, kw_only=True)
class PlaneOptions:
    """How `read_plane` reads.

    Attributes
    ----------
    grey
        Whether to mix colour into one channel.
    with_rim
        Whether to mark the real pixels that are masked beside padding with `RIM`.
    cameras
        Tells what the other tiles of the section show of their padding.
    black
        Does what `common_black` does, perhaps from memory.
    """

    grey: bool = False
    with_rim: bool = False
    cameras: Callable[[], Cameras] = Cameras
    black: Callable[[TileImage, int], Mask] = common_black


_ALONE = PlaneOptions()


def read_plane(
    image: TileImage,
    size: tuple[float, float],
    imaging: Imaging,
    level: int,
    options: PlaneOptions = _ALONE,
) -> Plane:
    """Read a tile, and mask its padding, its cropped margins, NaN, and what its masks say.

    Parameters
    ----------
    size
        The width and height that the image must have, in raw pixels.
    level
        The plane is shrunk by ``2 ** level``.
    """
    if not image.found:
        raise MontageError(f"{image.path or 'The tile'}: the image was not found.")
    source = picture_of(image, imaging)
    if (actual := source.shape[::-1]) != size:
        raise MontageError(
            f"{source.name}: the image is {actual[0]} × {actual[1]} px, but its tile is "
            f"{size[0]:g} × {size[1]:g}."
        )
    reached = min(level, coarsest_level(size), source.levels - 1)
    pixels = source.read(reached, image.channel, grey=options.grey)
    rows, columns = pixels.shape[:2]
    valid = _cropped(rows, columns, imaging.crop, 2**reached)
    choice, mask_fault = imaging.padding, ""
    if pixels.dtype.kind == "f" and not (finite := np.isfinite(pixels)).all():
        valid = _both(valid, _over(finite.reshape(rows, columns, -1).min(2), 0))
        # Resampling mixes these into their neighbours, so they get a value that does little harm.
        pixels = np.where(finite, pixels, pixels[finite].mean() if finite.any() else np.float32(1))
    if image.has_mask:
        try:
            mask = fitted_mask(image, size, (rows, columns))
        except Exception as error:  # noqa: BLE001 - Whatever a decoder raises, the tile is drawn.
            mask_fault = reason_of(error, image.mask or "The mask array")
        else:
            valid = _both(valid, mask)
            choice = "none" if choice == "auto" else choice
    padded, witness = False, pixels
    if image.frames and choice != "none" and has_black_edge(pixels, lossy=source.lossy):
        # Padding is black in every layer, so a dark channel or plane alone does not make any.
        witness = _over(~options.black(image, reached), 0)
    padding = find_padding(
        witness, lossy=source.lossy, step=2**reached, choice=choice, cameras=options.cameras
    )
    if padding is not None:
        padded = cv2.hasNonZero(_both(valid, padding))
        kept = np.invert(padding, out=padding)
        if options.with_rim:
            kept |= ~black_of(witness, lossy=source.lossy)  # True is RIM.
        valid = _both(valid, kept)
    plane = Plane(
        pixels=inverted(pixels) if imaging.invert else pixels,
        valid=valid,
        step=(2.0**reached, 2.0**reached),
        padded=padded,
        has_rim=padded and options.with_rim,
        mask_fault=mask_fault,
    )
    return plane.shrunk(2 ** (level - reached)).masked_by_hand(image)


def fitted_mask(image: TileImage, size: tuple[float, float], shape: Shape) -> Valid:
    """Read the input's mask for a tile of some width and height, at some rows and columns."""
    mask = _over(read_mask(image, size), 0)
    return np.asarray(
        cv2.resize(mask, shape[::-1], interpolation=cv2.INTER_NEAREST_EXACT), np.uint8
    )


def reason_of(error: Exception, name: str) -> str:
    """Say why the image or mask of some name could not be read."""
    if isinstance(error, MontageError):
        return str(error)
    cause = " ".join(f"{type(error).__name__}: {error}".split()).rstrip(":.")
    return f"{name}: cannot be read: {cause}."


def _both(first: Valid | None, second: Valid) -> Valid:
    return second if first is None else first & second


def _cropped(rows: int, columns: int, crop: tuple[int, ...], step: int) -> Valid | None:
    if not any(crop):
        return None
    left, top, right, bottom = (math.ceil(margin / step) for margin in crop)
    valid = np.zeros((rows, columns), np.uint8)
    valid[top : max(rows - bottom, 0), left : max(columns - right, 0)] = 255
    return valid
