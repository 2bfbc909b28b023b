"""Tasks that tie two sections together: find their matches, and judge them."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import lru_cache

import numpy as np

from napari_montage.core.arrays import Floats, Indices
from napari_montage.core.geometry.affines import best_affines, carried, chained
from napari_montage.core.geometry.frames import from_frame, to_frame
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.outliers.across_sections import judge_crossing
from napari_montage.core.outliers.section_pairs import pins_down
from napari_montage.core.records.ledger import Omission
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.settings import Settings
from napari_montage.core.records.tiles import Tiles
from napari_montage.core.solver.tile_solver import thinned
from napari_montage.drawing.scene import Scene
from napari_montage.matching.across.levelled import Levelled
from napari_montage.matching.across.overview import Overview, overview_of
from napari_montage.matching.across.relating import match_faintly, match_overviews
from napari_montage.matching.across.tiles import Matched, in_tiles, match_across
from napari_montage.volume.inputs.cutting import rows_of
from napari_montage.volume.runner.records import MatchRows, MontageGeometry
from napari_montage.volume.runner.store import Store

_SAMPLE = 100
"""Matches between two bodies that the rough alignment gets."""
_MOST_MISS = 0.04
"""Around a loop of three warped sections, as a share of the side of what they have in common."""


@dataclass(frozen=True, kw_only=True)
class Link:
    """The sound matches between two sections.

    Attributes
    ----------
    ties
        Between tiles.
    sample
        A few of them between bodies, with the ends in the two montages.
    noise
        Their scatter in pixels, at a weight of 1; 0 if it is unknown.
    firm
        Whether they are enough, and spread enough, to fix one section on the other.
    """

    ties: str
    sample: str
    matches: int
    rejected: int
    noise: float
    firm: bool = True


def montage_scene(store: Store, project: str, sheet: str) -> Scene:
    """Give a section as its montage has it."""
    geometry = MontageGeometry.read(store, sheet)
    rows = np.flatnonzero(~geometry.excluded)
    return Scene(
        tiles=store.project(project).tiles, transforms=Transforms(geometry.montage), rows=rows
    )


@dataclass(frozen=True)
class SectionOverview:
    """The overview of a section, unless no image could be read, and what is not in it."""

    overview: str | None
    omissions: tuple[Omission, ...]


def make_overview(store: Store, project: str, sheet: str, stamp: str) -> SectionOverview:
    """Render a montage small."""
    scene = montage_scene(store, project, sheet)
    images = Levelled(scene)
    overview = overview_of(scene, images)
    omissions = [omission for _, omission in sorted(images.omissions.items())]
    omissions += [
        Omission(kind="tile", number=1, text=fault, names=(scene.tiles.ids[row],))
        for row, fault in sorted(images.faults.items())
    ]
    if overview is None:
        return SectionOverview(None, tuple(omissions))
    arrays = {each.name: getattr(overview, each.name) for each in fields(overview) if each.init}
    return SectionOverview(store.put(**arrays), tuple(omissions))


@lru_cache(4)
def read_overview(store: Store, name: str) -> Overview:
    """Read what `make_overview` has kept. The next pairs need it too, with its textures."""
    v = store.arrays(name)
    return Overview(pixels=v["pixels"], valid=v["valid"], origin=v["origin"], step=float(v["step"]))


def match_roughly(
    store: Store, first: str, second: str, thorough: bool, mirrored: bool
) -> str | None:
    """Match two overviews, giving ties between the largest bodies. The second may be mirrored."""
    a, b = read_overview(store, first), read_overview(store, second)
    return _sample(store, match_overviews(a, b.mirrored() if mirrored else b, thorough=thorough))


def match_doubtfully(store: Store, first: str, second: str) -> str | None:
    """Do so for two that are too little alike for one match to be believed alone."""
    return _sample(store, match_faintly(read_overview(store, first), read_overview(store, second)))


def _sample(store: Store, found: tuple[Floats, Floats] | None) -> str | None:
    if found is None:
        return None
    body = np.zeros(len(found[0]), np.intp)
    return MatchRows(body, body, *found, np.ones(len(body))).put(store)


def relation_of(store: Store, sample: str) -> Floats:
    """Fit the affine from one montage to the other."""
    ties = MatchRows.read(store, sample)
    return best_affines(0 * ties.a, ties.p[:, None], ties.q[:, None])[0]


def close_a_loop(store: Store, first: str, second: str, across: str) -> bool:
    """Say whether the samples from a to b and from b to c lead where that from a to c does."""
    ties = MatchRows.read(store, across)
    way_round = chained(relation_of(store, first), relation_of(store, second))
    miss = np.median(np.linalg.norm(carried(way_round, ties.p) - ties.q, axis=1))
    return bool(miss < _MOST_MISS * np.ptp(ties.q, axis=0).max())


def match_finely(
    store: Store, a: tuple[str, str, str], b: tuple[str, str, str], relation: list[list[float]]
) -> str:
    """Match the tiles of two sections, each a project, a sheet and a stamp. Gives a piece."""
    scenes = montage_scene(store, *a[:2]), montage_scene(store, *b[:2])
    return _piece(store, (a[0], b[0]), match_across(*scenes, np.array(relation)))


def match_as_overviews(
    store: Store, a: tuple[str, str, str], b: tuple[str, str, str], sample: str
) -> str:
    """Make a piece of what `match_roughly` has found for two such sections."""
    scenes = montage_scene(store, *a[:2]), montage_scene(store, *b[:2])
    ties = MatchRows.read(store, sample)
    return _piece(store, (a[0], b[0]), in_tiles(*scenes, ties.p, ties.q))


def _piece(store: Store, projects: tuple[str, str], matched: Matched) -> str:
    first, second, p, q, weight = matched
    p, q = (
        _carried(store, projects[0], first, p, inward=False),
        _carried(store, projects[1], second, q, inward=False),
    )
    return store.put(rows=np.column_stack([first, second, p.round(3), q.round(3), weight.round(3)]))


def _carried(store: Store, name: str, rows: Indices, points: Floats, *, inward: bool) -> Floats:
    """Bring points from the frame of match files into that of their tiles, or back."""
    project = store.project(name)
    tiles: Tiles = project.tiles
    each = np.arange(len(tiles)).repeat(2).reshape(-1, 2)
    ends = Matches(
        pairs=each,
        pair=rows,
        p=points,
        q=points,
        weight=np.ones(len(rows)),
        status=np.zeros(len(rows), np.int8),
    )
    return (from_frame if inward else to_frame)(tiles, ends, project.provenance.reading.frame).p


def make_link(
    store: Store,
    sheets: tuple[str, str],
    pieces: list[str],
    lensed: tuple[str, str] | None,
    settings: Settings,
) -> Link:
    """Judge the matches of two sections. ``lensed`` names their projects, if frames differ."""
    first, second = (MontageGeometry.read(store, name) for name in sheets)
    ties = MatchRows(*rows_of(store, pieces))
    if lensed is not None:
        p = _carried(store, lensed[0], ties.a, ties.p, inward=True)
        ties = replace(ties, p=p, q=_carried(store, lensed[1], ties.b, ties.q, inward=True))
    ties = ties.only((ties.weight > 0) & ~first.suspended[ties.a] & ~second.suspended[ties.b])
    matches = Matches.grouped(ties.a, ties.b + len(first), ties.p, ties.q, ties.weight)
    ties = MatchRows(
        matches.p_tile, matches.q_tile - len(first), matches.p, matches.q, matches.weight
    )
    if not len(ties):
        return Link(ties=ties.put(store), sample=ties.put(store), matches=0, rejected=0, noise=0.0)
    placed = MatchRows(
        first.body[ties.a],
        second.body[ties.b],
        Transforms(first.montage).apply(ties.a, ties.p),
        Transforms(second.montage).apply(ties.b, ties.q),
        ties.weight,
    )
    bodies = np.unique(placed.a * len(second) + placed.b, return_inverse=True)[1]
    starts = np.flatnonzero(np.diff(matches.pair, prepend=-1))
    sound, noise = judge_crossing(matches.pair, bodies[starts], placed.p, placed.q)
    sound |= not settings.filter
    enough = (np.bincount(matches.pair) >= settings.min_matches)[matches.pair]
    used = np.flatnonzero(thinned(matches, sound & enough, settings.max_matches))
    shuffled = np.random.default_rng(0).permutation(used)
    shuffled = shuffled[np.argsort(bodies[shuffled], kind="stable")]
    rank = np.arange(len(used)) - np.searchsorted(bodies[shuffled], bodies[shuffled])
    sample = placed.only(shuffled[rank < _SAMPLE])
    return Link(
        ties=ties.only(used).put(store),
        sample=replace(sample, weight=np.ones(len(sample))).put(store),
        matches=len(used),
        rejected=int((~sound).sum()),
        noise=noise * float(np.sqrt(ties.weight.mean())),
        firm=_is_firm(placed.only(used), bodies[used], first.body_boxes(), second.body_boxes()),
    )


def _is_firm(placed: MatchRows, bodies: Indices, first: Floats, second: Floats) -> bool:
    """Say whether the matches between some two bodies, given with their boxes, pin one down."""
    parts = (placed.only(bodies == label) for label in np.unique(bodies))
    return any(pins_down(t.p, first[t.a[0]]) or pins_down(t.q, second[t.b[0]]) for t in parts)
