"""The problems that the pixels of the seams show."""

from __future__ import annotations

from collections.abc import Iterator

from napari_montage.core.records.project import Project
from napari_montage.core.records.solution import Solution

from .problem_kinds import Problem


def seam_problems(project: Project, solution: Solution) -> Iterator[Problem]:
    """Name the seams that are open or torn, and what they have in common."""
    yield from ()
