"""Solve a project, or sweep its λ."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_montage.core.errors import MontageError, Progress, silent
from napari_montage.core.linalg.backends import Backend, choose_backend
from napari_montage.core.masks.parts import has_neighbours
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import Settings
from napari_montage.core.records.solution import Solution
from napari_montage.core.solver.local_solve import solve_locally
from napari_montage.core.solver.sweep import Curve, Sweep, lam_grid
from napari_montage.core.solver.tile_solver import Solver

from .session.repairs import in_full


def prepare(
    project: Project, settings: Settings | None, backend: str, progress: Progress = silent
) -> Solver:
    """Correct, filter and find the prior, refusing a project that has nothing to go on."""
    project = replace(project, settings=settings or project.settings)
    matches, least = project.matches, project.settings.min_matches
    has_seams = has_neighbours(project.tiles)
    if has_seams:
        if not len(matches):
            raise MontageError("There are no point matches to solve with; find them first.")
        if least > 1 and not project.eligible().any():
            raise MontageError(f"No usable match: no pair has the {least} matches asked for.")
    if project.is_correction_due:
        from .correcting import corrected

        project = corrected(project, choose_backend(backend), progress)
    return Solver(project, choose_backend(backend), progress=progress)


def solve(
    project: Project,
    settings: Settings | None = None,
    *,
    backend: str = "auto",
    correct: str | None = None,
    lens: str | os.PathLike[str] | None = None,
    tolerance: float | None = None,
    full: bool = False,
) -> Project:
    """Solve all sections, jointly where matches join them.

    Wrong matches are filtered out, the tiles are placed rigidly, and each then gets the transform
    that closes its seams best while λ holds it to that rigid prior.

    Parameters
    ----------
    project
        It needs point matches, from `load` or from `find_matches`.
    settings
        These replace the project's own.
    backend
        ``"cholmod"``, ``"scipy"``, or ``"auto"`` for CHOLMOD where it is installed.
    correct
        ``"none"``, ``"lens"``, ``"elastic"`` or ``"auto"``, in place of that of the settings. A
        correction reads the images, and its dense matches replace the automatic ones. It stays
        with the project, so a solve after an edit or at another λ does not repeat it.
    lens
        A file from `save_lens`, whose lenses are used and not estimated.
    tolerance
        In pixels, in place of that of the settings.
    full
        A project that was last edited in the dock is solved as it was there: only around that
        edit. This solves all its tiles, as any change of its settings, tiles or matches does.

    Returns
    -------
    Project
        A new project, whose ``solution`` is set. ``solution.transforms.coefficients`` is
        ``(N, K, 2)``: for each tile, the terms 1, x, y, x² ... of the map from its frame to world
        pixels. A result is returned even if it is poor; `report` says whether to trust it.

    Raises
    ------
    MontageError
        If there are no matches, they do not determine the transforms, or the back end is missing.

    Examples
    --------
    >>> import napari_montage as nm
    >>> project = nm.load("sample_data/section/tiles.json", "sample_data/section/matches.json")
    >>> solution = nm.solve(project).solution
    >>> solution.transforms.coefficients.shape
    (20, 3, 2)
    >>> round(solution.quality.mean_residual_px, 1)
    0.8

    Rigid tiles fit less well:

    >>> rigid = nm.solve(project, nm.Settings(model="rigid")).solution
    >>> rigid.quality.mean_residual_px > solution.quality.mean_residual_px
    True

    Raw tiles need a correction:

    >>> raw = nm.find_matches(nm.load("sample_data/raw/tiles.json"))
    >>> [nm.report(nm.solve(raw, correct=how))["trusted"] for how in ("none", "auto")]
    [False, True]
    """
    given: dict[str, Any] = {"correct": correct, "tolerance": tolerance}
    changes = {name: value for name, value in given.items() if value is not None}
    project = replace(project, settings=replace(settings or project.settings, **changes))
    if lens is not None:
        from .correcting import with_lens_file

        project = with_lens_file(project, Path(lens))
        if project.seams is not None and correct is None and project.settings.correct == "none":
            # Matches that were found without the lens are less exact, so they are found again.
            project = replace(project, settings=replace(project.settings, correct="lens"))
    return solved(in_full(project) if full else project, backend, silent)


def solved(project: Project, backend: str, progress: Progress) -> Project:
    """Do what `solve` does, at the project's own settings."""
    chosen = choose_backend(backend)
    if project.repair is None or project.is_correction_due:
        project = solved_by(prepare(project, None, backend, progress), progress)
    else:
        project = replace(
            project, solution=solve_locally(project, project.repair, chosen, progress)
        )
    return judged(project, chosen, progress)


def judged(project: Project, backend: Backend, progress: Progress) -> Project:
    """Bring what the pixels say up to date with the solution, if any have been read."""
    if project.seams is None:
        return project
    from .correcting import with_outlook
    from .measuring import with_seams_measured

    solution = solution_of(project)
    project = with_seams_measured(project, solution.transforms, progress)
    return with_outlook(project, solution, backend)


def solved_by(solver: Solver, progress: Progress = silent) -> Project:
    """Solve the project of a solver at its own settings."""
    settings = solver.project.settings
    solution = solver.solve(settings.lam, keep_scale=settings.keep_scale, progress=progress)
    return replace(solver.project, solution=solution)


def solution_of(project: Project) -> Solution:
    """Give the solution, or say that there is none."""
    if project.solution is None:
        raise MontageError("The project has not been solved since it last changed.")
    return project.solution


def sweep(
    project: Project, settings: Settings | None = None, *, backend: str = "auto"
) -> list[Curve]:
    """Solve at every half decade of λ, to show how it trades residual against deformation.

    Parameters
    ----------
    project
        It needs point matches, and need not be solved.
    settings
        These replace the project's own. Their λ plays no part.
    backend
        ``"cholmod"``, ``"scipy"``, or ``"auto"`` for CHOLMOD where it is installed.

    Returns
    -------
    list of Curve
        The curve that keeps scale, then that of the estimator of Khairy et al. Each has 21
        ascending values of ``lam``, and for each the ``mean_residual_px``, ``mean_area``,
        ``min_area``, ``max_area``, ``area_deviation``, ``worst_shear`` and ``mean_shear``. Areas
        are ratios, so 1 is undeformed, as it is for the shear. ``worst_area_change`` and
        ``mean_area_change`` are their distances from 1. ``safe`` says where λ neither deforms the
        tiles nor leaves seams open beyond the limits of the verdict.

    Raises
    ------
    MontageError
        As `solve` does, and if the model or the settings have no λ.

    Examples
    --------
    >>> import napari_montage as nm
    >>> project = nm.load("sample_data/section/tiles.json", "sample_data/section/matches.json")
    >>> kept, plain = nm.sweep(project)
    >>> kept.lam.shape
    (21,)

    At the softest λ the section shrinks, unless scale is kept:

    >>> print(f"{kept.mean_area[0]:.2f}", plain.mean_area[0] < 0.5)
    1.00 True
    """
    return curves_of(prepare(project, settings, backend))


def curves_of(solver: Solver, progress: Progress = silent) -> list[Curve]:
    """Sweep both estimators."""
    if not solver.project.settings.has_lambda:
        raise MontageError("There is no λ to sweep: regularise a similarity, affine or polynomial.")
    sweeps = [
        Sweep(solver, keep_scale=keep_scale, grid=lam_grid(solver)) for keep_scale in (True, False)
    ]
    for done, each in enumerate(sweeps):
        for share in each.steps():
            progress("Sweeping λ", (done + share) / len(sweeps))
    return [each.curve(solver.project, progress) for each in sweeps]
