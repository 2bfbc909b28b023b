"""Write results, and check beforehand that nothing would be lost."""

from __future__ import annotations

import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_montage.core.errors import MontageError
from napari_montage.core.geometry.affines import IDENTITY, followed_by, undone
from napari_montage.core.geometry.frames import to_frame
from napari_montage.core.geometry.lenses import Polynomial
from napari_montage.core.models import MODEL_BY_NAME
from napari_montage.core.quality.problems import Problem
from napari_montage.core.records.cameras import cameras_of
from napari_montage.core.records.matches import Status
from napari_montage.core.records.project import Project
from napari_montage.core.solver.sweep import Curve
from napari_montage.formats.base.registry import Format, Holds
from napari_montage.formats.base.table import write_csv
from napari_montage.formats.base.urls import is_url, public
from napari_montage.formats.known import FORMATS, RENDER_MATCHES, SWEEP_TABLE
from napari_montage.formats.matches.point_matches import write_render_matches
from napari_montage.formats.project.handlers import PROBLEM_COLUMNS
from napari_montage.formats.project.lens_file import write_lenses
from napari_montage.formats.project.project_file import write_project
from napari_montage.formats.project.settings_file import write_settings
from napari_montage.formats.project.sweep_files import write_sweep_picture, write_sweep_table
from napari_montage.formats.renderws.handlers import TILE_SPECS
from napari_montage.formats.renderws.service import check_new_stack, write_stack
from napari_montage.formats.renderws.tile_specs import missing_transforms, resolved_sections
from napari_montage.workflow.inputs.options import recipe_of
from napari_montage.workflow.solving import solution_of

from .guard import StrPath, check_output, inputs_of
from .masks import refuse_parts, unwritten_paint, with_mask_files
from .unnamed_images import unnamed_images

RESULTS = (Holds.TILES, Holds.PROJECT)
"""What `save` can write."""


def check_target(
    project: Project, path: StrPath, suffixes: Collection[str], *, overwrite: bool
) -> Path:
    """Pass an output of a project through the guard."""
    return check_output(path, inputs_of(project), suffixes, overwrite=overwrite)


def checked_format(project: Project, path: StrPath, *contents: Holds, overwrite: bool) -> Format:
    """Pass an output through the guard, and find its format among those with some contents."""
    found = FORMATS.writer_of(Path(path), *contents)
    suffixes = found.saved_as if found else FORMATS.suffixes_to_save(*contents)
    target = check_target(project, path, suffixes, overwrite=overwrite)
    if found is None:  # Its ending is that of a format which also asks for a word in the name.
        raise MontageError(f"{target}: no format is written under such a name.")
    return found


def check_result_target(project: Project, path: StrPath, *, overwrite: bool) -> None:
    """Refuse also a format or a stack that could not hold the result."""
    if is_url(path):
        check_new_stack(os.fspath(path), project.provenance.files, overwrite=overwrite)
        if missing := missing_transforms(project.tiles):
            raise MontageError(
                f"{public(path)}: a stack needs the shared transform {missing[0]!r}, which the "
                "tiles refer to. Give the file of shared transforms."
            )
        return
    found = checked_format(project, path, *RESULTS, overwrite=overwrite)
    if found.holds is Holds.TILES and found.handlers is not TILE_SPECS:
        refuse_parts(project, path)
    if found.handlers.would_lose is not None:
        curved = MODEL_BY_NAME[project.settings.model].is_curved
        tiles = project.tiles
        if project.solution is not None:
            curved = bool(project.solution.transforms.coefficients[:, 3:].any())
        elif project.settings.correct != "none":  # Ask as if the solve had found a lens.
            some = Polynomial(IDENTITY)
            tiles = replace(tiles, lenses=tuple(lens.corrected(some) for lens in tiles.lenses))
        if lost := found.handlers.would_lose(tiles, is_polynomial=curved):
            raise MontageError(f"{Path(path)}: {lost}. Save as .json instead.")


def save(project: Project, path: StrPath, *, overwrite: bool = False) -> list[str]:
    """Save the solved transforms, or the whole project.

    Parameters
    ----------
    project
        It must be solved, unless it is saved as a project file.
    path
        ``.json`` gives Render tile specs and ``.txt`` a layout, both without the excluded
        tiles. ``TileConfiguration*.txt`` gives Fiji's format, and ``.montage`` a project file.
        A URL gives a new Render stack. The masks of painted and cut tiles go into a folder
        beside the tile specs, ``solved.masks`` for ``solved.json``.
    overwrite
        Allow the path to be one of the project's input files, or a stack other than the source.

    Returns
    -------
    list of str
        What the format could not hold, if anything.

    Examples
    --------
    >>> import napari_montage as nm
    >>> project = nm.load("sample_data/section/tiles.json", "sample_data/section/matches.json")
    >>> nm.save(nm.solve(project), "solved.json")
    []
    """
    check_result_target(project, path, overwrite=overwrite)
    if is_url(path):
        kept = ~project.controls.excluded
        transforms = solution_of(project).transforms
        tiles, notes = with_mask_files(project, path, overwrite=overwrite)
        sections = resolved_sections(tiles, transforms, kept)
        notes += write_stack(
            os.fspath(path), sections, project.provenance.files, overwrite=overwrite
        )
        return [*notes, *unnamed_images(project)]
    target = Path(path)
    found = FORMATS.writer_of(target, *RESULTS)
    assert found is not None  # The guard has seen to that.
    if found.holds is Holds.PROJECT:
        write_project(target, project)
        return []
    write = found.handlers.write_tiles
    assert write is not None  # The registry offers no other format of tiles for writing.
    rows = np.flatnonzero(~project.controls.excluded)
    transforms = solution_of(project).transforms
    if found.handlers is TILE_SPECS:
        tiles, notes = with_mask_files(project, target, overwrite=overwrite)
    else:
        tiles, notes = project.tiles, unwritten_paint(project)
    notes += write(target, tiles, transforms, rows) or []
    return [*notes, *unnamed_images(project)]


