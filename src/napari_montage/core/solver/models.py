"""The unknowns of each model, in centred and scaled coordinates, and what each one costs."""

from __future__ import annotations

from math import comb

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, Indices, Mask, Numbers, as_points
from napari_montage.core.geometry.polynomials import Transforms, exponents, monomials
from napari_montage.core.records.settings import Settings
from napari_montage.core.records.tiles import Tiles

_UNKNOWNS = {"translation": 1, "similarity": 2, "affine": 3, "polynomial2": 6, "polynomial3": 10}


def block_of(model: str) -> tuple[int, bool]:
    """Give the unknowns a tile in the model's largest system, and whether its matrix is complex."""
    return _UNKNOWNS.get(model, 3), model == "similarity"


class Basis:
    """A step of a tile's transform is ``columns(point) · step``, with k complex unknowns a tile.

    Columns run from −1 to 1 over the tile. They are real, so that x and y share one matrix,
    except for a similarity, whose columns are 1 and ``x + iy``.

    Attributes
    ----------
    penalty : (N, k) array
        The cost of each unknown at λ = 1.
    radius : (N,) array
        Half the mean side of each tile: an unknown over it is a strain.
    """

    def __init__(self, tiles: Tiles, mirrored: Mask, settings: Settings, stiffness: Floats) -> None:
        self.size, self.is_complex = block_of(settings.model)
        self._centres, self._halves = tiles.centres, tiles.halves
        self._y_axis = np.where(mirrored, -1j, 1j)
        self.radius = tiles.halves.mean(1)
        width, height = self._halves.T
        costs = [
            np.full(len(tiles), settings.stiffness_translation),
            settings.stiffness_x / width**2,
            settings.stiffness_y / height**2,
            *[settings.stiffness_quadratic / (width * height)] * 3,
            *[settings.stiffness_cubic / (width * height)] * 4,
        ]
        if self.is_complex:
            self._halves = self.radius[:, None].repeat(2, axis=1)
            costs[1] = (settings.stiffness_x + settings.stiffness_y) / self.radius**2
        self.penalty = np.column_stack(costs[: self.size]) * stiffness[:, None]
        self._expansion = self._expand()

    def columns(self, tiles: Indices, points: Floats) -> Numbers:
        """Evaluate the ``(M, k)`` columns at points of tiles."""
        local = (points - self._centres.take(tiles, axis=0)) / self._halves.take(tiles, axis=0)
        if self.is_complex:
            turning = local[:, 0] + self._y_axis[tiles] * local[:, 1]
            return np.column_stack([np.ones(len(tiles)), turning])
        return monomials(local, self.size)

    def add(self, transforms: Transforms, step: Complexes) -> Transforms:
        """Add ``(N, k)`` steps to transforms."""
        change = as_points(np.einsum("nk,nkj->nj", step, self._expansion))
        coefficients = transforms.padded(change.shape[1])
        coefficients[:, : change.shape[1]] += change
        return Transforms(coefficients)

    def _expand(self) -> Numbers:
        """Write each column as a polynomial in tile pixels: ``(N, k, K)``."""
        powers = exponents(max(self.size, 3))
        (x0, y0), (sx, sy) = (-self._centres / self._halves).T, (1 / self._halves).T
        matrix = np.zeros((len(x0), len(powers), len(powers)))
        for k, (i, j) in enumerate(powers):
            for term, (m, n) in enumerate(powers):
                if m <= i and n <= j:
                    part = x0 ** (i - m) * sx**m * y0 ** (j - n) * sy**n
                    matrix[:, k, term] = comb(i, m) * comb(j, n) * part
        if self.is_complex:
            return np.stack([matrix[:, 0], matrix[:, 1] + self._y_axis[:, None] * matrix[:, 2]], 1)
        return matrix[:, : self.size]
