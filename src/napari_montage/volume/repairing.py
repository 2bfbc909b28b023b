"""Take one section out of an aligned volume, and put it back between its frozen neighbours."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from napari_montage.core.arrays import Mask, changed
from napari_montage.core.errors import MontageError, silent
from napari_montage.core.geometry.affines import IDENTITY, best_affines, chained, followed_by
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.layout.sections import name_of
from napari_montage.core.linalg.backends import choose_backend
from napari_montage.core.masks.parts import is_part
from napari_montage.core.quality.measures import deformation, measure
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Project
from napari_montage.core.solver.tile_solver import Solver
from napari_montage.core.solver.whole_sections import place_bodies
from napari_montage.formats.base.safe_writing import make_folder
from napari_montage.formats.project.project_file import write_project
from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.manifest import Pair, Volume, read_volume, repair_name
from napari_montage.volume.runner.records import MatchRows, MontageGeometry, Placement
from napari_montage.volume.runner.store import Store
from napari_montage.volume.tasks.final_transforms import placed_project, placement_of
from napari_montage.volume.tasks.montage import keep_montage
from napari_montage.volume.tasks.pixels import with_tolerance
from napari_montage.volume.tasks.rough_alignment import rough_settings, stay
from napari_montage.workflow.correcting import corrected
from napari_montage.workflow.outputs.guard import check_output
from napari_montage.workflow.solving import solution_of

from . import stages
from .dense.local import follow_repairs, remember
from .fit.stage import judge_fit
from .folds.stage import cut_at_folds, find_folds, redo_folds, uncut
from .outputs import result_files
from .runner import tidying
from .tasks import joint_solve


def section_project(store: Store, volume: Volume, k: int) -> Project:
    """Give a section as an ordinary solved project, which lies where the volume has it.

    It is there to be edited, and so has no field and is not cut at its folds.
    """
    section = volume.sections[k]
    montage = (section.folds and section.folds.whole) or section.montage
    project = with_tolerance(store.project(montage.project), volume.recipe.solver.tolerance)
    tiles, solution = project.tiles, solution_of(project)
    placement = Placement.read(store, section.placement)
    joint = Transforms((placement.base if volume.dense else placement.joint)[: len(tiles)])
    before, after = (each.apply_each(tiles.corners) for each in (solution.transforms, joint))
    (move,) = best_affines(np.zeros(len(tiles), np.intp), before, after, rigid=True)
    shape = deformation(tiles, joint, solution.nominal_area, ~project.controls.excluded)
    moved = chained(np.reshape(project.provenance.moved, (3, 2)), move)
    files = tuple(str(store.folder / name) for name in ("", *result_files.NAMES[:3]))
    files += tuple(volume.inputs)
    return replace(
        project,
        stage=followed_by(project.stage, move),
        controls=replace(project.controls, anchor=joint),
        provenance=replace(project.provenance, files=files, moved=tuple(moved.ravel().tolist())),
        solution=replace(
            solution,
            transforms=joint,
            prior=followed_by(solution.prior, move),
            quality=measure(project.matches, solution.used, joint, shape),
        ),
    )


def section_with_field(store: Store, volume: Volume, k: int) -> Project:
    """Give a section as it is written, to be drawn: cut at its folds, and under its field."""
    section = volume.sections[k]
    project = with_tolerance(store.project(section.montage.project), volume.recipe.solver.tolerance)
    return placed_project(project, Placement.read(store, section.placement))


def solve_field(engine: Engine, z: float) -> Volume:
    """Follow the landmarks, rejected areas and folds that are stored for a section.

    Its field is solved between frozen neighbours, and the output is rewritten. No other section
    moves.
    """
    store, volume = engine.store, read_volume(engine.store.folder)
    k = volume.movable(z)
    _begin(store, volume)
    remember(volume, k)
    redo_folds(engine, volume, [k])
    follow_repairs(engine, volume, [k])
    _finish(engine, volume, k, ())
    _write(store, volume)
    return volume


def _begin(store: Store, volume: Volume) -> None:
    """Check that the output may be rewritten, and choose a backend that this machine has."""
    tidying.check_results(store, (), overwrite=False)
    store.prepare()
    volume.backend = choose_backend("scipy" if volume.backend == "scipy" else "auto").name


def _finish(engine: Engine, volume: Volume, k: int, others: Iterable[int]) -> None:
    """Measure a section anew, with those that it is tied to and some others."""
    tied = {end for pair in volume.pairs_by_section()[k] for end in (pair.a, pair.b)}
    stages.finish(engine, volume, sorted({k, *tied, *others}))
    judge_fit(engine, volume, [k])


def _write(store: Store, volume: Volume) -> None:
    result_files.write_tiles(store, volume)
    result_files.write_records(store, volume)


def solve_between(store: Store, z: float, project: Project, engine: Engine | None = None) -> Volume:
    """Replace a section by an edited one, and rewrite the output. No other section moves."""
    volume, engine = read_volume(store.folder), engine or Engine(store)
    section = volume.sections[k := volume.movable(z)]
    source = store.project(section.source).tiles
    if project.tiles.ids != source.ids:
        advice = " A repair cannot cut or join tiles: do so in the input, and align again."
        were_cut = is_part(project.tiles).any() or is_part(source).any()
        raise MontageError(
            f"These are not the tiles that the volume has in section {name_of(z)}."
            + (advice if were_cut else "")
        )
    repair = store.folder / repair_name(section.input_z)
    if repair.exists():
        check_output(repair, (), (), overwrite=False)
    _begin(store, volume)
    if project.is_correction_due:
        project = corrected(project, choose_backend(volume.backend), silent)
    settings, held = project.settings, project.controls.held
    solution = Solver(project, choose_backend(volume.backend)).solve(
        settings.lam, keep_scale=settings.keep_scale
    )
    # Matches across sections are found and judged between whole tiles.
    near = {end for pair in volume.pairs if k in (pair.a, pair.b) for end in (pair.a, pair.b)}
    near |= set(range(k - volume.aligning.depth, k + volume.aligning.depth + 1))
    placements = {n: each.placement for n, each in enumerate(volume.sections) if n in near}
    uncut(engine, volume, placements)
    section.montage = keep_montage(store, project, solution, one_body=False)
    section.repaired, section.stamp, section.failure, section.undrawn = True, "", "", ()
    section.rough = stay(store, section.montage.sheet)
    affected = {end for pair in volume.pairs_by_section()[k] for end in (pair.a, pair.b)}
    pairs, joint = _link_again(engine, volume, k), solution.transforms
    if pairs and volume.aligning.runs("fine"):
        section.rough = _roughly(store, volume, k, pairs, held)
        joint = _finely(store, volume, k, pairs, project)
    sheet = MontageGeometry.read(store, section.montage.sheet)
    section.placement = placement_of(sheet, joint, seamless=volume.aligning.runs("seamless")).put(
        store
    )
    find_folds(engine, volume, [k])
    _with_fields(engine, volume, k, placements)
    _finish(engine, volume, k, affected)
    make_folder(repair.parent)
    write_project(repair, replace(project, solution=solution))
    _write(store, volume)
    return volume


def _with_fields(engine: Engine, volume: Volume, k: int, placements: dict[int, str]) -> None:
    """Cut the sections again that had these placements, and give a new montage its field."""
    is_dense = volume.aligning.runs("dense")
    if is_dense:
        cut_at_folds(engine, volume, sorted({k, *placements}))
    for place in placements.keys() - {k}:
        volume.sections[place].placement = placements[place]
    if volume.dense is not None:
        others = {n: each for n, each in volume.dense.unrepaired.items() if n != k}
        volume.dense = replace(volume.dense, unrepaired=others)
    if is_dense:
        remember(volume, k, is_void=True)
    follow_repairs(engine, volume, [k])


def _link_again(engine: Engine, volume: Volume, k: int) -> list[Pair]:
    """Judge a section's matches across anew, seek those that it lacks, and give those to use."""
    old = {(pair.a, pair.b): pair for pair in volume.pairs if k in (pair.a, pair.b)}
    new = stages.judged(engine, volume, {ends: pair.pieces for ends, pair in old.items()})
    # A pair that the rough alignment rejected gets another chance if it is all there is.
    some_hold = any(pair.holds for pair in old.values())
    for pair, before in zip(new, old.values(), strict=True):
        pair.found, pair.rejected = before.found, before.rejected and some_hold
        pair.undecided = before.undecided and pair.rejected
    others = [pair for pair in volume.pairs if (pair.a, pair.b) not in old]
    volume.pairs = sorted(others + new, key=lambda pair: (pair.a, pair.b))
    if not volume.aligning.runs("fine"):
        return []
    firm = {end for pair in volume.joined for end in pair} | {k}
    firm |= {place for place, section in enumerate(volume.sections) if section.frozen}
    reaches = range(1, volume.aligning.depth + 1)
    wanted = [pair for reach in reaches for pair in stages.wanted_pairs(volume, reach)]
    wanted = [pair for pair in wanted if k in pair and (firm.issuperset(pair) or len(firm) == 1)]
    samples = stages.match_overviews(engine, volume, wanted)
    stages.match_finely(engine, volume, {pair: samples.get(pair) for pair in wanted})
    volume.joined = [(pair.a, pair.b) for pair in volume.pairs if pair.holds]
    return volume.pairs_by_section()[k]


