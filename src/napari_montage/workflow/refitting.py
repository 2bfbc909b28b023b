"""Fit the fields of a few tiles anew, and leave every other tile's map as it is."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from napari_montage.core.arrays import Indices, changed
from napari_montage.core.correction.rewarping import with_fields
from napari_montage.core.errors import Progress
from napari_montage.core.layout import graph
from napari_montage.core.layout.sections import part_of
from napari_montage.core.linalg.backends import choose_backend
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Project

from .correcting import corrected


def with_fields_refitted(project: Project, rows: Indices, progress: Progress) -> Project:
    """Refit the fields of some tiles and of their neighbours, such as those that bent across a cut.

    The tiles around them are held at their anchors, so those must be where the tiles are shown.
    The lenses stay, and so does the kind of field. A project without fields is returned as it is.
    """
    known, matches, controls = project.provenance.correction, project.matches, project.controls
    if known.field == "none" or project.is_correction_due:
        return project
    free = graph.around(changed(np.zeros(len(project.tiles), bool), rows, True), matches.pairs)
    inside = np.flatnonzero(graph.around(free, matches.pairs))
    part = part_of(project, inside)
    part = replace(
        part,
        controls=replace(part.controls, outside=(controls.outside | ~free)[inside]),
        settings=replace(part.settings, correct="elastic", elastic_stiffness=known.stiffness or 0),
        provenance=replace(part.provenance, correction=replace(known, lens="given")),
    )
    part = corrected(part, choose_backend(), progress)

    fields = dict(enumerate(project.tiles.elastic))
    fields |= dict(zip(inside.tolist(), part.tiles.elastic or [None] * len(inside), strict=True))
    tiles = with_fields(project.tiles, fields)
    # The matches between held tiles stay bit for bit, which a trip through their fields would not.
    stays, new = ~(free[matches.p_tile] | free[matches.q_tile]), part.matches
    comes = free[inside[new.p_tile]] | free[inside[new.q_tile]]
    columns = {
        name: np.concatenate([getattr(matches, name)[stays], getattr(new, name)[comes]])
        for name in ("p", "q", "weight", "status")
    }
    p_tile, q_tile = (
        np.concatenate([old[stays], inside[own[comes]]])
        for old, own in ((matches.p_tile, new.p_tile), (matches.q_tile, new.q_tile))
    )
    matches = Matches.grouped(p_tile, q_tile, **columns)
    return replace(project, tiles=tiles, matches=matches, solution=None)
