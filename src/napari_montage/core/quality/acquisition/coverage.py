"""Trace the edge of the area that some parallelograms cover, in time linear in their number.

Each side is cut where it runs through a neighbour. What is left of the sides joins up into loops:
those around covered area run one way, and those around holes the other.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, Indices, as_points, renumbered, sum_by
from napari_montage.core.geometry.overlaps import touching_boxes
from napari_montage.core.geometry.polynomials import cross
from napari_montage.core.layout import graph

_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
_SLACK_PX = 0.5
"""Every shape grows by between this and 1.1 times as much, each side by an amount of its own. So
shapes that abut are joined, and no two sides lie on one line, where they would not cross."""
_PAIRS_AT_ONCE = 4096
"""So many pairs are cut at once, which keeps the arrays in the processor's cache."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Shapes:
    """Parallelograms in world pixels. All arrays are ``(N,)``.

    Attributes
    ----------
    centre, u, v : complex arrays
        A shape is ``centre ± u ± v``. It must have an area.
    layer
        Shapes of different layers have nothing to do with each other.
    """

    centre: Complexes
    u: Complexes
    v: Complexes
    layer: Indices

    def corners(self, slack_px: Floats | float = 0.0) -> Complexes:
        """Give the ``(N, 4)`` corners, all in one sense of rotation.

        ``slack_px`` moves the sides outwards: one value, or ``(N, 4)`` for −u, +u, −v and +v.
        """
        u, v = self.u[:, None], (self.v * np.sign(cross(self.u, self.v)))[:, None]
        slack = np.broadcast_to(slack_px, (len(u), 4))
        along_u, along_v = _CORNERS.T
        along_u = along_u * (1 + slack[:, [0, 1, 1, 0]] / abs(u))
        along_v = along_v * (1 + slack[:, [2, 2, 3, 3]] / abs(v))
        return self.centre[:, None] + along_u * u + along_v * v

    def local(self, rows: Indices, points: Complexes) -> Floats:
        """Give ``(..., 2)`` coordinates that run from −1 to 1 over the shapes of some rows."""
        u, v, offset = self.u[rows], self.v[rows], points - self.centre[rows]
        return np.stack([cross(offset, v), cross(u, offset)], -1) / cross(u, v)[..., None]


@dataclass(frozen=True, eq=False, kw_only=True)
class Loops:
    """The loops around holes, as straight pieces. All arrays are ``(K,)``.

    Attributes
    ----------
    loop, shape
        The loop of each piece, and the shape whose side it is part of.
    start, end : complex arrays
    """

    loop: Indices
    shape: Indices
    start: Complexes
    end: Complexes


def near_pairs(corners: Complexes, layer: Indices, margin_px: float = 0.0) -> Indices:
    """List the pairs of shapes whose boxes meet, or would with a margin."""
    points = as_points(corners.T.copy())
    return touching_boxes(points.min(0), points.max(0) + margin_px, layer)


def loops_around_holes(shapes: Shapes, pairs: Indices) -> Loops:
    """Trace the holes. ``pairs`` must hold all shapes that meet, and may hold more."""
    slack = np.random.default_rng(0).uniform(_SLACK_PX, 1.1 * _SLACK_PX, (len(shapes.u), 4))
    corners = shapes.corners(slack)
    origin, along = corners.ravel(), (np.roll(corners, -1, axis=1) - corners).ravel()
    sides = np.arange(len(origin))
    before, after = (np.roll(sides.reshape(-1, 4), turn, axis=1).ravel() for turn in (1, -1))

    # Walk along each side, from its first corner to its last, and count the shapes that cover it.
    events = [
        (sides, np.zeros(len(sides)), before, np.zeros(len(sides), np.intp)),
        (sides, np.ones(len(sides)), after, np.zeros(len(sides), np.intp)),
    ]
    both_ways = np.concatenate([pairs, pairs[:, ::-1]])
    for first in range(0, len(both_ways), _PAIRS_AT_ONCE):
        events += _cuts(corners, both_ways[first : first + _PAIRS_AT_ONCE])
    side, share, crossed, change = (np.concatenate(column) for column in zip(*events, strict=True))
    order = np.argsort(side + (share + 1) / 4, kind="stable")
    side, share, crossed = side[order], share[order], crossed[order]
    is_bare = (np.cumsum(change[order]) == 0)[:-1] & (side[:-1] == side[1:])
    piece = np.flatnonzero(is_bare & (share[:-1] >= 0) & (share[1:] <= 1))
    own = side[piece]
    start, end = (origin[own] + share[at] * along[own] for at in (piece, piece + 1))

    # Two sides cross at one point, so the pair of them names the joint between two pieces.
    joints = np.stack([crossed[piece] * len(sides) + own, own * len(sides) + crossed[piece + 1]], 1)
    joints = renumbered(joints.ravel()).reshape(-1, 2)
    number = int(joints.max(initial=0)) + 1
    loop = graph.components(number, joints)[joints[:, 0]]
    is_open = sum_by(loop, (graph.degrees(number, joints) != 2)[joints].any(1), number) > 0
    is_hole = ((sum_by(loop, cross(start, end), number) < 0) & ~is_open)[loop]
    return Loops(
        loop=loop[is_hole], shape=own[is_hole] // 4, start=start[is_hole], end=end[is_hole]
    )


def _cuts(corners: Complexes, pairs: Indices) -> list[tuple[Indices, Floats, Indices, Indices]]:
    """Find where the sides of each pair's first shape enter the second, and where they leave it.

    Returns
    -------
    list
        For the entries, then the exits: the side, how far along it, the side that it crosses,
        and the change in cover. Beyond the side's ends, how far is −1 / 2 or 3 / 2.
    """
    own, theirs = (corners[rows].T for rows in pairs.T)
    # (their side, own corner, pair): positive where the corner is on the inner hand of that side.
    first = cross((np.roll(theirs, -1, axis=0) - theirs)[:, None], own - theirs[:, None])
    last = np.roll(first, -1, axis=1)
    side, pair = np.nonzero(((first > 0) | (last > 0)).all(0))
    first, last = first[:, side, pair], last[:, side, pair]
    share = first / np.where(first == last, 1.0, first - last)
    entries, exits = np.where(first <= 0, share, -0.5), np.where(last <= 0, share, 1.5)
    enters, leaves = entries.max(0), exits.min(0)
    cuts = enters < leaves
    own_side, their_first = 4 * pairs[pair[cuts], 0] + side[cuts], 4 * pairs[pair[cuts], 1]
    one = np.ones(len(own_side), np.intp)
    return [
        (own_side, enters[cuts], their_first + entries.argmax(0)[cuts], one),
        (own_side, leaves[cuts], their_first + exits.argmin(0)[cuts], -one),
    ]
