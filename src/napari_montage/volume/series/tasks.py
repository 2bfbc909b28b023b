"""What is done to one section of a series, by a worker or for the dock."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import PurePath

from napari_montage.core.errors import MontageError, silent
from napari_montage.core.masks.parts import has_neighbours
from napari_montage.core.quality.seams import SeamState, seam_errors
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import Recipe
from napari_montage.volume.inputs.options import changes_in, of_reading, overridden
from napari_montage.volume.runner.store import Store, digest
from napari_montage.volume.tasks.montage import LensFile, with_pieces
from napari_montage.workflow.inputs.options import recipe_of, with_recipe
from napari_montage.workflow.matching import match_all
from napari_montage.workflow.reporting import doubts_of
from napari_montage.workflow.session.findings import correcting_by_default
from napari_montage.workflow.solving import solved

from .record import Summary, Verdict


@dataclass(frozen=True, kw_only=True)
class Images:
    """The images of a section.

    Attributes
    ----------
    source
        As in `Entry`. It stays the same when the whole input is moved.
    homes
        The real paths of the folders that hold them.
    """

    source: str
    homes: list[str]


@dataclass(frozen=True, kw_only=True)
class Start:
    """What a section is stitched from.

    Attributes
    ----------
    project, pieces
        The files of the store that hold its tiles, and the matches that came for it.
    files
        What the series was read from, which no output of the section may replace.
    is_own
        Whether it came as a project that has been worked on, and so keeps its options and lens.
    recipe, lens
        Those of the tuned section, if there is one.
    """

    project: str
    pieces: list[str]
    size_is_guessed: bool
    files: tuple[str, ...]
    is_own: bool
    recipe: Recipe | None
    lens: LensFile | None


@dataclass(frozen=True, kw_only=True)
class Stitched:
    """A solved project in the store, with its summary."""

    project: str
    summary: Summary


def list_images(store: Store, name: str) -> Images:
    """Sum up the images of a section."""
    tiles = store.project(name).tiles
    names = [*tiles.ids, *("/".join(PurePath(image.path).parts[-2:]) for image in tiles.images)]
    homes = {os.path.dirname(image.path) for image in tiles.images if image.found and image.path}
    return Images(
        source=digest(*(each.encode(errors="surrogatepass") for each in names)),
        homes=sorted(set(map(os.path.realpath, homes))),
    )


def under_recipe(project: Project, recipe: Recipe) -> Project:
    """Give a section the tuned options. Of reading it keeps those that were left at the default."""
    reading = overridden(recipe_of(project), of_reading(changes_in(recipe, ()))).reading
    return with_recipe(project, replace(recipe, reading=reading))


def prepared(store: Store, start: Start) -> Project:
    """Give a section as it is before it is stitched."""
    project = store.project(start.project)
    project = with_pieces(store, project, start.pieces, size_is_guessed=start.size_is_guessed)
    project = replace(project, provenance=replace(project.provenance, files=start.files))
    if start.is_own:
        return project
    recipe = start.recipe
    project = correcting_by_default(project) if recipe is None else under_recipe(project, recipe)
    if start.lens is not None:
        with suppress(MontageError):  # A section from another camera gets a lens of its own.
            project = start.lens.put_on(project)
    return project


def stitch(store: Store, start: Start, stamp: str, backend: str) -> Stitched:
    """Match, correct, solve and judge a section, as the dock does."""
    project = prepared(store, start)
    if not len(project.matches) and has_neighbours(project.tiles):
        project = match_all(project, silent)
    project = solved(project, backend, silent)
    return Stitched(project=store.put_project(project), summary=summary_of(project))


def summary_of(project: Project) -> Summary:
    """Judge a section. It is ready only if its pixels have shown that its seams are closed."""
    warnings, solution = tuple(doubts_of(project)), project.solution
    if not len(project.matches) and solution is None and has_neighbours(project.tiles):
        warnings = ("There is no match, so nothing shows where the tiles belong.", *warnings)
    verdict = Verdict.NOT_READY if warnings else Verdict.UNCHECKED
    if solution is None:
        return Summary(verdict=verdict, warnings=warnings)
    errors, quality = seam_errors(project, solution.transforms), solution.quality
    worst = float(errors.worst_px.max()) if errors and errors.is_measured.any() else None
    is_checked = worst is not None or not has_neighbours(project.tiles)
    if is_checked and not warnings and not project.is_correction_due:
        verdict = Verdict.READY
    return Summary(
        verdict=verdict,
        warnings=warnings,
        worst_seam_px=worst,
        is_torn=errors is not None and SeamState.TORN in errors.state,
        residual_px=float(quality.mean_residual_px) if solution.used.any() else None,
        mean_area=float(quality.deformation.mean_area),
        area_deviation=float(quality.deformation.mean_deviation),
    )
