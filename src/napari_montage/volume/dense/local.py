"""Solve the fields of single sections between frozen neighbours, as their repairs ask.

The result depends only on the section's stored repairs, on what the last alignment made of it, and
on where its neighbours lie. So taking a repair back gives the earlier placement again, to the bit.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from napari_montage.core.arrays import (
    Complexes,
    Floats,
    Indices,
    Mask,
    as_complex,
    as_points,
    changed,
)
from napari_montage.core.dense.stiffness import USUAL
from napari_montage.core.dense.system import FieldSystem, Ties
from napari_montage.core.errors import MontageError
from napari_montage.core.geometry.affines import IDENTITY, best_affines, chained
from napari_montage.core.layout.sections import name_of
from napari_montage.matching.across.dense import SPACING
from napari_montage.volume import stages
from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.manifest import Section, Volume
from napari_montage.volume.runner.records import Placement
from napari_montage.volume.runner.spots import Spot
from napari_montage.volume.runner.store import Store

from . import stage
from .measuring import Places, blocks_in, inside, match_in, outline_of
from .members import Ground, Group, Member
from .records import Dense, Unrepaired
from .repairs import Repairs, located, read_repairs, repairs_path
from .solving import ROUNDS, Evidence, placement_under

_LANDMARK_WEIGHT = 100.0
"""Against that of a clear match, which is 1."""


@dataclass(frozen=True, kw_only=True)
class Local:
    """One section to solve among frozen ones.

    Attributes
    ----------
    pairs, links
        Those to match in the images, and the matches of the others, as in `Evidence`.
    others
        For each landmark, the place of its other section.
    """

    place: int
    members: list[Member]
    pairs: list[Places]
    links: list[tuple[int, int, str]]
    repairs: Repairs
    others: list[int]
    step: float
    stiffness: float


def remember(volume: Volume, k: int, *, is_void: bool = False) -> None:
    """Note how the alignment has left a section, before that is changed.

    ``is_void`` says that its montage is new, so that its field must always be solved by itself.
    """
    dense, section = volume.dense or Dense(), volume.sections[k]
    before = Unrepaired(placement=section.placement, sides=_sides_of(section))
    before = Unrepaired() if is_void else dense.unrepaired.get(k, before)
    volume.dense = replace(dense, unrepaired=dense.unrepaired | {k: before})


def follow_repairs(engine: Engine, volume: Volume, places: Iterable[int]) -> None:
    """Bring the placements of some sections into line with their stored repairs, in order of z."""
    store, sections = engine.store, volume.sections
    asked = {k: read_repairs(store, sections[k].input_z) for k in places}
    due, astray = [], set()
    for k, repairs in asked.items():
        if repairs:
            remember(volume, k)
        if volume.dense is None or (before := volume.dense.unrepaired.get(k)) is None:
            continue
        is_same = bool(before.placement) and before.sides == _sides_of(sections[k])
        if is_same:
            sections[k].placement = before.placement
        if sections[k].frozen and repairs:
            volume.notes.append(
                f"Section {name_of(sections[k].z)} is frozen, so its landmarks are not used."
            )
        elif repairs or not is_same:
            due.append(k)
            astray |= {k} if repairs.landmarks else set()
    for k in due:
        astray.discard(k)
        try:
            local = _local(engine, volume, k, asked[k], waiting=astray)
            sections[k].placement = engine.one("Dense repairs", solve_locally, local)
        except MontageError as error:
            if not asked[k]:
                raise
            raise MontageError(
                f"{repairs_path(store, sections[k].input_z)}: {str(error).rstrip('.')}. "
                "Move the file away to go on without it."
            ) from None
    volume.notes = list(dict.fromkeys(volume.notes))


def _sides_of(section: Section) -> str:
    return section.folds.sides if section.folds else ""


def _local(
    engine: Engine, volume: Volume, k: int, repairs: Repairs, waiting: Collection[int]
) -> Local:
    """Gather a section's neighbours. Those ``waiting`` for their landmarks count only at need."""
    sections, dense = volume.sections, volume.dense or Dense()
    place_of = {section.input_z: place for place, section in enumerate(sections)}
    kept = tuple(each for each in repairs.landmarks if place_of.get(each.other, k) != k)
    if len(kept) < len(repairs.landmarks):
        volume.notes.append(
            f"Some landmarks of section {name_of(sections[k].z)} lead to a section that is not in "
            "the volume, and are not used."
        )
    others = [place_of[each.other] for each in kept]
    links = {(p.a, p.b): p.link.ties for p in volume.pairs_by_section()[k]}
    tied = {pair for pair in (*stage.pairs_to_match(volume), *links) if k in pair}
    tied = {pair for pair in tied if sum(pair) - k not in waiting} or tied
    tied |= {(min(k, other), max(k, other)) for other in others}
    pairs = sorted(pair for pair in tied if all(sections[end].has_images for end in pair))
    stages.imaged_sections(engine, volume, pairs)  # Which stamps their images.
    places = sorted({k}.union(*tied))
    members = [replace(Member.of(place, sections[place]), frozen=place != k) for place in places]
    step = dense.step_px or stage.step_for(
        engine, members, stage.outlines_of(engine, members), pairs
    )
    return Local(
        place=k,
        members=members,
        pairs=pairs,
        links=[(*pair, links[pair]) for pair in sorted(tied & links.keys() - set(pairs))],
        repairs=replace(repairs, landmarks=kept),
        others=others,
        step=step,
        stiffness=dense.stiffness or volume.aligning.dense_stiffness or USUAL,
    )


