"""The pixel size of Render tiles.

Render states it for a whole stack, in nanometres. A tile's ``layout.pixelsize`` has no fixed
unit, so it counts only in the specs that this program has made.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

from napari_montage.core.records.tiles import Origin
from napari_montage.formats.base.listing import TileList
from napari_montage.formats.base.units import MAX_PIXEL_NM

from .transforms import Node

X, Y, Z = (f"stackResolution{axis}" for axis in "XYZ")
_UNIT = "pixelsizeUnit"
_PLACEHOLDER = 0.1
"""What render-python puts into ``layout.pixelsize`` when it is given none."""
_UNKNOWN = {X: 1.0, Y: 1.0, Z: 1.0}
"""The resolution of a stack that render-python creates without one."""
_ADVICE = "Give the pixel size (--pixel-size) if exports should have a scale."


def _length(value: Any) -> float | None:
    with suppress(TypeError, ValueError, OverflowError):
        if 0 < (length := float(value)) < MAX_PIXEL_NM:
            return length
    return None


def resolution_in(version: Node) -> dict[str, float]:
    """Pick the resolution from a stack's version, or from a collection that was saved with it."""
    return {key: length for key in (X, Y, Z) if (length := _length(version.get(key)))}


def nanometres_per_z(origin: Origin) -> float | None:
    """Give the distance between z and z + 1, if the stack that some tiles came from states it."""
    stated = resolution_in(origin.envelope or {})
    return None if stated == _UNKNOWN else stated.get(Z)


def layout_with(pixel_size_nm: float | None) -> Node:
    """Give the keys that state a pixel size in the ``layout`` of a new spec."""
    return {"pixelsize": pixel_size_nm, _UNIT: "nm"} if pixel_size_nm else {}


def own_resolution(spec: Node) -> dict[str, float]:
    """Give the resolution that this program has written into a spec, if it has."""
    layout = spec.get("layout")
    if not isinstance(layout, dict) or not (size := _length(layout.get("pixelsize"))):
        return {}
    is_ours = layout.get(_UNIT) == "nm" or (size != _PLACEHOLDER and _in_our_order(spec))
    return resolution_in({X: size, Y: size}) if is_ours else {}


def _in_our_order(spec: Node) -> bool:
    """Know the specs of version 0.1.0, which name no unit, by the order of their keys.

    Render and render-python both put the size of a tile before its transforms.
    """
    keys = list(spec)
    return (
        keys[:3] == ["tileId", "z", "layout"]
        and list(spec["layout"]) == ["sectionId", "pixelsize"]
        and keys[-7:] == ["transforms", "width", "height", "minX", "minY", "maxX", "maxY"]
    )


def set_pixel_size(listing: TileList, spec: Node) -> None:
    """Take the pixel size from the stack, or else from a spec that has a ``pixelsize``."""
    stated = resolution_in(listing.envelope or {})
    if stated == _UNKNOWN:
        stated = own_resolution(spec)
        if not stated:
            listing.notes.append(
                "The stack's resolution is 1 × 1 × 1, which render-python writes for an unknown "
                f"one, so it is not used. {_ADVICE}"
            )
            return
    stated = own_resolution(spec) | stated
    listing.pixel_size_nm = stated.get(X) or stated.get(Y)
    if spec and listing.pixel_size_nm is None:
        listing.notes.append(f"layout.pixelsize has no fixed unit, so it is not used. {_ADVICE}")
    if X in stated and not math.isclose(stated[X], stated.get(Y, stated[X]), rel_tol=1e-3):
        listing.notes.append(
            f"The pixels are {stated[X]:g} × {stated[Y]:g} nm. Exports have square pixels, and "
            f"state {stated[X]:g} nm."
        )
