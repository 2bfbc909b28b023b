"""Find the areas within a section that no tile covers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import fields

import numpy as np

from napari_montage.core.arrays import (
    Complexes,
    Floats,
    Indices,
    Mask,
    as_complex,
    as_points,
    renumbered,
    unit,
)
from napari_montage.core.geometry.overlaps import SEAM_LENGTH
from napari_montage.core.geometry.polynomials import cross
from napari_montage.core.layout import graph
from napari_montage.core.layout.placement import has_position
from napari_montage.core.quality.problem_kinds import Problem, ProblemKind, Severity
from napari_montage.core.records.project import Project
from napari_montage.core.records.solution import Solution

from .coverage import Loops, Shapes, loops_around_holes, near_pairs

_WIDEST_SLIT = 0.25
"""A gap between two tiles that face each other is inside the section, even if it is open at its
ends, up to this share of a side. A wider one is a bay of the outline."""
_LEAST_WIDTH_PX = 2.0
"""A narrower gap is within the error of taking a tile for a parallelogram."""
_LID_PX = 0.25
"""Half the thickness of the lids that close a slit at its ends."""
_LID_INSET, _LID_GRIP = 0.02, 0.05
"""Of half a slit's length: how far inside its ends the lids lie, and reach into its tiles."""
_LEAST_AREA_PX2 = 25.0
"""A smaller hole is not worth imaging, and a smaller tile has collapsed."""


def holes(project: Project, solution: Solution) -> Iterator[Problem]:
    """Name each hole with the tiles around it. It is only a note if the user excluded its tile."""
    every = _footprints(project, solution)
    has_area = abs(cross(every.u, every.v)) > _LEAST_AREA_PX2
    rows = np.flatnonzero(has_area & ~project.controls.excluded)
    if len(rows) < 2 or project.provenance.layout == "unknown":
        return
    shapes = Shapes(**{field.name: getattr(every, field.name)[rows] for field in fields(every)})
    side = 2 * float(np.median(np.minimum(abs(shapes.u), abs(shapes.v))))
    pairs = near_pairs(shapes.corners(), shapes.layer, _WIDEST_SLIT * side)
    if (lids := _lids(shapes, pairs)) is not None:
        shapes = _joined(shapes, lids)
        pairs = near_pairs(shapes.corners(), shapes.layer, _LEAST_WIDTH_PX)
    loops = loops_around_holes(shapes, pairs)
    excluded = np.flatnonzero(has_area & project.controls.excluded)
    for pieces in _pieces_by_hole(loops, len(rows)):
        start, end, shape = loops.start[pieces], loops.end[pieces], loops.shape[pieces]
        swept = cross(end - start[0], start - start[0]) / 2
        area, around = float(swept.sum()), rows[np.unique(shape[shape < len(rows)])]
        if area < _LEAST_AREA_PX2 or not len(around):
            continue
        middle = (swept * (start[0] + start + end)).sum() / (3 * area)
        width, height = np.ptp(as_points(start), axis=0)
        text = f"No tile covers {area:,.0f} px², within {width:,.0f} × {height:,.0f} px."
        left_out = excluded[project.tiles.z[excluded] == project.tiles.z[around[0]]]
        left_out = left_out[abs(every.local(left_out, middle)).max(1) < 1]
        if len(left_out):
            text += f" You excluded {project.tiles.ids[left_out[0]]}."
        yield Problem(
            kind=ProblemKind.HOLE,
            severity=Severity.NOTE if len(left_out) else Severity.WARNING,
            tiles=tuple(around.tolist()),
            text=text,
            size=area,
            unit="px²",
            at=(float(middle.real), float(middle.imag)),
        )


def stage_middle(project: Project, solution: Solution, hole: Problem) -> Floats:
    """Carry the ``(x, y)`` middle of a hole to the frame of `Project.stage`, by its tiles."""
    around = np.array(hole.tiles)
    centres = project.tiles.centres[around]
    in_tiles = solution.transforms.undo_tangent(around, np.array(hole.at), centres)
    return np.median(project.stage.apply(around, in_tiles), axis=0)


