"""The tasks of the dense stage that solve for the fields, and turn them into placements."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from napari_montage.core.arrays import Complexes, as_points
from napari_montage.core.dense.fields import Field
from napari_montage.core.dense.splines import splines_of
from napari_montage.core.dense.stiffness import USUAL, choose_stiffness
from napari_montage.core.dense.system import FieldSystem, Ties, discounted
from napari_montage.core.geometry.affines import best_affines
from napari_montage.core.geometry.lenses import ThinPlateSpline
from napari_montage.volume.runner.records import MatchRows, Placement
from napari_montage.volume.runner.store import Store

from .measuring import Box, inside
from .members import Ground, Group, Member

ROUNDS = 4
"""Of reweighting, in a final solve."""
_OUTLYING = 4.0
"""A tie whose gap is so many times the median counts half in a twist."""


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """Some sections, and what ties them.

    Attributes
    ----------
    spacing
        Of the nodes, in pixels.
    found
        Files of ties from the images.
    links
        For sections without images: their two places, and the file of their matches.
    """

    members: list[Member]
    spacing: float
    found: list[str]
    links: list[tuple[int, int, str]]

    def read(self, store: Store) -> tuple[Group, Ties]:
        """Load it all."""
        group = Group(store, self.members, self.spacing)
        parts = [group.read(name) for name in self.found]
        for a, b, name in self.links:
            ties = group.linked(a, b, MatchRows.read(store, name))
            ties = replace(ties, weight=ties.weight / ties.weight.mean())
            parts.append(discounted(ties, group.pieces))
        return group, Ties.joined(parts)


@dataclass(frozen=True, kw_only=True)
class Choice:
    """A stiffness, and by how much its fields miss the ties that they were not fitted to."""

    stiffness: float
    held_out_px: float | None


@dataclass(frozen=True, kw_only=True)
class Solved:
    """The fields of one section.

    Attributes
    ----------
    values
        The file with the shifts of all its pieces.
    area
        Its area under them, over that of its montage.
    residual_px
        The median gap of its ties; None if it has none.
    twist
        The angle, in radians, by which its ties say that the next section is still turned, and
        the x and the y of their middle.
    """

    values: str
    area: float
    residual_px: float | None
    twist: tuple[float, float, float]


def stiffness_of(store: Store, evidence: Evidence, box: Box) -> Choice:
    """Choose the stiffness on a block of some sections."""
    group, ties = evidence.read(store)
    numbers, pieces = group.within(complex(*box[:2]), complex(*box[2:]))
    ties = inside(ties.only(np.isin(ties.a, numbers) & np.isin(ties.b, numbers)), box)
    if not len(ties):
        return Choice(stiffness=USUAL, held_out_px=None)
    ties = replace(ties, a=numbers.searchsorted(ties.a), b=numbers.searchsorted(ties.b))
    stiffness, held_out_px = choose_stiffness(pieces, ties)
    return Choice(stiffness=stiffness, held_out_px=held_out_px)


def solve_fields(store: Store, evidence: Evidence, stiffness: float) -> list[Solved]:
    """Solve the fields of a slab."""
    group, ties = evidence.read(store)
    system = FieldSystem(group.pieces)
    system.solve(ties, stiffness, ROUNDS)
    fields, gaps, solved = system.fields(), system.gaps(ties), []
    ends = group.places[np.array([ties.a, ties.b])]
    for place, ground in group.grounds.items():
        own = [fields[k] for k in np.flatnonzero(group.places == place)]
        touching = abs(gaps[(ends == place).any(0)])
        ahead = (ends[0] == place) & (ends[1] == place + 1)
        solved.append(
            Solved(
                values=store.put(values=np.concatenate([field.values for field in own])),
                area=_area_ratio(ground, own),
                residual_px=float(np.median(touching)) if len(touching) else None,
                twist=_twist(ties.only(ahead), gaps[ahead]),
            )
        )
    return solved


def _twist(ties: Ties, gaps: Complexes) -> tuple[float, float, float]:
    if not len(ties):
        return 0.0, 0.0, 0.0
    weight = ties.weight / (1 + (abs(gaps) / (_OUTLYING * np.median(abs(gaps)) + 1e-9)) ** 2)
    middle = complex(np.average(ties.p, weights=weight))
    arms = ties.p - middle
    return float(np.angle(np.vdot(weight * arms, arms + gaps))), middle.real, middle.imag


def _area_ratio(ground: Ground, fields: list[Field]) -> float:
    """Measure each side by itself, so that an opened fold adds no area."""
    rows, sheet = ground.rows, ground.sheet
    affines = best_affines(np.arange(len(rows)), sheet.world()[rows], as_points(ground.corners))
    sizes = [field.covered.sum() for field in fields]
    ratio = np.average([field.area_ratio() for field in fields], weights=sizes)
    return float(ratio * abs(np.linalg.det(affines[:, 1:])).mean())


def place_densely(
    store: Store,
    member: Member,
    spacing: float,
    shares: list[tuple[str, float]],
    move: list[float],
) -> str:
    """Blend the values that a section has in some slabs, and follow them by a similarity.

    ``move`` holds the real and imaginary parts of its factor, and then of its shift.
    """
    ground, factor, shift = Ground(store, member), complex(*move[:2]), complex(*move[2:])
    starts = [piece.start for piece in ground.pieces(spacing)]
    values: Complexes = np.sum([w * store.arrays(name)["values"] for name, w in shares], axis=0)
    parts, fields = np.split(values, np.cumsum([len(each.values) for each in starts])[:-1]), []
    for start, part in zip(starts, parts, strict=True):
        nodes = start.nodes[start.covered]
        fields.append(start.with_values(factor * (nodes + part) + shift - nodes))
    return placement_under(ground, fields).put(store)


def placement_under(ground: Ground, fields: list[Field]) -> Placement:
    """Follow a section by a field for each of its sides."""
    rows, in_tiles = ground.samples(fields[0].spacing)
    points, index = ground.points(rows, in_tiles), np.zeros(len(ground.side), np.intp)
    splines: list[ThinPlateSpline] = []
    for side, field in enumerate(fields):
        own = ground.side[rows] == side
        new, window = splines_of(field, rows[own], points[own])
        index[rows[own]] = len(splines) + window
        splines += new
    return Placement.under(ground.placement.joint, ground.placement.base, splines, index)
