"""The part of a Render tile spec that names its image, mask and intensity range."""

from __future__ import annotations

import math
from pathlib import Path

from ..core.tiles import TileImage
from ..images.locate import path_of
from .files import MAX_COORDINATE
from .listing import TileList
from .render_transforms import Node


def number_in(spec: Node, key: str) -> float:
    """Read a finite number of a spec, or raise `ValueError`."""
    try:
        value = float(spec[key])
    except (KeyError, TypeError, ValueError, OverflowError):
        value = math.nan
    if not abs(value) <= MAX_COORDINATE:
        raise ValueError(f"its {key} is {spec.get(key, 'missing')!r:.40}, not a usable number")
    return value


def _pyramid(spec: Node) -> Node:
    """Find the part of a spec that holds the image: the spec itself, or its first channel."""
    channels = spec.get("channels")
    if not spec.get("mipmapLevels") and isinstance(channels, list) and channels:
        return channels[0] if isinstance(channels[0], dict) else spec
    return spec


def image_of(spec: Node) -> TileImage:
    """Read where the pixels and the mask of a tile spec are."""
    owner = _pyramid(spec)
    levels = owner.get("mipmapLevels")
    level = levels.get("0") if isinstance(levels, dict) else None
    if not isinstance(level, dict) or not isinstance(level.get("imageUrl"), str):
        return TileImage()
    mask = level.get("maskUrl") if level.get("maskLoaderType") != "DYNAMIC_MASK" else None
    page = level.get("imageSliceNumber")
    limits = None
    if owner.get("minIntensity") is not None and owner.get("maxIntensity") is not None:
        limits = number_in(owner, "minIntensity"), number_in(owner, "maxIntensity")
    return TileImage(
        path=path_of(level["imageUrl"]),
        mask=path_of(mask) if isinstance(mask, str) else "",
        page=page if isinstance(page, int) else 0,
        limits=limits,
    )


def _level(image: TileImage) -> Node:
    level: Node = {"imageUrl": Path(image.path).as_uri() if image.found else image.path}
    if image.page:
        level |= {"imageLoaderType": "IMAGEJ_TIFF_STACK", "imageSliceNumber": image.page}
    return level


def finish_images(listing: TileList) -> None:
    """Settle what only all the specs of a file together can tell, and enter what is left out."""


def put_image(spec: Node, image: TileImage) -> None:
    """Name another image in a spec, keeping its mask."""
    levels = _pyramid(spec).get("mipmapLevels") or {}
    mask = {k: v for k, v in levels.get("0", {}).items() if k.startswith("mask")}
    _pyramid(spec)["mipmapLevels"] = {"0": _level(image) | mask}


def image_fields(image: TileImage) -> Node:
    """Give the keys that name an image in a new spec."""
    spec: Node = {}
    if image.path:
        spec["mipmapLevels"] = {"0": _level(image)}
    if image.limits:
        spec["minIntensity"], spec["maxIntensity"] = image.limits
    return spec