def _footprints(project: Project, solution: Solution) -> Shapes:
    """Take each solved tile, less its cropped margins, for a parallelogram."""
    tiles, transforms = project.tiles, solution.transforms
    near, far = np.reshape(tiles.imaging.crop, (2, 2))
    centres, halves = tiles.centres + (near - far) / 2, tiles.halves - (near + far) / 2
    along_x, along_y = transforms.axes(np.arange(len(tiles)), centres)
    # Without stage positions, groups only lie side by side, and the room between is no hole.
    group = np.where(solution.group < 0, len(tiles) + np.arange(len(tiles)), solution.group + 1)
    group[has_position(tiles, project.stage)] = 0
    return Shapes(
        centre=as_complex(transforms.apply_each(centres)),
        u=along_x * halves[:, 0],
        v=along_y * halves[:, 1],
        layer=renumbered(group * len(tiles) + renumbered(tiles.z)),
    )


def _joined(first: Shapes, second: Shapes) -> Shapes:
    names = [field.name for field in fields(Shapes)]
    return Shapes(**{n: np.concatenate([getattr(first, n), getattr(second, n)]) for n in names})


def _lids(shapes: Shapes, pairs: Indices) -> Shapes | None:
    """Close both ends of each bare slit between tiles that face each other, if there is one."""
    a, b = pairs.T
    # The second tile's box in the first one's coordinates, and so the box that they have in common.
    middle = shapes.local(a, shapes.centre[b])
    reach = sum(abs(shapes.local(a, shapes.centre[a] + w[b])) for w in (shapes.u, shapes.v))
    low, high = np.maximum(middle - reach, -1), np.minimum(middle + reach, 1)
    half_x, half_y = (high - low).T / 2
    is_upright = half_x < half_y
    half_width, half_length = -np.minimum(half_x, half_y), np.maximum(half_x, half_y)
    u, v = shapes.u[a], shapes.v[a]
    across = np.where(is_upright, u, v) * half_width
    along = np.where(is_upright, v, u) * half_length
    centre = shapes.centre[a] + (u * (low + high)[:, 0] + v * (low + high)[:, 1]) / 2
    is_slit = (half_length > SEAM_LENGTH) & (half_width > 0) & (half_width < _WIDEST_SLIT)
    slits = np.flatnonzero(is_slit & (2 * abs(across) > _LEAST_WIDTH_PX))
    if len(slits):
        slits = slits[~_is_covered(shapes, centre[slits], shapes.layer[a[slits]])]
    if not len(slits):
        return None
    across, along, centre = across[slits], along[slits], centre[slits]
    # A lid reaches well into both tiles, and lies within their ends though they be turned a little.
    inset = _LID_PX * unit(along) + _LID_INSET * along
    return Shapes(
        centre=np.concatenate([centre - along + inset, centre + along - inset]),
        u=np.tile(across + _LID_GRIP * abs(along) * unit(across), 2),
        v=np.tile(_LID_PX * unit(along), 2),
        layer=np.tile(shapes.layer[a[slits]], 2),
    )


def _is_covered(shapes: Shapes, points: Complexes, layer: Indices) -> Mask:
    """Mask the points that lie within a shape of their layer."""
    corners = np.concatenate([shapes.corners(), points[:, None].repeat(4, axis=1)])
    shape, point = near_pairs(corners, np.concatenate([shapes.layer, layer])).T
    point = point - len(shapes.u)
    is_mixed = (shape < len(shapes.u)) & (point >= 0)
    shape, point = shape[is_mixed], point[is_mixed]
    is_inside = abs(shapes.local(shape, points[point])).max(1) < 1
    return np.bincount(point[is_inside], minlength=len(points)) > 0


def _pieces_by_hole(loops: Loops, first_lid: int) -> list[Indices]:
    """Group the pieces by loop. Loops that only a lid keeps apart are one hole."""
    if not len(loops.loop):
        return []
    loop, on_lid = renumbered(loops.loop), loops.shape >= first_lid
    links = np.column_stack([loop, len(loop) + loops.shape])[on_lid]
    hole = graph.components(len(loop) + int(loops.shape.max()) + 1, links)[loop]
    order = np.argsort(hole, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(hole[order])) + 1)
