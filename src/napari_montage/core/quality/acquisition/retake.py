"""List the places to image again, by their positions in the input."""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.geometry.affines import followed_by, undone
from napari_montage.core.layout.placement import has_position
from napari_montage.core.layout.stage_axes import matrix_of, reoriented
from napari_montage.core.quality.problem_kinds import Problem, ProblemKind
from napari_montage.core.records.project import Project
from napari_montage.core.records.solution import Solution

from .holes import stage_middle

RETAKE_COLUMNS = (
    *("tile", "image", "z", "cause"),
    *("stage_x_px", "stage_y_px", "stage_x_um", "stage_y_um", "what"),
)
_CAUSES = {
    ProblemKind.BLANK_TILE,
    ProblemKind.DUPLICATED_TILE,
    ProblemKind.DEFOCUSED_TILE,
    ProblemKind.SATURATED_TILE,
    ProblemKind.FAR_FROM_STAGE,
    ProblemKind.DISPLACED_TILE,
    ProblemKind.MISSING_IMAGE,
    ProblemKind.HOLE,
}
"""What the microscope can mend. Other problems are mended by matching or solving."""
_NM_PER_UM = 1000


def retakes(project: Project, solution: Solution, problems: list[Problem]) -> list[dict[str, Any]]:
    """Give plain data under `RETAKE_COLUMNS` for each tile or hole, in the order of the problems.

    A position is that of the tile's first pixel, along the input's own axes. A hole has no tile or
    image, and the position of a tile that is centred on it. What is not known is None.
    """
    chosen: dict[object, Problem] = {}
    for problem in problems:
        # That no image at all was found is no fault of the microscope.
        is_of_folder = problem.kind == ProblemKind.MISSING_IMAGE and len(problem.tiles) > 1
        if problem.kind in _CAUSES and not is_of_folder:
            chosen.setdefault(
                problem if problem.kind == ProblemKind.HOLE else problem.tiles[0], problem
            )
    if not chosen:
        return []
    tiles, nm_per_px = project.tiles, project.tiles.imaging.pixel_size_nm
    out_of_volume = undone(np.reshape(project.provenance.moved, (3, 2)))
    stage = followed_by(project.stage, out_of_volume)
    given = reoriented(tiles, stage, project.provenance.axes, "keep")
    positions = given.apply_each(np.zeros((len(tiles), 2)))
    is_known = has_position(tiles, stage) & (project.provenance.layout != "unknown")
    rows = []
    for problem in chosen.values():
        tile, is_hole = problem.tiles[0], problem.kind == ProblemKind.HOLE
        at = positions[tile]
        if is_hole:
            step = stage_middle(project, solution, problem)
            step -= project.stage.apply(tile, tiles.centres[tile])
            at = at + _along_given_axes(project, step @ out_of_volume[1:])
        in_px = at.round(2).tolist() if is_known[tile] else [None, None]
        in_um = [None, None]
        if is_known[tile] and nm_per_px:
            in_um = (at * nm_per_px / _NM_PER_UM).round(4).tolist()
        names = (None, None) if is_hole else (tiles.ids[tile], tiles.images[tile].path or None)
        cells = (*names, float(tiles.z[tile]), problem.kind, *in_px, *in_um, problem.text)
        rows.append(dict(zip(RETAKE_COLUMNS, cells, strict=True)))
    return rows


def _along_given_axes(project: Project, step: Floats) -> Floats:
    """Take back what `reoriented` has done to an ``(x, y)`` step on the stage."""
    tiles = project.tiles
    unit = tiles.size.max(0) if tiles.origin.format == "folder" else 1.0
    return (step / unit) @ matrix_of(project.provenance.axes) * unit
