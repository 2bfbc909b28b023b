"""Write an export as a tiled, pyramidal OME-TIFF."""

from __future__ import annotations

import math
import re
import tempfile
import threading
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile

from napari_montage.core.errors import Progress
from napari_montage.core.records.layers import Colour, Layer
from napari_montage.formats.base.safe_writing import replacing
from napari_montage.images.canvas import CHUNK, Canvas
from napari_montage.images.pixels import Pixels

from .chunks import whole_chunk
from .contents import Axes, Pictures, Place

_NOT_IN_XML = re.compile("[\x00-\x1f]")


def write_tiff(
    path: Path, pictures: Pictures, *, canvas: Canvas, place: Place, axes: Axes, progress: Progress
) -> None:
    """Write a page for each picture, with its coarser levels in SubIFDs.

    Chunks come along a Z curve and a TIFF wants rows, so they wait, compressed, in a spool.
    """
    spooled: dict[tuple[Layer, int, int, int], tuple[int, int]] = {}
    lock = threading.Lock()

    def compressed(pixels: Pixels) -> bytes:
        return bytes(imagecodecs.deflate_encode(whole_chunk(pixels), level=1))

    with replacing(path) as temporary, tempfile.TemporaryFile(dir=temporary.parent) as spool:

        def sink(at: Layer, level: int, row: int, column: int, pixels: Pixels) -> None:
            data = compressed(pixels)
            with lock:
                spooled[at, level, row, column] = spool.tell(), len(data)
                spool.write(data)

        def chunks(level: int) -> Iterator[bytes]:
            rows, columns = (math.ceil(side / CHUNK) for side in canvas.shapes[level])
            grid = (*axes.layers.shape, rows, columns)
            for done, (*at, row, column) in enumerate(np.ndindex(grid)):
                progress("Writing the file", done / math.prod(grid))
                start, length = spooled.get((Layer(*at), level, row, column), (0, 0))
                spool.seek(start)
                yield spool.read(length) if length else blank

        for at, stream in pictures:
            stream(partial(sink, at))
        blank = compressed(np.zeros((1, 1, *canvas.channels), canvas.dtype))
        with tifffile.TiffWriter(temporary, bigtiff=True, ome=True) as tiff:
            for level, shape in enumerate(canvas.shapes):
                role: Any = {"subfiletype": 1, "metadata": None}
                if level == 0:
                    metadata = _metadata(canvas, place, axes)
                    role = {"subifds": len(canvas.shapes) - 1, "metadata": metadata}
                tiff.write(
                    chunks(level),
                    shape=(*axes.written.values(), *shape, *canvas.channels),
                    dtype=canvas.dtype,
                    tile=(CHUNK, CHUNK),
                    compression="zlib",
                    photometric="rgb" if canvas.channels else "minisblack",
                    software=place.as_software_tag,
                    **role,
                )


def _metadata(canvas: Canvas, place: Place, axes: Axes) -> dict[str, Any]:
    """Give what tifffile turns into OME-XML."""
    letters = "".join(axes.written).upper() + ("YXS" if canvas.channels else "YX")
    metadata: dict[str, Any] = {"axes": letters}
    layers = axes.layers
    if wide := canvas.pixel_size_nm:
        high, (row, column) = wide * axes.pixel_aspect, place.in_own_pixels
        metadata |= _length("PhysicalSizeX", wide) | _length("PhysicalSizeY", high)
        first = _length("PositionX", column * wide) | _length("PositionY", row * high)
        metadata["Plane"] = [first] * math.prod(layers.shape)
    if layers.plane_step_nm and layers.planes > 1:
        metadata |= _length("PhysicalSizeZ", layers.plane_step_nm)
    if layers.time_step_s and layers.times > 1:
        metadata |= {"TimeIncrement": layers.time_step_s, "TimeIncrementUnit": "s"}
    metadata["Channel"] = {}
    if layers.names:
        metadata["Channel"]["Name"] = [_NOT_IN_XML.sub(" ", name) for name in layers.names]
    if layers.colours:
        metadata["Channel"]["Color"] = [_ome_colour(colour) for colour in layers.colours]
    return metadata


def _length(key: str, nanometres: float) -> dict[str, Any]:
    return {key: nanometres, f"{key}Unit": "nm"}


def _ome_colour(colour: Colour) -> int:
    """OME packs red, green, blue and alpha into a signed integer."""
    return int.from_bytes(bytes((*colour, 255)), "big", signed=True)
