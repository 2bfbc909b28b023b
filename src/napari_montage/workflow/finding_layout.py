"""Give tiles that came without positions the positions that their images show."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from napari_montage.core.arrays import Indices, Mask, renumbered
from napari_montage.core.errors import NothingMatched, Progress, count
from napari_montage.core.geometry.affines import identities
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.layout import graph
from napari_montage.core.layout.placement import side_by_side
from napari_montage.core.records.project import Project
from napari_montage.matching.layout.section import Layout, find_layout
from napari_montage.matching.within.section import Matcher, default_search


def with_layout(project: Project, matcher: Matcher, progress: Progress) -> Project:
    """Find the layout of each section, and make it the stage.

    What cannot be joined to a section's largest group is laid beside it, beyond the search radius,
    so that matching leaves it an island. A tile that was placed by hand is released if it is
    joined, and a frozen one stays.

    Raises
    ------
    NothingMatched
        If no two tiles could be joined.
    """
    tiles = project.tiles
    wanted = np.array([image.found for image in tiles.images]) & ~project.controls.excluded
    sections = [np.flatnonzero(wanted & (tiles.z == z)) for z in np.unique(tiles.z[wanted])]
    found = [find_layout(matcher.signals, rows, progress) for rows in sections if len(rows) > 1]
    layouts = [each for each in found if each is not None and len(each.links)]
    if not layouts:
        advice = (
            "They may not overlap, or be blank, or show a pattern that repeats. "
            "If they lie on a grid, give the number of columns (--columns)."
        )
        cause = next(iter(matcher.faults.values()), advice)
        raise NothingMatched(f"The tiles have no positions, and no two images fit. {cause}")
    group = graph.components(len(tiles), np.concatenate([each.links for each in layouts]))
    stage, controls = _stage(project, layouts, group), project.controls
    placed = controls.placed & (np.bincount(group)[group] == 1)
    anchor = stage.where(placed | controls.frozen, controls.anchor)
    notes = (*project.provenance.notes, _note(project, layouts, group, wanted))
    return replace(
        project,
        stage=stage,
        controls=replace(controls, anchor=anchor, placed=placed),
        provenance=replace(project.provenance, layout="found", axes="keep", notes=notes),
        solution=None,
    )


def _stage(project: Project, layouts: list[Layout], group: Indices) -> Transforms:
    """Start each group at the origin, and move all but the largest of a section out of its way."""
    tiles, shifts = project.tiles, identities(len(project.tiles))
    for layout in layouts:
        shifts[layout.rows, 0] = layout.at
    low = np.full((group.max() + 1, 2), np.inf)
    np.minimum.at(low, group, shifts[:, 0])
    shifts[:, 0] -= low[group]
    search = max(project.matching.search, default_search(tiles))
    return side_by_side(tiles, Transforms(shifts), group, np.ones(len(tiles), bool), gap_px=search)


def _note(project: Project, layouts: list[Layout], group: Indices, wanted: Mask) -> str:
    """Say how many tiles were joined, into how many groups, and how far they overlap."""
    joined = np.bincount(group)[group] > 1
    overlap = np.median(np.concatenate([each.overlaps for each in layouts]))
    sections = renumbered(project.tiles.z[joined]).max() + 1
    note = (
        f"The layout was found in the images: {count(int(joined.sum()), 'tile')} in "
        f"{count(len(np.unique(group[joined])), 'group')}"
        f"{f' of {sections:,} sections' if sections > 1 else ''}, "
        f"overlapping by about {overlap:.0%}."
    )
    if alone := int((wanted & ~joined).sum()):
        note += f" No neighbour was found for {count(alone, 'tile')}."
    return note
