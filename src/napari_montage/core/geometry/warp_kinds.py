"""Every kind of warp, under the name that files store it by."""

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
