"""The tasks of the dense stage that read pixels. Each holds one block of a few sections."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from napari_montage.core.arrays import Indices, as_points
from napari_montage.core.dense.system import Ties
from napari_montage.core.geometry.polynomials import cross
from napari_montage.drawing.scene import Window
from napari_montage.matching.across.dense import (
    GRAIN,
    SPACING,
    DenseMatches,
    match_densely,
    textures_of,
)
from napari_montage.matching.across.levelled import Levelled
from napari_montage.matching.signal.correlate import Signal
from napari_montage.volume.runner.store import Store

from .members import Ground, Group, Member

Box = list[float]
"""The least x and y, then the greatest."""
Places = tuple[int, int]

_BLOCK, _MARGIN = 768, 64
"""The side of a block, and what is drawn around it, in the pixels that are matched."""
_LEAST_STEP = 2
"""In raw pixels. Finer detail is not shared by neighbouring sections."""
_MOST_NODES = 160**2
"""Of one section. This bounds the memory of a solve, and the size of the tile specs."""
_MOST_NODES_A_TILE_SIDE = 28
"""Each tile ends in one thin-plate spline, whose cost grows with its landmarks."""
_LEAST_FILL = 1 / 16
"""A section counts as filling at least this share of its box, for which arrays are kept."""
_SAMPLE_SIDE, _LEAST_SIDE = 256, 96
"""Of the picture on which a step is tried, and of a section at the coarsest step that is tried."""
_ENOUGH_WEIGHT = 0.2
"""The mean weight of the windows at a step that will do."""


@dataclass(frozen=True, kw_only=True)
class Outline:
    """The box of a section before its field, its area, and the finest step to match it at."""

    box: Box
    area: float
    least_step: float


@dataclass(frozen=True, kw_only=True)
class Found:
    """The file of some ties, and their number."""

    ties: str
    matches: int


def outline_of(store: Store, member: Member) -> Outline:
    """Measure a section."""
    ground = Ground(store, member)
    corners = as_points(ground.corners)
    low, high = corners.min((0, 1)), corners.max((0, 1))
    scale = ground.longest_side / ground.tiles.size[ground.rows].max()
    spans = ground.corners[:, 1:3] - ground.corners[:, :1]
    area = float(max(abs(cross(*spans.T)).sum(), _LEAST_FILL * (high - low).prod()))
    spacing = max(np.sqrt(area / _MOST_NODES), ground.longest_side / _MOST_NODES_A_TILE_SIDE)
    step = max(_LEAST_STEP * scale, spacing / SPACING)
    # In half octaves, so that a slightly other alignment keeps its lattice.
    return Outline(
        box=[*low.tolist(), *high.tolist()],
        area=area,
        least_step=2 ** (round(2 * np.log2(step)) / 2),
    )


def blocks_in(box: Box, step: float) -> list[Box]:
    """Divide a box into equal blocks."""
    low, high = np.reshape(box, (2, 2))
    numbers = np.ceil((high - low) / (_BLOCK * step)).astype(int).clip(1)
    xs, ys = (np.linspace(low[k], high[k], numbers[k] + 1).tolist() for k in range(2))
    return [
        [xs[j], ys[i], xs[j + 1], ys[i + 1]] for i in range(numbers[1]) for j in range(numbers[0])
    ]


def choose_step(
    store: Store, members: list[Member], pairs: list[Places], outline: Outline
) -> float:
    """Find the finest step at which some sections are alike enough, or else the best."""
    low, high = np.reshape(outline.box, (2, 2))
    step, weights = outline.least_step, dict[float, float]()
    while not weights or (high - low).min() / step >= _LEAST_SIDE:
        half = np.minimum(_SAMPLE_SIDE * step, high - low) / 2
        box = [*((low + high) / 2 - half), *((low + high) / 2 + half)]
        found = match_in(Group(store, members, SPACING * step), pairs, box, step)
        weights[step] = found.ties.weight.sum() / max(found.tried, 1)
        if weights[step] >= _ENOUGH_WEIGHT:
            break
        step *= 2
    return max(weights, key=weights.__getitem__)


def match_block(
    store: Store, members: list[Member], pairs: list[Places], box: Box, step: float
) -> Found:
    """Match some pairs of sections within a box."""
    group = Group(store, members, SPACING * step)
    ties = inside(match_in(group, pairs, box, step).ties, box)
    return Found(ties=group.put(ties), matches=len(ties))


def inside(ties: Ties, box: Box) -> Ties:
    """Keep the ties that start in a box."""
    at = as_points(ties.p)
    return ties.only(np.all((at >= box[:2]) & (at < box[2:]), axis=1))


def match_in(
    group: Group,
    pairs: list[Places],
    box: Box,
    step: float,
    amend: Callable[[Ties], Ties] = lambda ties: ties,
) -> DenseMatches:
    """Match in a box and its margin. ``amend`` is that of `match_densely`."""
    corners = np.concatenate([as_points(each.corners) for each in group.grounds.values()])
    low = np.maximum(np.subtract(box[:2], _MARGIN * step), corners.min((0, 1)))
    high = np.minimum(np.add(box[2:], _MARGIN * step), corners.max((0, 1)))
    numbers, pieces = group.within(complex(*low), complex(*high))
    if not pieces or (high <= low).any():
        return DenseMatches(ties=Ties.joined([]), tried=0)
    window = Window.around(low, low + np.ceil((high - low) / (GRAIN * step)) * GRAIN * step, step)
    places = group.places[numbers]
    textures = [
        each
        for place in np.unique(places).tolist()
        for each in _drawn(group.grounds[place], group.sides[numbers[places == place]], window)
    ]
    wanted = [
        (first, second)
        for a, b in pairs
        for first in np.flatnonzero(places == a).tolist()
        for second in np.flatnonzero(places == b).tolist()
    ]

    def to_group(ties: Ties) -> Ties:
        return replace(ties, a=numbers[ties.a], b=numbers[ties.b])

    def amended(ties: Ties) -> Ties:
        ties = amend(to_group(ties))
        at = as_points(ties.p)
        ties = ties.only(
            np.isin([ties.a, ties.b], numbers).all(0) & ((at >= low) & (at <= high)).all(1)
        )
        return replace(ties, a=numbers.searchsorted(ties.a), b=numbers.searchsorted(ties.b))

    found = match_densely(pieces, textures, window, wanted, amended)
    return replace(found, ties=to_group(found.ties))


def _drawn(ground: Ground, sides: Indices, window: Window) -> list[list[Signal]]:
    """Make the textures of some sides of a section."""
    scene = ground.scene()
    images, visible = Levelled(scene), scene.visible(window)
    return [textures_of(*images.draw(window, visible[ground.side[visible] == k])) for k in sides]
