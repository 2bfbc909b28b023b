"""Write an export as OME-Zarr: 0.4, with a file for each chunk, or 0.5, with shards."""

from __future__ import annotations

import os
import shutil
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import zarr

from napari_montage.core.errors import MontageError
from napari_montage.core.records.layers import AXES, Layer
from napari_montage.formats.base.leftovers import clear_leftovers, temporary_beside
from napari_montage.formats.base.safe_writing import failures_named, move_over
from napari_montage.images.canvas import CHUNK, Canvas
from napari_montage.images.pixels import Pixels

from .chunks import whole_chunk
from .contents import MARK, Axes, Pictures, Place
from .ngff_metadata import leading_axes, multiscale, omero
from .recognising import checksum
from .shards import ZSTD_LEVEL, Index, Shards, chunks_in_a_shard, encoded

Extremes = dict[int, list[float]]
"""By channel, the least and greatest values of some chunks of the coarsest level."""


class Level:
    """One array of the pyramid. The three colours of RGB share a chunk, and channels do not.

    Attributes
    ----------
    depth, counts
        The planes in a shard, and its chunks along each axis.
    """

    def __init__(self, canvas: Canvas, axes: Axes, level: int) -> None:
        lengths = leading_axes(canvas, axes)
        self.name = str(level)
        self._letters, self._is_rgb = "".join(lengths), bool(canvas.channels)
        sides = [n if self._is_rgb and axis == "c" else 1 for axis, n in lengths.items()]
        self._layout: dict[str, Any] = {
            "name": self.name,
            "shape": (*lengths.values(), *canvas.shapes[level]),
            "chunks": (*sides, CHUNK, CHUNK),
            "dtype": canvas.dtype.newbyteorder("<"),
            "fill_value": 0,
        }
        self.depth, rows, columns = chunks_in_a_shard(canvas.shapes[level], axes.layers.planes)
        self.counts = self.index(Layer(1, 1, self.depth), rows, columns)

    def index(self, at: Layer, row: int, column: int) -> Index:
        """Give the number of a chunk along each axis that is written."""
        leading = (k for axis, k in zip(AXES, at, strict=True) if axis in self._letters)
        return (*leading, row, column)

    def chunk(self, pixels: Pixels) -> Pixels:
        """Lay pixels out as a file holds them."""
        whole = whole_chunk(pixels)
        return np.moveaxis(whole, -1, 0) if self._is_rgb else whole

    def create(self, folder: Path, *, is_sharded: bool) -> None:
        """Describe the array in a group: as Zarr 3 with shards, or else as Zarr 2."""
        if is_sharded:
            zarr.create_array(
                folder,
                **self._layout,
                zarr_format=3,
                shards=tuple(np.multiply(self.counts, self._layout["chunks"]).tolist()),
                compressors=zarr.codecs.ZstdCodec(level=ZSTD_LEVEL),
                dimension_names=[*self._letters, "y", "x"],
            )
        else:
            zarr.create_array(
                folder,
                **self._layout,
                zarr_format=2,
                compressors={"id": "zstd", "level": ZSTD_LEVEL},
                chunk_key_encoding={"name": "v2", "separator": "/"},
            )


@dataclass(frozen=True, kw_only=True)
class Pyramid:
    """All that an OME-Zarr export says of itself."""

    canvas: Canvas
    place: Place
    axes: Axes
    version: str

    @property
    def is_sharded(self) -> bool:
        """Whether its chunks are gathered in shards."""
        return self.version == "0.5"

    @property
    def marker(self) -> str:
        """The file that makes a folder its group."""
        return "zarr.json" if self.is_sharded else ".zgroup"

    def levels(self) -> list[Level]:
        """List the arrays, the finest first."""
        return [Level(self.canvas, self.axes, k) for k in range(len(self.canvas.shapes))]

    def create(self, folder: Path) -> None:
        """Make a group of empty arrays. No program takes it for an image until `describe`."""
        zarr.open_group(folder, mode="w-", zarr_format=3 if self.is_sharded else 2)
        for level in self.levels():
            level.create(folder, is_sharded=self.is_sharded)

    def fill(self, folder: Path, pictures: Pictures) -> Extremes:
        """Write the chunks of pictures that come by time point, and then by plane."""
        levels, extremes = self.levels(), defaultdict[int, list[float]](list)
        shards = [Shards(folder / level.name, level.counts) for level in levels]

        def sink(at: Layer, number: int, row: int, column: int, pixels: Pixels) -> None:
            level = levels[number]
            index = level.index(at, row, column)
            if self.is_sharded:
                shards[number].add(index, level.chunk(pixels))
            elif pixels.any():
                path = folder.joinpath(level.name, *map(str, index))
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(encoded(level.chunk(pixels)))
            if number == len(levels) - 1:
                extremes[at.channel] += [float(pixels.min()), float(pixels.max())]

        last = Layer(0, 0, 0)
        for at, stream in pictures:
            for level, own in zip(levels, shards, strict=True):
                if (at.time, at.plane // level.depth) != (last.time, last.plane // level.depth):
                    own.finish()  # No later picture reaches these shards.
            last = at
            stream(partial(sink, at))
        for own in shards:
            own.finish()
        return dict(extremes)

    def describe(self, folder: Path, extremes: Extremes) -> None:
        """Give a filled group the attributes that make it an image."""
        canvas, axes, version = self.canvas, self.axes, self.version
        image = {"multiscales": [multiscale(canvas, self.place, axes)]}
        image |= omero(canvas, axes, extremes)
        if self.is_sharded:
            attributes: dict[str, Any] = {"ome": {"version": version, **image}}
        else:
            attributes = image | {"multiscales": [{"version": version, **image["multiscales"][0]}]}
        if axes.sections:
            attributes["sections"] = axes.sections
        attributes[MARK] = msgspec.to_builtins(self.place)
        if "omero" in image:
            attributes[MARK]["omero_checksum"] = checksum(image["omero"])
        group = zarr.open_group(folder, mode="r+", zarr_format=3 if self.is_sharded else 2)
        group.update_attributes(attributes)


def write_zarr(path: Path, pictures: Pictures, pyramid: Pyramid) -> None:
    """Write pictures that come by time point, and then by plane."""
    check_zarr(path)
    target = Path(os.path.realpath(path))
    temporary = temporary_beside(target)
    clear_leftovers(target)
    try:
        with failures_named(path):
            pyramid.create(temporary)
            pyramid.describe(temporary, pyramid.fill(temporary, pictures))
            swap_in(temporary, target)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


def check_zarr(path: Path) -> None:
    """Never remove an ordinary folder, even if asked to overwrite."""
    if path.is_dir():
        names = set(os.listdir(path))
        if not names or names & {".zgroup", ".zarray", "zarr.json"}:
            return
    if path.exists():
        raise MontageError(f"{path}: this exists and is no Zarr image, so it is not replaced.")


def swap_in(folder: Path, target: Path) -> None:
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
