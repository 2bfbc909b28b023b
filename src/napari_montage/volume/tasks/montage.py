"""The first stage: the montage of one section."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_montage.core.arrays import Mask, as_complex
from napari_montage.core.correction.sample import boxes_of
from napari_montage.core.errors import MontageError, NothingMatched, silent
from napari_montage.core.geometry.frames import from_frame
from napari_montage.core.layout import graph
from napari_montage.core.layout.sections import listed
from napari_montage.core.linalg.backends import choose_backend
from napari_montage.core.masks.parts import is_part
from napari_montage.core.quality.problem_kinds import Problem, ProblemKind
from napari_montage.core.quality.problems import (
    Severity,
    as_found,
    doubts,
    find_problems,
    shape_warnings,
)
from napari_montage.core.records.cameras import Correction
from napari_montage.core.records.ledger import Omission, unasked
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import Matching, Settings
from napari_montage.core.records.solution import Solution
from napari_montage.core.solver.tile_solver import Solver
from napari_montage.formats.project.lens_file import read_lenses
from napari_montage.volume.inputs.cutting import rows_of, with_z
from napari_montage.volume.inputs.options import Changes, with_changes
from napari_montage.volume.inputs.sources import stamp_of
from napari_montage.volume.runner.records import MatchRows, MontageGeometry
from napari_montage.volume.runner.store import Store, digest
from napari_montage.workflow.correcting import with_given_lenses
from napari_montage.workflow.inputs import loading
from napari_montage.workflow.inputs.options import restaged
from napari_montage.workflow.matching import match_all
from napari_montage.workflow.measuring import with_seams_measured
from napari_montage.workflow.omissions import omissions_of

_APART = (ProblemKind.ISLAND, ProblemKind.UNCONNECTED_TILE)
"""Other sections can vouch for tiles that have no matches among themselves."""
_OF_SEAMS = (ProblemKind.OPEN_SEAM, ProblemKind.TORN_SEAM)
"""These are judged where the volume has the tiles, and not in the montage."""


@dataclass(frozen=True, kw_only=True)
class Judgement:
    """What speaks against a section.

    Attributes
    ----------
    warnings, apart
        Reasons for doubt; the latter are of tiles that other sections may yet hold in place.
    shrinking
        The one of the warnings which says that it has shrunk, if any does.
    """

    problems: int
    warnings: tuple[str, ...]
    apart: tuple[str, ...]
    shrinking: str = ""


@dataclass(frozen=True, kw_only=True)
class Montage(Judgement):
    """A solved project, its geometry, the matches that it used, and what these say of it.

    Attributes
    ----------
    noise
        The residual in pixels at a weight of 1.
    omissions
        What reading and matching left out of this section.
    has_seams
        Whether its pixels have been read, so that they can judge it.
    has_parts
        Whether the user has cut some of its tiles.
    correction
        What was done about its distortion, if anything was tried.
    """

    project: str
    sheet: str
    ties: str
    matches: int
    residual_px: float | None
    noise: float
    omissions: tuple[Omission, ...] = ()
    has_seams: bool = False
    has_parts: bool = False
    correction: Correction | None = None


@dataclass(frozen=True)
class LensFile:
    """A user's lens file, with the digest of its content."""

    path: str
    content: str

    @classmethod
    def at(cls, path: Path) -> LensFile:
        """Refuse a file that cannot be used, before any work is done."""
        read_lenses(path)
        return cls(str(path.absolute()), digest(path.read_bytes()))

    def put_on(self, project: Project) -> Project:
        """Give each camera of a section its lens."""
        with naming_sections(project):
            return with_given_lenses(project, read_lenses(Path(self.path)), self.path)


@contextmanager
def naming_sections(project: Project) -> Iterator[None]:
    """Begin the message of any error with the sections that it is about."""
    try:
        yield
    except MontageError as error:
        z = np.unique(project.tiles.z).tolist()
        raise MontageError(f"Section {listed(z)}: {error}") from None


@dataclass(frozen=True)
class Matched:
    """A project with matches from its images, or why it has none."""

    project: str
    failure: str = ""


def stamp_images(store: Store, project: str) -> str:
    """Sum up the files of a section's images, so that work on them is redone when they change."""
    images = store.project(project).tiles.images
    return stamp_of(path for image in images for path in image.files)


def match_within(
    store: Store, name: str, stamp: str, matching: Matching, lens: LensFile | None
) -> Matched:
    """Find the matches of a section. One that has none, such as a blank, is no error."""
    project = replace(store.project(name), matching=matching)
    if lens is not None:
        project = lens.put_on(project)
    try:
        return Matched(store.put_project(match_all(project, silent)))
    except NothingMatched as error:
        with suppress(MontageError):  # The pixels may tell why, and what to image again.
            project = with_seams_measured(project, project.stage, silent)
        return Matched(store.put_project(project), str(error))
    except MontageError as error:
        return Matched(store.put_project(project), str(error))


