"""Write a mosaic as OME-TIFF, OME-Zarr or PNG. Nothing looks finished until it is."""

from __future__ import annotations

import math
import os
import shutil
import struct
import tempfile
import threading
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from napari_montage.core.errors import MontageError, Progress
from napari_montage.formats.base.files import cause
from napari_montage.formats.base.leftovers import clear_leftovers, temporary_beside
from napari_montage.formats.base.safe_writing import move_over, replacing
from napari_montage.images.canvas import CHUNK, Canvas, ChunkStream
from napari_montage.images.pixels import Pixels

from .reading import MARK, Place

_MOST_PNG_PIXELS = 2**28
"""A PNG is put together in memory, and few programs open a larger one."""
_PNG_HEADER_BYTES = 33
"""The signature and the IHDR chunk, which must come first."""


@dataclass(frozen=True)
class Depth:
    """The section in each plane of a volume, None for a lost one, and how thick they are."""

    z: list[float | None]
    thickness_nm: float | None


def write_mosaic(
    path: Path, canvas: Canvas, place: Place, stream: ChunkStream, progress: Progress
) -> None:
    """Write one section, in the format that the name ends in.

    Parameters
    ----------
    canvas
        The shapes of the levels and the type of the chunks that ``stream`` hands over.
    place
        Where the mosaic lies in the world. It is stored, so that it opens there.
    """
    if path.suffix.lower() == ".zarr":
        write_zarr(path, canvas, place, [(0, stream)], None)
    elif path.suffix.lower() == ".png":
        _write_png(path, canvas, place, stream)
    else:
        _write_tiff(path, canvas, place, stream, progress)


def _area(row: int, column: int, pixels: Pixels) -> tuple[slice, slice]:
    top, left = row * CHUNK, column * CHUNK
    return slice(top, top + pixels.shape[0]), slice(left, left + pixels.shape[1])


def _write_png(path: Path, canvas: Canvas, place: Place, stream: ChunkStream) -> None:
    import cv2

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
            whole[_area(row, column, pixels)] = pixels[..., ::-1] if canvas.channels else pixels

    stream(sink)
    encoded = cv2.imencode(".png", whole)[1].data
    text = b"tEXtSoftware\0" + place.as_software_tag.encode()  # OpenCV cannot write text chunks.
    chunk = struct.pack(">I", len(text) - 4) + text + struct.pack(">I", zlib.crc32(text))
    with replacing(path) as temporary, temporary.open("wb") as file:
        file.writelines([encoded[:_PNG_HEADER_BYTES], chunk, encoded[_PNG_HEADER_BYTES:]])


def _write_tiff(
    path: Path, canvas: Canvas, place: Place, stream: ChunkStream, progress: Progress
) -> None:
    """Chunks come along a Z curve and a TIFF wants rows, so they wait, compressed, in a spool."""
    import imagecodecs
    import tifffile

    places: dict[tuple[int, int, int], tuple[int, int]] = {}
    lock = threading.Lock()

    def compressed(pixels: Pixels) -> bytes:
        full = np.zeros((CHUNK, CHUNK, *canvas.channels), canvas.dtype)
        full[_area(0, 0, pixels)] = pixels
        return bytes(imagecodecs.deflate_encode(full, level=1))

    with replacing(path) as temporary, tempfile.TemporaryFile(dir=temporary.parent) as spool:

        def sink(level: int, row: int, column: int, pixels: Pixels) -> None:
            data = compressed(pixels)
            with lock:
                places[level, row, column] = spool.tell(), len(data)
                spool.write(data)

        def chunks(level: int) -> Iterator[bytes]:
            rows, columns = (math.ceil(side / CHUNK) for side in canvas.shapes[level])
            for row, column in np.ndindex(rows, columns):
                progress("Writing the file", row / rows)
                start, length = places.get((level, row, column), (0, 0))
                spool.seek(start)
                yield spool.read(length) if length else blank

        stream(sink)
        blank = compressed(np.zeros((1, 1, *canvas.channels), canvas.dtype))
        metadata: dict[str, Any] = {"axes": "YXS" if canvas.channels else "YX"}
        if canvas.pixel_size_nm:
            for axis in "XY":
                metadata[f"PhysicalSize{axis}"] = canvas.pixel_size_nm
                metadata[f"PhysicalSize{axis}Unit"] = "nm"
        with tifffile.TiffWriter(temporary, bigtiff=True, ome=True) as tiff:
            for level, shape in enumerate(canvas.shapes):
                role: Any = {"subfiletype": 1, "metadata": None}
                if level == 0:
                    role = {"subifds": len(canvas.shapes) - 1, "metadata": metadata}
                tiff.write(
                    chunks(level),
                    shape=(*shape, *canvas.channels),
                    dtype=canvas.dtype,
                    tile=(CHUNK, CHUNK),
                    compression="zlib",
                    photometric="rgb" if canvas.channels else "minisblack",
                    software=place.as_software_tag,
                    **role,
                )


