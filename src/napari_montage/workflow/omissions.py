"""Account for all that came into a project and is not in its result."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from napari_montage.core.errors import count
from napari_montage.core.records.ledger import Omission, entered, some_names
from napari_montage.core.records.matches import Status
from napari_montage.core.records.project import Project

_FILTERED = "that the filter rejected"


def omissions_of(project: Project, *, filtered: bool = True) -> list[Omission]:
    """List what reading and matching left out, then what the user's decisions and settings do.

    Without ``filtered``, the matches that the filter rejected are not listed.
    """
    unused = [o for o in _unused_matches(project) if filtered or _FILTERED not in o.text]
    return [*project.omissions, *_excluded_tiles(project), *unused]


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


def _unused_matches(project: Project) -> list[Omission]:
    """Give each match that the solve did not use the first cause that applies to it."""
    if project.solution is None or project.solution.used.all():
        return []
    matches, away = project.matches, project.controls.excluded | project.controls.placed
    causes = {
        "that you rejected": matches.status == Status.REJECTED,
        "of tiles that you excluded or placed": away[matches.p_tile] | away[matches.q_tile],
        "of weight 0": matches.weight == 0,
        "of pairs with fewer than the least asked for": ~project.eligible(),
        _FILTERED: project.solution.verdict.outlier,
        "beyond the most a pair asked for": True,
    }
    unused, found = ~project.solution.used, []
    for cause, applies in causes.items():
        if number := int((unused & applies).sum()):
            text = f"The solve leaves out {count(number, 'match')} {cause}."
            found.append(Omission(kind="match", number=number, text=text, asked=True))
        unused &= ~np.asarray(applies)
    return found
