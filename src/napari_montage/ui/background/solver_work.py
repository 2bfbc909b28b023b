"""What the jobs of the `LiveSolver` do. All of it runs on its queue's thread."""

from __future__ import annotations

from dataclasses import dataclass, replace

from napari_montage.core.errors import Progress
from napari_montage.core.linalg.backends import Backend
from napari_montage.core.quality.problems import Problem
from napari_montage.core.records.project import Project
from napari_montage.core.solver.local_solve import solve_locally
from napari_montage.core.solver.sweep import Sweep, lam_grid
from napari_montage.core.solver.tile_solver import Solver
from napari_montage.workflow.session.display import ShownSection

from .outcome import Outcome


@dataclass(frozen=True, eq=False, kw_only=True)
class Prepared:
    """A solver with its sweeps by ``keep_scale``. Only the queue's thread solves with them."""

    solver: Solver
    sweeps: dict[bool, Sweep]
    lam_range: tuple[float, float] | None


def prepare(
    project: Project, earlier: Prepared | None, backend: Backend, progress: Progress
) -> Prepared:
    """Make the solver of the whole section, unless the earlier one still serves."""
    if earlier is not None and earlier.solver.serves(project):
        return earlier
    solver = Solver(
        project, backend, earlier=earlier.solver if earlier else None, progress=progress
    )
    if not project.settings.has_lambda:
        return Prepared(solver=solver, sweeps={}, lam_range=None)
    solver.system(keep_scale=project.settings.keep_scale, progress=progress)
    grid = lam_grid(solver)
    sweeps = {keep: Sweep(solver, keep_scale=keep, grid=grid) for keep in (True, False)}
    return Prepared(solver=solver, sweeps=sweeps, lam_range=(float(grid[0]), float(grid[-1])))


def run_sweep(sweep: Sweep, progress: Progress) -> None:
    """Go on with a sweep to its end."""
    progress("Sweeping λ", 0.0)
    for share in sweep.steps():
        progress("Sweeping λ", share)


def solve(
    project: Project, earlier: Prepared | None, backend: Backend, progress: Progress
) -> tuple[Prepared, Outcome]:
    """Solve the whole section, unless it has a solution, and judge it."""
    settings = project.settings
    progress("Solving", 0.0)
    prepared = prepare(project, earlier, backend, progress)
    solution = project.solution or prepared.solver.solve(
        settings.lam, keep_scale=settings.keep_scale, progress=progress
    )
    return prepared, Outcome.of(replace(project, solution=solution), progress)


def repair(
    project: Project, listed: list[Problem], backend: Backend, progress: Progress
) -> Outcome:
    """Solve the neighbourhood alone. All that looks at the whole section follows its redraw."""
    assert project.repair is not None
    solution = project.solution or solve_locally(project, project.repair, backend, progress)
    return Outcome.draft(replace(project, solution=solution), listed)


def at_lam(project: Project, prepared: Prepared, lam: float, progress: Progress) -> ShownSection:
    """Solve exactly for a λ that is only being tried."""
    solution = prepared.solver.solve(lam, keep_scale=project.settings.keep_scale, progress=progress)
    return ShownSection.of(replace(project, solution=solution), "solution")
