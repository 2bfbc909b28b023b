"""A solved project with all that the dock shows of it."""

from __future__ import annotations

from dataclasses import dataclass

from napari_montage.core.arrays import Indices
from napari_montage.core.quality.problems import Problem, doubts, find_problems
from napari_montage.core.quality.seams import SeamErrors, seam_errors
from napari_montage.core.records.project import Project
from napari_montage.workflow.seam_report import describe_seams, seam_figures
from napari_montage.workflow.session.display import ShownSection
from napari_montage.workflow.session.movement import why_solve_all
from napari_montage.workflow.solving import solution_of

PLACEMENTS = ("stage", "prior", "solution")


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    """A solved project, and what was found out about it off the GUI thread.

    Attributes
    ----------
    doubts
        The reasons, if any, not to trust it.
    seams
        What the pixels show, in a line. It is empty until an overlap has been examined.
    seam_px
        The median and the 99th percentile of their gaps, if any could be measured.
    errors
        The gaps of each seam; None if no pixels were read.
    unrepaired
        Why the local repair is not enough, in a sentence. It is empty if it is.
    frames
        One for each placement.
    rejected
        The matches of the pairs that are out of use.
    """

    project: Project
    problems: list[Problem]
    doubts: list[str]
    seams: str
    seam_px: tuple[float, float] | None
    errors: SeamErrors | None
    unrepaired: str
    frames: dict[str, ShownSection]
    rejected: Indices

    @classmethod
    def of(cls, project: Project) -> Outcome:
        """Work it out, which is too slow for the GUI thread."""
        solution = solution_of(project)
        frames = {placement: ShownSection.of(project, placement) for placement in PLACEMENTS}
        _ = frames["solution"].ends  # Cached here, so that the GUI thread need not compute them.
        problems = find_problems(project, solution)
        is_examined = project.seams is not None and len(project.seams.pairs) > 0
        return cls(
            project=project,
            problems=problems,
            doubts=doubts(project, solution, problems),
            seams=describe_seams(project, solution) if is_examined else "",
            seam_px=seam_figures(project, solution),
            errors=seam_errors(project, solution.transforms),
            unrepaired=why_solve_all(project),
            frames=frames,
            rejected=frames["solution"].rejected_pairs(),
        )
