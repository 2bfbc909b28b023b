"""Write an export as OME-Zarr: 0.4, with a file for each chunk, or 0.5, with shards."""

from __future__ import annotations

import os
import shutil
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import zarr

from napari_montage.core.errors import MontageError
from napari_montage.core.records.layers import AXES, Layer
from napari_montage.formats.base.files import cause
from napari_montage.formats.base.leftovers import clear_leftovers, temporary_beside
from napari_montage.formats.base.safe_writing import move_over
from napari_montage.images.canvas import CHUNK, Canvas
from napari_montage.images.pixels import Pixels

from .chunks import area_of, whole_chunk
from .contents import MARK, Axes, Pictures, Place
from .ngff_metadata import leading_axes, multiscale, omero
from .recognising import checksum
from .shards import ZSTD_LEVEL, Shards, chunks_in_a_shard


class _Level:
    """One array of the pyramid. The three colours of RGB share a chunk, and channels do not."""

    def __init__(self, canvas: Canvas, axes: Axes, level: int) -> None:
        lengths = leading_axes(canvas, axes)
        self._letters, self._is_rgb = "".join(lengths), bool(canvas.channels)
        sides = [n if self._is_rgb and axis == "c" else 1 for axis, n in lengths.items()]
        self._layout: dict[str, Any] = {
            "name": str(level),
            "shape": (*lengths.values(), *canvas.shapes[level]),
            "chunks": (*sides, CHUNK, CHUNK),
            "dtype": canvas.dtype,
            "fill_value": 0,
        }

    def _leading(self, at: Layer) -> dict[str, Any]:
        """Keep the numbers of a layer that lie along the written axes."""
        return {a: k for a, k in zip(AXES, at, strict=True) if a in self._letters}

    def _colours_first(self, pixels: Pixels) -> Pixels:
        return np.moveaxis(pixels, -1, 0) if self._is_rgb else pixels

    def begin(self, at: Layer) -> None:
        """Get ready for a picture. They come by time point, and then by plane."""

    def finish(self) -> None:
        """Write whatever is still held."""


class _PlainLevel(_Level):
    """An array of Zarr 2."""

    def __init__(self, folder: Path, canvas: Canvas, axes: Axes, level: int) -> None:
        super().__init__(canvas, axes, level)
        self._array = zarr.create_array(
            folder,
            **self._layout,
            zarr_format=2,
            compressors={"id": "zstd", "level": ZSTD_LEVEL},
            chunk_key_encoding={"name": "v2", "separator": "/"},
        )

    def put(self, at: Layer, row: int, column: int, pixels: Pixels) -> None:
        """Write a chunk."""
        leading = self._leading(at) | ({"c": slice(None)} if self._is_rgb else {})
        self._array[*leading.values(), *area_of(row, column, pixels)] = self._colours_first(pixels)


class _ShardedLevel(_Level):
    """An array of Zarr 3."""

    def __init__(self, folder: Path, canvas: Canvas, axes: Axes, level: int) -> None:
        super().__init__(canvas, axes, level)
        self._depth, rows, columns = chunks_in_a_shard(canvas.shapes[level], axes.layers.planes)
        counts = (*self._leading(Layer(1, 1, self._depth)).values(), rows, columns)
        zarr.create_array(
            folder,
            **self._layout,
            zarr_format=3,
            shards=tuple(np.multiply(counts, self._layout["chunks"]).tolist()),
            compressors=zarr.codecs.ZstdCodec(level=ZSTD_LEVEL),
            dimension_names=[*self._letters, "y", "x"],
        )
        self._shards, self._slab = Shards(folder / str(level), counts), (0, 0)

    def begin(self, at: Layer) -> None:
        """Finish the shards that no later picture reaches."""
        if (slab := (at.time, at.plane // self._depth)) != self._slab:
            self._shards.finish()
            self._slab = slab

    def put(self, at: Layer, row: int, column: int, pixels: Pixels) -> None:
        """Write a chunk."""
        chunk = (*self._leading(at).values(), row, column)
        self._shards.add(chunk, self._colours_first(whole_chunk(pixels)))

    def finish(self) -> None:
        """Finish the last shards."""
        self._shards.finish()


def write_zarr(
    path: Path, pictures: Pictures, *, canvas: Canvas, place: Place, axes: Axes, version: str
) -> None:
    """Write pictures that come by time point, and then by plane, in a version of OME-Zarr."""
    _check_zarr(path)
    target = Path(os.path.realpath(path))
    temporary = temporary_beside(target)
    clear_leftovers(target)
    is_sharded = version == "0.5"
    try:
        group = zarr.open_group(temporary, mode="w-", zarr_format=3 if is_sharded else 2)
        kind = _ShardedLevel if is_sharded else _PlainLevel
        levels = [kind(temporary, canvas, axes, level) for level in range(len(canvas.shapes))]
        extremes = _fill(levels, pictures)
        image = {"multiscales": [multiscale(canvas, place, axes)]}
        image |= omero(canvas, axes, extremes)
        if is_sharded:
            attributes: dict[str, Any] = {"ome": {"version": version, **image}}
        else:
            attributes = image | {"multiscales": [{"version": version, **image["multiscales"][0]}]}
        if axes.sections:
            attributes["sections"] = axes.sections
        attributes[MARK] = msgspec.to_builtins(place)
        if "omero" in image:
            attributes[MARK]["omero_checksum"] = checksum(image["omero"])
        group.update_attributes(attributes)
        _swap_in(temporary, target)
    except OSError as error:
        raise MontageError(f"{path}: cannot be written: {cause(error)}.") from None
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


def _fill(levels: list[_PlainLevel | _ShardedLevel], pictures: Pictures) -> dict[int, list[float]]:
    """Draw all pictures. Gives, by channel, the least and greatest value of each coarsest level."""
    extremes: dict[int, list[float]] = defaultdict(list)

    def sink(at: Layer, level: int, row: int, column: int, pixels: Pixels) -> None:
        levels[level].put(at, row, column, pixels)
        if level == len(levels) - 1:
            extremes[at.channel] += [float(pixels.min()), float(pixels.max())]

    for at, stream in pictures:
        for level in levels:
            level.begin(at)
        stream(partial(sink, at))
    for level in levels:
        level.finish()
    return extremes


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
