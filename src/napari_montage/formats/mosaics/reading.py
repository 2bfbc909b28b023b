"""Recognise the mosaics that this program has written, and open them where they were drawn."""

from __future__ import annotations

import os
import secrets
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from napari_montage.core.errors import MontageError
from napari_montage.formats.base.files import cause

MARK = "napari-montage"
"""Begins the Software tag of a TIFF or PNG, and is the key of an attribute of a Zarr."""
_CHUNK = 1024
"""The side of the chunks in every export so far, whatever later ones may have."""
_ZARR_FILES = {".zgroup", ".zattrs", ".DS_Store", "Thumbs.db"}


class Place(msgspec.Struct, frozen=True):
    """Where a mosaic lies in the world: the centre of its first pixel, and the pixel pitch."""

    x: float = 0.0
    y: float = 0.0
    step: float = 1.0

    @property
    def as_software_tag(self) -> str:
        """The mark, then the place as JSON."""
        return f"{MARK} {msgspec.json.encode(self).decode()}"


@dataclass(frozen=True, kw_only=True)
class StoredMosaic:
    """An exported mosaic.

    Attributes
    ----------
    levels
        Lazy arrays, finest first, each ``(rows, columns)``; with a leading axis of sections for
        a volume, and a last one of three colours if `rgb`.
    scale, origin
        The pitch of the finest level and the centre of its first pixel: y and x, in world pixels.
    """

    levels: list[Any]
    rgb: bool
    scale: tuple[float, float]
    origin: tuple[float, float]


def place_of(path: Path) -> Place | None:
    """Give the place of a mosaic of ours, or None for anything else.

    Mosaics that do not state their place lie at the origin.
    """
    try:
        if path.is_dir():
            return _place_of_zarr(path)
        if path.suffix.lower() == ".png":
            return _place_of_png(path)
        return _place_of_tiff(path) if path.suffix.lower() in (".tif", ".tiff") else None
    except Exception:  # noqa: BLE001 - Whatever cannot be parsed is not ours.
        return None


def _place_in(software: str) -> Place | None:
    mark, _, text = software.partition(" ")
    return msgspec.json.decode(text, type=Place) if mark == MARK else None


def _place_of_png(path: Path) -> Place | None:
    from PIL.PngImagePlugin import PngImageFile

    with PngImageFile(path) as image:
        return _place_in(image.info.get("Software", ""))


def _place_of_tiff(path: Path) -> Place | None:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        page = tiff.pages.first
        if place := _place_in(page.software):
            return place
        # Release 91b5048 set no mark, but nothing else is likely to make all of its choices.
        as_released = (
            tiff.is_bigtiff
            and tiff.is_ome
            and len(tiff.pages) == 1
            and page.software == "tifffile.py"
            and page.tile == (_CHUNK, _CHUNK)
            and page.compression == tifffile.COMPRESSION.ADOBE_DEFLATE
            and tiff.filehandle.seek(page.dataoffsets[0])
            and tiff.filehandle.read(2) == b"\x78\x01"  # The header of zlib's fastest level.
        )
    return Place() if as_released else None


def _place_of_zarr(path: Path) -> Place | None:
    attributes = msgspec.json.decode((path / ".zattrs").read_bytes())
    (image,) = attributes["multiscales"]
    if (image["name"], image["version"]) != ("mosaic", "0.4"):
        return None
    array = msgspec.json.decode((path / "0" / ".zarray").read_bytes())
    if (array["chunks"][-2:], array["compressor"]["id"]) != ([_CHUNK, _CHUNK], "zstd"):
        return None
    return msgspec.convert(attributes.get(MARK, {}), Place)


def has_additions(folder: Path) -> bool:
    """Say whether somebody has put labels, attributes or files into a Zarr mosaic of ours."""
    attributes = msgspec.json.decode((folder / ".zattrs").read_bytes())
    levels = {level["path"] for level in attributes["multiscales"][0]["datasets"]}
    more_files = set(os.listdir(folder)) - levels - _ZARR_FILES
    return bool(more_files or attributes.keys() - {"multiscales", "sections", MARK})


def read_mosaic(path: Path) -> StoredMosaic:
    """Open a mosaic of ours. The pixels of a TIFF or a Zarr are read when they are looked at."""
    if (place := place_of(path)) is None:
        raise MontageError(f"{path}: this is not a mosaic that napari-montage has written.")
    read = _zarr_levels if path.is_dir() else _tiff_levels
    try:
        levels, rgb = _png_levels(path) if path.suffix.lower() == ".png" else read(path)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise MontageError(f"{path}: cannot be read: {cause(error)}.") from None
    return StoredMosaic(
        levels=levels, rgb=rgb, scale=(place.step, place.step), origin=(place.y, place.x)
    )


def _png_levels(path: Path) -> tuple[list[Any], bool]:
    import imagecodecs

    pixels = imagecodecs.png_decode(path.read_bytes())
    return [pixels], pixels.ndim == 3


def _tiff_levels(path: Path) -> tuple[list[Any], bool]:
    """Open the file for each chunk, so that it is not held while it is exported anew."""
    import dask.array
    import tifffile

    def chunk(level: int, block_info: Any) -> Any:
        area = tuple(slice(*ends) for ends in block_info[None]["array-location"])
        return tifffile.imread(path, level=level, selection=area)

    with tifffile.TiffFile(path) as tiff:
        kinds = [(level.shape, level.dtype) for level in tiff.series[0].levels]
    levels = [
        dask.array.map_blocks(
            chunk,
            level,
            chunks=dask.array.core.normalize_chunks(_CHUNK, shape),
            meta=np.empty((0,) * len(shape), dtype),
            name=f"mosaic-{secrets.token_hex(8)}",
        )
        for level, (shape, dtype) in enumerate(kinds)
    ]
    return levels, levels[0].ndim == 3


def _zarr_levels(path: Path) -> tuple[list[Any], bool]:
    import dask.array
    import zarr

    group = zarr.open_group(path, mode="r")
    image = group.attrs["multiscales"][0]
    levels = [dask.array.from_zarr(group[level["path"]]) for level in image["datasets"]]
    rgb = image["axes"][0]["name"] == "c"
    return [dask.array.moveaxis(level, 0, -1) for level in levels] if rgb else levels, rgb
