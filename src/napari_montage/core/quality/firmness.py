"""Find the tiles that have matches, but too few or too close together to fix their rotation.

A pair whose matches are well spread welds its tiles into one body. The other pairs are hinges.
Hinges may still brace each other, so the bodies are shaken by the noise of the matches, and
those that swing far are loose.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from napari_montage.core.arrays import (
    Complexes,
    Floats,
    Indices,
    as_complex,
    as_points,
    mean_by,
    sum_by,
)
from napari_montage.core.layout import graph
from napari_montage.core.masks.parts import own_corners
from napari_montage.core.models import MODEL_BY_NAME
from napari_montage.core.records.project import Project
from napari_montage.core.records.solution import Solution

from .problem_kinds import Problem, ProblemKind, Severity

_LEAST_NOISE_PX = 0.5
"""Few matches are fitted exactly, so their residual understates their noise."""
_MOST_SWING_PX, _MOST_SWING_SHARE = 5.0, 0.005
"""A corner may be uncertain by so many pixels, or by so much of the tile's diagonal."""
_MOST_SWING_NOISES = 4
"""Or by so many times the noise, so that noisy matches alone do not make every tile loose."""
_SHAKES = 16
"""The samples of noise from which a swing is estimated, to about a fifth of itself."""
_FREE_SWING_PX, _FIXED_SWING_PX = 1e4, 1e-3
"""What is assumed of a body that nothing holds, and of one that the others are measured from."""
_X, _Y, _ANGLE = range(3)
"""The unknowns of a body, and the equations of a hinge."""


@dataclass(frozen=True, eq=False, kw_only=True)
class _PairSums:
    """For each of the P pairs, over the p ends of its matches in use, in tile pixels.

    Attributes
    ----------
    number, middle, spread : (P,) arrays
        How many they are, their centroid, and the sum of their squared distances from it.
    """

    number: Floats
    middle: Complexes
    spread: Floats


def loose_tiles(project: Project, solution: Solution) -> list[Problem]:
    """List the bodies of tiles whose rotation the matches leave open."""
    if not MODEL_BY_NAME[project.settings.model].rotates or not solution.used.any():
        return []
    tiles, sums = project.tiles, _sum_pairs(project, solution)
    diagonal = 2 * float(np.median(np.hypot(*tiles.halves.T)))
    noise = max(solution.quality.mean_residual_px, _LEAST_NOISE_PX)
    most = max(_MOST_SWING_PX, _MOST_SWING_SHARE * diagonal, _MOST_SWING_NOISES * noise)
    # A pair fixes its angle to noise / √spread, which swings a corner by a diagonal times that.
    welds = noise * diagonal < most * np.sqrt(sums.spread)
    held = np.flatnonzero(project.controls.held)
    held_together = np.column_stack([held[:-1], held[1:]])
    body = graph.components(
        len(tiles), np.concatenate([project.matches.pairs[welds], held_together])
    )

    # The corners of a small part swing less than those of its whole tile would.
    own, whole = (np.hypot(*np.ptp(c, axis=1).T) for c in (own_corners(tiles), tiles.corners))
    swings = noise * _body_swings(project, solution, sums, body, diagonal)
    swings *= sum_by(body, own / whole, len(tiles))[: len(swings)].clip(max=1)
    found = []
    for label in np.flatnonzero(swings > most):
        members = tuple(np.flatnonzero(body == label).tolist())
        which = "this tile" if len(members) == 1 else f"these {len(members)} tiles"
        text = f"The matches are too few, or too close together, to fix the rotation of {which}."
        found.append(
            Problem(
                kind=ProblemKind.LOOSE_TILE,
                severity=Severity.FAULT,
                tiles=members,
                text=text,
                size=len(members),
                unit="tiles",
            )
        )
    return found


def _sum_pairs(project: Project, solution: Solution) -> _PairSums:
    pair, pairs, used = project.matches.pair, len(project.matches.pairs), solution.used
    p = as_complex(project.matches.p)
    middle = mean_by(pair, p, pairs, used)
    arm = p - middle[pair]
    spread = sum_by(pair, (arm.real**2 + arm.imag**2) * used, pairs)
    return _PairSums(number=sum_by(pair, used, pairs), middle=middle, spread=spread)


def _body_swings(
    project: Project, solution: Solution, sums: _PairSums, body: Indices, diagonal: float
) -> Floats:
    """Give how far a corner swings for a noise of 1 px, in each body up to the last hinged one."""
    pairs, transforms = project.matches.pairs, solution.transforms
    hinges = np.flatnonzero((sums.number > 0) & (body[pairs[:, 0]] != body[pairs[:, 1]]))
    if not len(hinges):
        return np.zeros(0)
    ends = body[pairs[hinges]]
    hinge_at = as_complex(transforms.apply(pairs[hinges, 0], as_points(sums.middle[hinges])))
    tile_at = as_complex(transforms.apply_each(project.tiles.centres))
    body_at = mean_by(body, tile_at, body.max() + 1)
    arms = (hinge_at[:, None] - body_at[ends]) / diagonal
    design = _hinge_equations(ends, arms, sums.number[hinges], sums.spread[hinges] / diagonal**2)
    return _shake(design, _fixed_bodies(ends, body[project.controls.held]))


def _fixed_bodies(ends: Indices, held: Indices) -> Indices:
    """Choose the body that the others of its group are measured from: held, or the largest."""
    bodies = int(ends.max()) + 1
    is_held = np.isin(np.arange(bodies), held)
    return np.flatnonzero(is_held | graph.one_of_each(graph.components(bodies, ends), is_held))


def _hinge_equations(
    ends: Indices, arms: Complexes, number: Floats, spread: Floats
) -> sparse.csc_array:
    """Give three equations a hinge: both bodies agree on its x, its y and, weakly, its angle.

    A body's unknowns are its shift along x and y, and its angle times the tile's diagonal.
    ``arms`` lead from the centres of the ``(H, 2)`` bodies to the hinge, in diagonals.
    """
    difference = np.array([1.0, -1.0])
    pull, twist = np.sqrt(number)[:, None] * difference, np.sqrt(spread)[:, None] * difference
    by_equation_and_unknown = {
        (_X, _X): pull,
        (_X, _ANGLE): -pull * arms.imag,
        (_Y, _Y): pull,
        (_Y, _ANGLE): pull * arms.real,
        (_ANGLE, _ANGLE): twist,
    }
    hinge = np.arange(len(ends))[:, None].repeat(2, axis=1)
    rows = np.ravel([3 * hinge + equation for equation, _ in by_equation_and_unknown])
    columns = np.ravel([3 * ends + unknown for _, unknown in by_equation_and_unknown])
    values = np.ravel(list(by_equation_and_unknown.values()))
    return sparse.csc_array((values, (rows, columns)), (3 * len(ends), 3 * (ends.max() + 1)))


def _shake(design: sparse.csc_array, fixed: Indices) -> Floats:
    """Estimate the standard deviation of each body's angle unknown, for a noise of 1 px.

    The equations are solved for right-hand sides of pure noise, seeded so that runs repeat.
    """
    from scipy.sparse.linalg import splu  # Seldom needed.

    prior = np.full((design.shape[1] // 3, 3), 1 / _FREE_SWING_PX)
    prior[fixed] = 1 / _FIXED_SWING_PX
    whole = sparse.vstack([design, sparse.diags_array(prior.ravel())])
    noise = np.random.default_rng(0).standard_normal((whole.shape[0], _SHAKES))
    shaken = splu((whole.T @ whole).tocsc()).solve(whole.T @ noise)
    return np.sqrt((shaken[_ANGLE::3] ** 2).mean(1))
