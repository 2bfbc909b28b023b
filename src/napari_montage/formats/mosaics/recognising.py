"""Recognise the mosaics that this program has written, and tell where they were drawn."""

from __future__ import annotations

import os
import zlib
from pathlib import Path
from typing import Any

import msgspec

from .contents import MARK, Place

_CHUNK = 1024
"""The side of the chunks in every export so far, whatever later ones may have."""
_ZARR_FILES = {".zgroup", ".zattrs", "zarr.json", ".DS_Store", "Thumbs.db"}
_OUR_ATTRIBUTES = {"multiscales", "omero", "version", "sections", MARK}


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


def zarr_attributes(folder: Path) -> dict[str, Any]:
    """Read the attributes of a group. Those that OME-Zarr 0.5 has under ``ome`` join the rest."""
    if not (folder / "zarr.json").is_file():
        return msgspec.json.decode((folder / ".zattrs").read_bytes())
    attributes = msgspec.json.decode((folder / "zarr.json").read_bytes())["attributes"]
    ome = attributes.pop("ome")
    return attributes | ome


def _place_of_zarr(path: Path) -> Place | None:
    attributes = zarr_attributes(path)
    (image,) = attributes["multiscales"]
    if image["name"] != "mosaic":
        return None
    if attributes.get("version") == "0.5":
        return msgspec.convert(attributes[MARK], Place)
    # Release 91b5048 set no mark here either.
    array = msgspec.json.decode((path / "0" / ".zarray").read_bytes())
    made = image["version"], array["chunks"][-2:], array["compressor"]["id"]
    if made != ("0.4", [_CHUNK, _CHUNK], "zstd"):
        return None
    return msgspec.convert(attributes.get(MARK, {}), Place)


def has_additions(folder: Path) -> bool:
    """Say whether somebody has put labels, attributes or files into a Zarr mosaic of ours."""
    attributes = zarr_attributes(folder)
    levels = {level["path"] for level in attributes["multiscales"][0]["datasets"]}
    more_files = set(os.listdir(folder)) - levels - _ZARR_FILES
    written = attributes.get(MARK, {}).get("omero_checksum")
    is_restyled = "omero" in attributes and checksum(attributes["omero"]) != written
    return bool(more_files or is_restyled or attributes.keys() - _OUR_ATTRIBUTES)


def checksum(omero: Any) -> int:
    """Sum up the names, colours and contrast of the channels, so that an edit of them shows."""
    return zlib.crc32(msgspec.json.encode(omero, order="sorted"))
