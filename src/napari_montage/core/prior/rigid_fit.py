"""The rigid approximation: a rotation and a centre for each tile, from the matches alone.

Tiles map as ``world = turn · z + centre``, where z is measured from the tile's centre.
"""

from __future__ import annotations

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, Mask, best_by, mean_by, sum_by, unit
from napari_montage.core.errors import Progress
from napari_montage.core.layout import graph
from napari_montage.core.linalg.block_matrix import Matrix, Pattern

from .seam_moments import Seams

_LEAST_SPREAD = 0.01
"""Matches closer together than this share of half a tile say nothing of rotation or scale."""
_MAGNIFICATION_STEP = np.log(1.1)


def spread_out(seams: Seams, radius: Floats) -> Mask:
    """Mask the seams whose matches lie far enough apart to show an angle."""
    least = seams.weight * _LEAST_SPREAD**2
    return (seams.pp > least * radius[seams.a] ** 2) & (seams.qq > least * radius[seams.b] ** 2)


def _potential(
    pattern: Pattern, seams: Seams, weight: Floats, gaps: Complexes, held: Mask
) -> tuple[Complexes, float]:
    """Find the value for each tile that best cancels the gaps, and the precision of that solve."""
    labels = graph.components(pattern.tiles, seams.edges[weight > 0])
    sign = np.array([1.0, -1.0])
    blocks = weight[:, None, None] * np.outer(sign, sign)
    matrix = pattern.assemble(blocks, held | graph.one_of_each(labels, held), seams.pair)
    rhs = -pattern.gather((weight * gaps)[:, None] * sign, seams.pair)
    values = matrix.solve(rhs)
    return values[:, 0], matrix.precision(values, rhs)


def magnifications(
    pattern: Pattern, seams: Seams, radius: Floats, held: Mask, input_scale: Floats
) -> Floats:
    """Give each tile 1, or its scale where the matches show a step of over 10%.

    Held tiles keep 1. Failing those, the tiles that the input has nearest to 1 do, and among
    equals the more numerous.
    """
    sound = spread_out(seams, radius) & (seams.number >= 3)
    pp, qq = np.where(sound, seams.pp, 1.0), np.where(sound, seams.qq, 1.0)
    ratio = 0.5 * np.log(qq / pp)
    misfit = np.maximum(1 - abs(seams.pq) ** 2 / (pp * qq), 0)
    sound &= misfit < 0.02
    step = sound & (abs(ratio) > _MAGNIFICATION_STEP)
    step &= ratio**2 * (seams.number - 2) > 25 * misfit
    if step.any():
        alike = graph.components(pattern.tiles, seams.edges[sound & ~step])
        step &= alike[seams.a] != alike[seams.b]
    if not step.any():
        return np.ones(pattern.tiles)
    weight = np.where(sound, 1.0, 1e-6) * (seams.weight > 0)
    level = _potential(pattern, seams, weight, -ratio * step + 0j, held)[0].real
    level = mean_by(alike, level, pattern.tiles)[alike]
    group = graph.components(pattern.tiles, seams.edges[seams.weight > 0])
    distance = np.round(abs(np.log(input_scale)) / (2 * _MAGNIFICATION_STEP))
    kind = np.unique(np.round(level / _MAGNIFICATION_STEP), return_inverse=True)[1]
    score = np.where(held, np.inf, np.bincount(kind)[kind] - pattern.tiles * distance)
    level -= level[best_by(group, score)][group]
    return np.where(held | (abs(level) < _MAGNIFICATION_STEP / 2), 1.0, np.exp(level))


