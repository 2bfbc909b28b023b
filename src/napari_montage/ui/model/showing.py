"""Choose where the canvas has the tiles, and in which order."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.project import Project
from napari_montage.drawing.scene import Scene
from napari_montage.ui.background.live_solver import LiveSolver
from napari_montage.workflow.session.display import ShownSection, same_warps

from .state import View


def frame_on_show(
    project: Project,
    solver: LiveSolver,
    placement: str,
    dragged: Transforms | None,
    own_frame: Callable[[], ShownSection],
) -> ShownSection:
    """Give the solver's latest frame, with tiles that are held or dragged where the user has them.

    ``own_frame`` gives the project as it stands, should the solver have nothing for its tiles.
    """
    outcome = solver.outcome
    if outcome is None or not same_warps(outcome.project.tiles, project.tiles):
        frame = own_frame()
        if outcome is not None and project.solution is None:  # Nearer than the stage.
            frame = frame.with_transforms(outcome.frames[placement].transforms)
        elif project.repair is not None and project.solution is None:  # As after a cut.
            frame = frame.with_transforms(project.repair.start)
    else:
        frame = outcome.frames[placement]
        if placement == "solution" and solver.preview is not None:
            frame = solver.preview
    if dragged is not None:
        return frame.with_transforms(dragged)
    controls = project.controls
    if placement != "stage" and frame.project.controls is not controls and controls.held.any():
        return frame.with_transforms(frame.transforms.where(controls.held, controls.anchor))
    return frame


def scene_on_show(
    project: Project, transforms: Transforms, view: View, *, is_dragging: bool
) -> Scene:
    """Give the tiles of the chosen section, with those that are being worked on uppermost."""
    rows = np.flatnonzero((project.tiles.z == view.section) & ~project.controls.excluded)
    scene = Scene.of(project, transforms, rows)
    rows = scene.rows
    height = np.zeros(len(rows), int)  # Higher tiles are drawn later.
    height[np.isin(rows, view.selection.seam or ())] = 1
    if is_dragging or view.tool == "paint":
        height[np.isin(rows, view.selection.tiles)] = 2
    height[rows == view.raised] = 2
    scene = replace(scene, rows=rows[height.argsort(kind="stable")])
    if view.tool == "paint":  # Nothing is blended, so that one paints the tile one sees.
        names = (project.tiles.ids[row] for row in scene.rows[::-1].tolist())
        scene = replace(scene, winners=tuple(names))
    return scene
