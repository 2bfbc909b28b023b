"""Find sections whose seams were closed by bending the whole of them.

A distortion that all tiles share, and that is one degree beyond the model, can be absorbed by
a smooth warp of the section. The residual then falls, so only the shape gives it away: the
rigid prior and the stage agree with each other, and the solution with neither.
"""

from __future__ import annotations

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.geometry.tile_maps import TileMaps
from napari_montage.core.layout.placement import has_position
from napari_montage.core.models import MODEL_BY_NAME
from napari_montage.core.records.project import Project
from napari_montage.core.records.solution import Solution

from .problem_kinds import Problem, ProblemKind, Severity

_NOTABLE, _GROSS = 0.003, 0.01
"""The RMS bow as a share of the section's width. A polynomial is held to the first, since it is
chosen for accuracy; an affine to the second, since on raw SEM tiles it always bows a little."""
_MOST_TILES = 1000
"""A bow is smooth, so an even sample of so many tiles shows it."""


def bowed_sections(project: Project, solution: Solution) -> list[Problem]:
    """Measure each group of tiles that lies within one section."""
    settings, tiles, group = project.settings, project.tiles, solution.group
    if not settings.has_lambda or settings.prior != "rigid" or project.provenance.in_volume:
        return []
    is_curved = MODEL_BY_NAME[settings.model].is_curved
    staged = has_position(tiles, project.stage)
    order, found = np.argsort(group, kind="stable"), []
    for rows in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
        if len(rows) < 3 or group[rows[0]] < 0 or np.ptp(tiles.z[rows]):
            continue
        few = rows[:: len(rows) // _MOST_TILES + 1]
        stage, prior, solved = (
            TileMaps(tiles=tiles, transforms=each).corners(few)
            for each in (project.stage, solution.prior, solution.transforms)
        )
        size = _bow(prior, solved)
        share = size / np.ptp(prior, axis=(0, 1)).max()
        if share < _NOTABLE or (not is_curved and not staged[rows[0]]):
            continue
        if staged[rows[0]] and _bow(stage, solved) < 2 * _bow(stage, prior):
            continue  # The stage cannot tell which of the two is bent.
        severity = Severity.FAULT if is_curved or share > _GROSS else Severity.WARNING
        text = (
            f"The section is bowed by {size:.0f} px on average, {share:.1%} of its width. The "
            f"tiles may share a distortion that the model {settings.model} cannot undo."
        )
        found.append(
            Problem(
                kind=ProblemKind.BOWED_SECTION,
                severity=severity,
                tiles=tuple(rows.tolist()),
                text=text,
                size=size,
                unit="px",
            )
        )
    return found


def _bow(straight: Floats, bent: Floats) -> float:
    """Give the RMS distance between ``(n, 4, 2)`` corners, in pixels.

    An affine of the whole is taken out, and so is what moves one corner of every tile alike.
    """
    source, target = ((v - v.mean(0)).reshape(-1, 2) for v in (straight, bent))
    rest = target - source @ np.linalg.lstsq(source, target)[0]
    return float(np.sqrt((rest**2).sum(1).mean()))