def with_pieces(
    store: Store, project: Project, pieces: list[str], *, size_is_guessed: bool
) -> Project:
    """Give a section the matches that came for it, if any did."""
    if not pieces:
        return project
    matches = Matches.grouped(*rows_of(store, pieces))
    matches = from_frame(project.tiles, matches, project.provenance.reading.frame)
    project = replace(project, matches=matches)
    if project.provenance.layout == "unknown":  # Only the matches say where the tiles lie.
        stage = project.stage
        project = restaged(project, stage.moved(1, -as_complex(stage.coefficients[:, 0])))
    if size_is_guessed:
        project = loading.with_estimated_sizes(project, project.tiles.size * np.nan)
    return project


def make_montage(
    store: Store,
    name: str,
    stamp: str,
    pieces: list[str],
    settings: Settings,
    backend: str,
    size_is_guessed: bool,
    keep_input: bool,
) -> Montage:
    """Solve a section. With ``keep_input`` that serves only to judge its matches."""
    project = replace(store.project(name), settings=settings)
    project = with_pieces(store, project, pieces, size_is_guessed=size_is_guessed)
    with naming_sections(project):
        solver = Solver(project, choose_backend(backend))
        solution = solver.solve(settings.lam, keep_scale=settings.keep_scale)
    if keep_input:
        stage = project.stage
        solution = replace(solution, transforms=stage, prior=stage, quality=solver.quality(stage))
    return keep_montage(store, project, solution, one_body=keep_input)


def read_repair(store: Store, name: str, repair: str, stamp: str, changes: Changes) -> Montage:
    """Take the montage of a section from the project that its repair left."""
    project = with_changes(loading.load(store.folder / repair), changes)
    tiles = store.project(name).tiles
    if project.tiles.ids != tiles.ids or project.solution is None:
        raise MontageError(
            f"{store.folder / repair}: this repair is unsolved, or of other tiles than the "
            "section has now. Move it away to go on without it."
        )
    return keep_montage(store, with_z(project, float(tiles.z[0])), project.solution, one_body=False)


def keep_montage(store: Store, project: Project, solution: Solution, *, one_body: bool) -> Montage:
    """Store a solved section. If its pixels have been read, its sites are brought up to date."""
    if project.seams is not None:
        project = with_seams_measured(project, solution.transforms, silent)
    tiles, controls, matches = project.tiles, project.controls, project.matches
    used = _used(project, solution)
    pairs = matches.pairs[np.unique(matches.pair[used])]
    group, alone = graph.components(len(tiles), pairs), graph.degrees(len(tiles), pairs) == 0
    group[alone & (controls.held | controls.excluded)] = 0  # The user has said where they belong.
    correction = project.provenance.correction
    is_corrected = correction != Correction()
    corners = np.stack([tiles.centres - tiles.halves, tiles.centres + tiles.halves], axis=1)
    sheet = MontageGeometry(
        boxes=boxes_of(tiles) if is_corrected else corners,  # A bent edge may pass its corners.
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
    unseen = replace(project, seams=None, looks=None)
    judgement = judgement_of(unseen, solution, find_problems(unseen, solution))
    provenance = replace(project.provenance, files=())
    return Montage(
        project=store.put_project(replace(project, solution=solution, provenance=provenance)),
        sheet=sheet.put(store),
        ties=ties.put(store),
        matches=len(ties),
        residual_px=solution.quality.mean_residual_px if len(ties) else None,
        noise=solution.quality.mean_residual_px
        * float(np.sqrt(ties.weight.sum() / (len(ties) or 1))),
        omissions=tuple(omissions_of(replace(project, solution=solution))),
        has_seams=project.seams is not None,
        has_parts=bool(is_part(tiles).any()),
        correction=correction if is_corrected else None,
        **vars(judgement),
    )


def _used(project: Project, solution: Solution) -> Mask:
    """Mask the matches to go on with. Where no loop shows which is right, other sections judge."""
    return solution.used & ~solution.verdict.undecided[project.matches.pair]


def judgement_of(project: Project, solution: Solution, problems: list[Problem]) -> Judgement:
    """Sort the reasons to doubt a montage, but for its open and torn seams."""
    found = [problem for problem in as_found(problems) if problem.kind not in _OF_SEAMS]
    if _used(project, solution).any():
        warnings = doubts(project, solution, [each for each in found if each.kind not in _APART])
    else:
        warnings = unasked(project.omissions)
    of_shape, shape = shape_warnings(project, solution.quality), solution.quality.deformation
    has_shrunk = of_shape and shape.has_shrunk and not project.provenance.in_volume
    return Judgement(
        problems=sum(problem.severity > Severity.NOTE for problem in problems),
        warnings=tuple(warnings),
        apart=tuple(each for each in doubts(project, solution, found) if each not in warnings),
        shrinking=of_shape[0] if has_shrunk else "",
    )
