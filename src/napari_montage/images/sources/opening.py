"""Choose the source for a tile's image. All pixels and all sizes are read by way of this module."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import IO

from napari_montage.core.errors import MontageError
from napari_montage.core.records.tile_images import ArrayLike, TileImage
from napari_montage.images.files.header import naming_faults, open_image
from napari_montage.images.files.mrc import Stack

from .arrays import ArraySource
from .cutouts import CutoutSource
from .frames import MrcSource, TiffSource
from .ome_zarr import ZarrSource
from .plain import JpegSource, OtherSource, PngSource
from .protocol import ImageSource

MAX_SIDE = 32_000
"""The longest side of a tile: OpenCV warps nothing beyond 32,767 px."""
_PLAIN_SOURCES: dict[str, Callable[[str, IO[bytes]], ImageSource]] = {
    "png": PngSource,
    "jpeg": JpegSource,
    "other": OtherSource,
}


def source_of(image: TileImage) -> ImageSource:
    """Open the image of a tile, from its header alone.

    Raises
    ------
    MontageError
        If it cannot be opened, or is too large: before any memory goes to its pixels.
    """
    if image.array is not None:
        return array_source("its array", image.array.values, image.array.axes, image.page)
    if image.cutout is not None:
        with naming_faults(image.path, "it is damaged, or neither HDF5 nor N5"):
            source: ImageSource = CutoutSource(image.path, image.cutout)
    else:
        with naming_faults(image.path, "it is damaged, or not an image"):
            source = _file_source(image.path, image.page, image.series)
    return _checked(source)


def array_source(name: str, array: ArrayLike, axes: str = "", page: int = 0) -> ImageSource:
    """Do what `source_of` does for an array, under the name that messages are to call it."""
    with naming_faults(name, "it is not an array"):
        source = ArraySource(name, array, axes, page)
    return _checked(source)


def size_of(image: TileImage) -> tuple[int, int]:
    """Give the width and the height of a tile's image, in raw pixels."""
    rows, columns = source_of(image).shape
    return columns, rows


def image_size(path: str) -> tuple[int, int]:
    """Give the width and the height of the first frame of a file, in pixels."""
    return size_of(TileImage(path=path))


def _file_source(path: str, page: int, series: int) -> ImageSource:
    if os.path.isdir(path):
        return ZarrSource(path, page)
    with open_image(path) as (file, kind):
        if isinstance(kind, Stack):
            return MrcSource(path, kind, page + series)
        if kind == "tiff":
            return TiffSource(path, file, page, series)
        if page + series:
            raise MontageError(
                f"frame {page + series + 1:,} is asked for, but only TIFF and MRC files are read "
                "as stacks"
            )
        return _PLAIN_SOURCES[kind](path, file)


def _checked(source: ImageSource) -> ImageSource:
    rows, columns = source.shape
    if not 0 < min(rows, columns) <= max(rows, columns) <= MAX_SIDE:
        raise MontageError(
            f"{source.name}: {columns} × {rows} px is empty, or over {MAX_SIDE:,} a side."
        )
    return source
