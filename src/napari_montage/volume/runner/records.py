"""The arrays that stages hand to each other through the store."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask
from napari_montage.core.geometry.affines import followed_by
from napari_montage.core.geometry.lenses import Polynomial, ThinPlateSpline, grid
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.geometry.tile_warps import in_groups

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
        The affine, the landmarks and the weights of the spline; empty without one. Several
        splines follow each other.
    splits
        The rows of `field` at which the second and all later splines begin.
    index : (N,) array
        The spline of each tile. It may be empty if there is only one.
    """

    joint: Floats
    base: Floats
    field: Floats
    splits: Indices = dataclasses.field(default_factory=lambda: np.zeros(0, np.intp))
    index: Indices = dataclasses.field(default_factory=lambda: np.zeros(0, np.intp))

    @classmethod
    def under(
        cls, joint: Floats, base: Floats, splines: list[ThinPlateSpline], index: Indices
    ) -> Placement:
        """Follow the base of each tile by one of some splines."""
        parts = [np.vstack([s.affine.coefficients, s.landmarks, s.weights]) for s in splines]
        return cls(joint, base, np.vstack(parts), np.cumsum([*map(len, parts)])[:-1], index)

    @cached_property
    def splines(self) -> tuple[ThinPlateSpline, ...]:
        """The field: none, one for the whole section, or one for each part of it."""
        splines = []
        for part in np.split(self.field, self.splits) if len(self.field) else []:
            landmarks, weights = np.split(part[3:], 2)
            affine = Polynomial(part[:3])
            splines.append(ThinPlateSpline(affine=affine, landmarks=landmarks, weights=weights))
        return tuple(splines)

    @property
    def spline_of(self) -> Indices:
        """Which of `splines` each of the ``(N,)`` tiles has, if there are any."""
        return self.index if len(self.index) else np.zeros(len(self.base), np.intp)

    def only(self, rows: Indices) -> Placement:
        """Keep or repeat some tiles."""
        index = self.index[rows] if len(self.index) else self.index
        return replace(self, joint=self.joint[rows], base=self.base[rows], index=index)

    def apply(self, tiles: Indices, points: Floats) -> Floats:
        """Map points of tiles to the volume."""
        world, index = Transforms(self.base).apply(tiles, points), self.spline_of
        if not self.splines:
            return world
        return in_groups(index, tiles, world, lambda rows, at: self.splines[index[rows[0]]](at))
