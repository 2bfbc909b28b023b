"""Tasks that mask the folds of a montage and cut its tiles there. No tile moves by that."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from napari_montage.core.arrays import Floats, Indices, as_complex, as_points
from napari_montage.core.errors import MontageError, silent
from napari_montage.core.geometry.polylines import evenly
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.geometry.tile_maps import CoordinateFrame, from_tile_frame
from napari_montage.core.layout.sections import part_of
from napari_montage.core.masks.parts import are_shown, is_part, raster_of
from napari_montage.core.quality.measures import deformation, measure
from napari_montage.core.records.brightness import image_id
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Controls, Project
from napari_montage.core.records.solution import Verdict
from napari_montage.core.records.tiles import Tiles
from napari_montage.drawing.scene import Scene
from napari_montage.images.masking.dividing import band
from napari_montage.volume.runner.records import MatchRows, MontageGeometry, Placement
from napari_montage.volume.runner.store import Store
from napari_montage.volume.tasks.montage import Montage
from napari_montage.workflow.measuring import with_seams_measured
from napari_montage.workflow.session.cutting import cut_through
from napari_montage.workflow.session.painting import with_paint
from napari_montage.workflow.solving import solution_of

from .places import on_tiles
from .records import Fold, Sides
from .sides import MOST_SIDES, sides_of, welds_of

_STEP_PX = 16
"""A line is carried into a tile at points so far apart."""


@dataclass(frozen=True)
class Parted:
    """A montage in parts, and the file of its `Sides`."""

    montage: Montage
    sides: str


def cut_section(store: Store, whole: Montage, stamp: str, folds: list[Fold]) -> Parted | None:
    """Mask and cut a montage. None means that nothing divides it or is masked.

    What was judged of the whole montage, and which of its tiles hold together, stays as it was.
    """
    project = store.project(whole.project)
    tiles = _masked_and_cut(project, folds)
    if tiles is project.tiles and not is_part(tiles).any():
        return None
    origin = _origins(project.tiles, tiles)
    parted = _solved_alike(project, tiles, origin)
    transforms = solution_of(parted).transforms
    if parted.seams is not None:
        parted = with_seams_measured(parted, transforms, silent)
    old = MontageGeometry.read(store, whole.sheet)
    sheet = MontageGeometry(*(column[origin] for column in vars(old).values()))
    ties = MatchRows.read(store, whole.ties)
    ties = replace(
        ties, a=_owners(tiles, origin, ties.a, ties.p), b=_owners(tiles, origin, ties.b, ties.q)
    )
    ties = ties.only(are_shown(tiles, ties.a, ties.p) & are_shown(tiles, ties.b, ties.q))
    scene = Scene(tiles=tiles, transforms=transforms, rows=np.flatnonzero(~sheet.excluded))
    side = sides_of(scene, folds, ties)
    montage = replace(
        whole, project=store.put_project(parted), sheet=sheet.put(store), ties=ties.put(store)
    )
    sides = Sides(side=side, origin=origin, welds=welds_of(scene, folds, side, ties))
    return Parted(montage, sides.put(store))


def _masked_and_cut(project: Project, folds: Sequence[Fold]) -> Tiles:
    """Paint out each fold's band, and cut along its middle. Found ones spare the user's cuts."""
    spared = {
        image_id(project.tiles, row) for row in np.flatnonzero(is_part(project.tiles)).tolist()
    }
    controls = replace(
        Controls.free(solution_of(project).transforms), excluded=project.controls.excluded
    )
    work = replace(project, matches=Matches.none(), controls=controls)
    for number, fold in enumerate(folds):
        tiles, shown = work.tiles, work.controls.anchor
        free = [fold.kind == "drawn" or image_id(tiles, k) not in spared for k in range(len(tiles))]
        rows = np.flatnonzero(free & ~work.controls.excluded)
        scene = Scene(tiles=tiles, transforms=shown, rows=rows)
        line = evenly(as_complex(fold.line), _STEP_PX)
        for row, on, _ in on_tiles(scene, line, fold.width_px + _STEP_PX):
            first, last = np.flatnonzero(on)[[0, -1]]
            raw = scene.maps.inverse(row, as_points(line[first : last + 1]))
            if paint := band(raster_of(tiles, row), raw, fold.width_px / scene.scales[row]):
                own = tiles.images[row].paint
                with suppress(MontageError):  # A tile that lies wholly in the band stays.
                    work = with_paint(work, row, paint | own if own else paint)
        if number + 1 < MOST_SIDES:
            with suppress(MontageError):  # A line that only grazes the section divides no tile.
                work = cut_through(work, float(tiles.z[0]), fold.line, shown, among=rows)
    return work.tiles


def _origins(old: Tiles, new: Tiles) -> Indices:
    """Give each tile the row from which it was cut. The appended ones are all parts."""
    origin = np.arange(len(new))
    names = np.array([image_id(old, row) for row in range(len(old))])
    for row in range(len(old), len(new)):
        own = new.images[row].shown(raster_of(new, row))
        kin = np.flatnonzero(names == image_id(new, row)).tolist()
        origin[row] = max(kin, key=lambda k: (own & old.images[k].shown(own.shape)).area)
    return origin


def _owners(tiles: Tiles, origin: Indices, rows: Indices, points: Floats) -> Indices:
    """Move ``(n, 2)`` points in the frames of uncut tiles to the parts that they lie on."""
    owners = rows.copy()
    for part in np.flatnonzero(origin != np.arange(len(origin))).tolist():
        if len(on := np.flatnonzero(rows == origin[part])):
            raw = from_tile_frame(tiles, part, points[on], CoordinateFrame.RAW)
            owners[on[tiles.images[part].owns(raw)]] = part
    return owners


def _solved_alike(project: Project, tiles: Tiles, origin: Indices) -> Project:
    """Give a project other tiles, each solved as its origin is, with the matches that they show."""
    old, solution = project.matches, solution_of(project)
    a, b = _owners(tiles, origin, old.p_tile, old.p), _owners(tiles, origin, old.q_tile, old.q)
    kept = np.flatnonzero(are_shown(tiles, a, old.p) & are_shown(tiles, b, old.q))
    # Grouping sorts the matches, so each takes its old row along in place of its weight.
    matches = Matches.grouped(a[kept], b[kept], old.p[kept], old.q[kept], kept.astype(float))
    kept = matches.weight.astype(np.intp)
    matches = replace(matches, weight=old.weight[kept], status=old.status[kept])
    verdict, undecided = solution.verdict, np.zeros(len(matches.pairs), bool)
    undecided[matches.pair] = verdict.undecided[old.pair[kept]]
    parted = replace(part_of(project, origin), tiles=tiles, matches=matches)
    transforms, area = (
        Transforms(solution.transforms.coefficients[origin]),
        solution.nominal_area[origin],
    )
    shape = deformation(tiles, transforms, area, ~parted.controls.excluded)
    solution = replace(
        solution,
        transforms=transforms,
        prior=Transforms(solution.prior.coefficients[origin]),
        used=solution.used[kept],
        verdict=Verdict(
            outlier=verdict.outlier[kept], stray=verdict.stray[kept], undecided=undecided
        ),
        group=solution.group[origin],
        nominal_area=area,
        quality=measure(matches, solution.used[kept], transforms, shape),
    )
    before = project.tiles
    changed = [before.ids[k] for k in range(len(before)) if before.images[k] != tiles.images[k]]
    return replace(parted, solution=solution).unseen(changed)


def rows_of_placement(store: Store, placement: str, sides: str, back: bool) -> str:
    """Lay each part where its tile lies or, going back, each tile where its first part does."""
    origin = Sides.read(store, sides, 0).origin
    return Placement.read(store, placement).only(np.unique(origin) if back else origin).put(store)


def rows_of_ties(store: Store, name: str, ends: list[tuple[str, str] | None], back: bool) -> str:
    """Move the ties between two sections onto their parts, or back. None is lost either way.

    Each of the two ``ends`` is a cut project and its sides, or None if that section is to stay.
    """
    ties = MatchRows.read(store, name)
    for end in ends:
        if end is not None:
            origin = Sides.read(store, end[1], 0).origin
            rows = (
                origin[ties.a]
                if back
                else _owners(store.project(end[0]).tiles, origin, ties.a, ties.p)
            )
            ties = replace(ties, a=rows)
        ties = ties.turned()
    return ties.put(store)
