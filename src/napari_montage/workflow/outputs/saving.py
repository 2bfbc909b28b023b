"""Write results, and check beforehand that nothing would be lost."""

from __future__ import annotations

import os
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from napari_montage.core.errors import MontageError
from napari_montage.core.geometry.frames import to_frame
from napari_montage.core.quality.problems import Problem
from napari_montage.core.records.matches import Status
from napari_montage.core.records.project import Project
from napari_montage.core.records.solution import Solution
from napari_montage.core.solver.sweep import Curve
from napari_montage.core.solver.whole_sections import followed_by, undone
from napari_montage.formats.base.table import write_csv
from napari_montage.formats.base.urls import is_url, public
from napari_montage.formats.matches.point_matches import write_render_matches
from napari_montage.formats.positions.fiji import is_tile_configuration, write_tile_configuration
from napari_montage.formats.positions.karsh_layout import layout_would_lose, write_layout
from napari_montage.formats.project.project_file import SUFFIX, write_project
from napari_montage.formats.project.settings_file import write_settings
from napari_montage.formats.project.sweep_files import write_sweep_picture, write_sweep_table
from napari_montage.formats.renderws.service import check_new_stack, write_stack
from napari_montage.formats.renderws.tile_specs import (
    missing_transforms,
    resolved_sections,
    write_render_tiles,
)
from napari_montage.workflow.inputs.options import recipe_of

from .guard import StrPath, check_output, inputs_of

RESULT_SUFFIXES = (".json", ".txt", SUFFIX)


def check_target(
    project: Project, path: StrPath, suffixes: Collection[str], overwrite: bool
) -> Path:
    """Pass an output of a project through the guard."""
    return check_output(path, inputs_of(project), suffixes, overwrite=overwrite)


def check_result_target(project: Project, path: StrPath, overwrite: bool) -> None:
    """Refuse also a layout or a stack that could not hold the result."""
    if is_url(path):
        check_new_stack(os.fspath(path), project.provenance.files, overwrite)
        if missing := missing_transforms(project.tiles):
            raise MontageError(
                f"{public(path)}: a stack needs the shared transform {missing[0]!r}, which the "
                "tiles refer to. Give the file of shared transforms."
            )
        return
    target = check_target(project, path, RESULT_SUFFIXES, overwrite)
    if target.suffix.lower() == ".txt" and not is_tile_configuration(target):
        curved = project.settings.model.startswith("polynomial")
        if project.solution is not None:
            curved = bool(project.solution.transforms.coefficients[:, 3:].any())
        if lost := layout_would_lose(project.tiles, curved):
            raise MontageError(f"{target}: a layout would lose {lost}. Save as .json instead.")


def solution_of(project: Project) -> Solution:
    """Give the solution, or say that there is none."""
    if project.solution is None:
        raise MontageError("The project has not been solved since it last changed.")
    return project.solution


def save(project: Project, path: StrPath, *, overwrite: bool = False) -> list[str]:
    """Save the solved transforms, or the whole project.

    Parameters
    ----------
    path
        ``.json`` gives Render tile specs and ``.txt`` a layout, both without the excluded
        tiles. ``TileConfiguration*.txt`` gives Fiji's format, and ``.montage`` a project file.
        A URL gives a new Render stack.
    overwrite
        Allow the path to be one of the project's input files, or a stack other than the source.

    Returns
    -------
    list of str
        What the format could not hold, if anything.
    """
    check_result_target(project, path, overwrite)
    if is_url(path):
        kept = ~project.controls.excluded
        sections = resolved_sections(project.tiles, solution_of(project).transforms, kept)
        return write_stack(os.fspath(path), sections, project.provenance.files, overwrite)
    target = Path(path)
    if target.suffix.lower() == SUFFIX:
        write_project(target, project)
        return []
    what = (
        project.tiles,
        solution_of(project).transforms,
        np.flatnonzero(~project.controls.excluded),
    )
    if is_tile_configuration(target):
        lost = write_tile_configuration(target, *what)
        return [f"This format keeps translation only, which moves corners by up to {lost:.2f} px."]
    (write_layout if target.suffix.lower() == ".txt" else write_render_tiles)(target, *what)
    return []


def save_matches(project: Project, path: StrPath, *, overwrite: bool = False) -> None:
    """Save the matches that neither the user nor the filter rejected, as Render point matches."""
    target = check_target(project, path, [".json"], overwrite)
    matches = project.matches
    chosen = matches.status != Status.REJECTED
    chosen &= ~(
        project.controls.excluded[matches.p_tile] | project.controls.excluded[matches.q_tile]
    )
    if project.solution is not None:
        chosen &= ~project.solution.verdict.outlier
    matches = to_frame(project.tiles, matches, project.provenance.reading.frame)
    write_render_matches(target, project.tiles, matches, chosen)


def save_settings(project: Project, path: StrPath, *, overwrite: bool = False) -> None:
    """Save all options, for ``--settings``."""
    write_settings(check_target(project, path, [".json"], overwrite), recipe_of(project))


def save_sweep(
    project: Project, curves: Sequence[Curve], path: StrPath, *, overwrite: bool = False
) -> None:
    """Save the curves as ``.csv`` or ``.png``."""
    target = check_target(project, path, (".csv", ".png"), overwrite)
    if target.suffix.lower() == ".csv":
        write_sweep_table(target, curves)
    else:
        write_sweep_picture(target, curves, project.solution.lam if project.solution else None)


def save_problems(
    project: Project, problems: Sequence[Problem], path: StrPath, *, overwrite: bool = False
) -> None:
    """Save a row for each tile of each problem, with where the stage had it."""
    tiles = project.tiles
    stage = followed_by(project.stage, undone(np.reshape(project.provenance.moved, (3, 2))))
    at = stage.apply_each(np.zeros((len(tiles), 2))).tolist()
    header = (
        "problem",
        "severity",
        "kind",
        "tile",
        "z",
        "stage_x_px",
        "stage_y_px",
        "size",
        "unit",
    )
    rows = [
        [
            *(number, problem.severity.name.lower(), problem.kind, tiles.ids[row]),
            *(float(tiles.z[row]), *at[row], round(problem.size, 3), problem.unit),
            *(tiles.images[row].path, problem.text, problem.advice),
        ]
        for number, problem in enumerate(problems, 1)
        for row in problem.tiles
    ]
    target = check_target(project, path, [".csv"], overwrite)
    write_csv(target, (*header, "image", "what", "try"), rows)
