"""Edits by hand. Each takes a project and returns a new one, without a solution."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask, changed
from napari_montage.core.errors import MontageError
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.layout import graph
from napari_montage.core.records.matches import Matches, Status
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import LARGEST
from napari_montage.images.sources.opening import image_size
from napari_montage.workflow.inputs.layering import with_own_layers

_STIFFNESS_RANGE = (1e-6, 1e6)
"""Beyond it a tile is as good as limp or rigid, and the system only loses precision."""


def _with_controls(project: Project, **changes: Any) -> Project:
    return replace(project, controls=replace(project.controls, **changes), solution=None)


def _with_matches(project: Project, **changes: Any) -> Project:
    return replace(project, matches=replace(project.matches, **changes), solution=None)


def _anchored(project: Project, shown: Transforms) -> Transforms:
    """Anchor the free tiles where they are shown, so that the section keeps its frame."""
    return shown.where(project.controls.held, project.controls.anchor)


def anchored_at(project: Project, shown: Transforms) -> Project:
    """Let groups of tiles that no match joins stay where they are shown."""
    return _with_controls(project, anchor=_anchored(project, shown))


def with_settings(project: Project, **changes: Any) -> Project:
    """Change some settings."""
    settings = replace(project.settings, **changes)
    return (
        project
        if settings == project.settings
        else replace(project, settings=settings, solution=None)
    )


def set_status(project: Project, rows: Indices, status: Status) -> Project:
    """Reject or keep matches, or hand them back to the filter."""
    return _with_matches(project, status=changed(project.matches.status, rows, status))


def restore_pairs(project: Project, rows: Indices, stray: Mask) -> Project:
    """Keep the matches of whole pairs, but leave those that contradict their pair to the filter."""
    return _with_matches(
        project,
        status=changed(
            project.matches.status, rows, np.where(stray[rows], Status.AUTOMATIC, Status.KEPT)
        ),
    )


def set_pair_weight(project: Project, rows: Indices, weight: float) -> Project:
    """Scale the weights of a pair's matches to a given mean."""
    if not 0 < weight <= LARGEST:
        raise MontageError(
            f"The weight is {weight}; it must be above 0. To drop a pair, reject it."
        )
    old = project.matches.weight[rows]
    new = old * (weight / old.mean()) if old.any() else weight
    return _with_matches(project, weight=changed(project.matches.weight, rows, new))


def add_matches(
    project: Project, tiles: tuple[int, int], p: Floats, q: Floats, shown: Transforms
) -> Project:
    """Add ``(n, 2)`` matches by hand, in the tile frames. That releases tiles placed by hand."""
    if tiles[0] == tiles[1]:
        raise MontageError("A match joins two different tiles.")
    old, number = project.matches, len(p)
    weight = np.median(old.weight[old.weight > 0]) if old.weight.any() else 1.0
    matches = Matches.grouped(
        np.append(old.p_tile, [tiles[0]] * number),
        np.append(old.q_tile, [tiles[1]] * number),
        np.vstack([old.p, p]),
        np.vstack([old.q, q]),
        np.append(old.weight, [weight] * number),
        status=np.append(old.status, np.full(number, Status.KEPT, np.int8)),
    )
    return released_by_matching(
        replace(project, matches=matches, solution=None), list(tiles), shown
    )


def released_by_matching(project: Project, tiles: Any, shown: Transforms) -> Project:
    """Release the placed tiles among some, with the placed tiles that matches tie to them."""
    placed, matches = project.controls.placed, project.matches
    if not placed[tiles].any():
        return project
    ties = ~matches.rejected_whole & placed[matches.pairs].all(1)
    labels = graph.components(len(placed), matches.pairs[ties])
    still = placed & ~np.isin(labels, labels[tiles])
    freed = (project.tiles.ids[row] for row in np.flatnonzero(placed & ~still))
    vouched = tuple(dict.fromkeys((*project.provenance.vouched, *freed)))
    project = replace(project, provenance=replace(project.provenance, vouched=vouched))
    return _with_controls(project, placed=still, anchor=_anchored(project, shown))


def move_match(project: Project, row: int, p: Floats, q: Floats) -> Project:
    """Give a match new ends. It then counts as kept by hand."""
    old = project.matches
    status = changed(old.status, row, Status.KEPT)
    return _with_matches(project, p=changed(old.p, row, p), q=changed(old.q, row, q), status=status)


def place(
    project: Project, rows: Indices, shown: Transforms, turn: complex, shift: complex
) -> Project:
    """Move tiles by ``z ↦ turn · z + shift`` from where they are shown, and hold them there."""
    anchor = _anchored(project, shown)
    moved = changed(np.zeros(len(anchor), bool), rows, True)
    anchor = anchor.where(moved, anchor.moved(turn, shift))
    return _with_controls(project, anchor=anchor, placed=project.controls.placed | moved)


