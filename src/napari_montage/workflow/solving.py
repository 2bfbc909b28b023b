"""Solve a project, or sweep its λ."""

from __future__ import annotations

from dataclasses import replace

from napari_montage.core.errors import MontageError
from napari_montage.core.linalg.backends import choose_backend
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import Settings
from napari_montage.core.solver.sweep import Curve, Sweep, lam_grid
from napari_montage.core.solver.tile_solver import Solver


def prepare(project: Project, settings: Settings | None, backend: str) -> Solver:
    """Filter the matches and find the prior, refusing a project that has nothing to go on."""
    project = replace(project, settings=settings or project.settings)
    matches, least = project.matches, project.settings.min_matches
    if len(set(project.tiles.z.tolist())) < len(project.tiles):
        if not len(matches):
            raise MontageError("There are no point matches to solve with; find them first.")
        if least > 1 and not project.eligible().any():
            raise MontageError(f"No usable match: no pair has the {least} matches asked for.")
    return Solver(project, choose_backend(backend))


def solve(project: Project, settings: Settings | None = None, *, backend: str = "auto") -> Project:
    """Solve all sections, jointly where matches join them.

    Parameters
    ----------
    settings
        These replace the project's own.
    backend
        ``"cholmod"``, ``"scipy"``, or ``"auto"`` for CHOLMOD where it is installed.

    Returns
    -------
    Project
        A new project, whose ``solution`` is set.
    """
    return solved_by(prepare(project, settings, backend))


def solved_by(solver: Solver) -> Project:
    """Solve the project of a solver at its own settings."""
    settings = solver.project.settings
    return replace(solver.project, solution=solver.solve(settings.lam, settings.keep_scale))


def sweep(
    project: Project, settings: Settings | None = None, *, backend: str = "auto"
) -> list[Curve]:
    """Solve at every half decade of λ. Returns the scale-kept curve, then the paper's."""
    return curves_of(prepare(project, settings, backend))


def curves_of(solver: Solver) -> list[Curve]:
    """Sweep both estimators."""
    if not solver.project.settings.has_lambda:
        raise MontageError("There is no λ to sweep: regularise a similarity, affine or polynomial.")
    sweeps = [Sweep(solver, keep_scale, lam_grid(solver)) for keep_scale in (True, False)]
    for each in sweeps:
        for _ in each.steps():
            pass
    return [each.curve() for each in sweeps]