def write_zarr(
    path: Path,
    canvas: Canvas,
    place: Place,
    streams: Iterable[tuple[int, ChunkStream]],
    depth: Depth | None,
) -> None:
    """Write OME-NGFF 0.4, which the most readers know: an image, or a volume plane by plane.

    Parameters
    ----------
    streams
        The index of each plane that has pixels, and its chunks. One is drawn at a time.
    depth
        None for a single image, whose plane is 0.
    """
    import zarr

    _check_zarr(path)
    target = Path(os.path.realpath(path))
    temporary = temporary_beside(target)
    clear_leftovers(target)
    planes = () if depth is None else (len(depth.z),)
    try:
        group = zarr.open_group(temporary, mode="w-", zarr_format=2)
        arrays = [
            group.create_array(
                str(level),
                shape=(*canvas.channels, *planes, *shape),
                chunks=(*canvas.channels, *[1] * len(planes), CHUNK, CHUNK),
                dtype=canvas.dtype,
                fill_value=0,
                compressors={"id": "zstd", "level": 1},
                chunk_key_encoding={"name": "v2", "separator": "/"},
            )
            for level, shape in enumerate(canvas.shapes)
        ]

        def sink(plane: int, level: int, row: int, column: int, pixels: Pixels) -> None:
            area = _area(row, column, pixels)
            index = (..., *area) if depth is None else (..., plane, *area)
            arrays[level][index] = np.moveaxis(pixels, -1, 0) if canvas.channels else pixels

        for plane, stream in streams:
            stream(partial(sink, plane))
        group.attrs["multiscales"] = [_multiscale(canvas, depth)]
        if depth is not None:
            group.attrs["sections"] = depth.z
        group.attrs[MARK] = msgspec.to_builtins(place)
        _swap_in(temporary, target)
    except OSError as error:
        raise MontageError(f"{path}: cannot be written: {cause(error)}.") from None
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


def _check_zarr(path: Path) -> None:
    """Never remove an ordinary folder, even if asked to overwrite."""
    if path.is_dir():
        names = set(os.listdir(path))
        if not names or names & {".zgroup", ".zarray", "zarr.json"}:
            return
    if path.exists():
        raise MontageError(f"{path}: this exists and is no Zarr image, so it is not replaced.")


def _swap_in(folder: Path, target: Path) -> None:
    """Put a finished folder in the place of an older one, which stays if that fails."""
    old = temporary_beside(target, "old")
    if target.exists():
        move_over(target, old)
    try:
        move_over(folder, target)
    except BaseException:
        if old.exists():
            move_over(old, target)
        raise
    shutil.rmtree(old, ignore_errors=True)
    clear_leftovers(target, "old")


def _multiscale(canvas: Canvas, depth: Depth | None) -> Any:
    def axis(name: str, nanometres: float | None) -> dict[str, str]:
        return {"name": name, "type": "space"} | ({"unit": "nanometer"} if nanometres else {})

    size, unscaled = canvas.pixel_size_nm or 1.0, [1.0] * len(canvas.channels)
    axes = [{"name": "c", "type": "channel"}] if canvas.channels else []
    if depth is not None:
        axes.append(axis("z", depth.thickness_nm))
        unscaled.append(depth.thickness_nm or 1.0)
    axes += [axis(name, canvas.pixel_size_nm) for name in "yx"]
    datasets = [
        {
            "path": str(level),
            "coordinateTransformations": [
                {"type": "scale", "scale": unscaled + [size * 2**level] * 2},
                {
                    "type": "translation",
                    "translation": [0.0] * len(unscaled) + [size * (2**level - 1) / 2] * 2,
                },
            ],
        }
        for level in range(len(canvas.shapes))
    ]
    return {"version": "0.4", "name": "mosaic", "axes": axes, "datasets": datasets}
