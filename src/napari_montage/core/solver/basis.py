"""The unknowns of a model, in centred and scaled coordinates, and what each one costs."""

from __future__ import annotations

from math import comb

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, Indices, Mask, Numbers, as_points
from napari_montage.core.geometry.polynomials import Transforms, exponents, monomials
from napari_montage.core.models import MODEL_BY_NAME
from napari_montage.core.records.settings import Settings
from napari_montage.core.records.tiles import Tiles


class Basis:
    """A step of a tile's transform is ``columns(point) · step``, with k complex unknowns a tile.

    The columns are the model's monomials, in coordinates that run from −1 to 1 over the tile. So
    every unknown is in world pixels: how far its term moves a corner. The columns are real, so
    that x and y share one matrix, except in a conformal model, where they are 1 and ``x + iy``.

    Parameters
    ----------
    mirrored : (N,) array
        The tiles that the prior mirrors. Their conformal column is ``x − iy``.
    settings
        These name the model, and give the stiffness of each kind of term.
    stiffness : (N,) array
        Each tile's factor on λ.

    Attributes
    ----------
    size
        k.
    penalty : (N, k) array
        The cost of the square of each unknown at λ = 1.
    radius : (N,) array
        Half the mean side of each tile: an unknown over it is a strain.
    """

    def __init__(self, tiles: Tiles, mirrored: Mask, settings: Settings, stiffness: Floats) -> None:
        model = MODEL_BY_NAME[settings.model]
        self.size, self.is_complex = model.unknowns, model.is_conformal
        self.radius = tiles.halves.mean(1)
        self._centres, self._halves = tiles.centres, tiles.halves
        self._y_axis = np.where(mirrored, -1j, 1j)
        # Transforms hold all the monomials up to some degree, and at least those of an affine.
        self._powers = exponents(comb(max(model.degree, 1) + 2, 2))
        self._own = [self._powers.index(power) for power in model.powers]
        """The places of the model's monomials among those."""
        costs = [_cost(power, tiles, settings) for power in model.powers]
        if self.is_complex:  # Angles are kept only if x and y are scaled alike.
            self._halves = self.radius[:, None].repeat(2, axis=1)
            costs[1:] = [(settings.stiffness_x + settings.stiffness_y) / self.radius**2]
        self.penalty = np.column_stack(costs) * stiffness[:, None]
        self._in_tile_pixels = self._expand()

    def columns(self, tiles: Indices, points: Floats) -> Numbers:
        """Evaluate the ``(M, k)`` columns at ``(M, 2)`` points, each in the frame of its tile."""
        local = (points - self._centres.take(tiles, axis=0)) / self._halves.take(tiles, axis=0)
        if self.is_complex:
            x_and_y = local[:, 0] + self._y_axis[tiles] * local[:, 1]
            return np.column_stack([np.ones(len(tiles)), x_and_y])
        values = monomials(local, max(self._own) + 1)
        has_all = values.shape[1] == self.size
        return values if has_all else values[:, self._own]

    def add(self, transforms: Transforms, step: Complexes) -> Transforms:
        """Add ``(N, k)`` steps to transforms."""
        change = as_points(np.einsum("nk,nkj->nj", step, self._in_tile_pixels))
        coefficients = transforms.padded(change.shape[1])
        coefficients[:, : change.shape[1]] += change
        return Transforms(coefficients)

    def _expand(self) -> Numbers:
        """Write each column as a polynomial in tile pixels: ``(N, k, K)``.

        The monomial ``(i, j)`` is ``(x0 + sx · x)ⁱ (y0 + sy · y)ʲ``, which the binomial theorem
        spreads over the terms ``xᵐ yⁿ``.
        """
        x0, y0 = (-self._centres / self._halves).T
        sx, sy = (1 / self._halves).T
        matrix = np.zeros((len(x0), len(self._own), len(self._powers)))
        for column, place in enumerate(self._own):
            i, j = self._powers[place]
            for term, (m, n) in enumerate(self._powers):
                if m <= i and n <= j:
                    part = x0 ** (i - m) * sx**m * y0 ** (j - n) * sy**n
                    matrix[:, column, term] = comb(i, m) * comb(j, n) * part
        if self.is_complex:
            one, x, y = matrix.transpose(1, 0, 2)
            return np.stack([one, x + self._y_axis[:, None] * y], axis=1)
        return matrix


def _cost(power: tuple[int, int], tiles: Tiles, settings: Settings) -> Floats:
    """Give the ``(N,)`` cost of the square of one monomial's unknown.

    λ is the stiffness of an affine's linear entries, which are these unknowns over half a side.
    A higher term costs as much as a linear one that moves the tile's corner equally far.
    """
    half_width, half_height = tiles.halves.T
    if power == (0, 0):
        return np.full(len(tiles), settings.stiffness_translation)
    if power == (1, 0):
        return settings.stiffness_x / half_width**2
    if power == (0, 1):
        return settings.stiffness_y / half_height**2
    by_degree = {2: settings.stiffness_quadratic, 3: settings.stiffness_cubic}
    return by_degree[sum(power)] / (half_width * half_height)
