"""Which of a row of solutions, from soft to stiff, stay within the limits of the verdict."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_montage.core.arrays import Indices, Mask, pairs_among
from napari_montage.core.errors import Progress
from napari_montage.core.records.project import Project
from napari_montage.core.records.solution import Solution

from .bowing import bowed_sections
from .finders import stands_out
from .problems import has_open_seams, shape_warnings
from .seam_problems import steep_fields
from .seams import SeamState, seam_errors

Solved = tuple[Project, Solution]


def safe_among(row: Sequence[Solved], progress: Progress) -> Mask:
    """Mask the solutions whose stiffness gives the verdict nothing to list.

    Too soft a one shrinks, bows, folds or deforms tiles, and too stiff a one leaves seams open.
    A seam that is beyond the tolerance at any stiffness is not held against one: it needs a repair.
    """
    step, safe = "Finding the safe range", list[bool]()
    progress(step, 0.0)
    sites = row[0][0].seams
    if sites is not None:  # Only a few seams are at stake, and judging all is slow.
        sites = sites.among(row[0][0].tiles)
        probes = (row[0], row[len(row) // 2], row[-1])
        times_off = np.zeros(len(sites.pairs), int)
        for probe in probes:
            progress(step, 0.0)
            times_off += pairs_among(sites.pairs, _seams_off(*probe))
        sites = sites.only((times_off > 0) & (times_off < len(probes)))
        sites = sites if len(sites.pairs) else None
    for project, solution in row:
        progress(step, len(safe) / len(row))
        are_closed = not len(_seams_off(replace(project, seams=sites), solution))
        safe.append(are_closed and _is_within_limits(project, solution))
    return np.array(safe)


def _is_within_limits(project: Project, solution: Solution) -> bool:
    quality = solution.quality
    return not (
        has_open_seams(project, quality)
        or shape_warnings(project, quality)
        or stands_out(quality.deformation)[1].any()
        or any(steep_fields(project))
        or bowed_sections(project, solution)
    )


def _seams_off(project: Project, solution: Solution) -> Indices:
    """List the ``(P, 2)`` pairs whose pixels are further apart than the tolerance."""
    if (errors := seam_errors(project, solution.transforms)) is None:
        return np.zeros((0, 2), np.intp)
    return errors.pairs[np.array([state == SeamState.OFF for state in errors.state], bool)]