def save_matches(project: Project, path: StrPath, *, overwrite: bool = False) -> None:
    """Save the matches that neither the user nor the filter rejected, as Render point matches.

    Parameters
    ----------
    project
        Its matches are written in the frame in which they were read, without those of excluded
        tiles. The filter has only judged those of a solved project. An estimated lens and elastic
        fields are taken off them, so they fit the tile file that was loaded, not the corrected
        tile specs that `save` writes.
    path
        A name that ends in ``.json``.
    overwrite
        Allow the path to be one of the project's input files, or a file of another program.

    Examples
    --------
    >>> import napari_montage as nm
    >>> project = nm.load("sample_data/section/tiles.json", "sample_data/section/matches.json")
    >>> nm.save_matches(project, "kept.json")
    >>> len(nm.load("sample_data/section/tiles.json", "kept.json").matches) == len(project.matches)
    True
    """
    target = check_target(project, path, RENDER_MATCHES.saved_as, overwrite=overwrite)
    matches = project.matches
    chosen = matches.status != Status.REJECTED
    chosen &= ~(
        project.controls.excluded[matches.p_tile] | project.controls.excluded[matches.q_tile]
    )
    if project.solution is not None:
        chosen &= ~project.solution.verdict.outlier
    matches = to_frame(project.tiles, matches, project.provenance.reading.frame)
    write_render_matches(target, project.tiles, matches, chosen)


def check_lens_target(project: Project, path: StrPath, *, overwrite: bool) -> Path:
    """Pass a lens file through the guard."""
    return check_target(project, path, (".json",), overwrite=overwrite)


def save_lens(project: Project, path: StrPath, *, overwrite: bool = False) -> None:
    """Save the lens correction of each camera, for other sections from the same microscope.

    Parameters
    ----------
    project
        It must have been corrected. A lens that its tiles came with is not saved: the correction
        follows that lens, here and wherever the file is used.
    path
        A name that ends in ``.json``.
    overwrite
        Allow the path to be one of the project's input files, or a file of another program.

    Examples
    --------
    >>> import napari_montage as nm
    >>> raw = nm.find_matches(nm.load("sample_data/raw/tiles.json"))
    >>> nm.save_lens(nm.solve(raw, correct="lens"), "lens.json")
    >>> nm.report(nm.solve(raw, lens="lens.json"))["correction"]["lens"]
    'given'
    """
    target = check_lens_target(project, path, overwrite=overwrite)
    cameras, numbers = cameras_of(project.tiles)
    lenses = {
        cameras[number]: correction
        for row, number in enumerate(numbers.tolist())
        if (correction := project.tiles.lens(row).correction) is not None
    }
    if not lenses and project.provenance.correction.held_out_px:  # The seams show that it has none.
        lenses = dict.fromkeys(cameras, Polynomial(IDENTITY))
    if not lenses:
        why = " ".join(project.provenance.correction.notes) or "Solve with --correct lens."
        raise MontageError(f"{target}: there is no lens to save, as none was estimated. {why}")
    write_lenses(target, lenses)


def save_settings(project: Project, path: StrPath, *, overwrite: bool = False) -> None:
    """Save all options, for ``--settings``."""
    checked_format(project, path, Holds.SETTINGS, overwrite=overwrite)
    write_settings(Path(path), recipe_of(project))


def save_sweep(
    project: Project, curves: Sequence[Curve], path: StrPath, *, overwrite: bool = False
) -> None:
    """Save the curves as ``.csv`` or ``.png``."""
    target = Path(path)
    if checked_format(project, path, Holds.SWEEP, overwrite=overwrite) is SWEEP_TABLE:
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
    rows = [
        [
            *(number, problem.severity.name.lower(), problem.kind, tiles.ids[row]),
            *(float(tiles.z[row]), *at[row], round(problem.size, 3), problem.unit),
            *(tiles.images[row].path, problem.text, problem.advice),
        ]
        for number, problem in enumerate(problems, 1)
        for row in problem.tiles
    ]
    checked_format(project, path, Holds.PROBLEMS, overwrite=overwrite)
    write_csv(Path(path), PROBLEM_COLUMNS, rows)
