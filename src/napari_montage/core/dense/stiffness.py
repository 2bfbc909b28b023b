"""Choose the stiffness of the fields by the ties that they have not seen."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from napari_montage.core.arrays import as_points

from .system import FieldSystem, Piece, Ties

USUAL = 1.0
"""The stiffness where there are too few ties to choose by."""
_CANDIDATES = (100.0, 30.0, 10.0, 3.0, 1.0, 0.3, 0.1, 0.03)
_PERIOD, _HOLE, _SCORED = 6.0, 3.5, 1.5
"""In nodes: how far the holes lie apart, their side, and the side of their middle."""
_LEAST_SCORED = 20


def choose_stiffness(pieces: Sequence[Piece], ties: Ties) -> tuple[float, float | None]:
    """Give the stiffness that best predicts ties that were left out, and its median miss in pixels.

    The windows of neighbouring ties overlap, and so share their errors. So whole holes are left
    out, through all sections, and only the ties in the middle of a hole are scored.
    """
    at = as_points(ties.p + ties.q) / 2 / pieces[0].start.spacing
    depths = [abs((at + shift) % _PERIOD - _PERIOD / 2).max(1) * 2 for shift in (0, _PERIOD / 2)]
    weight = np.concatenate([ties.weight[depth < _SCORED] for depth in depths])
    if len(weight) < _LEAST_SCORED:
        return USUAL, None
    trials = [
        (FieldSystem(pieces), ties.only(depth >= _HOLE), ties.only(depth < _SCORED))
        for depth in depths
    ]
    misses, losses = {}, {}
    for stiffness in _CANDIDATES:
        for system, fitted, _ in trials:
            system.solve(fitted, stiffness, 2)
        misses[stiffness] = np.concatenate([abs(each.gaps(scored)) for each, _, scored in trials])
        usual = np.median(misses[_CANDIDATES[0]]) + 1e-9
        losses[stiffness] = weight @ np.log1p((misses[stiffness] / usual) ** 2)
    best = min(losses, key=losses.__getitem__)
    return best, float(np.median(misses[best]))
