"""What an edit has moved, and whether a local repair was enough."""

from __future__ import annotations

import numpy as np

from napari_montage.core.arrays import Floats, as_complex, mean_by
from napari_montage.core.errors import count
from napari_montage.core.layout.changes import earlier_rows
from napari_montage.core.quality.waiting import waiting_pairs
from napari_montage.core.records.project import Project

from .display import ShownSection, describe_change

MOVED_PX = 0.1
"""A tile whose corners all move by less has not moved."""
_OPENED_PX = 1.0
"""If a repair opens a seam at its rim by so much, it would have moved the tiles beyond."""


def moved_px(before: ShownSection, after: ShownSection) -> Floats | None:
    """Measure how far the corners of each of ``(N,)`` tiles went. None if they are other tiles."""
    old, new = before.project.tiles, after.project.tiles
    if ((was := earlier_rows(old, new)) < 0).any():
        return None
    way = after.transforms.apply_each(new.corners) - before.transforms.apply_each(old.corners)[was]
    return abs(as_complex(way)).max(1) * ~after.project.controls.excluded


def describe_step(
    label: str, remark: str | None, before: ShownSection, after: ShownSection, moved: Floats | None
) -> str:
    """Say what a step has moved, after the ``remark`` that it came with or with its figures."""
    number = 0 if moved is None else int((moved > MOVED_PX).sum())
    way = "No tile moved."
    if moved is not None and number:
        way = f"{number:,} of {count(len(moved), 'tile')} moved, by up to {moved.max():,.1f} px."
    if remark is not None:
        lines = [remark, way] if number else [remark]
    elif moved is None:
        lines = [describe_change(label, before, after)]
    elif after.project.repair is None:
        lines = [describe_change(label, before, after), way]
    else:
        lines = [f"{label}: {way}", f"Residual {after.quality.mean_residual_px:.2f} px."]
    if before.project.pinned_lam is None and (lam := after.project.pinned_lam) is not None:
        lines.append(f"λ is pinned at {lam:.3g}.")
    return " ".join(lines)


def why_solve_all(project: Project) -> str:
    """Say why the local repair of a solved project is not enough, or nothing if it is."""
    repair, solution, matches = project.repair, project.solution, project.matches
    if repair is None or solution is None:
        return ""
    if waiting_pairs(project, solution).any():
        return "Joining these groups moves tiles beyond the neighbours: press Solve all."
    at_rim = repair.steady & (repair.free[matches.pairs].sum(1) == 1)
    rows = np.flatnonzero(at_rim[matches.pair] & solution.used)
    before, after = (
        abs(as_complex(np.subtract(*matches.ends(transforms, rows))))
        for transforms in (repair.start, solution.transforms)
    )
    opened_px = mean_by(matches.pair[rows], after - before, len(matches.pairs)).max(initial=0)
    if opened_px > _OPENED_PX:
        return f"A seam to the tiles beyond opened by {opened_px:.1f} px: undo, or press Solve all."
    return ""
