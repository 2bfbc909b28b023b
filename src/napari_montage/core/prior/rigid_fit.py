"""The rigid approximation: a rotation and a centre for each tile, from the matches alone.

Tiles map as ``world = turn · z + centre``, where z is measured from the tile's centre. Each
function here is one linear solve on the tile graph, with one unknown a tile. They share these
arguments:

radius : (N,) array
    Half the mean side of each tile, in the pixels that the seams are in.
held : (N,) array
    The tiles that keep their start.
"""

from __future__ import annotations

import numpy as np

from napari_montage.core.arrays import (
    Complexes,
    Floats,
    Indices,
    Mask,
    best_by,
    mean_by,
    renumbered,
    sum_by,
    unit,
)
from napari_montage.core.layout import graph
from napari_montage.core.linalg.block_matrix import SparsityPattern

from .seam_moments import SeamMoments

LEAST_SPREAD = 0.01
"""Matches closer together than this share of half a tile say nothing of rotation or scale."""
DIFFERENCE = np.array([1.0, -1.0])
"""The row of an equation that takes the q tile's unknown from the p tile's."""

_MAGNIFICATION_STEP = np.log(1.1)
"""Scales further apart than this are different magnifications; nearer ones are strain."""
_SIMILARITY_MATCHES = 2
"""So many matches fit a similarity exactly. Only further ones can show that it is right."""
_MOST_MISFIT = 0.02
"""A seam shows a scale only if a similarity leaves less than this share of its variance."""
_SIGNIFICANT = 5
"""A step in scale counts if it is so many standard errors."""
_FEEBLE_WEIGHT = 1e-6
"""A seam that shows no scale weighs this much: enough to pass one on, too little to sway it."""


def spread_out(seams: SeamMoments, radius: Floats) -> Mask:
    """Mask the seams whose matches lie far enough apart to show an angle."""
    least = seams.weight * LEAST_SPREAD**2
    return (seams.pp > least * radius[seams.a] ** 2) & (seams.qq > least * radius[seams.b] ** 2)


def twist_stiffness(seams: SeamMoments, radius: Floats) -> Floats:
    """Give the ``(E,)`` cost of a small twist of each seam, for a square radian."""
    return np.abs(seams.pq) * spread_out(seams, radius)


def _cancel_gaps(
    pattern: SparsityPattern, seams: SeamMoments, weight: Floats, gaps: Complexes, held: Mask
) -> tuple[Complexes, float]:
    """Minimise ``Σ weight |gap + v[a] − v[b]|²``. Returns the ``(N,)`` v, and the precision.

    The matrix is the Laplacian of the graph. A group without a held tile has its first at zero.
    """
    labels = graph.components(pattern.tiles, seams.edges[weight > 0])
    blocks = weight[:, None, None] * np.outer(DIFFERENCE, DIFFERENCE)
    matrix = pattern.assemble(blocks, held | graph.one_of_each(labels, held), seams.pair)
    rhs = -pattern.gather((weight * gaps)[:, None] * DIFFERENCE, seams.pair)
    values = matrix.solve(rhs)
    return values[:, 0], matrix.precision(values, rhs)


def magnifications(
    pattern: SparsityPattern, seams: SeamMoments, radius: Floats, held: Mask, input_scale: Floats
) -> Floats:
    """Give each tile 1, or its scale where the matches show a step of over 10%.

    Held tiles keep 1. Failing those, the tiles whose ``(N,)`` input scale is nearest to 1 do, and
    among equals the more numerous.
    """
    log_ratio, shows_scale, is_step = _scale_steps(seams, radius)
    if is_step.any():
        # A step between tiles that other seams show to be alike is a false one.
        alike = graph.components(pattern.tiles, seams.edges[shows_scale & ~is_step])
        is_step &= alike[seams.a] != alike[seams.b]
    if not is_step.any():
        return np.ones(pattern.tiles)
    in_use = seams.weight > 0
    weight = np.where(shows_scale, 1.0, _FEEBLE_WEIGHT) * in_use
    gaps = (-log_ratio * is_step).astype(complex)
    log_scale = _cancel_gaps(pattern, seams, weight, gaps, held)[0].real
    log_scale = mean_by(alike, log_scale, pattern.tiles)[alike]
    group = graph.components(pattern.tiles, seams.edges[in_use])
    log_scale -= log_scale[_standard_tiles(group, log_scale, held, input_scale)][group]
    is_standard = held | (abs(log_scale) < _MAGNIFICATION_STEP / 2)
    return np.where(is_standard, 1.0, np.exp(log_scale))


