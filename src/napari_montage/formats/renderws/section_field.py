"""The spline of a whole section, as a shared Render transform that ends each of its tiles."""

from __future__ import annotations

import base64
import json
from typing import Any

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.geometry.lenses import ThinPlateSpline
from napari_montage.core.layout.sections import name_of
from napari_montage.formats.base.files import decode

from .transforms import PREFIX, Node

_ID = "section_field_"


def field_leaf(spline: ThinPlateSpline, z: float) -> Node:
    """Write a spline. Render's affine part is by rows, and is a displacement."""
    shift, linear = spline.affine.coefficients[0], spline.affine.coefficients[1:].T - np.eye(2)
    blobs = _blob(linear, shift), _blob(spline.landmarks, spline.weights.T)
    return {
        "type": "leaf",
        "id": _ID + name_of(z),
        "className": PREFIX + "ThinPlateSplineTransform",
        "dataString": f"ThinPlateSplineR2LogR 2 {len(spline.landmarks)} {' '.join(blobs)}",
    }


def _blob(*parts: Floats) -> str:
    values = np.concatenate([part.ravel() for part in parts]).astype(">f8")
    return "@" + base64.b64encode(values.tobytes()).decode()


def with_field(text: bytes, name: str, box: list[float]) -> bytes:
    """Add a ref to the JSON of a tile spec, and put the bounding box right if it has one."""
    spec = decode(text.decode())
    spec["transforms"]["specList"].append({"type": "ref", "refId": name})
    if "minX" in spec:
        spec.update(zip(("minX", "minY", "maxX", "maxY"), box, strict=True))
    return json.dumps(spec, separators=(",", ":")).encode()


def is_field(name: str) -> bool:
    """Say whether the id of a shared transform is that of such a spline."""
    return name.startswith(_ID)


def ends_in_field(node: Any) -> bool:
    """Say whether a list of transforms ends in a ref to such a spline."""
    try:
        return is_field(node["specList"][-1].get("refId", ""))
    except (LookupError, TypeError, AttributeError):
        return False
