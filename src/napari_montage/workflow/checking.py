"""Score a montage as it stands, whoever made it."""

from __future__ import annotations

from dataclasses import replace

from napari_montage.core.errors import MontageError, Progress, silent
from napari_montage.core.linalg.backends import choose_backend
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import Settings
from napari_montage.core.solver.tile_solver import Solver
from napari_montage.formats.renderws.tile_specs import as_stated

from .correcting import with_outlook
from .dense_matches import found_in, pooled
from .measuring import readable, with_seams_measured


def check(project: Project, *, tolerance: float | None = None) -> Project:
    """Measure the seams of a montage in its pixels, without moving a tile.

    Parameters
    ----------
    project
        Its tiles need images. A solved project is judged by its solution, and any other where
        its input puts the tiles.
    tolerance
        A seam whose worst stretch is further apart, in pixels, is a fault. By default it is
        the project's own, which starts as 3.

    Returns
    -------
    Project
        For `report`. One that was not solved gets the input's transforms as its solution, and
        what was measured as its matches.

    Raises
    ------
    MontageError
        If no image is found, or the input does not say where the tiles lie.

    Examples
    --------
    >>> import napari_montage as nm
    >>> as_imaged = nm.report(nm.check(nm.load("sample_data/section/tiles.json")))
    >>> as_imaged["trusted"], as_imaged["seam_median_px"] > 3
    (False, True)
    """
    return checked(project, tolerance, silent)


def checked(project: Project, tolerance: float | None, progress: Progress) -> Project:
    """Do what `check` does."""
    if tolerance is not None:
        project = replace(project, settings=replace(project.settings, tolerance=tolerance))
    if not readable(project).any():
        first = project.tiles.images[0].path or "not named"
        raise MontageError(f"Seams are checked in the images, but none was found: one is {first}.")
    if project.provenance.layout == "unknown":
        raise MontageError("Nothing says where these tiles lie, so there is no montage to check.")
    project = replace(project, seams=None, looks=None)
    if (solution := project.solution) is not None:
        project = with_seams_measured(project, solution.transforms, progress)
        return with_outlook(project, solution, choose_backend())
    tiles, stated = as_stated(project.tiles, project.stage)
    controls = replace(project.controls, anchor=stated)
    project = replace(project, tiles=tiles, stage=stated, controls=controls)
    project = with_seams_measured(project, stated, progress)
    assert project.seams is not None
    # The finders ask which tiles hang together, which the sites now say in place of matches.
    project = replace(project, matches=pooled(tiles, found_in(project.seams, tiles)))
    rigid = replace(project, settings=Settings(model="rigid", filter=False))
    solver = Solver(rigid, choose_backend(), progress=progress)
    solution = solver.solve(None, keep_scale=False)
    as_it_stands = replace(solution, transforms=stated, backend="", quality=solver.quality(stated))
    return with_outlook(replace(project, solution=as_it_stands), solution, choose_backend())