def _unbent(store: Store, name: str, move: Floats) -> str:
    """Take the field off a placement, and follow the rest by an affine."""
    joint = chained(Placement.read(store, name).joint, move)
    return Placement(joint, joint, np.zeros((0, 2))).put(store)


def solve_locally(store: Store, local: Local) -> str:
    """Give a section its placement.

    Landmarks may mend one spot, or say that the whole section lies elsewhere. So it is matched
    where it is and where they would turn and shift it to, and the better of the two is kept.
    """
    own = next(member for member in local.members if member.place == local.place)
    trials = [_tried(store, local, own, IDENTITY)]
    marks = trials[0][1].only(trials[0][1].certain)
    if abs(marks.q - marks.p).max(initial=0.0) > SPACING * local.step / 2:
        p, q = as_points(marks.p)[None], as_points(marks.q)[None]
        (move,) = best_affines(np.zeros(1, np.intp), p, q, rigid=True)
        trials.insert(0, _tried(store, local, own, move))
    solved = []
    for group, ties in trials:
        system = FieldSystem(group.pieces)
        system.solve(ties, local.stiffness, ROUNDS)
        met = ~ties.certain & (abs(system.gaps(ties)) < SPACING * local.step / 8)
        solved.append((ties.weight[met].sum(), group, ties, system))
    placement = _through_landmarks(local, *max(solved, key=lambda each: each[0])[1:])
    return replace(placement, joint=Placement.read(store, own.placement).joint).put(store)


def _through_landmarks(local: Local, group: Group, ties: Ties, system: FieldSystem) -> Placement:
    """Make the splines. They bulge between nodes, so a landmark is aimed off by their miss."""
    ground, own = group.grounds[local.place], np.flatnonzero(group.places == local.place)

    def placed() -> Placement:
        fields = system.fields()
        return placement_under(ground, [fields[k] for k in own])

    if local.repairs.landmarks:
        ends = located(ground.tiles, [each.here for each in local.repairs.landmarks])
        misses = as_complex(placed().apply(*ends)) - ties.q[ties.certain]
        aimed = changed(ties.q, ties.certain, ties.q[ties.certain] - misses)
        system.solve(replace(ties, q=aimed), local.stiffness, 1)
    return placed()


def _tried(store: Store, local: Local, own: Member, move: Floats) -> tuple[Group, Ties]:
    """Match a section from where an affine moves it. The landmarks are among the ties."""
    moved = replace(own, placement=_unbent(store, own.placement, move))
    members = [moved if member is own else member for member in local.members]
    evidence = Evidence(members=members, spacing=SPACING * local.step, found=[], links=local.links)
    group, given = evidence.read(store)
    marks, ground = _landmarks(group, local), group.grounds[local.place]
    areas = [_at(ground, area) for area in local.repairs.rejected]

    def allowed(ties: Ties) -> Ties:
        at = np.where(group.places[ties.a] == local.place, ties.p, ties.q)
        return ties.only(~ties.certain & ~_within(areas, at))

    parts = [marks, allowed(given)]
    for box in blocks_in(outline_of(store, moved).box, local.step) if local.pairs else []:
        found = match_in(
            group, local.pairs, box, local.step, lambda ties: Ties.joined([allowed(ties), marks])
        )
        parts.append(allowed(inside(found.ties, box)))
    return group, Ties.joined(parts)


def _landmarks(group: Group, local: Local) -> Ties:
    def end(place: int, spot: Spot) -> tuple[Indices, Complexes]:
        rows, points = located(group.grounds[place].tiles, [spot])
        return group.piece_of(place, rows), group.grounds[place].points(rows, points)

    parts = []
    for landmark, other in zip(local.repairs.landmarks, local.others, strict=True):
        (a, p), (b, q) = end(local.place, landmark.here), end(other, landmark.there)
        parts.append(Ties.of(a, b, p, q, _LANDMARK_WEIGHT))
    ties = Ties.joined(parts)
    return replace(ties, certain=np.ones(len(ties), bool))


def _at(ground: Ground, spots: tuple[Spot, ...]) -> Complexes:
    return ground.points(*located(ground.tiles, spots))


def _within(polygons: list[Complexes], points: Complexes) -> Mask:
    """Mask the points that lie in any of some polygons."""
    found = np.zeros(len(points), bool)
    if polygons:
        from matplotlib.path import Path

        for corners in polygons:
            found |= Path(as_points(corners)).contains_points(as_points(points))
    return found
