"""Every kind of warp, under the name that files store it by."""

from dataclasses import fields
from typing import Any

import numpy as np

from .lenses import Blend, Lens, Polynomial, ThinPlateSpline
from .local_warps import AffineField, DisplacementGrid, MovingLeastSquares

WARP_KINDS: dict[str, type] = {
    "polynomial": Polynomial,
    "thin_plate_spline": ThinPlateSpline,
    "blend": Blend,
    "affine_field": AffineField,
    "moving_least_squares": MovingLeastSquares,
    "displacement_grid": DisplacementGrid,
    "lens": Lens,
}
"""Each is a frozen dataclass of arrays, numbers, strings, None, other warps, or tuples of these.

The names here, and those of the fields, are keys of stored projects and must not change.
"""


def same_warp(a: Any, b: Any) -> bool:
    """Say whether two warps, or two of their fields, hold the same values."""
    if isinstance(a, tuple | list) and isinstance(b, tuple | list):
        return len(a) == len(b) and all(map(same_warp, a, b))
    if type(a) in WARP_KINDS.values():
        names = [field.name for field in fields(a)]
        return type(a) is type(b) and all(same_warp(getattr(a, n), getattr(b, n)) for n in names)
    return np.array_equal(a, b)
