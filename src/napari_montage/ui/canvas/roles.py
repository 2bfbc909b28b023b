"""Tell the dock's layers from all others, also from those that napari has derived from them."""

from __future__ import annotations

from typing import Any

from napari.layers import Image

from .mosaic_levels import Level

ROLE = "napari-montage"
"""The key of ``layer.metadata`` by which a new dock knows the layers of an earlier one."""


def unwrapped(thing: Any) -> Any:
    """Take off the proxy in which napari hands its objects to a plugin."""
    return getattr(thing, "__wrapped__", thing)


def role_of(layer: Any) -> str | None:
    """Name what a layer is to the dock. Duplicates and conversions inherit only its metadata."""
    layer = unwrapped(layer)
    if getattr(layer, "multiscale", False):
        is_original = isinstance(layer, Image) and isinstance(layer.data[0], Level)
    else:
        is_original = not isinstance(layer, Image) or layer.metadata.get(ROLE) == "Fit"
    return layer.metadata.get(ROLE) if is_original and layer.source.parent is None else None
