"""Improve the rotations and the centres of rigid tiles together, by Gauss-Newton steps.

Rotations that were solved by themselves know only the angle of each seam. Where the seams lie
says more, since a wrong angle opens the loops of the graph.

A tile has three real unknowns here: the x and y of its centre, and the angle by which it has
turned since the start. The squared gaps of a seam's matches add up, but for a constant, to::

    weight · |gap of the centroids|²  +  4 · twist stiffness · sin²(twist / 2)
"""

from __future__ import annotations

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, Mask, sum_by
from napari_montage.core.errors import Progress
from napari_montage.core.layout import graph
from napari_montage.core.layout.placement import Pose
from napari_montage.core.linalg.block_matrix import BlockMatrix, SparsityPattern

from .rigid_fit import DIFFERENCE, LEAST_SPREAD, twist_stiffness
from .seam_moments import SeamMoments

_X, _Y, _ANGLE = range(3)
_BOTH_ANGLES = slice(_ANGLE, None, 3)
"""Among the six unknowns of a seam."""

_SPRING_ARM = LEAST_SPREAD / 4
"""A spring holds each angle to its start, so that a tile on a single point cannot spin. It is as
feeble as one match at this share of the radius: less than any seam that shows an angle."""
_MOST_STEPS, _MOST_HALVINGS = 20, 10
"""So many steps are taken at most, and one that raises the cost is halved so many times."""
_SMALL_TURN = 0.02
"""After a step of fewer radians, the old factorisation still serves."""
_ROUNDING = 1e-12
"""A cost that rises by less than this share has not risen."""
_SETTLED = 1e-7
"""The fit ends when the cost falls by less than this share, or no tile turns by so many radians."""


class Refinement:
    """The rigid least-squares problem, about the ``(N,)`` turns that it starts from.

    ``radius`` and ``held`` are as in `rigid_fit`.
    """

    def __init__(
        self,
        pattern: SparsityPattern,
        seams: SeamMoments,
        radius: Floats,
        held: Mask,
        turn: Complexes,
    ) -> None:
        self._pattern, self._seams, self._first_turn = pattern, seams, turn
        tiles, in_use = pattern.tiles, seams.edges[seams.weight > 0]
        self._fixed = held | (graph.degrees(tiles, in_use) == 0)
        self._stiffness = twist_stiffness(seams, radius)
        tile_weight = sum_by(seams.edges, seams.weight.repeat(2), tiles)
        tile_matches = sum_by(seams.edges, seams.number.repeat(2), tiles)
        match_weight = tile_weight / np.maximum(tile_matches, 1)
        self._spring = match_weight * (_SPRING_ARM * radius) ** 2
        self._groups = graph.components(tiles, in_use)
        self._pin = graph.one_of_each(self._groups, held) * tile_weight
        self._free_spring = self._spring * ~graph.any_in_group(self._groups, self._fixed)

    def run(self, centre: Complexes, progress: Progress) -> Pose:
        """Step from ``(N,)`` world centres until the cost no longer falls."""
        angle = np.zeros(len(centre))
        cost = self._cost(angle, centre)
        matrix, turned = None, np.inf
        for _ in range(_MOST_STEPS):
            progress("Rigid prior", 0.3)
            turn = self._turn(angle)
            jacobian = self._jacobian(turn)
            weighted = jacobian.conj() * self._seams.weight[:, None]
            if matrix is None or turned > _SMALL_TURN:
                matrix = self._normal_matrix(jacobian, weighted)
                turning = matrix.solve(np.outer(self._free_spring, np.arange(3) == _ANGLE))
            step = matrix.solve(-self._gradient(weighted, turn, angle, centre))
            step = self._upright(step, turning)
            for _ in range(_MOST_HALVINGS):
                new_angle = angle + step[:, _ANGLE]
                new_centre = centre + step[:, _X] + 1j * step[:, _Y]
                new_cost = self._cost(new_angle, new_centre)
                if new_cost <= cost * (1 + _ROUNDING):
                    break
                step = step / 2
            else:
                break  # No step in this direction helps.
            turned = abs(step[:, _ANGLE]).max()
            has_settled = new_cost > cost * (1 - _SETTLED) or turned < _SETTLED
            angle, centre, cost = new_angle, new_centre, new_cost
            if has_settled:
                break
        return self._turn(angle), centre

    def _upright(self, step: Floats, turning: Floats) -> Floats:
        """Add to an ``(N, 3)`` step so much of ``turning`` that no free group turns as a whole.

        Only the springs resist that, so a step would overshoot, and have to be halved.
        """
        of_step, of_turning = (
            sum_by(self._groups, self._free_spring * each[:, _ANGLE], 0) for each in (step, turning)
        )
        share = np.divide(of_step, of_turning, out=np.zeros_like(of_step), where=of_turning > 0)
        return step - share[self._groups, None] * turning

    def _turn(self, angle: Floats) -> Complexes:
        return self._first_turn * np.exp(1j * angle)

    def _cost(self, angle: Floats, centre: Complexes) -> float:
        seams, turn = self._seams, self._turn(angle)
        of_twists = 4 * self._stiffness * np.sin(seams.twists(turn) / 2) ** 2
        of_gaps = seams.weight * abs(seams.gaps(turn, centre)) ** 2
        of_springs = self._spring * angle**2
        return float(of_twists.sum() + of_gaps.sum() + of_springs.sum())

    def _jacobian(self, turn: Complexes) -> Complexes:
        """Give the ``(E, 6)`` derivatives of each gap by the unknowns of its p and q tiles."""
        seams = self._seams
        jacobian = np.empty((len(seams.pair), 6), complex)
        of_p, of_q = jacobian[:, :3], jacobian[:, 3:]
        of_p[:, _X], of_p[:, _Y], of_p[:, _ANGLE] = 1, 1j, 1j * turn[seams.a] * seams.p
        of_q[:, _X], of_q[:, _Y], of_q[:, _ANGLE] = -1, -1j, -1j * turn[seams.b] * seams.q
        return jacobian

    def _normal_matrix(self, jacobian: Complexes, weighted: Complexes) -> BlockMatrix:
        """Approximate half the Hessian. ``weighted`` is the weighted, conjugate Jacobian."""
        blocks = (weighted[:, :, None] * jacobian[:, None, :]).real.copy()
        of_twists = self._stiffness[:, None, None] * np.outer(DIFFERENCE, DIFFERENCE)
        blocks[:, _BOTH_ANGLES, _BOTH_ANGLES] += of_twists
        matrix = self._pattern.assemble(blocks, self._fixed, self._seams.pair)
        return matrix.plus(np.column_stack([self._pin, self._pin, self._spring]))

    def _gradient(
        self, weighted: Complexes, turn: Complexes, angle: Floats, centre: Complexes
    ) -> Floats:
        """Give half the gradient of the cost, ``(N, 3)``."""
        seams = self._seams
        by_seam = (weighted * seams.gaps(turn, centre)[:, None]).real
        torque = self._stiffness * np.sin(seams.twists(turn))
        by_seam[:, _BOTH_ANGLES] += torque[:, None] * DIFFERENCE
        gradient = self._pattern.gather(by_seam, seams.pair)
        gradient[:, _ANGLE] += self._spring * angle
        return gradient
