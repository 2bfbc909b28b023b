"""The first stage: the montage of one section."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from napari_montage.core.errors import MontageError, silent
from napari_montage.core.geometry.frames import from_frame
from napari_montage.core.layout import graph
from napari_montage.core.layout.sections import name_of
from napari_montage.core.linalg.backends import choose_backend
from napari_montage.core.quality.problem_kinds import ProblemKind
from napari_montage.core.quality.problems import Severity, as_found, doubts, find_problems
from napari_montage.core.records.ledger import Omission, unasked
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import Matching, Settings
from napari_montage.core.records.solution import Solution
from napari_montage.core.solver.tile_solver import Solver
from napari_montage.volume.inputs.cutting import rows_of
from napari_montage.volume.inputs.options import Changes, with_changes
from napari_montage.volume.inputs.sources import stamp_of
from napari_montage.volume.runner.records import MatchRows, MontageGeometry
from napari_montage.volume.runner.store import Store
from napari_montage.workflow.inputs import loading
from napari_montage.workflow.matching import match_all
from napari_montage.workflow.omissions import omissions_of


@dataclass(frozen=True, kw_only=True)
class Montage:
    """A solved project, its geometry, the matches that it used, and what the report needs.

    Attributes
    ----------
    noise
        The residual in pixels at a weight of 1.
    warnings, apart
        Reasons for doubt; the latter are of tiles that other sections may yet hold in place.
    omissions
        What reading and matching left out of this section.
    """

    project: str
    sheet: str
    ties: str
    matches: int
    residual_px: float | None
    noise: float
    problems: int
    warnings: tuple[str, ...]
    apart: tuple[str, ...]
    omissions: tuple[Omission, ...] = ()


@dataclass(frozen=True)
class Matched:
    """A project with matches from its images, or why it has none."""

    project: str
    failure: str = ""


def stamp_images(store: Store, project: str) -> str:
    """Sum up the files of a section's images, so that work on them is redone when they change."""
    images = store.project(project).tiles.images
    return stamp_of(path for image in images for path in (image.path, image.mask) if path)


def match_within(store: Store, project: str, stamp: str, matching: Matching) -> Matched:
    """Find the matches of a section. One that has none, such as a blank, is no error."""
    try:
        found = match_all(replace(store.project(project), matching=matching), silent)
    except MontageError as error:
        return Matched(project, str(error))
    return Matched(store.put_project(found))


def make_montage(
    store: Store,
    name: str,
    pieces: list[str],
    settings: Settings,
    backend: str,
    size_is_guessed: bool,
    keep_input: bool,
) -> Montage:
    """Solve a section. With ``keep_input`` that serves only to judge its matches."""
    project = replace(store.project(name), settings=settings)
    if pieces:
        matches = Matches.grouped(*rows_of(store, pieces))
        matches = from_frame(project.tiles, matches, project.provenance.reading.frame)
        project = replace(project, matches=matches)
        if size_is_guessed:
            project = loading.with_estimated_sizes(project, project.tiles.size * np.nan)
    try:
        solver = Solver(project, choose_backend(backend))
        solution = solver.solve(settings.lam, keep_scale=settings.keep_scale)
    except MontageError as error:
        raise MontageError(f"Section {name_of(project.tiles.z[0])}: {error}") from None
    if keep_input:
        stage = project.stage
        solution = replace(solution, transforms=stage, prior=stage, quality=solver.quality(stage))
    return keep_montage(store, project, solution, one_body=keep_input)


def read_repair(store: Store, name: str, repair: str, stamp: str, changes: Changes) -> Montage:
    """Take the montage of a section from the project that its repair left."""
    project = with_changes(loading.load(store.folder / repair), changes)
    if project.tiles.ids != store.project(name).tiles.ids or project.solution is None:
        raise MontageError(
            f"{store.folder / repair}: this repair is unsolved, or of other tiles than the "
            "section has now. Move it away to go on without it."
        )
    return keep_montage(store, project, project.solution, one_body=False)


def keep_montage(store: Store, project: Project, solution: Solution, *, one_body: bool) -> Montage:
    """Store a solved section."""
    tiles, controls, matches = project.tiles, project.controls, project.matches
    # Where no loop shows which pair is right, the neighbouring sections are the better judge.
    used = solution.used & ~solution.verdict.undecided[matches.pair]
    pairs = matches.pairs[np.unique(matches.pair[used])]
    group, alone = graph.components(len(tiles), pairs), graph.degrees(len(tiles), pairs) == 0
    group[alone & (controls.held | controls.excluded)] = 0  # The user has said where they belong.
    sheet = MontageGeometry(
        boxes=np.stack([tiles.centres - tiles.halves, tiles.centres + tiles.halves], axis=1),
        montage=solution.transforms.coefficients,
        prior=solution.prior.coefficients,
        nominal_area=solution.nominal_area,
        body=np.unique(group * (not one_body), return_inverse=True)[1],
        stiffness=controls.stiffness,
        excluded=controls.excluded,
        suspended=controls.excluded | controls.placed,
    )
    ties = MatchRows(matches.p_tile, matches.q_tile, matches.p, matches.q, matches.weight)
    ties = ties.only(used)
    problems = find_problems(project, solution)
    others = [
        problem
        for problem in as_found(problems)
        if problem.kind not in (ProblemKind.ISLAND, ProblemKind.UNCONNECTED_TILE)
    ]
    # Other sections can vouch for tiles that have no matches among themselves.
    warnings = doubts(project, solution, others) if len(ties) else unasked(project.omissions)
    provenance = replace(project.provenance, files=())
    return Montage(
        project=store.put_project(replace(project, solution=solution, provenance=provenance)),
        sheet=sheet.put(store),
        ties=ties.put(store),
        matches=len(ties),
        residual_px=solution.quality.mean_residual_px if len(ties) else None,
        noise=solution.quality.mean_residual_px
        * float(np.sqrt(ties.weight.sum() / (len(ties) or 1))),
        problems=sum(problem.severity > Severity.NOTE for problem in problems),
        warnings=tuple(warnings),
        apart=tuple(each for each in doubts(project, solution, problems) if each not in warnings),
        omissions=tuple(omissions_of(replace(project, solution=solution))),
    )
