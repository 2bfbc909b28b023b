"""Correct the distortion of a project's tiles: match densely, estimate, and do so again."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from napari_montage.core.arrays import Indices, Mask, as_complex, pairs_among, starts_run
from napari_montage.core.correction import rewarping
from napari_montage.core.correction.estimate import estimate, outlook
from napari_montage.core.correction.sample import some_matches
from napari_montage.core.correction.stiffness_sweep import StiffnessSweep
from napari_montage.core.errors import MontageError, Progress
from napari_montage.core.geometry.lenses import Warp
from napari_montage.core.geometry.overlaps import find_overlaps
from napari_montage.core.geometry.tile_maps import TileMaps
from napari_montage.core.linalg.backends import Backend
from napari_montage.core.machine import one_blas_thread
from napari_montage.core.quality.seams import seam_errors
from napari_montage.core.quality.tears import has_jump
from napari_montage.core.records.cameras import Camera, Correction, cameras_of
from napari_montage.core.records.ledger import some_names
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Project
from napari_montage.core.records.seams import cell_side
from napari_montage.core.records.settings import Settings
from napari_montage.core.records.solution import Solution
from napari_montage.core.records.tiles import Tiles
from napari_montage.core.solver.tile_solver import Solver
from napari_montage.formats.project.lens_file import ANY_CAMERA, read_lenses

from . import dense_matches
from .measuring import matcher_of, readable, with_seams_measured
from .seam_report import routine_note

if TYPE_CHECKING:
    from napari_montage.matching.within.section import Matcher

_MOST_ROUNDS = 4
_SETTLED_PX = 0.6
"""If a round moves all but a hundredth of the sites by less, matching again finds nothing new."""
_WORTH_MENDING_PX = {0.5: 0.3, 0.99: 1.5}
"""What a correction would do is worked out if one of these quantiles of the seams is above so."""


@one_blas_thread()
def corrected(project: Project, backend: Backend, progress: Progress) -> Project:
    """Correct a project as its settings ask, and measure its seams anew. It is not solved."""
    asked, old = project.settings.correcting, project.provenance.correction
    if asked == "none":
        if old.lens == "given":
            return _rewarped(project, rewarping.with_fields(project.tiles, {}), lens="given")
        return _rewarped(project, rewarping.uncorrected(project.tiles), lens="none")
    _refuse_unknown_lenses(project.tiles)
    matcher = matcher_of(project, progress)
    given = rewarping.without_corrections(project.tiles, project.matches)
    solution = _plain_solution(project, backend, progress)
    others = _within_sections(project.tiles, given, solution)
    is_retuned = _is_retuned(project.settings, old)
    for round_ in range(_MOST_ROUNDS):
        measured = _measured(project, solution, matcher, progress)
        dense = dense_matches.completed(measured, others)
        if round_:
            dense = _without_tears(project.tiles, solution, dense)
        found = estimate(project, solution, dense, backend, progress, keep_lens=is_retuned)
        matches = dense_matches.renewed(found.tiles, given, measured)
        project = replace(project, tiles=found.tiles, matches=matches)
        project = _with(project, replace(found.correction, asked=old.asked))
        solution = _plain_solution(project, backend, progress)
        after = rewarping.gaps_under(project.tiles, solution.transforms, dense)
        if not len(measured) or np.quantile(abs(after - found.gaps_before), 0.99) < _SETTLED_PX:
            break
    notes = (*found.correction.notes, _source_note(measured, matcher))
    project = _with(project, replace(found.correction, asked=asked, notes=notes))
    if matcher is None:
        return project
    return with_seams_measured(replace(project, seams=None), solution.transforms, progress, matcher)


def with_outlook(project: Project, solution: Solution, backend: Backend) -> Project:
    """Work out what a correction would mend, if the seams leave room for one. Once is enough."""
    seams, shown = project.seams, project.solution or solution
    errors = seam_errors(project, shown.transforms)
    if seams is None or errors is None or seams.outlook or project.settings.correct == "auto":
        return project
    if not any((errors.quantile_px(at) or 0) > px for at, px in _WORTH_MENDING_PX.items()):
        return project
    sites = dense_matches.found_in(seams, project.tiles)
    with one_blas_thread():
        promised = outlook(project, solution, sites, backend)
    return replace(project, seams=replace(seams, outlook=promised))


@one_blas_thread()
def stiffness_sweep(project: Project, backend: Backend, progress: Progress) -> StiffnessSweep:
    """Fit the fields of a solved project at every stiffness, to what has been measured already."""
    tiles, solution = project.tiles, project.solution
    assert solution is not None
    given = rewarping.without_corrections(tiles, project.matches)
    measured = dense_matches.found_in(project.seams, tiles) if project.seams else Matches.none()
    measured = some_matches(measured, _is_measurable(project, measured.pairs)[measured.pair])
    dense = dense_matches.completed(measured, _within_sections(tiles, given, solution))
    dense = _without_tears(tiles, solution, dense)
    return StiffnessSweep(project, solution, dense, backend, progress)


def with_lens_file(project: Project, path: Path) -> Project:
    """Put the lenses of a file on the tiles, after those that they came with."""
    project = with_given_lenses(project, read_lenses(path), str(path))
    inputs = (*project.provenance.other_inputs, str(path.absolute()))
    return replace(project, provenance=replace(project.provenance, other_inputs=inputs))


def with_given_lenses(project: Project, lenses: Mapping[Camera, Warp], source: str) -> Project:
    """Give each camera its lens, which no solve then changes. ``source`` names them in errors."""
    cameras, number = cameras_of(project.tiles)
    _refuse_unknown_lenses(project.tiles)
    warps = {k: _lens_of(camera, lenses) for k, camera in enumerate(cameras)}
    if missing := [cameras[k] for k, warp in warps.items() if warp is None]:
        raise MontageError(
            f"{source}: there is no lens for {_named(missing)}, only for {_named(list(lenses))}."
        )
    known = {k: warp for k, warp in warps.items() if warp is not None}
    tiles = rewarping.with_lenses(rewarping.uncorrected(project.tiles), number, known)
    return _rewarped(project, tiles, lens="given")


def _lens_of(camera: Camera, lenses: Mapping[Camera, Warp]) -> Warp | None:
    """Look up a camera. Where either side has no name, the size decides, if it leaves no choice."""
    alike = [
        warp
        for other, warp in lenses.items()
        if replace(other, name=camera.name) == camera and not (other.name and camera.name)
    ]
    return lenses.get(camera, alike[0] if len(alike) == 1 else lenses.get(ANY_CAMERA))


def _refuse_unknown_lenses(tiles: Tiles) -> None:
    for row in range(len(tiles)):
        if unknown := tiles.lens(row).unknown:
            raise MontageError(
                f"Tile {tiles.ids[row]!r} has the transform {unknown[0]}, which cannot be "
                "evaluated, so no correction can follow it. Use --correct none."
            )


def _named(cameras: list[Camera]) -> str:
    return some_names(
        [f"{c.width:g} × {c.height:g} px" + f" of camera {c.name}" * bool(c.name) for c in cameras]
    )


def _with(project: Project, correction: Correction) -> Project:
    provenance = replace(project.provenance, correction=correction)
    return replace(project, provenance=provenance, solution=None)


def _rewarped(project: Project, tiles: Tiles, *, lens: str) -> Project:
    plain = rewarping.without_corrections(project.tiles, project.matches)
    matches = rewarping.with_corrections(tiles, plain)
    return _with(replace(project, tiles=tiles, matches=matches), Correction(lens=lens))


def _is_retuned(settings: Settings, old: Correction) -> bool:
    """Say whether elastic fields are only to get another stiffness, so that their lens stays.

    Estimated anew under fields that are too stiff, a lens would take up what they leave.
    """
    if old.field != "elastic" or settings.correct not in ("auto", "elastic"):
        return False
    return any(
        replace(settings, correct=how, elastic_stiffness=stiffness).correcting == old.asked
        for how in ("auto", "elastic")
        for stiffness in {0.0, old.stiffness or 0.0} - {settings.elastic_stiffness}
    )


def _within_sections(tiles: Tiles, matches: Matches, solution: Solution) -> Matches:
    """Keep the matches in use that join two tiles of one section."""
    is_within = np.ptp(tiles.z[matches.pairs], axis=1) == 0
    return some_matches(matches, solution.used & is_within[matches.pair])


def _is_measurable(project: Project, pairs: Indices) -> Mask:
    """Mask the ``(P, 2)`` overlaps but those that the user has placed, set aside or rejected."""
    controls, old = project.controls, project.matches
    is_away = (controls.placed | controls.excluded)[pairs].any(1) | controls.outside[pairs].all(1)
    return ~(pairs_among(pairs, old.pairs[old.rejected_whole]) | is_away)


def _without_tears(tiles: Tiles, solution: Solution, dense: Matches) -> Matches:
    """Leave out the seams that a tear crosses, which a field must not bend tissue to close."""
    lensed = rewarping.with_corrections(rewarping.with_fields(tiles, {}), dense)
    starts, cell = np.flatnonzero(starts_run(dense.pair)), cell_side(tiles.size)
    places, gaps = (
        np.split(v, starts)[1:] for v in (as_complex(dense.p), lensed.gaps(solution.prior))
    )
    torn = [has_jump(*seam, cell, is_raw=False) for seam in zip(places, gaps, strict=True)]
    return some_matches(dense, ~np.array(torn, bool)[dense.pair])


def _source_note(measured: Matches, matcher: Matcher | None) -> str:
    if not len(measured):
        why = "no image was found" if matcher is None else "no overlap could be measured"
        return f"Only the matches could show a distortion, since {why}."
    return routine_note(len(measured.pairs))


def _plain_solution(project: Project, backend: Backend, progress: Progress) -> Solution:
    """Solve at the automatic λ, which lays the seams as near as the model can."""
    settings = Settings(model=project.settings.model, filter=project.settings.filter)
    solver = Solver(replace(project, settings=settings), backend, progress=progress)
    return solver.solve(None, keep_scale=True, progress=progress)


def _measured(
    project: Project, solution: Solution, matcher: Matcher | None, progress: Progress
) -> Matches:
    """Match densely, but for what the user has placed, set aside or rejected."""
    if matcher is None:
        return Matches.none()
    from napari_montage.matching.seams.section import measure_overlaps

    tiles = project.tiles
    pairs = find_overlaps(tiles, solution.transforms, readable(project)).pairs
    pairs = pairs[_is_measurable(project, pairs)]
    maps = TileMaps(tiles=tiles, transforms=solution.transforms)
    sites = measure_overlaps(matcher, maps, pairs, progress, held_out=False, search=0.0)
    return dense_matches.found_in(sites, tiles)
