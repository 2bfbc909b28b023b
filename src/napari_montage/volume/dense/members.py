"""The sections of one task of the dense stage, as pieces whose fields can be solved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, Indices, as_complex, as_points
from napari_montage.core.dense.fields import Field
from napari_montage.core.dense.system import Piece, Ties
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.masks.parts import are_shown, is_part
from napari_montage.core.records.tiles import Tiles
from napari_montage.drawing.scene import Scene
from napari_montage.volume.folds.records import Sides
from napari_montage.volume.runner.manifest import Section
from napari_montage.volume.runner.records import MatchRows, MontageGeometry, Placement
from napari_montage.volume.runner.store import Store
from napari_montage.volume.tasks.final_transforms import base_of, placed_maps

_SAMPLES_A_CELL = 1.5
"""Along each axis, so that no cell of the lattice hides between the samples of a turned tile."""
_WELDED = np.arange(-1, 3) + 1j * np.arange(-1, 3)[:, None]
"""The nodes that two sides share at a weld: those of its cell, and one ring more."""


@dataclass(frozen=True, kw_only=True)
class Member:
    """A section, with the placement that its field starts from. Strings name files of the store."""

    place: int
    project: str
    sheet: str
    sides: str
    placement: str
    stamp: str = ""
    factor: float = 1.0
    frozen: bool = False

    @classmethod
    def of(cls, place: int, section: Section) -> Member:
        """Describe the section at a place in the volume's list."""
        return cls(
            place=place,
            project=section.montage.project,
            sheet=section.montage.sheet,
            sides=section.folds.sides if section.folds else "",
            placement=section.placement,
            stamp=section.stamp,
            factor=section.stiffness,
            frozen=section.frozen,
        )


class Ground:
    """A section as it lies before its field.

    That is its montage under one affine, so all its seams are as the montage has them. A frozen
    section lies where it is placed, and its field is zero.

    Attributes
    ----------
    rows
        The tiles that count.
    side : (N,) array
        The piece of each tile, from 0.
    """

    def __init__(self, store: Store, member: Member) -> None:
        self.member, self._store = member, store
        self.sheet = sheet = MontageGeometry.read(store, member.sheet)
        self.start = self.placement = Placement.read(store, member.placement)
        if not member.frozen:
            base = base_of(sheet, Transforms(self.start.joint)).coefficients
            self.placement = Placement(self.start.joint, base, np.zeros((0, 2)))
        sides = Sides.read(store, "" if member.frozen else member.sides, len(sheet))
        self.rows = np.flatnonzero(~sheet.excluded | sheet.excluded.all())
        used = np.unique(sides.side[self.rows])
        self.side = np.searchsorted(used, sides.side).clip(max=len(used) - 1)
        self._welds = sides.welds

    @cached_property
    def tiles(self) -> Tiles:
        """The tiles of the montage."""
        return self._store.project(self.member.project).tiles

    def scene(self) -> Scene:
        """Show the section."""
        maps = placed_maps(self.tiles, self.placement)
        return Scene(tiles=maps.tiles, transforms=maps.transforms, rows=self.rows)

    def points(self, rows: Indices, in_tiles: Floats) -> Complexes:
        """Bring points of some tiles here."""
        return as_complex(self.placement.apply(rows, in_tiles))

    @cached_property
    def corners(self) -> Complexes:
        """The ``(R, 4)`` corners of the tiles that count."""
        return self.points(self.rows[:, None], self.sheet.points()[self.rows])

    @property
    def longest_side(self) -> float:
        """The longest side of any tile."""
        return float(abs(self.corners[:, 1:3] - self.corners[:, :1]).max())

    def samples(self, spacing: float) -> tuple[Indices, Floats]:
        """Cover the tiles with points closer than a spacing: ``(n,)`` rows, ``(n, 2)`` points."""
        per_side = int(_SAMPLES_A_CELL * self.longest_side / spacing) + 2
        rows = self.rows.repeat(per_side**2)
        points = self.sheet.points(per_side)[self.rows].reshape(-1, 2)
        if not self.side.any():
            return rows, points
        own = are_shown(self.tiles, rows, points) | ~is_part(self.tiles)[rows]
        own |= ~np.isin(rows, rows[own])  # A sliver between the samples takes its whole tile's.
        return rows[own], points[own]

    def pieces(self, spacing: float) -> list[Piece]:
        """Give each side the field that leads from here to where the section is placed."""
        member, welds = self.member, self._welds
        rows, in_tiles = self.samples(spacing)
        points, sides = self.points(rows, in_tiles), self.side[rows]
        shifts = as_complex(self.start.apply(rows, in_tiles)) - points
        ends = np.sort([self.side[welds.a], self.side[welds.b]], axis=0)
        cells = as_complex(np.floor(as_points(self.points(welds.a, welds.p)) / spacing))
        shared = {
            (a, b): spacing
            * np.unique(cells[(ends[0] == a) & (ends[1] == b), None, None] + _WELDED)
            for a, b in np.unique(ends, axis=1).T.tolist()
            if a != b
        }
        pieces = []
        for side in range(sides.max() + 1):
            at, moves = points[sides == side], shifts[sides == side]
            field = Field.through(at, moves, spacing)
            if beyond := [nodes for pair, nodes in shared.items() if side in pair]:
                more = np.concatenate(beyond)
                field = Field.through(
                    np.append(at, more), np.append(moves, field.at(more)), spacing
                )
            pieces.append(
                Piece(
                    section=member.place,
                    start=field,
                    factor=member.factor,
                    frozen=member.frozen,
                    welds=tuple((b - a, nodes) for (a, b), nodes in shared.items() if a == side),
                )
            )
        return pieces


