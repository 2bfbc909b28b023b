"""The transforms that λ holds the tiles to, in the user's frame."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, Indices, Mask, as_complex, mean_by
from napari_montage.core.errors import Progress
from napari_montage.core.geometry.polynomials import Transforms, cross
from napari_montage.core.layout import graph, placement
from napari_montage.core.linalg.block_matrix import Pattern
from napari_montage.core.records.project import Project

from . import rigid_fit
from .seam_moments import Seams, centred


@dataclass(frozen=True, eq=False)
class Prior:
    """A first placement of every tile.

    Attributes
    ----------
    labels : (N,) array
        The connected groups, largest first; a tile without matches is a group of its own.
    connected : (N,) array
        The tiles that have a match in use.
    nominal_area : (N,) array
        As in `Solution`.
    is_rough
        Whether the transforms are the input's, and so not fitted to the matches.
    """

    transforms: Transforms
    labels: Indices
    connected: Mask
    nominal_area: Floats
    precision: float = 0.0
    is_rough: bool = False


def input_scale(project: Project) -> Floats:
    """Measure the linear scale of each input transform."""
    along_x, along_y = project.stage.axes(np.arange(len(project.tiles)), project.tiles.centres)
    return np.sqrt(np.maximum(abs(cross(along_x, along_y)), 1e-24))


def find_prior(project: Project, weight: Floats, pattern: Pattern, progress: Progress) -> Prior:
    """Compute the rigid approximation, or take the input transforms where the settings ask."""
    tiles, matches, settings = project.tiles, project.matches, project.settings
    anchor, held = project.controls.anchor, project.controls.held
    edges = matches.pairs[np.bincount(matches.pair, weight, len(matches.pairs)) > 0]
    labels = graph.components(len(tiles), edges)
    connected = graph.degrees(len(tiles), edges) > 0
    stage_turn, mirrored = project.stage.pose(tiles.centres)
    handedness = np.where(mirrored, -1.0, 1.0)
    if settings.prior == "input" and settings.model != "rigid":
        curved = settings.model.startswith("polynomial")
        given = project.stage if curved else project.stage.linearised(tiles.centres)
        given = _beside_anchor(project, given, labels)
        return Prior(given, labels, connected, handedness, is_rough=True)

    home = as_complex(anchor.apply_each(tiles.centres))
    seams = _seams(project, weight, mirrored, home)
    radius = tiles.halves.mean(1)
    scale = rigid_fit.magnifications(pattern, seams, radius, held, input_scale(project))
    seams, radius = seams.magnified(scale), radius * scale
    start = stage_turn if settings.model == "translation" else anchor.pose(tiles.centres)[0]
    turn = start = np.where(held, 1, np.where(connected, start, stage_turn))
    if settings.model != "translation":
        turn = rigid_fit.rotations(pattern, seams, radius, held, start)
    centre, precision = rigid_fit.translations(pattern, seams, turn, held, home)
    if settings.model != "translation":
        turn, centre = rigid_fit.refine(pattern, seams, radius, held, (turn, centre), progress)
    turn, centre = placement.into_frame(labels, held, (turn, centre), (start, home))

    scale = np.where(connected & ~held, scale, _nearly_one(input_scale(project)))
    origin = centred(tiles, mirrored, np.arange(len(tiles)), np.zeros((len(tiles), 2)))
    found = Transforms.from_similarity(turn * scale, centre + turn * scale * origin, mirrored)
    found = found.where(held, anchor)
    movable = ~held & ~placement.has_position(tiles, anchor)
    found = placement.side_by_side(tiles, found, labels, movable)
    return Prior(found, labels, connected, handedness * scale**2, precision)


def _nearly_one(scale: Floats) -> Floats:
    """Keep a magnification, but not the small scale that an earlier solve left behind."""
    return np.where((scale > 1.5) | (scale < 1 / 1.5), scale, 1.0)


def _beside_anchor(project: Project, given: Transforms, labels: Indices) -> Transforms:
    """Shift each group of the input to the centroid that it has in the anchor."""
    anchor, centres = project.controls.anchor, project.tiles.centres
    drift = as_complex(anchor.apply_each(centres) - given.apply_each(centres))
    moved = given.moved(1.0, mean_by(labels, drift, labels.max() + 1)[labels])
    return moved.where(project.controls.held, anchor)


def _seams(project: Project, weight: Floats, mirrored: Mask, home: Complexes) -> Seams:
    """Sum up the matches. A held tile may have any shape, so its ends enter as they lie."""
    matches, controls = project.matches, project.controls
    ends = []
    for rows, points in ((matches.p_tile, matches.p), (matches.q_tile, matches.q)):
        local = centred(project.tiles, mirrored, rows, points)
        held = controls.held[rows]
        local[held] = as_complex(controls.anchor.apply(rows[held], points[held])) - home[rows[held]]
        ends.append(local)
    every = np.arange(len(matches.pairs))
    return Seams.of(matches.pairs, every, matches.pair, ends[0], ends[1], weight)
