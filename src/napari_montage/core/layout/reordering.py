"""Find the likely order of N sections, and which are mirrored, from how alike some pairs are.

Sections are named by their places, 0 to N − 1. A *cut* k lies between the places k − 1 and k.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cache
from itertools import combinations, pairwise, product

import numpy as np

from napari_montage.core.arrays import Indices, Mask

_CUTS_IN_REACH = 3
"""One fault makes up to three weak links, so each cut is tried with so many that follow it."""
_FLOOR = 0.25
"""Less kinship than this share of the usual says only that two sections are not neighbours."""
_LEAST_GAIN = math.log(1.2)
"""For each link that a move changes, the kinship must rise by this factor."""

Kinship = Callable[[int, int], float]
"""How alike two sections are, as a share of what neighbours usually are; 0 if it is unknown."""


def pairs_to_compare(number: int, cuts: Sequence[int]) -> set[tuple[int, int]]:
    """List the pairs that could be neighbours, if the order is wrong only at some sorted cuts."""
    pairs = set()
    for k, cut in enumerate(cuts):
        ends = {0, number - 1} if k < _CUTS_IN_REACH or k >= len(cuts) - _CUTS_IN_REACH else set()
        ends |= {
            end for other in cuts[k + 1 : k + 1 + _CUTS_IN_REACH] for end in (other - 1, other)
        }
        pairs |= {(min(a, b), max(a, b)) for a, b in product((cut - 1, cut), ends) if a != b}
    return pairs


def likely_order(places: Sequence[int], kinship: Kinship, weak: float) -> list[int]:
    """Reverse and exchange the runs between weak links, for as long as that makes links stronger.

    The measure is the product of the links. A poor section weakens both of its own wherever it
    lies, and so has no say in where that is. Lest it gain by moving to an end, where it has one
    link only, a section there counts its strongest link once more.
    """
    runs = [[places[0]]]
    for a, b in pairwise(places):
        if kinship(a, b) < weak:
            runs.append([])
        runs[-1].append(b)
    outer = {place for run in runs for place in (*run[:2], *run[-2:])}

    @cache
    def strongest(place: int) -> float:
        return max((kinship(place, other) for other in outer - {place}), default=1.0)

    while moves := _best_moves(runs, kinship, strongest):
        for start, new in moves:
            runs[start : start + len(new)] = new
    order = [place for run in runs for place in run]
    rank = np.argsort(np.argsort(order))
    is_backwards = rank @ np.arange(len(rank)) < rank[::-1] @ np.arange(len(rank))
    return order[::-1] if is_backwards else order


Runs = list[list[int]]


def _best_moves(
    runs: Runs, kinship: Kinship, strongest: Callable[[int], float]
) -> list[tuple[int, Runs]]:
    """Choose moves that do not touch each other, the best first: each a start and its new runs."""

    def links(start: int, middle: Runs) -> set[tuple[int, int]]:
        around = [*runs[max(start - 1, 0) : start], *middle, *runs[start + len(middle) :][:1]]
        return {(min(a[-1], b[0]), max(a[-1], b[0])) for a, b in pairwise(around)}

    def strength(pairs: Collection[tuple[int, int]]) -> float:
        return sum(math.log(max(kinship(*pair), _FLOOR)) for pair in pairs)

    def at_ends(start: int, middle: Runs) -> float:
        ends = [middle[0][0]] * (start == 0) + [middle[-1][-1]] * (start + len(middle) == len(runs))
        return sum(math.log(min(max(strongest(end), _FLOOR), 1)) for end in ends)

    gains = []
    for start, new in _moves(runs):
        old = runs[start : start + len(new)]
        before, after = links(start, old), links(start, new)
        gain = strength(after) + at_ends(start, new) - strength(before) - at_ends(start, old)
        made = after - before
        if made and all(kinship(*pair) > _FLOOR for pair in made):
            gains.append((gain - _LEAST_GAIN * len(made), start, new))
    chosen, touched = [], set[int]()
    for gain, start, new in sorted(gains, key=lambda move: -move[0]):
        if gain > 0 and touched.isdisjoint(range(start, start + len(new) + 1)):
            chosen.append((start, new))
            touched.update(range(start, start + len(new) + 1))
    return chosen


def _moves(runs: Runs) -> Iterator[tuple[int, Runs]]:
    """Yield each way to reverse some runs, or to exchange two stretches of them."""

    def backwards(some: Runs) -> Runs:
        return [run[::-1] for run in some[::-1]]

    for start in range(len(runs)):
        ends = range(start + 1, min(start + _CUTS_IN_REACH + 1, len(runs)) + 1)
        for end in ends:
            yield start, backwards(runs[start:end])
        for middle, end in combinations(ends, 2):
            first, second = runs[start:middle], runs[middle:end]
            yield start, second + first
            yield start, second + backwards(first)
            yield start, backwards(second) + first


def to_turn_over(run: Indices, mirrored: Sequence[tuple[int, int]], frozen: Mask) -> list[int]:
    """Choose the sections to turn over, so that no pair shows mirror images any more.

    The fewer are turned, or those that are not frozen. Where pairs contradict, none is.

    Parameters
    ----------
    run : (N,) array
        Labels the sections that match each other as they are.
    mirrored
        The pairs that match only if one is turned over.
    """
    across, turned = defaultdict(set), []
    for a, b in mirrored:
        if run[a] != run[b]:
            across[run[a]].add(run[b])
            across[run[b]].add(run[a])
    while across:
        hand, waiting = {(first := min(across)): False}, [first]
        is_sound = True
        while waiting:
            for other in across.pop(label := waiting.pop()):
                if other not in hand:
                    hand[other] = not hand[label]
                    waiting.append(other)
                is_sound &= hand[other] != hand[label]
        members = [k for k, label in enumerate(run) if label in hand]
        held = {hand[run[k]] for k in members if frozen[k]}
        if is_sound and len(held) < 2:
            stays = (
                held.pop() if held else Counter(hand[run[k]] for k in members).most_common()[0][0]
            )
            turned += [k for k in members if hand[run[k]] != stays]
    return sorted(turned)