def set_frozen(project: Project, rows: Indices, shown: Transforms) -> Project:
    """Hold tiles where they are shown; their matches pull the others to them."""
    controls = project.controls
    frozen, placed = changed(controls.frozen, rows, True), changed(controls.placed, rows, False)
    return _with_controls(project, anchor=_anchored(project, shown), frozen=frozen, placed=placed)


def release(project: Project, rows: Indices) -> Project:
    """Let the solver move frozen or placed tiles again."""
    controls = project.controls
    frozen, placed = changed(controls.frozen, rows, False), changed(controls.placed, rows, False)
    freed = replace(controls, frozen=frozen, placed=placed)
    # With nothing held, the input gives the frame again, as if no tile had ever been held.
    anchor = controls.anchor if freed.held.any() else project.stage
    return _with_controls(project, anchor=anchor, frozen=frozen, placed=placed)


def solve_only(project: Project, rows: Indices | None, shown: Transforms) -> Project:
    """Hold every other tile bit for bit in later solves. None solves all tiles again."""
    outside = np.zeros(len(shown), bool)
    if rows is None:
        return release(_with_controls(project, outside=outside), np.zeros(0, np.intp))
    anchor = _anchored(project, shown)
    return _with_controls(project, anchor=anchor, outside=changed(~outside, rows, False))


def scale_stiffness(project: Project, rows: Indices, factor: float) -> Project:
    """Multiply the stiffness of tiles, within a million of the usual either way."""
    if not 0 < factor <= LARGEST:
        raise MontageError(f"The stiffness factor is {factor}; it must be above 0.")
    old = project.controls.stiffness
    return _with_controls(
        project, stiffness=changed(old, rows, np.clip(old[rows] * factor, *_STIFFNESS_RANGE))
    )


def set_excluded(project: Project, rows: Indices, *, excluded: bool) -> Project:
    """Leave tiles out of the montage, or take them back."""
    mask = changed(project.controls.excluded, rows, excluded)
    if mask.all():
        raise MontageError("At least one tile must stay in the montage.")
    return _with_controls(project, excluded=mask)


def replace_image(project: Project, row: int, path: str) -> Project:
    """Use a new image for a tile. Its matches were found in the old one, so they are rejected."""
    tiles, matches = project.tiles, project.matches
    size, wanted = image_size(path), tuple(tiles.size[row])
    if size != wanted:
        raise MontageError(
            f"{path}: the image is {size[0]} × {size[1]} px, but tile {tiles.ids[row]!r} is "
            f"{wanted[0]:g} × {wanted[1]:g}."
        )
    old, name, known = tiles.images[row], tiles.ids[row], project.provenance
    image = replace(old, path=os.path.abspath(path), found=True, replaced=True)
    image = replace(image, page=0, series=0, sliced=False, cutout=None, channel=None, array=None)
    image = with_own_layers(image, tiles.imaging.layers)
    tiles = replace(tiles, images=(*tiles.images[:row], image, *tiles.images[row + 1 :]))
    spared = [file for file in old.files if file != old.mask] if old.found else []
    provenance = replace(
        known,
        outdated=tuple(dict.fromkeys((*known.outdated, name))),
        other_inputs=(*known.other_inputs, *spared),
    )
    stale = np.flatnonzero((matches.p_tile == row) | (matches.q_tile == row))
    project = replace(project, tiles=tiles, provenance=provenance).unseen([name])
    project = project.without_brightness_of(row)
    return set_status(project, stale, Status.REJECTED)


def freeze(project: Project, ids: Iterable[str]) -> Project:
    """Hold tiles where the solution has them or, before a solve, where the input has them.

    Parameters
    ----------
    project
        It is not changed.
    ids
        The tiles to hold. Their matches pull the other tiles to them.

    Returns
    -------
    Project
        Without a solution.

    Examples
    --------
    >>> import napari_montage as nm
    >>> project = nm.load("sample_data/section/tiles.json")
    >>> int(nm.freeze(project, project.tiles.ids[:2]).controls.frozen.sum())
    2
    """
    shown = project.solution.transforms if project.solution else project.controls.anchor
    return set_frozen(project, project.tiles.rows(ids), shown)


def stiffen(project: Project, ids: Iterable[str], factor: float) -> Project:
    """Multiply λ by a factor for some tiles; below 1 loosens them.

    Parameters
    ----------
    project
        It is not changed.
    ids
        The tiles to stiffen.
    factor
        Above 0. It multiplies any factor that the tiles already have.

    Returns
    -------
    Project
        Without a solution.

    Examples
    --------
    >>> import napari_montage as nm
    >>> project = nm.load("sample_data/section/tiles.json")
    >>> nm.stiffen(project, project.tiles.ids[:1], 10).controls.stiffness[:2].tolist()
    [10.0, 1.0]
    """
    return scale_stiffness(project, project.tiles.rows(ids), factor)
