"""The transforms that λ holds the tiles to, in the user's frame."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, Indices, Mask, as_complex, mean_by
from napari_montage.core.errors import Progress
from napari_montage.core.geometry.polynomials import Transforms, cross
from napari_montage.core.layout import graph, placement
from napari_montage.core.linalg.block_matrix import SparsityPattern
from napari_montage.core.models import MODEL_BY_NAME
from napari_montage.core.records.project import Project
from napari_montage.core.records.tiles import Tiles

from . import rigid_fit
from .gauss_newton import Refinement
from .seam_moments import SeamMoments, centred

_LEAST_AREA = 1e-24
"""Keeps the scale of a collapsed transform above zero, since it is a divisor."""
_LEAST_MAGNIFICATION = 1.5
"""An input scale beyond this factor, either way, is meant. One nearer 1 was left by a solve."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Prior:
    """A first placement of every tile.

    Attributes
    ----------
    transforms
        From tile to world.
    labels : (N,) array
        The connected groups, largest first; a tile without matches is a group of its own.
    connected : (N,) array
        The tiles that have a match in use.
    nominal_area : (N,) array
        As in `Solution`.
    precision
        ``‖Kx − b‖ / ‖b‖`` of the solve for the translations.
    is_rough
        Whether the transforms are the input's, and so not fitted to the matches.
    """

    transforms: Transforms
    labels: Indices
    connected: Mask
    nominal_area: Floats
    precision: float = 0.0
    is_rough: bool = False


def linear_scale(tiles: Tiles, transforms: Transforms) -> Floats:
    """Measure the ``(N,)`` world pixels for one tile pixel, at the centre of each tile."""
    along_x, along_y = transforms.axes(np.arange(len(tiles)), tiles.centres)
    return np.sqrt(np.maximum(abs(cross(along_x, along_y)), _LEAST_AREA))


def find_prior(
    project: Project, weight: Floats, pattern: SparsityPattern, progress: Progress
) -> Prior:
    """Compute the rigid approximation, or take the input transforms where the settings ask.

    Parameters
    ----------
    weight : (M,) array
        The weight of each match; zero if it is not in use.
    pattern
        That of the project's tiles and pairs.
    """
    tiles, matches, model = project.tiles, project.matches, MODEL_BY_NAME[project.settings.model]
    anchor, held = project.controls.anchor, project.controls.held
    edges = matches.pairs[np.bincount(matches.pair, weight, len(matches.pairs)) > 0]
    labels = graph.components(len(tiles), edges)
    connected = graph.degrees(len(tiles), edges) > 0
    stage_turn, mirrored = project.stage.pose(tiles.centres)
    handedness = np.where(mirrored, -1.0, 1.0)
    if project.settings.prior == "input" and model.has_step:
        given = project.stage if model.is_curved else project.stage.linearised(tiles.centres)
        given = _beside_anchor(project, given, labels)
        return Prior(
            transforms=given,
            labels=labels,
            connected=connected,
            nominal_area=handedness,
            is_rough=True,
        )

    home = as_complex(anchor.apply_each(tiles.centres))
    seams = _seams(project, weight, mirrored, home)
    radius, input_scale = tiles.halves.mean(1), linear_scale(tiles, project.stage)
    scale = rigid_fit.magnifications(pattern, seams, radius, held, input_scale)
    seams, radius = seams.magnified(scale), radius * scale

    start = anchor.pose(tiles.centres)[0] if model.rotates else stage_turn
    start = np.where(connected, start, stage_turn)
    start = np.where(held, 1, start)  # The ends in held tiles are turned already; see `_seams`.
    if model.rotates:
        turn = rigid_fit.rotations(pattern, seams, radius, held, start)
        centre, precision = rigid_fit.translations(pattern, seams, turn, held, home)
        pose = Refinement(pattern, seams, radius, held, turn).run(centre, progress)
    else:
        centre, precision = rigid_fit.translations(pattern, seams, start, held, home)
        pose = start, centre
    pose = placement.into_frame(labels, held, pose, (start, home))

    scale = np.where(connected & ~held, scale, _meant_magnification(input_scale))
    found = _as_transforms(tiles, pose, scale, mirrored).where(held, anchor)
    movable = ~held & ~placement.has_position(tiles, anchor)
    found = placement.side_by_side(tiles, found, labels, movable)
    return Prior(
        transforms=found,
        labels=labels,
        connected=connected,
        nominal_area=handedness * scale**2,
        precision=precision,
    )


def _as_transforms(tiles: Tiles, pose: placement.Pose, scale: Floats, mirrored: Mask) -> Transforms:
    """Write poses, which act on centred points, as maps from the tile frame."""
    turn, centre = pose
    origin = centred(tiles, mirrored, np.arange(len(tiles)), np.zeros((len(tiles), 2)))
    return Transforms.from_similarity(turn * scale, centre + turn * scale * origin, mirrored)


def _meant_magnification(scale: Floats) -> Floats:
    """Keep a magnification, but not the small scale that an earlier solve left behind."""
    is_meant = (scale > _LEAST_MAGNIFICATION) | (scale < 1 / _LEAST_MAGNIFICATION)
    return np.where(is_meant, scale, 1.0)


def _beside_anchor(project: Project, given: Transforms, labels: Indices) -> Transforms:
    """Shift each group of the input to the centroid that it has in the anchor."""
    anchor, centres = project.controls.anchor, project.tiles.centres
    drift = as_complex(anchor.apply_each(centres) - given.apply_each(centres))
    moved = given.moved(1.0, mean_by(labels, drift, labels.max() + 1)[labels])
    return moved.where(project.controls.held, anchor)


def _seams(project: Project, weight: Floats, mirrored: Mask, home: Complexes) -> SeamMoments:
    """Sum up the matches, with one seam for each pair.

    A held tile may have any shape, so its ends enter as they lie in the world, measured from
    ``home``, the world position of its centre.
    """
    matches, controls = project.matches, project.controls

    def centred_ends(rows: Indices, points: Floats) -> Complexes:
        local = centred(project.tiles, mirrored, rows, points)
        held = controls.held[rows]
        local[held] = as_complex(controls.anchor.apply(rows[held], points[held])) - home[rows[held]]
        return local

    p, q = centred_ends(matches.p_tile, matches.p), centred_ends(matches.q_tile, matches.q)
    every_pair = np.arange(len(matches.pairs))
    return SeamMoments.of(matches.pairs, every_pair, matches.pair, p, q, w=weight)
