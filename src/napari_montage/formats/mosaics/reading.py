"""Open the mosaics that this program has written, without reading their pixels."""

from __future__ import annotations

import secrets
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_montage.core.errors import MontageError
from napari_montage.core.records.layers import Colour
from napari_montage.formats.base.files import cause
from napari_montage.images.canvas import CHUNK

from .contents import MARK, WHITE, Place
from .recognising import place_of, zarr_attributes

__all__ = ["MARK", "Place", "StoredMosaic", "place_of", "read_mosaic"]


@dataclass(frozen=True, kw_only=True)
class StoredMosaic:
    """An exported mosaic.

    Attributes
    ----------
    levels
        Lazy arrays, finest first. Each has half the rows and columns of the one before, rounded up.
    axes
        The letters of the axes before the rows and columns: some of ``"tcz"``.
    rgb
        Whether a last axis has three colours.
    names, colours
        Of each channel. A name that the export does not state is "", and such a colour is white.
    pixel_size_nm
        The width of a pixel of the finest level, if the export states it.
    """

    levels: list[Any]
    place: Place
    axes: str = ""
    rgb: bool = False
    names: tuple[str, ...] = ("",)
    colours: tuple[Colour, ...] = (WHITE,)
    pixel_size_nm: float | None = None

    @property
    def origin(self) -> tuple[float, float]:
        """The centre of the first pixel: y and x, in world pixels."""
        return self.place.y, self.place.x

    @property
    def scale(self) -> tuple[float, float]:
        """The height and width of a pixel of the finest level, in world pixels."""
        return self.place.step * self.place.aspect, self.place.step

    def channel(self, number: int) -> StoredMosaic:
        """Give one channel as a mosaic of its own."""
        if "c" not in self.axes:
            return self
        index = (*[slice(None)] * self.axes.index("c"), number)
        return replace(
            self,
            levels=[level[index] for level in self.levels],
            axes=self.axes.replace("c", ""),
            names=(self.names[number],),
            colours=(self.colours[number],),
        )


def read_mosaic(path: Path) -> StoredMosaic:
    """Open a mosaic of ours. The pixels of a TIFF or a Zarr are read when they are looked at."""
    if (place := place_of(path)) is None:
        raise MontageError(f"{path}: this is not a mosaic that napari-montage has written.")
    read = _zarr if path.is_dir() else _png if path.suffix.lower() == ".png" else _tiff
    try:
        return read(path, place)
    except (OSError, ValueError, LookupError, TypeError, RuntimeError) as error:
        raise MontageError(f"{path}: cannot be read: {cause(error)}.") from None


def _png(path: Path, place: Place) -> StoredMosaic:
    import imagecodecs

    pixels = imagecodecs.png_decode(path.read_bytes())
    return StoredMosaic(levels=[pixels], place=place, rgb=pixels.ndim == 3)


def _tiff_chunk(path: Path, level: int, block_info: Any) -> Any:
    """Open the file for each chunk, so that it is not held while it is exported anew."""
    import tifffile

    area = tuple(slice(*ends) for ends in block_info[None]["array-location"])
    return tifffile.imread(path, level=level, selection=area)


def _tiff(path: Path, place: Place) -> StoredMosaic:
    import dask.array
    import tifffile

    from napari_montage.formats.base.xml_text import parse_xml

    with tifffile.TiffFile(path) as tiff:
        series = tiff.series[0]
        if not tiff.is_ome or len(series.levels) != len(tiff.pages.first.subifds or ()) + 1:
            raise ValueError("some of its pages are missing")
        letters, dtype = series.get_axes(False).lower(), series.dtype
        shapes = [level.shape for level in series.levels]
        described = parse_xml(tiff.ome_metadata or "")
    channels, pixels = described.findall(".//{*}Channel"), described.findall(".//{*}Pixels")[0]
    has_size = pixels.get("PhysicalSizeXUnit") == "nm"
    axes = "".join(axis for axis in "tcz" if series.get_shape(False)[letters.index(axis)] > 1)
    levels = []
    for level, shape in enumerate(shapes):
        sides = (*[1] * len(axes), *[CHUNK] * (len(shape) - len(axes)))
        levels.append(
            dask.array.map_blocks(
                partial(_tiff_chunk, path.absolute(), level),
                chunks=dask.array.core.normalize_chunks(sides, shape),
                meta=np.empty((0,) * len(shape), dtype),
                name=f"mosaic-{secrets.token_hex(8)}",
            )
        )
    packed = (int(each.get("Color", -1)).to_bytes(4, "big", signed=True) for each in channels)
    return StoredMosaic(
        levels=levels,
        place=place,
        axes=axes,
        rgb=series.axes.endswith("S"),
        names=tuple(each.get("Name", "") for each in channels),
        colours=tuple(map(_colour, packed)),
        pixel_size_nm=_length(pixels.attrib["PhysicalSizeX"]) if has_size else None,
    )


def _zarr(path: Path, place: Place) -> StoredMosaic:
    import dask.array
    import zarr

    attributes, group = zarr_attributes(path), zarr.open_group(path.absolute(), mode="r")
    image = attributes["multiscales"][0]
    arrays = [group[level["path"]] for level in image["datasets"]]
    # By chunk, and not by shard, so that a view reads only what it shows.
    levels = [dask.array.from_zarr(array, chunks=array.chunks) for array in arrays]
    axes = "".join(axis["name"] for axis in image["axes"][:-2])
    scale = image["datasets"][0]["coordinateTransformations"][0]["scale"]
    size_nm = _length(scale[-1]) if image["axes"][-1].get("unit") == "nanometer" else None
    if "c" in axes and arrays[0].chunks[axes.index("c")] > 1:  # Only RGB shares a chunk.
        levels = [dask.array.moveaxis(level, axes.index("c"), -1) for level in levels]
        return StoredMosaic(
            levels=levels, place=place, axes=axes.replace("c", ""), rgb=True, pixel_size_nm=size_nm
        )
    number = arrays[0].shape[axes.index("c")] if "c" in axes else 1
    stated = attributes.get("omero", {}).get("channels", [])
    channels = (stated + [{}] * number)[:number]
    return StoredMosaic(
        levels=levels,
        place=place,
        axes=axes,
        names=tuple(str(each.get("label", "")) for each in channels),
        colours=tuple(_colour(bytes.fromhex(each.get("color", "FFFFFF"))) for each in channels),
        pixel_size_nm=size_nm,
    )


def _length(stated: str | float) -> float:
    if not 0 < (length := float(stated)) < np.inf:
        raise ValueError(f"its pixel size is {length}")
    return length


def _colour(packed: bytes) -> Colour:
    return packed[0], packed[1], packed[2]
