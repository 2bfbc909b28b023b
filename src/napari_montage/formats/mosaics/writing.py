"""Write an export as OME-TIFF, OME-Zarr or PNG. Nothing looks finished until it is."""

from __future__ import annotations

import struct
import zlib
from pathlib import Path

import cv2
import numpy as np

from napari_montage.core.errors import MontageError, Progress
from napari_montage.formats.base.safe_writing import replacing
from napari_montage.images.canvas import Canvas
from napari_montage.images.pixels import Pixels

from .chunks import area_of
from .contents import Axes, Pictures, Place

_MOST_PNG_PIXELS = 2**28
"""A PNG is put together in memory, and few programs open a larger one."""
_PNG_HEADER_BYTES = 33
"""The signature and the IHDR chunk, which must come first."""


def write_mosaic(
    path: Path,
    pictures: Pictures,
    *,
    canvas: Canvas,
    place: Place,
    axes: Axes,
    zarr_version: str,
    progress: Progress,
) -> None:
    """Write pictures in the format that the name ends in. A PNG takes only one.

    Parameters
    ----------
    canvas
        The shapes of the levels, and the type of the chunks that the pictures hand over.
    place
        Where the mosaic lies in the world. It is stored, so that it opens there.
    """
    # zarr is slow to import, and an export to TIFF should not wait for it.
    if path.suffix.lower() == ".zarr":
        from .zarr_writing import Pyramid, write_zarr

        pyramid = Pyramid(canvas=canvas, place=place, axes=axes, version=zarr_version)
        write_zarr(path, pictures, pyramid)
    elif path.suffix.lower() == ".png":
        _write_png(path, pictures, canvas, place)
    else:
        from .tiff_writing import write_tiff

        write_tiff(path, pictures, canvas=canvas, place=place, axes=axes, progress=progress)


def _write_png(path: Path, pictures: Pictures, canvas: Canvas, place: Place) -> None:
    rows, columns = canvas.shapes[0]
    if rows * columns > _MOST_PNG_PIXELS:
        raise MontageError(
            f"{path}: {columns:,} × {rows:,} px is too large for a PNG. "
            "Use .ome.tif, or a smaller scale."
        )
    if canvas.dtype.kind != "u":
        raise MontageError(f"{path}: a PNG cannot hold {canvas.dtype} pixels. Use .ome.tif.")
    whole = np.zeros((rows, columns, *canvas.channels), canvas.dtype)

    def sink(level: int, row: int, column: int, pixels: Pixels) -> None:
        if level == 0:
            whole[area_of(row, column, pixels)] = pixels[..., ::-1] if canvas.channels else pixels

    for _, stream in pictures:
        stream(sink)
    encoded = cv2.imencode(".png", whole)[1].data
    text = b"tEXtSoftware\0" + place.as_software_tag.encode()  # OpenCV cannot write text chunks.
    chunk = struct.pack(">I", len(text) - 4) + text + struct.pack(">I", zlib.crc32(text))
    with replacing(path) as temporary, temporary.open("wb") as file:
        file.writelines([encoded[:_PNG_HEADER_BYTES], chunk, encoded[_PNG_HEADER_BYTES:]])