def _roughly(store: Store, volume: Volume, k: int, pairs: list[Pair], held: Mask) -> str:
    """Place the bodies of a section on its neighbours, which act as one frozen body."""
    sheet, parts = MontageGeometry.read(store, volume.sections[k].montage.sheet), []
    boxes = sheet.body_boxes()
    for pair in pairs:
        ties = MatchRows.read(store, pair.link.ties)
        ties = ties if pair.a == k else ties.turned()
        other = Placement.read(store, volume.sections[pair.a + pair.b - k].placement)
        ends = Transforms(sheet.montage).apply(ties.a, ties.p), other.apply(ties.b, ties.q)
        parts.append(MatchRows(sheet.body[ties.a], 0 * ties.b + len(boxes), *ends, ties.weight))
    ties = MatchRows.joined(parts)
    placing = place_bodies(
        np.append(np.zeros(len(boxes)), 1),
        np.vstack([boxes, [[ties.q.min(0), ties.q.max(0) + 1]]]),
        Matches.grouped(*vars(ties).values()),
        np.append(np.bincount(sheet.body, held) > 0, True),
        replace(rough_settings(volume.recipe.solver), filter=False),
        backend=choose_backend(volume.backend),
    )
    affines, lone = placing.affines[:-1], placing.group[:-1] < 0
    affines[lone] = affines[lone.argmin()]
    affines[np.unique(sheet.body[held])] = IDENTITY
    return store.put(affines=affines)


def _finely(store: Store, volume: Volume, k: int, pairs: list[Pair], edited: Project) -> Transforms:
    places = sorted({end for pair in pairs for end in (pair.a, pair.b)})
    joint, own = stages.joint_of(volume, places), places.index(k)
    members = [
        member
        if place == k
        else replace(member, frozen=True, placement=volume.sections[place].placement)
        for place, member in zip(places, joint.members, strict=True)
    ]
    links = [link for link in joint.links if own in link[:2]]
    settings = replace(edited.settings, lam=edited.settings.lam or volume.lam, regularise=True)
    project = joint_solve.joint_project(
        store, replace(joint, members=members, links=links), settings
    )
    rows = project.tiles.z == own
    frozen = changed(project.controls.frozen, rows, edited.controls.held)
    project = replace(project, controls=replace(project.controls, frozen=frozen))
    transforms, _ = joint_solve.solve_project(
        project, replace(stages.method_of(volume), solver="direct")
    )
    return Transforms(transforms.coefficients[rows])
