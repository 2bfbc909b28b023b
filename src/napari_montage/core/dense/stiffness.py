"""Choose the stiffness of the fields by the ties that they have not seen."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from napari_montage.core.arrays import as_points
from napari_montage.core.solver.choose_lambda import rounded

from .system import FieldSystem, Piece, Ties

USUAL = 2.0
"""The stiffness where there are too few ties to choose by."""
_CANDIDATES = (64.0, 16.0, 4.0, 1.0, 0.25, 0.06)
_PERIOD, _HOLE, _SCORED = 5.0, 3.0, 1.5
"""In nodes: how far the holes lie apart, their side, and the side of their middle."""
_LEAST_SCORED = 20
_WORTH = 0.02
"""A softer candidate must miss by this share less than the one before."""
_MOST_BEND = 0.055
"""The second difference, as a share of the spacing, that a field may spend on one match's error."""


def choose_stiffness(pieces: Sequence[Piece], ties: Ties) -> tuple[float, float | None]:
    """Give the stiffness that best predicts ties that were left out, and its median miss in pixels.

    The windows of neighbouring ties overlap, and so share their errors. So whole holes are left
    out, through all sections, and only the ties in the middle of a hole are scored.

    Tissue that changes from section to section can be predicted in part too, and a field that
    follows it bends what was never bent. The miss tells how much it changes, and sets a floor: the
    ratio of its square to that of the bend that is allowed.
    """
    spacing = pieces[0].start.spacing
    at = as_points(ties.p + ties.q) / 2 / spacing
    depth = abs(at % _PERIOD - _PERIOD / 2).max(1) * 2
    fitted, scored = ties.only(depth >= _HOLE), ties.only(depth < _SCORED)
    if len(scored) < _LEAST_SCORED:
        return USUAL, None
    system = FieldSystem(pieces)
    trials: list[tuple[float, float, float]] = []
    for stiffness in _CANDIDATES:
        system.solve(fitted, stiffness, 1 if trials else 2)
        misses = abs(system.gaps(scored))
        miss = float(np.quantile(misses, 0.5, weights=scored.weight, method="inverted_cdf"))
        floor = (miss / spacing / _MOST_BEND) ** 2
        loss = np.average(np.log(misses + miss / 3 + 1e-9), weights=scored.weight)
        trials.append((loss + _WORTH * len(trials), max(stiffness, floor), miss))
        if stiffness <= floor:
            break
    _, stiffness, miss = min(trials)
    return rounded(stiffness), miss
