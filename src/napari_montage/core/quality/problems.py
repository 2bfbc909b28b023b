"""What is wrong with a solved section, in plain words, worst first, and whether to trust it."""

from __future__ import annotations

from collections import Counter

import numpy as np

from napari_montage.core.errors import Progress, count, silent
from napari_montage.core.geometry.frames import frame_doubts
from napari_montage.core.records.ledger import unasked
from napari_montage.core.records.project import Project
from napari_montage.core.records.solution import Solution

from .causes import by_cause, unfolded
from .finders import FINDERS, Survey
from .measures import Quality
from .problem_kinds import Problem, ProblemKind, Severity

__all__ = [
    "Problem",
    "ProblemKind",
    "Severity",
    "as_found",
    "doubts",
    "find_problems",
    "shape_warnings",
]

_QUOTED = (
    ProblemKind.MISREAD_MATCHES,
    ProblemKind.LENS_ERROR,
    ProblemKind.BENT_TILES,
    ProblemKind.BOWED_SECTION,
)
"""These faults are of a whole section, so the verdict quotes them. It only counts the others."""
_OPEN_PX, _OPEN_SHARE = 3.0, 0.002
"""A mean residual over so many pixels, and over this share of a tile's side, leaves seams open."""
_RANK = {kind.value: place for place, kind in enumerate(ProblemKind)}


def find_problems(
    project: Project, solution: Solution, progress: Progress = silent
) -> list[Problem]:
    """List a problem for each cause: by severity, then in the order of the kinds, then by size."""
    survey = Survey(project, solution)
    found: list[Problem] = []
    for done, find in enumerate(FINDERS):
        progress("Looking for problems", done / len(FINDERS))
        found += find(survey)
    return _worst_first(by_cause(survey, _worst_first(found)))


def as_found(problems: list[Problem]) -> list[Problem]:
    """Take the rows of `find_problems` apart again, into all that the finders yielded."""
    return _worst_first(unfolded(problems))


def _worst_first(problems: list[Problem]) -> list[Problem]:
    def rank(problem: Problem) -> int:
        # Of misplaced tiles and open seams, the wider comes first. One beyond measure is widest.
        has_gap = problem.kind == ProblemKind.MISPLACED_TILE and problem.size > 0
        return _RANK[ProblemKind.OPEN_SEAM if has_gap else problem.kind]

    return sorted(problems, key=lambda p: (-p.severity, rank(p), -p.size, p.tiles))


def shape_warnings(project: Project, quality: Quality) -> list[str]:
    """Warn when a tile folds, or the section shrinks. In a volume it may, to fit the others."""
    shape, warnings = quality.deformation, []
    if shape.has_shrunk and not (project.provenance.in_volume and project.settings.keep_scale):
        warnings.append(
            f"The section has shrunk to {shape.mean_area:.1%} of its area. Raise λ or keep scale."
        )
    if folded := int((shape.folded & shape.counted).sum()):
        warnings.append(f"{count(folded, 'tile')} folded over. Raise λ or reject wrong pairs.")
    return warnings


def has_open_seams(project: Project, quality: Quality) -> bool:
    """Say whether the mean residual is too high for the size of the tiles."""
    side = 2 * float(np.median(project.tiles.halves))
    return quality.mean_residual_px > max(_OPEN_PX, _OPEN_SHARE * side)


def doubts(project: Project, solution: Solution, problems: list[Problem]) -> list[str]:
    """Give the reasons not to trust a result, as sentences. Without any, it is trusted.

    ``problems`` come from `find_problems`. How they are put into rows has no say.
    """
    faults = [problem for problem in as_found(problems) if problem.severity == Severity.FAULT]
    quoted: dict[str, str] = {}
    for fault in faults:
        if fault.kind in _QUOTED:
            quoted.setdefault(fault.kind, fault.text)  # The worst of each kind comes first.
    counted = Counter(fault.kind for fault in faults if fault.kind not in _QUOTED)
    del counted[ProblemKind.FOLDED_TILE]  # The shape warnings count these.

    reasons = [*frame_doubts(project), *quoted.values(), *shape_warnings(project, solution.quality)]
    if has_open_seams(project, solution.quality):
        residual = solution.quality.mean_residual_px
        reasons.append(f"The seams are open by {residual:.1f} px on average.")
    if ProblemKind.UNCONNECTED_TILE in counted and not solution.used.any():
        reasons.append("No match is in use, so nothing shows where the tiles belong.")
    reasons += [f"{count(number, kind)}." for kind, number in counted.items()]
    return reasons + unasked(project.omissions)
