"""Learn the steps by which the stage has moved, and find where a group has room for one more.

A *step* is the offset of two neighbours of the usual size. It stands for its opposite too.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from napari_montage.core.arrays import Floats, Indices

from .assembly import Assembly

_ALIKE = 0.15
"""Of a tile's side. Offsets nearer than this to each other are one step."""
_STAGE_ERROR = 0.06
"""Of a tile's side. So much further than any seen may the next offset lie from its step."""
_MOST_STEPS = 4
"""A grid has two and a honeycomb three; the rows of a brick wall may be staggered unevenly."""
_ALONG = 1 / 4
"""Neighbours that share less of both their sides meet at a corner."""
_UNSEEN_OVERLAP = 0.15
"""Along an axis with no step yet, overlaps from none to twice this are tried."""
_TAKEN = 0.4
"""Of a step. A place with a tile so near is not free."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Step:
    """A ``(2,)`` offset, and how far along x and y one pair may lie from it, in pixels."""

    offset: Floats
    slack_px: float


def seen_steps(assembly: Assembly) -> list[Step]:
    """List the commonest steps between linked tiles that share a side."""
    offsets = np.array([link.offset for link in assembly.links]).reshape(-1, 2)
    offsets = offsets[(1 - abs(offsets) / assembly.size).max(1) > _ALONG]
    side, steps = float(assembly.size.min()), list[Step]()
    while len(offsets) and len(steps) < _MOST_STEPS:
        both = np.concatenate([offsets, -offsets])
        crowd = KDTree(both).query_ball_point(offsets, _ALIKE * side, np.inf, return_length=True)
        members = abs(both - offsets[crowd.argmax()]).max(1) <= _ALIKE * side
        low, high = both[members].min(0), both[members].max(0)
        slack = float((high - low).max()) / 2 + _STAGE_ERROR * side
        steps.append(Step(offset=(low + high) / 2, slack_px=slack))
        offsets = offsets[~members.reshape(2, -1).any(0)]
    return steps


def side_steps(assembly: Assembly) -> list[Step]:
    """List the steps that were seen, and guess one for an axis that has none."""
    steps = seen_steps(assembly)
    seen = {int((abs(step.offset) / assembly.size).argmax()) for step in steps}
    guesses = np.diag(assembly.size * (1 - _UNSEEN_OVERLAP))
    return steps + [
        Step(offset=guesses[axis], slack_px=_UNSEEN_OVERLAP * float(assembly.size[axis]))
        for axis in (0, 1)
        if axis not in seen
    ]


def corner_steps(assembly: Assembly) -> list[Step]:
    """List the sum and the difference of the two commonest steps, where only corners overlap."""
    if len(steps := seen_steps(assembly)) < 2:
        return []
    first, second, *_ = steps
    slack = max(first.slack_px, second.slack_px)
    corners = [first.offset + second.offset, first.offset - second.offset]
    return [
        Step(offset=offset, slack_px=slack)
        for offset in corners
        if (abs(offset) < assembly.size).all() and (abs(offset) > _ALONG * assembly.size).all()
    ]


def is_usual(assembly: Assembly, offset: Floats) -> bool:
    """Say whether a ``(2,)`` offset is a step that was seen, or leads to a corner by two."""
    return any(
        abs(sign * offset - step.offset).max() <= step.slack_px
        for step in seen_steps(assembly) + corner_steps(assembly)
        for sign in (1, -1)
    )


def open_ends(assembly: Assembly, offset: Floats) -> Indices:
    """List the tiles whose group has no tile at a ``(2,)`` offset from them."""
    radius = _TAKEN * float(np.linalg.norm(offset))
    # One tree serves all groups, which are stacked further apart than it is searched.
    places = np.column_stack([assembly.at, assembly.group * 2 * radius])
    distance, _ = KDTree(places).query(places + (*offset, 0), distance_upper_bound=radius)
    return np.flatnonzero(np.isinf(distance))
