"""The pairs that a local repair has left for a full solve."""

from __future__ import annotations

import numpy as np

from napari_montage.core.arrays import Mask
from napari_montage.core.records.project import Project
from napari_montage.core.records.solution import Solution


def waiting_pairs(project: Project, solution: Solution) -> Mask:
    """Mask the ``(P,)`` pairs that are out of use although nothing speaks against them."""
    matches = project.matches
    if project.repair is None:
        return np.zeros(len(matches.pairs), bool)
    passed = project.eligible() & ~solution.verdict.outlier
    return matches.pairs_with(passed) & ~matches.pairs_with(solution.used)
