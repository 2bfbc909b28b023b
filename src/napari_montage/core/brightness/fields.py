"""Smooth fields over a raw tile, as sums of products of two Legendre polynomials.

The terms are orthonormal over the tile and have a mean of 0. So a coefficient is the RMS of what
its term adds, and a field changes no tile's mean level.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial.legendre import legvander

from napari_montage.core.arrays import Floats

_DEGREE = 4
"""Enough for vignetting that is off centre or steepens outwards, and too smooth for tissue."""
_ALONG_X, _ALONG_Y = np.array([(n - k, k) for n in range(1, _DEGREE + 1) for k in range(n + 1)]).T
DEGREES = _ALONG_X + _ALONG_Y
"""The degree of each term."""
TERMS = len(DEGREES)
_MOST_LOG_FACTOR = np.log(10)
"""No part of a tile is brightened more than tenfold, which would show only noise."""


def terms_at(shares: Floats) -> Floats:
    """Give the ``(..., TERMS)`` terms at ``(..., 2)`` shares of a tile's width and height."""
    powers = legvander(2 * shares - 1.0, _DEGREE) * np.sqrt(2 * np.arange(_DEGREE + 1) + 1)
    return powers[..., 0, _ALONG_X] * powers[..., 1, _ALONG_Y]


@cache
def terms_on_grid(side: int) -> Floats:
    """Give the ``(side, side, TERMS)`` terms at the centres of the cells of a tile."""
    centres = (np.arange(side) + 0.5) / side
    return terms_at(np.stack(np.meshgrid(centres, centres), -1))


def factor_of(field: Floats) -> Floats:
    """Turn the values of a logarithmic field into factors."""
    return np.exp(field.clip(-_MOST_LOG_FACTOR, _MOST_LOG_FACTOR))
