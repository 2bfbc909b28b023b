"""The pixel size of Render tiles.

Render states it for a whole stack, in nanometres. A tile's ``layout.pixelsize`` has no fixed
unit, so it counts only in the specs that this program has made.
"""

from __future__ import annotations

import math
from typing import Any

from .listing import TileList
from .render_transforms import Node

X, Y, Z = (f"stackResolution{axis}" for axis in "XYZ")
_UNIT = "pixelsizeUnit"
_PLACEHOLDER = 0.1
"""What render-python puts into ``layout.pixelsize`` when it is given none."""
_ADVICE = "Give the pixel size (--pixel-size) if exports should have a scale."


def _is_length(value: Any) -> bool:
    return type(value) in (int, float) and 0 < value < 1e9


def resolution_in(version: Node) -> dict[str, float]:
    """Pick the resolution from a stack's version, or from a collection that was saved with it."""
    return {key: float(version[key]) for key in (X, Y, Z) if _is_length(version.get(key))}


def layout_with(pixel_size_nm: float | None) -> Node:
    """Give the keys that state a pixel size in the ``layout`` of a new spec."""
    return {"pixelsize": pixel_size_nm, _UNIT: "nm"} if pixel_size_nm else {}


def own_resolution(spec: Node) -> dict[str, float]:
    """Give the resolution that this program has written into a spec, if it has."""
    layout = spec.get("layout")
    if not isinstance(layout, dict) or not _is_length(size := layout.get("pixelsize")):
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
    if stated == {X: 1, Y: 1, Z: 1}:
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