def rotations(
    pattern: Pattern, seams: Seams, radius: Floats, held: Mask, start: Complexes
) -> Complexes:
    """Solve ``turn_a · p = turn_b · q`` for the centred matches.

    Each seam enters as its best rotation, not as its noisy points. That keeps ``|turn|`` from
    decaying to nothing far from the fixed tile. Held tiles keep their start; any other group
    gets the mean rotation of its start.
    """
    strength = abs(seams.pq) * spread_out(seams, radius)
    labels = graph.components(pattern.tiles, seams.edges[strength > 0])
    fixed = held | graph.one_of_each(labels, held)
    row = np.column_stack([unit(seams.pq), -np.ones(len(strength))])
    blocks = strength[:, None, None] * row.conj()[:, :, None] * row[:, None, :]
    known = np.where(fixed, start, 0)
    rhs = -pattern.gather((blocks @ known[seams.edges][:, :, None])[..., 0], seams.pair)
    turn = unit(known + pattern.assemble(blocks, fixed, seams.pair).solve(rhs)[:, 0])
    back = unit(sum_by(labels, start * turn.conj(), labels.max() + 1))
    return turn * np.where(np.bincount(labels, held) > 0, 1, back)[labels]


def translations(
    pattern: Pattern, seams: Seams, turn: Complexes, held: Mask, start: Complexes
) -> tuple[Complexes, float]:
    """Solve for the centres of tiles whose rotation is known, and give the precision."""
    step, precision = _potential(pattern, seams, seams.weight, seams.gaps(turn, start), held)
    return start + step, precision


def refine(
    pattern: Pattern,
    seams: Seams,
    radius: Floats,
    held: Mask,
    pose: tuple[Complexes, Complexes],
    progress: Progress,
) -> tuple[Complexes, Complexes]:
    """Improve rotations and centres together, by Gauss-Newton steps.

    A feeble spring holds each angle to its start, so that a tile on a single point cannot spin.
    """
    (first_turn, centre), tiles = pose, pattern.tiles
    labels = graph.components(tiles, seams.edges[seams.weight > 0])
    fixed = held | (graph.degrees(tiles, seams.edges[seams.weight > 0]) == 0)
    support = sum_by(seams.edges, seams.weight.repeat(2), tiles)
    typical = support / np.maximum(sum_by(seams.edges, seams.number.repeat(2), tiles), 1)
    spring = typical * (_LEAST_SPREAD * radius / 4) ** 2
    pin = graph.one_of_each(labels, held) * support
    strength = abs(seams.pq) * spread_out(seams, radius)

    def cost(angle: Floats, centre: Complexes) -> float:
        turn = first_turn * np.exp(1j * angle)
        shape = 4 * strength * np.sin(seams.twists(turn) / 2) ** 2
        offset = seams.weight * abs(seams.gaps(turn, centre)) ** 2
        return float(shape.sum() + offset.sum() + (spring * angle**2).sum())

    angle, moved = np.zeros(tiles), np.inf
    now = cost(angle, centre)
    matrix: Matrix | None = None
    for _ in range(20):
        progress("Rigid prior", 0.3)
        turn = first_turn * np.exp(1j * angle)
        rows = np.empty((len(strength), 6), complex)
        rows[:] = 1, 1j, 0, -1, -1j, 0
        rows[:, 2], rows[:, 5] = 1j * turn[seams.a] * seams.p, -1j * turn[seams.b] * seams.q
        weighted = rows.conj() * seams.weight[:, None]
        if matrix is None or moved > 0.02:  # After a small turn the old factor still serves.
            blocks = (weighted[:, :, None] * rows[:, None, :]).real.copy()
            blocks[:, 2::3, 2::3] += strength[:, None, None] * np.array([[1, -1], [-1, 1]])
            matrix = pattern.assemble(blocks, fixed, seams.pair)
            matrix = matrix.plus(np.column_stack([pin, pin, spring]))
        slope = (weighted * seams.gaps(turn, centre)[:, None]).real
        slope[:, 2::3] += (strength * np.sin(seams.twists(turn)))[:, None] * np.array([1, -1])
        gradient = pattern.gather(slope, seams.pair)
        gradient[:, 2] += spring * angle
        step = matrix.solve(-gradient)
        for _ in range(10):
            trial = angle + step[:, 2], centre + step[:, 0] + 1j * step[:, 1]
            if (after := cost(*trial)) <= now * (1 + 1e-12):
                break
            step = step / 2
        else:
            break
        before = now
        (angle, centre), now, moved = trial, after, abs(step[:, 2]).max()
        if now > before * (1 - 1e-7) or moved < 1e-7:
            break
    return first_turn * np.exp(1j * angle), centre
