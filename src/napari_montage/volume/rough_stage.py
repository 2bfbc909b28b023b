"""The client's part of the rough stage: match overviews, turn mirror images over, and solve."""

from __future__ import annotations

from collections import Counter

import numpy as np

from napari_montage.core.layout.reordering import to_turn_over
from napari_montage.volume.order.tasks import is_turned_over, turn_over
from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.manifest import Volume

from .stages import Places, compare_overviews, judged, match_overviews, wanted_pairs
from .tasks import rough_alignment, section_pairs

_FURTHEST_BRIDGE = 5
"""Where matching leaves a break, it reaches over so many more sections than its depth."""


def _holding(volume: Volume) -> dict[Places, str]:
    """Give the samples of the matches that hold two sections together."""
    return {(pair.a, pair.b): pair.link.sample for pair in volume.pairs if pair.holds}


def _match_near(engine: Engine, volume: Volume) -> dict[Places, str]:
    """Match overviews up to the depth. A pair that others join already is worth less effort."""
    found: dict[Places, str] = {}
    for reach in range(1, volume.aligning.depth + 1):
        run = rough_alignment.runs_of(len(volume.sections), [*_holding(volume), *found])
        wanted = wanted_pairs(volume, reach)
        for is_needed in (True, False):
            pairs = [(a, b) for a, b in wanted if (run[a] != run[b]) == is_needed]
            found |= match_overviews(engine, volume, pairs, thorough=is_needed)
    return found


def _turn_over(engine: Engine, volume: Volume, found: dict[Places, str]) -> bool:
    """Mirror the montages that match their neighbours only so, and say if there were any."""
    sections, given = volume.sections, _holding(volume)
    relations = {pair: section_pairs.relation_of(engine.store, s) for pair, s in given.items()}
    mirrored = [pair for pair, relation in relations.items() if np.linalg.det(relation[1:]) < 0]
    run = rough_alignment.runs_of(len(sections), [*(given.keys() - mirrored), *found])
    # One pair of given matches alone may as well have its x and y mixed up.
    between = Counter(frozenset(run[list(pair)]) for pair in mirrored)
    mirrored = [pair for pair in mirrored if between[frozenset(run[list(pair)])] > 1]
    for reach in range(1, volume.aligning.depth + 1):
        apart = [(a, b) for a, b in wanted_pairs(volume, reach) if run[a] != run[b]]
        apart = [pair for pair in apart if not any(sections[k].failure for k in pair)]
        mirrored += match_overviews(engine, volume, apart, thorough=reach == 1, mirrored=True)
    places = to_turn_over(run, mirrored, np.array([section.frozen for section in sections]))
    chosen, one_body = [sections[k] for k in places], not volume.aligning.runs("montage")
    calls = [(section.montage.project, section.stamp, one_body) for section in chosen]
    for section, turned in zip(chosen, engine.map("Turning over", turn_over, calls), strict=True):
        section.montage = turned
    changed = {(p.a, p.b): p.pieces for p in volume.pairs if p.a in places or p.b in places}
    anew = {(pair.a, pair.b): pair for pair in judged(engine, volume, changed)}
    volume.pairs = [anew.get((pair.a, pair.b), pair) for pair in volume.pairs]
    # A repair may have been made of a section that was turned over.
    unsure = [s for k, s in enumerate(sections) if s.repaired or k in places]
    hands = engine.map(
        "Turning over", is_turned_over, [(s.source, s.montage.sheet) for s in unsure]
    )
    for section, is_mirrored in zip(unsure, hands, strict=True):
        section.mirrored = is_mirrored
    return bool(places)


def _bridge_faintly(
    engine: Engine, volume: Volume, samples: dict[Places, str]
) -> dict[Places, str]:
    """Join runs of sections where two faint matches across the break agree round a loop."""
    run = rough_alignment.runs_of(len(volume.sections), list(samples))
    tied = np.flatnonzero(np.bincount(run)[run] > 1).tolist()
    threes = (tied[k : k + 3] for k in range(len(tied) - 2))
    loops = [
        ((a, b), (b, c), (a, c))
        for a, b, c in threes
        if run[a] != run[c] and ((a, b) in samples or (b, c) in samples)
        if all(volume.sections[k].has_images for k in (a, b, c))
    ]
    pairs = sorted({pair for loop in loops for pair in loop} - samples.keys())
    faint = compare_overviews(engine, volume, pairs, section_pairs.match_doubtfully)
    known = samples | faint
    return {
        pair: faint[pair]
        for loop in loops
        if known.keys() >= set(loop)
        if section_pairs.close_a_loop(engine.store, *(known[pair] for pair in loop))
        for pair in faint.keys() & loop
    }


def align_roughly(engine: Engine, volume: Volume) -> dict[Places, str]:
    """Place each section as a whole. Gives the matches of overviews that were used."""
    sections, depth = volume.sections, volume.aligning.depth
    found = _match_near(engine, volume)
    if _turn_over(engine, volume, found):
        found = _match_near(engine, volume)
    given = _holding(volume)
    for reach in range(depth + 1, depth + _FURTHEST_BRIDGE + 1):
        run = rough_alignment.runs_of(len(sections), [*given, *found])
        far = [(a, b) for a, b in wanted_pairs(volume, reach) if run[a] != run[b]]
        far = [pair for pair in far if not any(sections[k].failure for k in pair)]
        is_alone = np.bincount(run)[run] == 1
        for is_next in (True, False):  # But for unmatched ones, these are neighbours.
            pairs = [(a, b) for a, b in far if is_alone[a + 1 : b].all() == is_next]
            found |= match_overviews(engine, volume, pairs, thorough=is_next)
    found |= _bridge_faintly(engine, volume, given | found)
    samples = given | found
    rough = engine.one(
        "Rough alignment",
        rough_alignment.align_roughly,
        [section.montage.sheet for section in sections],
        [(*pair, name) for pair, name in sorted(samples.items())],
        [k for k, section in enumerate(sections) if section.frozen],
        [k for k, section in enumerate(sections) if section.repaired],
        rough_alignment.rough_settings(volume.recipe.solver),
        volume.backend,
    )
    for section, name in zip(sections, rough.sections, strict=True):
        section.rough = name
    rejected = set(rough.rejected)
    for pair in volume.pairs:
        pair.rejected = (pair.a, pair.b) in rejected
        pair.undecided = (pair.a, pair.b) in rough.undecided
    volume.joined, volume.rough_is_ours = sorted(samples.keys() - rejected), True
    return {pair: name for pair, name in found.items() if pair not in rejected}
