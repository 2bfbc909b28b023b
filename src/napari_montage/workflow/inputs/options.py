"""Apply the options of reading to a project, at loading or at any later time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from napari_montage.core.errors import MontageError
from napari_montage.core.geometry.frames import from_frame, to_frame
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.layout.stage_axes import reoriented
from napari_montage.core.records.project import Project, Provenance
from napari_montage.core.records.settings import Reading, Recipe
from napari_montage.formats.folders.grid import gap_notes, grid_positions, layout_of

from .markings import CROPPED
from .picture import with_asked_picture


def recipe_of(project: Project) -> Recipe:
    """Collect a project's options."""
    reading = project.provenance.reading
    return Recipe(
        reading=reading,
        matching=project.matching,
        solver=project.settings,
        rendering=project.rendering,
    )


def with_recipe(project: Project, recipe: Recipe) -> Project:
    """Apply options. The solution survives unless they bear on it."""
    if recipe == recipe_of(project):
        return project
    project = _with_reading(project, recipe.reading)
    is_alike = replace(recipe.solver, tolerance=project.settings.tolerance) == project.settings
    solution = project.solution if is_alike else None
    return replace(
        project,
        settings=recipe.solver,
        matching=recipe.matching,
        rendering=recipe.rendering,
        solution=solution,
    )


def with_axes(project: Project, axes: str) -> Project:
    """Rearrange the stage positions for other axes."""
    if axes == project.provenance.axes:
        return project
    stage = reoriented(project.tiles, project.stage, project.provenance.axes, axes)
    return restaged(replace(project, provenance=replace(project.provenance, axes=axes)), stage)


def restaged(project: Project, stage: Transforms) -> Project:
    """Replace the stage positions. Tiles that are held stay where they are."""
    anchor = stage.where(project.controls.held, project.controls.anchor)
    return replace(
        project, stage=stage, controls=replace(project.controls, anchor=anchor), solution=None
    )


def _on_grid(project: Project, old: Reading, new: Reading) -> Project:
    """Arrange the tiles of a folder anew. Only a grid replaces a layout found in the images."""
    tiles, names = project.tiles, project.tiles.origin.records
    layout = layout_of(names, tiles.z, new)
    if layout == "unknown" and project.provenance.layout != "given":
        return project
    stage = project.stage.padded(3)
    stage[:, 0] = grid_positions(names, tiles.z, tiles.size, new)
    stage[:, 1:] = np.eye(2)
    stale = gap_notes(names, tiles.z, old)
    notes = [note for note in project.provenance.notes if note not in stale]
    notes += gap_notes(names, tiles.z, new)
    provenance = replace(
        project.provenance, axes="keep", moved=Provenance.moved, notes=tuple(notes), layout=layout
    )
    return restaged(replace(project, provenance=provenance), Transforms(stage))


def _with_reading(project: Project, new: Reading) -> Project:
    if new == (old := project.provenance.reading):
        return project
    project = with_asked_picture(project, old, new)
    tiles, notes = project.tiles, project.provenance.notes
    if new.crop != old.crop:
        notes = tuple(note for note in notes if not note.startswith(CROPPED))
    project = replace(project, provenance=replace(project.provenance, reading=new, notes=notes))
    if new.frame != old.frame:
        matches = from_frame(tiles, to_frame(tiles, project.matches, old.frame), new.frame)
        project = replace(project, matches=matches, solution=None)
    same_grid = (new.columns, new.overlap, new.order) == (old.columns, old.overlap, old.order)
    if tiles.origin.format == "folder" and not same_grid:
        project = _on_grid(project, old, new)
    if new.axes != "auto":
        project = with_axes(project, new.axes)
    if (np.add(new.crop[:2], new.crop[2:]) >= tiles.size.min(0)).any():
        raise MontageError(f"Cropping by {new.crop} px would leave nothing of the tiles.")
    pixel_size = new.pixel_size or project.provenance.pixel_size_nm
    imaging = replace(
        tiles.imaging,
        crop=new.crop,
        invert=new.invert,
        pixel_size_nm=pixel_size,
        padding=new.padding,
    )
    return (
        project
        if imaging == tiles.imaging
        else replace(project, tiles=replace(tiles, imaging=imaging))
    )
