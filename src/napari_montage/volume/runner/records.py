"""The arrays that stages hand to each other through the store."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask
from napari_montage.core.geometry.affines import followed_by
from napari_montage.core.geometry.lenses import Polynomial, ThinPlateSpline, grid
from napari_montage.core.geometry.polynomials import Transforms

from .store import Store


@dataclass(frozen=True, eq=False)
class _Record:
    def put(self, store: Store) -> str:
        """Keep the record, and give its name."""
        return store.put(**{field.name: getattr(self, field.name) for field in fields(self)})

    @classmethod
    def read(cls, store: Store, name: str) -> Self:
        """Read one."""
        return cls(**store.arrays(name))


@dataclass(frozen=True, eq=False)
class MatchRows(_Record):
    """Matches: a row in each of two lists, and the two ends."""

    a: Indices
    b: Indices
    p: Floats
    q: Floats
    weight: Floats

    def __len__(self) -> int:
        return len(self.a)

    @classmethod
    def none(cls) -> MatchRows:
        """Make an empty set."""
        rows, points = np.zeros(0, np.intp), np.zeros((0, 2))
        return cls(rows, rows, points, points, np.zeros(0))

    @classmethod
    def joined(cls, parts: list[MatchRows]) -> MatchRows:
        """Put sets one after another."""
        columns = (vars(part).values() for part in (cls.none(), *parts))
        return cls(*map(np.concatenate, zip(*columns, strict=True)))

    def only(self, rows: Indices | Mask) -> MatchRows:
        """Keep some."""
        return MatchRows(*(column[rows] for column in vars(self).values()))

    def turned(self) -> MatchRows:
        """Swap the ends."""
        return MatchRows(self.b, self.a, self.q, self.p, self.weight)


@dataclass(frozen=True, eq=False)
class MontageGeometry(_Record):
    """The geometry of a montage, tile by tile.

    Attributes
    ----------
    boxes : (N, 2, 2) array
        The least and greatest corner in the tile's frame.
    montage, prior : (N, K, 2) arrays
        Coefficients, as in `Solution`.
    body
        The part of the montage that holds together; 0 is the largest.
    suspended
        Tiles whose matches do not count: the excluded, and those placed by hand.
    """

    boxes: Floats
    montage: Floats
    prior: Floats
    nominal_area: Floats
    body: Indices
    stiffness: Floats
    excluded: Mask
    suspended: Mask

    def __len__(self) -> int:
        return len(self.boxes)

    def points(self, per_side: int = 2) -> Floats:
        """Spread points over each tile, up to its edges: ``(N, n², 2)``."""
        return self.boxes[:, :1] + grid(self.boxes[:, 1] - self.boxes[:, 0], per_side)

    def world(self, per_side: int = 2) -> Floats:
        """Give those points in the montage."""
        return Transforms(self.montage).apply_each(self.points(per_side))

    def body_boxes(self) -> Floats:
        """Give the ``(B, 2, 2)`` box of each body in the montage."""
        corners, bodies = self.world(), self.body.max() + 1
        low, high = np.full((bodies, 2), np.inf), np.full((bodies, 2), -np.inf)
        np.minimum.at(low, self.body, corners.min(1))
        np.maximum.at(high, self.body, corners.max(1))
        return np.stack([low, high], axis=1)

    def moved(self, coefficients: Floats, affines: Floats) -> Transforms:
        """Follow the transform of each tile by the affine of its body."""
        return followed_by(Transforms(coefficients), affines[self.body])


@dataclass(frozen=True, eq=False)
class Placement(_Record):
    """Where a section lies in the volume.

    Attributes
    ----------
    joint : (N, K, 2) array
        The result without a field.
    base
        What is written for each tile: the same, or the montage that the field acts on.
    field : (3 + 2L, 2) array
        The affine, the landmarks and the weights of the spline; empty without one.
    """

    joint: Floats
    base: Floats
    field: Floats

    @property
    def spline(self) -> ThinPlateSpline | None:
        """The field."""
        if not len(self.field):
            return None
        landmarks, weights = np.split(self.field[3:], 2)
        return ThinPlateSpline(
            affine=Polynomial(self.field[:3]), landmarks=landmarks, weights=weights
        )

    def apply(self, tiles: Indices, points: Floats) -> Floats:
        """Map points of tiles to the volume."""
        world, spline = Transforms(self.base).apply(tiles, points), self.spline
        return world if spline is None else spline(world)
