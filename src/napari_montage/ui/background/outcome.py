"""A solved project with all that the dock shows of it."""

from __future__ import annotations

from dataclasses import dataclass, replace

from napari_montage.core.arrays import Indices
from napari_montage.core.errors import Progress, silent
from napari_montage.core.quality.problems import Problem, doubts, find_problems
from napari_montage.core.quality.seams import SeamErrors, seam_errors
from napari_montage.core.records.project import Project
from napari_montage.workflow.seam_report import describe_seams, seam_figures
from napari_montage.workflow.session.display import ShownSection
from napari_montage.workflow.session.movement import why_solve_all
from napari_montage.workflow.solving import solution_of

_UNJUDGED = "The last edit has not been judged yet."


class Frames(dict[str, ShownSection]):
    """A project's frame in each placement. One is measured when it is first asked for."""

    def __init__(self, project: Project) -> None:
        self._project = project

    def __missing__(self, placement: str) -> ShownSection:
        self[placement] = ShownSection.of(self._project, placement)
        return self[placement]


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
    frames: Frames
    rejected: Indices

    @classmethod
    def of(cls, project: Project, progress: Progress = silent) -> Outcome:
        """Work it out, which is too slow for the GUI thread."""
        return cls.draft(project, []).judged(progress)

    @classmethod
    def draft(cls, project: Project, earlier: list[Problem]) -> Outcome:
        """Work out what the canvas needs. Until it is `judged`, it lists the earlier problems."""
        solution, frames = solution_of(project), Frames(project)
        _ = frames["solution"].ends  # Cached here, so that the GUI thread need not compute them.
        return cls(
            project=project,
            problems=earlier,
            doubts=[_UNJUDGED],
            seams="",
            seam_px=None,
            errors=seam_errors(project, solution.transforms),
            unrepaired=why_solve_all(project),
            frames=frames,
            rejected=frames["solution"].rejected_pairs(),
        )

    def judged(self, progress: Progress) -> Outcome:
        """Add the problems and the verdict."""
        project, solution = self.project, solution_of(self.project)
        problems = find_problems(project, solution, progress)
        is_examined = project.seams is not None and len(project.seams.pairs) > 0
        return replace(
            self,
            problems=problems,
            doubts=doubts(project, solution, problems),
            seams=describe_seams(project, solution) if is_examined else "",
            seam_px=seam_figures(project, solution),
        )
