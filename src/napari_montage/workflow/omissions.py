"""Account for all that came into a project and is not in its result."""

from __future__ import annotations

from dataclasses import replace
from enum import Enum

import numpy as np

from napari_montage.core.arrays import Mask
from napari_montage.core.errors import count
from napari_montage.core.records.ledger import Omission, entered, some_names
from napari_montage.core.records.matches import Status
from napari_montage.core.records.project import Project


class _Unused(Enum):
    """Why a solve leaves out a match. The value ends the sentence that says so."""

    REJECTED = "that you rejected"
    OF_ABSENT_TILES = "of tiles that you excluded or placed"
    WEIGHTLESS = "of weight 0"
    TOO_FEW = "of pairs with fewer than the least asked for"
    FILTERED = "that the filter rejected"
    THINNED = "beyond the most a pair asked for"


def omissions_of(project: Project, *, filtered: bool = True) -> list[Omission]:
    """List what reading and matching left out, then what the user's decisions and settings do.

    Without ``filtered``, the matches that the filter rejected are not listed.
    """
    found = [*project.omissions, *_excluded_tiles(project)]
    for cause, number in _unused_matches(project).items():
        if filtered or cause is not _Unused.FILTERED:
            text = f"The solve leaves out {count(number, 'match')} {cause.value}."
            found.append(Omission(kind="match", number=number, text=text, asked=True))
    return found


def with_omissions(project: Project, *more: Omission) -> Project:
    """Enter omissions into the ledger of a project."""
    ledger = entered(project.provenance.omissions, *more)
    return replace(project, provenance=replace(project.provenance, omissions=ledger))


def _excluded_tiles(project: Project) -> list[Omission]:
    names = tuple(project.tiles.ids[row] for row in np.flatnonzero(project.controls.excluded))
    if not names:
        return []
    text = f"Saved transforms leave out {count(len(names), 'excluded tile')}: {some_names(names)}."
    return [Omission(kind="tile", number=len(names), text=text, names=names, asked=True)]


def _unused_matches(project: Project) -> dict[_Unused, int]:
    """Count the matches that the solve did not use, each under the first cause that applies."""
    if project.solution is None or project.solution.used.all():
        return {}
    matches, away = project.matches, project.controls.excluded | project.controls.placed
    causes: dict[_Unused, Mask] = {
        _Unused.REJECTED: matches.status == Status.REJECTED,
        _Unused.OF_ABSENT_TILES: away[matches.p_tile] | away[matches.q_tile],
        _Unused.WEIGHTLESS: matches.weight == 0,
        _Unused.TOO_FEW: ~project.eligible(),
        _Unused.FILTERED: project.solution.verdict.outlier,
        _Unused.THINNED: np.ones(len(matches), bool),
    }
    unexplained, numbers = ~project.solution.used, {}
    for cause, applies in causes.items():
        if number := int((unexplained & applies).sum()):
            numbers[cause] = number
        unexplained &= ~applies
    return numbers
