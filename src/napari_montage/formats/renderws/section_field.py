"""The field of a section, as shared Render transforms of which one ends each of its tiles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from napari_montage.core.geometry.lenses import ThinPlateSpline
from napari_montage.core.layout.sections import name_of

from .transforms import Node, node_of

_ID = "section_field_"


def field_leaves(splines: Sequence[ThinPlateSpline], z: float) -> dict[str, Node]:
    """Write the splines of a section, under the ids that its tiles refer to."""
    ids = (_ID + name_of(z) + (f"_{k}" if k else "") for k in range(len(splines)))
    return {
        name: {"type": "leaf", "id": name} | node_of(spline)
        for name, spline in zip(ids, splines, strict=True)
    }


def is_field(name: str) -> bool:
    """Say whether the id of a shared transform is that of such a spline."""
    return name.startswith(_ID)


def ends_in_field(node: Any) -> bool:
    """Say whether a list of transforms ends in a ref to such a spline."""
    try:
        return is_field(node["specList"][-1].get("refId", ""))
    except (LookupError, TypeError, AttributeError):
        return False