class Group:
    """Some sections with their pieces, which are numbered through them all.

    In a file, the ends of ties are named by the place of their section and by their side.
    """

    def __init__(self, store: Store, members: Sequence[Member], spacing: float) -> None:
        self._store = store
        self.grounds = {member.place: Ground(store, member) for member in members}
        self.pieces = [piece for each in self.grounds.values() for piece in each.pieces(spacing)]
        self.places = np.array([piece.section for piece in self.pieces])
        self.sides = np.arange(len(self.places)) - self.places.searchsorted(self.places)

    def piece_of(self, place: int, rows: Indices) -> Indices:
        """Give the pieces that some tiles of a section belong to."""
        return self.places.searchsorted(place) + self.grounds[place].side[rows]

    def linked(self, a: int, b: int, matches: MatchRows) -> Ties:
        """Turn matches between the tiles of two sections into ties."""
        p, q = (
            self.grounds[a].points(matches.a, matches.p),
            self.grounds[b].points(matches.b, matches.q),
        )
        return Ties.of(
            self.piece_of(a, matches.a), self.piece_of(b, matches.b), p, q, matches.weight
        )

    def put(self, ties: Ties) -> str:
        """Keep some ties, and give their name."""
        ends = np.array([ties.a, ties.b])
        return self._store.put(
            places=self.places[ends].astype(np.int32),
            sides=self.sides[ends].astype(np.int16),
            points=np.array([ties.p, ties.q]),
            weight=ties.weight.astype(np.float32),
        )

    def read(self, name: str) -> Ties:
        """Read the ties of a file that have both ends in these sections."""
        kept = self._store.arrays(name)
        a, b = self.places.searchsorted(kept["places"]) + kept["sides"]
        p, q = kept["points"]
        return Ties.of(a, b, p, q, kept["weight"]).only(
            np.all(np.isin(kept["places"], self.places), axis=0)
        )

    def within(self, low: complex, high: complex) -> tuple[Indices, list[Piece]]:
        """Cut a box out of the pieces, without their welds. Gives those that reach into it."""
        cut = {k: piece.start.within(low, high) for k, piece in enumerate(self.pieces)}
        found = {k: replace(self.pieces[k], start=f, welds=()) for k, f in cut.items() if f}
        return np.array(list(found), np.intp), list(found.values())
