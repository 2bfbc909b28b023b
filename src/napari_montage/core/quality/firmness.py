"""Find the tiles that have matches, but too few or too close together to fix their rotation.

A pair whose matches are well spread welds its tiles into one body. The other pairs are hinges.
Hinges may still brace each other, so the bodies are shaken by the noise of the matches, and
those that swing far are loose.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from napari_montage.core.arrays import Complexes, Floats, Indices, as_complex, mean_by, sum_by
from napari_montage.core.layout import graph
from napari_montage.core.records.project import Project
from napari_montage.core.records.solution import Solution

from .problem_kinds import Problem, Severity

_LEAST_NOISE_PX = 0.5
"""Few matches are fitted exactly, so their residual understates their noise."""
_MOST_SWING_PX, _MOST_SWING_SHARE = 5.0, 0.005
"""A corner may be uncertain by so many pixels, or by so much of the tile's diagonal."""
_SHAKES = 16


def loose_tiles(project: Project, solution: Solution) -> list[Problem]:
    """List the bodies of tiles whose rotation the matches leave open."""
    tiles, matches, used = project.tiles, project.matches, solution.used
    if project.settings.model == "translation" or not used.any():
        return []
    length, p = len(matches.pairs), as_complex(matches.p)
    number, middle = sum_by(matches.pair, used, length), mean_by(matches.pair, p, length, used)
    arm = p - middle[matches.pair]
    spread = sum_by(matches.pair, (arm.real**2 + arm.imag**2) * used, length)
    diagonal = 2 * float(np.median(np.hypot(*tiles.halves.T)))
    noise = max(solution.quality.mean_residual_px, _LEAST_NOISE_PX)
    most = max(_MOST_SWING_PX, _MOST_SWING_SHARE * diagonal, 4 * noise)
    welds = noise * diagonal < most * np.sqrt(spread)

    held = np.flatnonzero(project.controls.held)
    ground = np.column_stack([held[:-1], held[1:]])
    body = graph.components(len(tiles), np.concatenate([matches.pairs[welds], ground]))
    ends = body[matches.pairs]
    hinges = np.flatnonzero((number > 0) & (ends[:, 0] != ends[:, 1]))
    if not len(hinges):
        return []
    first = matches.pairs[hinges, 0]
    at = solution.transforms.apply(first, middle[hinges, None].view(float))
    centre = mean_by(
        body, as_complex(solution.transforms.apply_each(tiles.centres)), body.max() + 1
    )
    arms = (as_complex(at)[:, None] - centre[ends[hinges]]) / diagonal
    design = _hinge_equations(ends[hinges], arms, number[hinges], spread[hinges] / diagonal**2)
    swing = noise * _swings(design, _fixed_bodies(ends[hinges], body[held]))
    found = []
    for label in np.flatnonzero(swing > most):
        members = tuple(np.flatnonzero(body == label).tolist())
        which = "this tile" if len(members) == 1 else f"these {len(members)} tiles"
        text = f"The matches are too few, or too close together, to fix the rotation of {which}."
        found.append(Problem("loose tile", Severity.FAULT, members, text, len(members), "tiles"))
    return found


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
    sign, hinge = np.array([1.0, -1.0]), np.arange(len(ends))[:, None].repeat(2, axis=1)
    pull, twist = np.sqrt(number)[:, None] * sign, np.sqrt(spread)[:, None] * sign
    entries = [
        (0, 0, pull),
        (0, 2, -pull * arms.imag),
        (1, 1, pull),
        (1, 2, pull * arms.real),
        (2, 2, twist),
    ]
    rows = np.concatenate([3 * hinge + equation for equation, _, _ in entries]).ravel()
    columns = np.concatenate([3 * ends + unknown for _, unknown, _ in entries]).ravel()
    values = np.concatenate([value for _, _, value in entries]).ravel()
    return sparse.csc_array((values, (rows, columns)), (3 * len(ends), 3 * (ends.max() + 1)))


def _swings(design: sparse.csc_array, fixed: Indices) -> Floats:
    """Estimate the standard deviation of each body's third unknown, for a noise of 1 px."""
    from scipy.sparse.linalg import splu  # Seldom needed.

    prior = np.full((design.shape[1] // 3, 3), 1e-4)  # One over a swing of 10,000 px.
    prior[fixed] = 1e3
    whole = sparse.vstack([design, sparse.diags_array(prior.ravel())])
    noise = np.random.default_rng(0).standard_normal((whole.shape[0], _SHAKES))
    shaken = splu((whole.T @ whole).tocsc()).solve(whole.T @ noise)
    return np.sqrt((shaken[2::3] ** 2).mean(1))