def _scale_steps(seams: SeamMoments, radius: Floats) -> tuple[Floats, Mask, Mask]:
    """Compare the length of each seam in its two tiles.

    Returns the ``(E,)`` logarithm of the q length over the p length, the seams where that can be
    believed, and those of them where it is a step in magnification.
    """
    shows_scale = spread_out(seams, radius) & (seams.number > _SIMILARITY_MATCHES)
    pp, qq = np.where(shows_scale, seams.pp, 1.0), np.where(shows_scale, seams.qq, 1.0)
    log_ratio = 0.5 * np.log(qq / pp)
    misfit = np.maximum(1 - abs(seams.pq) ** 2 / (pp * qq), 0)
    shows_scale &= misfit < _MOST_MISFIT
    is_large = abs(log_ratio) > _MAGNIFICATION_STEP
    spare_matches = seams.number - _SIMILARITY_MATCHES
    is_significant = log_ratio**2 * spare_matches > _SIGNIFICANT**2 * misfit
    return log_ratio, shows_scale, shows_scale & is_large & is_significant


def _standard_tiles(group: Indices, log_scale: Floats, held: Mask, input_scale: Floats) -> Indices:
    """Choose the tile of each group whose magnification is to be 1."""
    steps_from_one = np.round(abs(np.log(input_scale)) / (2 * _MAGNIFICATION_STEP))
    magnification = renumbered(np.round(log_scale / _MAGNIFICATION_STEP))
    tiles_alike = np.bincount(magnification)[magnification]
    score = tiles_alike - len(group) * steps_from_one  # No number of tiles makes up for a step.
    return best_by(group, np.where(held, np.inf, score))


def rotations(
    pattern: SparsityPattern, seams: SeamMoments, radius: Floats, held: Mask, start: Complexes
) -> Complexes:
    """Solve ``turn_a · p = turn_b · q`` for the ``(N,)`` turns, with p and q about their centroids.

    Each seam enters as its best rotation, not as its noisy points. That keeps ``|turn|`` from
    decaying to nothing far from the fixed tile. Held tiles keep their start; any other group
    gets the mean rotation of its start.
    """
    stiffness = twist_stiffness(seams, radius)
    labels = graph.components(pattern.tiles, seams.edges[stiffness > 0])
    fixed = held | graph.one_of_each(labels, held)
    # A seam's equation is: best rotation · turn_a − turn_b = 0.
    row = np.column_stack([unit(seams.pq), -np.ones(len(stiffness))])
    blocks = stiffness[:, None, None] * row.conj()[:, :, None] * row[:, None, :]
    known = np.where(fixed, start, 0)
    pull_of_known = (blocks @ known[seams.edges][:, :, None])[..., 0]
    rhs = -pattern.gather(pull_of_known, seams.pair)
    turn = unit(known + pattern.assemble(blocks, fixed, seams.pair).solve(rhs)[:, 0])
    back = unit(sum_by(labels, start * turn.conj(), labels.max() + 1))
    return turn * np.where(graph.any_in_group(labels, held), 1, back[labels])


def translations(
    pattern: SparsityPattern, seams: SeamMoments, turn: Complexes, held: Mask, start: Complexes
) -> tuple[Complexes, float]:
    """Solve for the ``(N,)`` world centres of tiles whose turn is known, and give the precision."""
    step, precision = _cancel_gaps(pattern, seams, seams.weight, seams.gaps(turn, start), held)
    return start + step, precision
