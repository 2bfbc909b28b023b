"""Polynomial maps from tile to world. An affine is the polynomial of degree 1."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, Mask, as_complex, as_points, lock, unit

_COLLAPSED = 1e-3
"""A map counts as collapsed where its area is less than this share of its squared axes."""


def exponents(terms: int) -> list[tuple[int, int]]:
    """List the powers of x and y in Render's order: 1, x, y, x², xy, y², x³ ..."""
    powers: list[tuple[int, int]] = []
    degree = 0
    while len(powers) < terms:
        powers += [(degree - j, j) for j in range(degree + 1)]
        degree += 1
    return powers[:terms]


def monomials(points: Floats, terms: int) -> Floats:
    """Evaluate the first terms at ``(..., 2)`` points, giving ``(..., terms)``."""
    x, y = points[..., 0], points[..., 1]
    powers = exponents(terms)
    of_x, of_y = (_powers(axis, sum(powers[-1])) for axis in (x, y))
    values = np.empty((*x.shape, terms))
    for k, (i, j) in enumerate(powers):
        np.multiply(of_x[i], of_y[j], out=values[..., k])
    return values


def _powers(values: Floats, degree: int) -> list[Any]:
    """List the powers up to a degree. Products are many times quicker than ``**``."""
    powers: list[Any] = [1.0, values]
    for _ in range(1, degree):
        powers.append(powers[-1] * values)
    return powers


@dataclass(frozen=True, eq=False)
class Transforms:
    """One map a tile: ``world = monomials(point) @ coefficients[tile]``.

    Attributes
    ----------
    coefficients : (N, K, 2) array
        K is 3, 6 or 10, for the terms 1, x, y, x², xy, y², x³, x²y, xy², y³.
    """

    coefficients: Floats

    def __post_init__(self) -> None:
        if self.coefficients.shape[1:] not in {(3, 2), (6, 2), (10, 2)}:
            raise ValueError(f"coefficients of shape {self.coefficients.shape}")
        if not np.isfinite(self.coefficients).all():
            raise ValueError("coefficients that are not finite")
        lock(self)

    @classmethod
    def from_similarity(cls, turn: Complexes, shift: Complexes, mirrored: Mask) -> Transforms:
        """Build ``z ↦ turn · z + shift``, with y negated first where a tile is mirrored."""
        y_axis = np.where(mirrored, -1j, 1j) * turn
        return cls(as_points(np.stack([shift, turn, y_axis], axis=1)))

    def __len__(self) -> int:
        return len(self.coefficients)

    @property
    def terms(self) -> int:
        """K."""
        return self.coefficients.shape[1]

    @property
    def only_shifts(self) -> bool:
        """Whether no tile is turned or deformed, as with positions from a stage."""
        return bool((self.coefficients[:, 1:] == np.eye(self.terms - 1, 2)).all())

    def padded(self, terms: int) -> Floats:
        """Copy the coefficients, adding zero terms until there are at least that many."""
        return np.pad(self.coefficients, ((0, 0), (0, max(terms - self.terms, 0)), (0, 0)))

    def apply(self, tiles: Any, points: Floats) -> Floats:
        """Map ``(..., 2)`` points to the world. The tile indices broadcast against ``...``."""
        c = as_complex(self.coefficients).T
        x, y = points[..., 0], points[..., 1]
        world = c[0][tiles] + c[1][tiles] * x + c[2][tiles] * y
        for k, (i, j) in enumerate(exponents(self.terms)[3:], 3):
            world += c[k][tiles] * (x**i * y**j)
        return as_points(world)

    def apply_each(self, points: Floats) -> Floats:
        """Map ``(N, 2)`` or ``(N, n, 2)`` points, each row by its own tile."""
        return self.apply(np.arange(len(self)).reshape(-1, *[1] * (points.ndim - 2)), points)

    def axes(self, tiles: Any, points: Floats) -> tuple[Complexes, Complexes]:
        """Give the Jacobian at points, as the world vectors of a step in x and a step in y."""
        c = as_complex(self.coefficients).T
        x, y = points[..., 0], points[..., 1]
        along_x, along_y = c[1][tiles] + 0 * x, c[2][tiles] + 0 * y
        for k, (i, j) in enumerate(exponents(self.terms)[3:], 3):
            along_x += c[k][tiles] * (i * x ** max(i - 1, 0) * y**j)
            along_y += c[k][tiles] * (j * x**i * y ** max(j - 1, 0))
        return along_x, along_y

    def pull_back(self, tiles: Any, points: Floats, steps: Complexes) -> Floats:
        """Express small world steps in the tile frame. A collapsed tile gives no step."""
        along_x, along_y = self.axes(tiles, points)
        area = cross(along_x, along_y)
        sound = abs(area) > _COLLAPSED * (along_x * along_x.conj() + along_y * along_y.conj()).real
        inverse = np.divide(1.0, area, out=np.zeros_like(area), where=sound)
        return np.stack([cross(steps, along_y) * inverse, cross(along_x, steps) * inverse], -1)

    def undo_tangent(self, tiles: Any, world: Floats, at: Floats) -> Floats:
        """Map world points back through the tangent at tile points. An affine is its own."""
        return at + self.pull_back(tiles, at, as_complex(world - self.apply(tiles, at)))

    def pose(self, centres: Floats) -> tuple[Complexes, Mask]:
        """Give each tile's rotation as a unit complex number, and whether it is mirrored."""
        along_x, along_y = self.axes(np.arange(len(self)), centres)
        mirrored = cross(along_x, along_y) < 0
        return unit(along_x + np.where(mirrored, 1j, -1j) * along_y), mirrored

    def linearised(self, centres: Floats) -> Transforms:
        """Replace each map by its tangent affine at the tile's centre."""
        if self.terms == 3:
            return self
        along_x, along_y = self.axes(np.arange(len(self)), centres)
        shift = as_complex(self.apply_each(centres))
        shift = shift - along_x * centres[:, 0] - along_y * centres[:, 1]
        return Transforms(as_points(np.stack([shift, along_x, along_y], axis=1)))

    def moved(self, turn: Any, shift: Any) -> Transforms:
        """Follow each map by ``z ↦ turn · z + shift``, with one value or one for each tile."""
        c = as_complex(self.coefficients) * np.reshape(turn, (-1, 1))
        c[:, 0] += shift
        return Transforms(as_points(c))

    def where(self, mask: Mask, other: Transforms) -> Transforms:
        """Take the masked tiles, bit for bit, from other transforms."""
        if not mask.any():
            return self
        merged = self.padded(other.terms)
        merged[mask] = other.padded(self.terms)[mask]
        return Transforms(merged)


def cross(a: Complexes, b: Complexes) -> Floats:
    """Give the signed area that two vectors span."""
    return a.real * b.imag - a.imag * b.real
