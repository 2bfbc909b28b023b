"""The second stage: an affine for each section, or for each part of one that has fallen apart."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask, as_complex, as_points, unit
from napari_montage.core.errors import MontageError
from napari_montage.core.geometry.affines import best_affines, chained, identities
from napari_montage.core.geometry.lenses import grid
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.geometry.sampling import edge_shares
from napari_montage.core.layout import graph
from napari_montage.core.layout.sections import name_of
from napari_montage.core.linalg.backends import choose_backend
from napari_montage.core.models import MODEL_BY_NAME
from napari_montage.core.outliers.section_pairs import Relation, contradicted
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.settings import Settings
from napari_montage.core.solver.whole_sections import place_bodies
from napari_montage.volume.runner.records import MatchRows, MontageGeometry
from napari_montage.volume.runner.store import Store

_MOST_LOG_AREA = 3
"""A rough alignment that changes a body's area by more than e³, twenty times, is not one."""
_ALL_OVER = (grid(np.full(2, 4.0), 5) + 0.5) / 5
"""Shares of a tile's sides. A lens moves all corners outwards, or inwards, but keeps the area."""


@dataclass(frozen=True, kw_only=True)
class Rough:
    """The ``affines`` of each section's bodies, and the pairs of sections found to be false.

    The undecided among those were rejected by a guess: another pair may be the false one.
    """

    sections: list[str]
    rejected: list[tuple[int, int]]
    undecided: list[tuple[int, int]]


def rough_settings(settings: Settings) -> Settings:
    """Let a section deform as a whole no more than its tiles may."""
    return Settings(model=MODEL_BY_NAME[settings.model].whole_section, filter=settings.filter)


def align_roughly(
    store: Store,
    sheets: list[str],
    samples: list[tuple[int, int, str]],
    frozen: list[int],
    repaired: list[int],
    settings: Settings,
    backend: str,
) -> Rough:
    """Solve with each body as one tile, and bridge whatever no match holds."""
    each = [MontageGeometry.read(store, name).body_boxes() for name in sheets]
    section = np.arange(len(each)).repeat(list(map(len, each)))
    main, boxes = np.searchsorted(section, np.arange(len(each))), np.concatenate(each)
    parts = {}
    for a, b, name in samples:
        if len(part := MatchRows.read(store, name)):
            parts[a, b] = replace(part, a=part.a + main[a], b=part.b + main[b])
    ends, relations = list(parts), [_main_relation(part) for part in parts.values()]
    false, guessed = contradicted(relations, boxes) if settings.filter else ([], [])
    ties = MatchRows.joined([parts[pair] for k, pair in enumerate(ends) if k not in false])
    matches, held = Matches.grouped(*vars(ties).values()), np.isin(section, frozen)
    placing = place_bodies(
        section.astype(float), boxes, matches, held, settings, backend=choose_backend(backend)
    )
    affines, lone = placing.affines, placing.group < 0
    label = np.where(lone, len(boxes) + np.arange(len(boxes)), placing.group)
    # What has no match follows the largest body of its section that has one.
    leader = np.lexsort((lone, section))[main]
    label[lone], affines[lone] = label[leader[section]][lone], affines[leader[section]][lone]
    stays = held | (np.isin(section, repaired) & lone[leader[section]])
    if len(placing.trusted):
        _bridge(affines, boxes, label, leader, stays, anchored=bool(frozen))
    kept = {(a, b) for a, b in section[placing.trusted].tolist()}
    disputed = {(a, b) for a, b in section[placing.undecided].tolist()} | {ends[k] for k in guessed}
    return Rough(
        sections=[store.put(affines=own) for own in np.split(affines, main[1:])],
        rejected=[pair for pair in ends if pair not in kept],
        undecided=sorted(disputed - kept),
    )


def _main_relation(ties: MatchRows) -> Relation:
    """Relate the two bodies that have the most matches."""
    bodies, number = np.unique(np.column_stack([ties.a, ties.b]), axis=0, return_counts=True)
    a, b = bodies[number.argmax()].tolist()
    own = ties.only((ties.a == a) & (ties.b == b))
    return Relation.fit(a, b, own.p, own.q)


def _bridge(
    affines: Floats, boxes: Floats, label: Indices, leader: Indices, stays: Mask, *, anchored: bool
) -> None:
    """Lay each loose group of sections on its nearest placed neighbour, turned as that one was."""
    placed = np.isin(label[leader], label[stays])
    if not anchored:
        placed |= label[leader] == np.bincount(label[leader]).argmax()
    while not placed.all():
        edge = int(np.flatnonzero(np.diff(placed))[0])
        loose, firm = leader[[edge + 1, edge] if placed[edge] else [edge, edge + 1]]
        both, middles = Transforms(affines[[loose, firm]]), boxes[[loose, firm]].mean(1)
        (own, wanted), (at, to) = both.pose(middles)[0], as_complex(both.apply_each(middles))
        turn, members = unit(wanted / own), label == label[loose]
        move = as_points([to - turn * at, turn, 1j * turn])
        affines[members] = chained(affines[members], move)
        placed |= members[leader]


def take_rough(store: Store, sheet: str, own: str, given: str, is_corrected: bool) -> str:
    """Fit a section's bodies to where another tile file has the tiles of the same ids."""
    geometry, tiles, theirs = (
        MontageGeometry.read(store, sheet),
        store.project(own).tiles,
        store.project(given),
    )
    rows = np.array([theirs.tiles.row_of.get(name, -1) for name in tiles.ids])
    if not (known := rows >= 0).any():
        raise MontageError(
            f"The rough alignment has no tile of section {name_of(tiles.z[0])}, "
            f"such as {tiles.ids[0]!r}."
        )
    # Through raw pixels, because the other file may split its transforms differently.
    shares = _ALL_OVER if is_corrected else edge_shares(1)
    source = Transforms(geometry.montage).apply_each(tiles.to_tile_frame(shares))[known]
    target = theirs.stage.apply_each(theirs.tiles.to_tile_frame(shares))[rows[known]]
    bodies, body = np.unique(geometry.body[known], return_inverse=True)
    fitted = best_affines(body, source, target)
    if (abs(np.log(abs(np.linalg.det(fitted[:, 1:])) + 1e-300)) > _MOST_LOG_AREA).any():
        raise MontageError(
            f"Section {name_of(tiles.z[0])} is not roughly aligned in the input: its tiles lie "
            "quite unlike its montage. Run the rough stage too."
        )
    affines = np.tile(fitted[0], (geometry.body.max() + 1, 1, 1))
    affines[bodies] = fitted
    return store.put(affines=affines)


def stay(store: Store, sheet: str) -> str:
    """Leave a section where its montage is."""
    return store.put(affines=identities(MontageGeometry.read(store, sheet).body.max() + 1))


def runs_of(sections: int, pairs: list[tuple[int, int]]) -> Indices:
    """Label the groups of sections that some pairs join."""
    return graph.components(sections, np.array(pairs, np.intp).reshape(-1, 2))
