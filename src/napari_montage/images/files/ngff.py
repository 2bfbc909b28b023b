"""The metadata of an OME-Zarr image, in versions 0.4 and 0.5."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import MontageError
from napari_montage.core.records.layers import Colour

_GROUP_FILES = ("zarr.json", ".zattrs", ".zgroup")


@dataclass(frozen=True, eq=False, kw_only=True)
class Multiscale:
    """One image with its pyramid.

    Attributes
    ----------
    axes, units
        For each of the K axes: ``"t"``, ``"c"``, ``"z"``, ``"y"`` or ``"x"``, and its unit or "".
    paths
        The arrays, finest first, within the image's folder.
    scale, translation : (K,) arrays
        From an index of the finest array to those units.
    names, colours
        What is stated for each channel, or None.
    """

    axes: tuple[str, ...]
    units: tuple[str, ...]
    paths: tuple[str, ...]
    scale: Floats
    translation: Floats
    names: tuple[str | None, ...] = ()
    colours: tuple[Colour | None, ...] = ()


def is_zarr(folder: Path) -> bool:
    """Say whether a folder is a Zarr group or array."""
    return any((folder / name).is_file() for name in (*_GROUP_FILES, ".zarray"))


def _document(folder: Path) -> dict[str, Any]:
    for name in _GROUP_FILES:
        if (file := folder / name).is_file():
            try:
                return dict(json.loads(file.read_bytes()))
            except (OSError, ValueError, TypeError, RecursionError):
                raise MontageError(f"{file}: it cannot be read as Zarr's JSON.") from None
    return {"node_type": "none"}


def is_group(folder: Path) -> bool:
    """Say whether a folder is a Zarr group, and so has no chunks of its own."""
    is_array = (folder / ".zarray").is_file()
    return not is_array and _document(folder).get("node_type", "group") == "group"


def multiscale_of(folder: Path) -> Multiscale | None:
    """Read the first image that a group describes. None means that the folder is no image."""
    document = _document(folder)
    try:
        attributes = document.get("attributes", document)
        ome = attributes.get("ome", attributes)
        images = ome.get("multiscales")
        return _with_channels(_multiscale(images[0]), ome.get("omero")) if images else None
    except (AttributeError, LookupError, TypeError, ValueError):
        raise MontageError(
            f"{folder}: its multiscales are not those of OME-Zarr 0.4 or 0.5, with axes x and y "
            "and a finite scale and translation for each axis."
        ) from None


def _with_channels(image: Multiscale, omero: Any) -> Multiscale:
    """Add the names and colours. They only adorn an image, so what is malformed is passed over."""
    try:
        names = [(each.get("label") or None) and str(each["label"]) for each in omero["channels"]]
        codes = [str(each.get("color")).lstrip("#") for each in omero["channels"]]
    except (AttributeError, LookupError, TypeError):
        return image
    return replace(image, names=tuple(names), colours=tuple(map(_colour, codes)))


def _colour(code: str) -> Colour | None:
    if not re.fullmatch("[0-9a-fA-F]{6}", code):
        return None
    red, green, blue = bytes.fromhex(code)
    return red, green, blue


def _multiscale(image: dict[str, Any]) -> Multiscale:
    by_type = {"channel": "c", "time": "t"}
    axes = tuple(by_type.get(axis.get("type"), axis["name"].lower()) for axis in image["axes"])
    scale, translation = np.ones(len(axes)), np.zeros(len(axes))
    # The transforms of the level come first, and then those of the whole image.
    for holder in (image["datasets"][0], image):
        for step in holder.get("coordinateTransformations") or ():
            if step["type"] == "scale":
                factors = np.array(step["scale"], float).reshape(len(axes))
                scale, translation = scale * factors, translation * factors
            elif step["type"] != "identity":
                translation = translation + np.array(step["translation"], float).reshape(len(axes))
    if not (
        np.isfinite([scale, translation]).all() and min(scale[axes.index(a)] for a in "xy") > 0
    ):
        raise ValueError
    return Multiscale(
        axes=axes,
        units=tuple(str(axis.get("unit") or "") for axis in image["axes"]),
        paths=tuple(str(level["path"]) for level in image["datasets"]),
        scale=scale,
        translation=translation,
    )
