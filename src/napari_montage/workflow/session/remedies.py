"""The one thing to try first for each problem."""

from __future__ import annotations

from enum import Enum

import numpy as np

from napari_montage.core.quality.problem_kinds import Problem, ProblemKind, Severity
from napari_montage.core.quality.seams import SeamErrors
from napari_montage.core.quality.tears import has_jump
from napari_montage.core.records.project import Project
from napari_montage.core.records.seams import cell_side
from napari_montage.workflow.solving import solution_of


class Remedy(Enum):
    """Each has the label of its button, and a sentence that says what that does."""

    EXCLUDE = "Exclude the tile", "Leave the tile out of the montage."
    REJECT = "Reject the pair", "Solve without the matches of this seam."
    RESTORE = "Restore the pair", "Use the matches of this seam, whatever the filter says."
    AGAIN = "Match again", "Find these matches anew, from where the tiles are."
    WIDER = "Match again, wider", "Find these matches anew, searching three times as far."
    STIFFEN = "Stiffen the tile", "Multiply the tile's λ by 10."
    BACK = "Send to back", "Show its neighbours wherever they overlap it."
    MOVE = "Move by hand", "Drag the selected tiles to where they belong."
    MATCH = "Match by hand", "Click a feature in one tile, and then in the other."
    CUT = "Cut along the fold", "Drag a line along the fold or the tear."
    PAINT = "Paint it out", "Paint over what does not belong, or cut along a fold (S)."
    LENS = "Correct the lens", "Estimate the lens, and solve all tiles again."
    ELASTIC = "Let tiles bend", "Fit a smooth field to each tile, and solve all tiles again."
    STIFFER = "Raise λ", "Multiply λ by 10, and solve all tiles again."
    STITCH = "Stitch again", "Find all matches anew in the images."
    SOLVE = "Solve all", "Let every tile move that is not held."
    IMAGE = "Replace image…", "Choose another image for the tile."
    FOLDER = "Image folder…", "Say where the missing images are now."
    RETAKE = "To image again…", "Save the tiles and holes to image again, as CSV."

    def __init__(self, label: str, tip: str) -> None:
        self.label, self.tip = label, tip


_USUAL = {
    ProblemKind.MISREAD_MATCHES: Remedy.STITCH,
    ProblemKind.WAITING_PAIR: Remedy.SOLVE,
    ProblemKind.MISPLACED_TILE: Remedy.WIDER,
    ProblemKind.OPEN_SEAM: Remedy.AGAIN,
    ProblemKind.TORN_SEAM: Remedy.WIDER,
    ProblemKind.BLANK_TILE: Remedy.EXCLUDE,
    ProblemKind.DUPLICATED_TILE: Remedy.EXCLUDE,
    ProblemKind.LENS_ERROR: Remedy.LENS,
    ProblemKind.BENT_TILES: Remedy.ELASTIC,
    ProblemKind.DISPLACED_TILE: Remedy.MOVE,
    ProblemKind.BOWED_SECTION: Remedy.STIFFER,
    ProblemKind.AMBIGUOUS_SEAM: Remedy.MATCH,
    ProblemKind.FOLDED_TILE: Remedy.STIFFEN,
    ProblemKind.UNDECIDED_TILE: Remedy.WIDER,
    ProblemKind.DEFOCUSED_TILE: Remedy.BACK,
    ProblemKind.SATURATED_TILE: Remedy.BACK,
    ProblemKind.HOLE: Remedy.RETAKE,
    ProblemKind.FAR_FROM_STAGE: Remedy.RETAKE,
    ProblemKind.HIGH_RESIDUAL: Remedy.REJECT,
    ProblemKind.UNCONNECTED_TILE: Remedy.WIDER,
    ProblemKind.LOOSE_TILE: Remedy.AGAIN,
    ProblemKind.ISLAND: Remedy.MOVE,
    ProblemKind.UNMATCHED_OVERLAP: Remedy.WIDER,
    ProblemKind.DEFORMED_TILE: Remedy.STIFFEN,
    ProblemKind.REJECTED_PAIR: Remedy.AGAIN,
    ProblemKind.HELD_BY_ONE_PAIR: Remedy.MATCH,
    ProblemKind.UNCHECKED_PAIR: Remedy.MATCH,
    ProblemKind.IGNORED_PAIR: Remedy.AGAIN,
    ProblemKind.MISSING_IMAGE: Remedy.IMAGE,
}
_SEEN_IN_SEAMS = (
    *(ProblemKind.MISPLACED_TILE, ProblemKind.OPEN_SEAM, ProblemKind.TORN_SEAM),
    *(ProblemKind.HIGH_RESIDUAL, ProblemKind.DEFORMED_TILE),
)
"""What a fold or a tear may be listed as."""
_OF_PAIRS = (ProblemKind.REJECTED_PAIR, ProblemKind.IGNORED_PAIR)


def remedy_for(project: Project, problem: Problem, errors: SeamErrors | None) -> Remedy:
    """Choose by the kind of a solved project's problem, and by what its seams and images allow."""
    kind = ProblemKind(problem.kind)
    remedy = _USUAL[kind]
    if kind in _SEEN_IN_SEAMS and errors is not None and _is_folded(project, problem, errors):
        return Remedy.CUT
    if kind == ProblemKind.TORN_SEAM and _is_in_use(project, problem):
        return Remedy.PAINT  # Its matches show the same tissue, so something covers the rest.
    if remedy == Remedy.BACK and problem.severity == Severity.FAULT:
        return Remedy.MOVE  # It could not be matched.
    if remedy == Remedy.IMAGE and len(problem.tiles) > 1:
        return Remedy.FOLDER
    if remedy == Remedy.STIFFER and solution_of(project).lam is None:
        return Remedy.STITCH
    has_images = all(project.tiles.images[row].found for row in problem.tiles)
    if remedy in (Remedy.AGAIN, Remedy.WIDER) and not has_images:
        return Remedy.RESTORE if kind in _OF_PAIRS else Remedy.MOVE
    return remedy


def subjects_of(problem: Problem) -> tuple[int, ...]:
    """Give the tiles that a remedy acts on. Of two with one image, that is the copy."""
    return problem.tiles[:1] if problem.kind == ProblemKind.DUPLICATED_TILE else problem.tiles


def _is_in_use(project: Project, problem: Problem) -> bool:
    return bool(solution_of(project).used[project.matches.between(*problem.tiles)].any())


def _is_folded(project: Project, problem: Problem, errors: SeamErrors) -> bool:
    """Say whether the gap jumps along the problem's seam, or along a seam of its tile."""
    concerned = np.isin(errors.pairs, problem.tiles).sum(1) > problem.is_seam
    cell, is_raw = cell_side(project.tiles.size), project.provenance.correction.asked == "none"
    seams = errors.sites_of(np.flatnonzero(concerned & errors.is_measured))
    return any(has_jump(at, gaps, cell, is_raw=is_raw) for at, gaps in seams)
