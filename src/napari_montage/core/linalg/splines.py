"""The smooth movements of a volume, as B-splines over x, y and z that the tiles follow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from napari_montage.core.arrays import Floats, Indices, as_complex, renumbered
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.tiles import Tiles

_KNOT_TILES, _KNOT_SECTIONS = 3.0, 3.0
"""How far apart the knots lie: in tiles along x and y, and in sections along z."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Splines:
    """Quadratic splines in the plane of each section, and linear ones along z that link them.

    Attributes
    ----------
    number : (N, 9) array
        The splines of its section that reach each tile, numbered without gaps through the volume.
    steps : list of three (N, 9) arrays
        A tile's first three unknowns when one of those moves by 1: the value at the tile's centre,
        and the rise along each half side.
    to_sections
        The matrix from a movement of the volume's splines to one of the sections' splines.
    """

    number: Indices
    steps: list[Floats]
    to_sections: sparse.csr_array

    @classmethod
    def over(cls, tiles: Tiles, transforms: Transforms) -> Splines:
        """Lay splines over tiles, whose transforms put the sections roughly on each other."""
        spacing = _KNOT_TILES * 2 * float(np.median(tiles.halves))
        at = as_complex(transforms.apply_each(tiles.centres)) / spacing
        (i, x, x_slope), (j, y, y_slope) = _quadratic(at.real), _quadratic(at.imag)

        def product(along_x: Floats, along_y: Floats) -> Floats:
            return (along_x[:, :, None] * along_y[:, None, :]).reshape(len(tiles), -1)

        axes = np.column_stack(transforms.axes(np.arange(len(tiles)), tiles.centres))
        half_sides = axes * tiles.halves / spacing
        along_x, along_y = product(x_slope, y), product(x, y_slope)
        rises = [side.real * along_x + side.imag * along_y for side in half_sides.T[:, :, None]]

        in_plane = (i[:, :, None] * (j.max() + 1) + j[:, None, :]).reshape(len(tiles), -1)
        plane = int(in_plane.max()) + 1
        keys = renumbered(tiles.z)[:, None] * plane + in_plane
        distinct, number = np.unique(keys, return_inverse=True)
        return cls(
            number=number.reshape(keys.shape),
            steps=[product(x, y), *rises],
            to_sections=_along_z(*np.divmod(distinct, plane)),
        )

    def to_tiles(self, block: int, *, is_complex: bool) -> sparse.bsr_array:
        """Give the matrix from a movement of the sections' splines to the N · k unknowns."""
        # The second unknown of a similarity is no rise, so there the splines move centres alone.
        followed = self.steps[:1] if is_complex else self.steps[:block]
        tiles, reaching = self.number.shape
        values = np.zeros((tiles * reaching, block, 1))
        for unknown, step in enumerate(followed):
            values[:, unknown, 0] = step.ravel()
        row_starts = np.arange(tiles + 1, dtype=np.int32) * reaching
        return sparse.bsr_array((values, self.number.astype(np.int32).ravel(), row_starts))


def _quadratic(at: Floats) -> tuple[Indices, Floats, Floats]:
    """List the quadratic B-splines with whole knots that reach each of ``(N,)`` places on a line.

    Returns their numbers, values and slopes, each ``(N, 3)``.
    """
    cell, t = np.divmod(at - at.min(), 1.0)
    values = np.column_stack([(1 - t) ** 2 / 2, 0.5 + t * (1 - t), t**2 / 2])
    slopes = np.column_stack([t - 1, 1 - 2 * t, t])
    return cell.astype(np.intp)[:, None] + np.arange(3), values, slopes


def _along_z(section: Indices, in_plane: Indices) -> sparse.csr_array:
    """Interpolate each spline of a section between those at its place in the two nearest knots."""
    knot, t = np.divmod(section / _KNOT_SECTIONS, 1.0)
    shares = np.column_stack([1 - t, t])
    keys = (knot.astype(np.intp)[:, None] + np.arange(2)) * (in_plane.max() + 1) + in_plane[:, None]
    rows, ends = np.nonzero(shares)
    places = rows.astype(np.int32), renumbered(keys[rows, ends]).astype(np.int32)
    return sparse.csr_array((shares[rows, ends], places))
