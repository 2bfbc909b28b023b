"""What the user has looked at, and what to look at next. Looking changes no verdict."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_montage.core.arrays import Indices
from napari_montage.core.records.project import Project
from napari_montage.core.records.repair import CheckedProblem

from .problem_kinds import Problem
from .seams import SeamErrors, SeamState

_GROWTH, _SLACK = 1.25, 0.5
"""A problem is the same until its size has grown by this factor and by so much of its unit."""


def are_checked(project: Project, problems: Sequence[Problem]) -> list[bool]:
    """Say of each problem whether it was marked as checked, and has not become worse since."""
    if not project.checked:
        return [False] * len(problems)
    marks = {(mark.kind, mark.tiles): mark for mark in project.checked}

    def is_checked(now: CheckedProblem) -> bool:
        if (then := marks.get((now.kind, now.tiles))) is None:
            return False
        return now.severity <= then.severity and now.size <= _GROWTH * then.size + _SLACK

    return [is_checked(_mark_of(project, problem)) for problem in problems]


def with_checked(project: Project, problem: Problem, *, checked: bool) -> Project:
    """Mark a problem as checked, or take the mark away. The solution stays."""
    new = _mark_of(project, problem)
    others = tuple(old for old in project.checked if (old.kind, old.tiles) != (new.kind, new.tiles))
    return replace(project, checked=(*others, new) if checked else others)


def _mark_of(project: Project, problem: Problem) -> CheckedProblem:
    return CheckedProblem(
        kind=problem.kind,
        tiles=tuple(sorted(project.tiles.ids[row] for row in problem.tiles)),
        severity=int(problem.severity),
        size=float(problem.size),
    )


def worst_seams(errors: SeamErrors) -> Indices:
    """Rank the overlaps that show anything: the torn ones, and then by their worst stretch."""
    is_torn = np.array([state == SeamState.TORN for state in errors.state], bool)
    order = np.lexsort((-errors.worst_px, ~is_torn))
    return order[(is_torn | errors.is_measured)[order]]
