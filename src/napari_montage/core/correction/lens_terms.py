"""The shapes that a lens may take, in groups that are taken or left together.

The middle of a tile lies in no overlap, so the seams cannot show what happens there. The shapes
that optics and scanning give are therefore tried first, since they say how the rim continues
inward. Splines take only what these leave.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, Numbers, as_complex
from napari_montage.core.geometry.lenses import grid

from . import splines
from .tile_fit import AREA_SAMPLES

_SETTLING = (0.015, 0.03, 0.06)
"""The shares of a line over which a beam may settle. Sums of them make those between."""
_LINE_CELLS, _LINE_REACH, _LINE_SHAPES = 32, 0.08, 20
_AREA_CELLS, _AREA_REACH, _AREA_SHAPES = 12, 0.2, 64
"""The cells of the splines, the reach of their priors, and how many of their shapes are kept."""
_PHYSICAL_NATS, _FREE_NATS = 3.0, 6.0
"""By how much a group must raise the log evidence to be taken."""


@dataclass(frozen=True, kw_only=True)
class Group:
    """Shapes whose factors have one prior variance.

    Attributes
    ----------
    shapes
        From ``(n, 2)`` shares of the tile, and the same places as ``x + iy`` about the centre
        in units of half the diagonal, to ``(n, k)`` displacements for a factor of 1.
    nats
        The evidence that it takes.
    """

    shapes: Callable[[Floats, Complexes], Numbers]
    nats: float


def _powers(*powers: tuple[int, int]) -> Group:
    """Make the group of ``zⁱ z̄ʲ``. The real part of a factor is radial, the imaginary spiral."""

    def shapes(shares: Floats, z: Complexes) -> Complexes:
        return np.column_stack([z**i * z.conj() ** j for i, j in powers])

    return Group(shapes=shapes, nats=_PHYSICAL_NATS)


def _settling(axis: int, shares: Floats, z: Complexes) -> Floats:
    return np.exp(-shares[:, axis, None].clip(0) / _SETTLING)


@cache
def _likeliest_shapes(cells: int, reach: float, axes: int, number: int) -> Floats:
    """Give the control points of a prior's main shapes, each at its standard deviation."""
    precisions, shapes = np.linalg.eigh(splines.smoothness(cells, reach, axes).toarray())
    return shapes[:, :number] / np.sqrt(precisions[:number])


def _profile(axis: int, shares: Floats, z: Complexes) -> Floats:
    shapes = _likeliest_shapes(_LINE_CELLS, _LINE_REACH, 1, _LINE_SHAPES)
    return splines.line_columns(shares[:, axis], _LINE_CELLS) @ shapes


def _any_smooth(shares: Floats, z: Complexes) -> Floats:
    columns = splines.area_columns(shares, _AREA_CELLS)
    return columns @ _likeliest_shapes(_AREA_CELLS, _AREA_REACH, 2, _AREA_SHAPES)


PHYSICAL = (
    _powers((2, 1)),  # Barrel or pincushion, and spiral.
    Group(shapes=partial(_settling, 0), nats=_PHYSICAL_NATS),  # The start of each line.
    _powers((3, 2)),  # The next order of the first.
    _powers((1, 1), (2, 0)),  # An axis that misses the centre.
    Group(shapes=partial(_settling, 1), nats=_PHYSICAL_NATS),  # The start of the frame.
    _powers((2, 2), (3, 1)),  # That axis, in the next order.
    _powers((0, 2), (3, 0), (1, 2), (0, 3)),  # The rest of a cubic.
)
ALL = (
    *PHYSICAL,
    Group(shapes=partial(_profile, 0), nats=_FREE_NATS),  # An uneven pace along each line,
    Group(shapes=partial(_profile, 1), nats=_FREE_NATS),  # and from line to line.
    Group(shapes=_any_smooth, nats=_FREE_NATS),
)


def lens_columns(groups: tuple[Group, ...], shares: Floats, size: Floats) -> Complexes:
    """Evaluate the shapes of all groups at ``(n, 2)`` shares of a box of a ``(2,)`` size.

    No seam shows the shift, turn or scale of a lens, so each shape loses those of its nearest
    affine: the tiles keep their area. It keeps its stretch, which no seam shows either, but which
    optics and scan do have.
    """
    even = grid(np.ones(2), AREA_SAMPLES)
    both = np.concatenate([shares, even])
    z = as_complex((both - 0.5) * size) / (np.hypot(*size) / 2)
    linear = np.column_stack([np.ones(len(z)), z, z.conj()])
    to_similarity = np.linalg.pinv(linear[len(shares) :])[:2]
    values = np.hstack([group.shapes(both, z) for group in groups], dtype=complex)
    wanted = values[: len(shares)]
    wanted -= linear[: len(shares), :2] @ (to_similarity @ values[len(shares) :])
    return wanted


@cache
def widths(groups: tuple[Group, ...]) -> list[int]:
    """Count the shapes of each group."""
    return [group.shapes(np.zeros((1, 2)), np.zeros(1, complex)).shape[1] for group in groups]
