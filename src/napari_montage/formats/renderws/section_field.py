"""The spline of a whole section, as a shared Render transform that ends each of its tiles."""

from __future__ import annotations

from typing import Any

from napari_montage.core.geometry.lenses import ThinPlateSpline
from napari_montage.core.layout.sections import name_of

from .transforms import Node, node_of

_ID = "section_field_"


def field_leaf(spline: ThinPlateSpline, z: float) -> Node:
    """Write the spline of a section, with the id that its tiles refer to."""
    return {"type": "leaf", "id": _ID + name_of(z)} | node_of(spline)


def is_field(name: str) -> bool:
    """Say whether the id of a shared transform is that of such a spline."""
    return name.startswith(_ID)


def ends_in_field(node: Any) -> bool:
    """Say whether a list of transforms ends in a ref to such a spline."""
    try:
        return is_field(node["specList"][-1].get("refId", ""))
    except (LookupError, TypeError, AttributeError):
        return False
