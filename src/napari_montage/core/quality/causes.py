"""Fold the problems that have one cause into one row.

A blank tile also has no matches, leaves its overlaps unmatched, and breaks its neighbours' loops.
Its row takes these in, with the highest severity among them, and keeps them as its `parts`.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from napari_montage.core.arrays import as_complex, pairs_among
from napari_montage.core.errors import count
from napari_montage.core.layout import graph

from .acquisition.holes import stage_middle
from .finders import Survey
from .problem_kinds import Problem
from .problem_kinds import ProblemKind as Kind
from .seams import SeamState, seam_errors

_BAD_SEAM = {Kind.OPEN_SEAM, Kind.TORN_SEAM}
_NO_MATCHES = {Kind.UNCONNECTED_TILE, Kind.UNMATCHED_OVERLAP}
_OUT_OF_USE = {Kind.UNMATCHED_OVERLAP, Kind.REJECTED_PAIR, Kind.IGNORED_PAIR}
_NO_LOOP = {Kind.HELD_BY_ONE_PAIR, Kind.UNCHECKED_PAIR}
_POOR_MATCHES = _NO_MATCHES | _OUT_OF_USE | {Kind.LOOSE_TILE, Kind.HELD_BY_ONE_PAIR}
_WRONG_MATCHES = {
    *_POOR_MATCHES,
    *_BAD_SEAM,
    *(Kind.HIGH_RESIDUAL, Kind.UNDECIDED_TILE, Kind.DEFORMED_TILE, Kind.FAR_FROM_STAGE),
}
_WRONG_IMAGE = _WRONG_MATCHES | {Kind.DISPLACED_TILE, Kind.AMBIGUOUS_SEAM, Kind.FOLDED_TILE}

_EXPLAINS: dict[str, set[Kind]] = {
    Kind.BLANK_TILE: _WRONG_IMAGE,
    Kind.DUPLICATED_TILE: _WRONG_IMAGE,
    Kind.MISSING_IMAGE: _NO_MATCHES,
    Kind.DISPLACED_TILE: _WRONG_MATCHES,
    Kind.SATURATED_TILE: _POOR_MATCHES | {Kind.TORN_SEAM},
    Kind.DEFOCUSED_TILE: _POOR_MATCHES | {Kind.TORN_SEAM},
    Kind.FAR_FROM_STAGE: _OUT_OF_USE | {Kind.HELD_BY_ONE_PAIR},
    Kind.MISPLACED_TILE: _WRONG_MATCHES - {Kind.FAR_FROM_STAGE},
}
"""What each fault of a tile explains, of that tile and its seams. The first that does, takes it."""
_OF_ONE_SEAM = _OUT_OF_USE | _NO_LOOP | {Kind.HIGH_RESIDUAL}
"""What an open or torn seam explains, of that seam."""

_LEAST_BAD_SEAMS, _LEAST_BAD_SHARE = 2, 0.5
"""A tile is to blame if so many of its seams are bad, and this share of those that were judged."""
_STANDS_OUT = 3
"""And its worst must be so many times as wide as the usual seam between other tiles, since a lens
opens them all."""


def unfolded(problems: list[Problem]) -> list[Problem]:
    """Undo `by_cause`."""
    return [part for problem in problems for part in problem.parts or (problem,)]


def by_cause(survey: Survey, found: list[Problem]) -> list[Problem]:
    """Fold problems, which come worst first, into one row for each cause."""
    rows = _Rows(found)
    for kind, explained in _EXPLAINS.items():
        if kind == Kind.MISPLACED_TILE:
            causes = _misplaced_tiles(survey, rows)
        else:
            causes = (problem for problem in rows.free({kind}) if len(problem.tiles) <= 2)
        for cause in causes:
            if kind != Kind.MISSING_IMAGE or len(cause.tiles) == 1:
                rows.fold(cause, rows.of_tile(cause.tiles[0], explained))
    _fold_holes(survey, rows)
    _fold_broken_links(survey, rows)
    for seam in rows.free(_BAD_SEAM):
        beside = rows.of_tile(seam.tiles[0], _OF_ONE_SEAM)
        rows.fold(seam, [each for each in beside if {*each.tiles} == {*seam.tiles}])
    return rows.folded()


class _Rows:
    """Problems, some of which have been put down to others.

    Attributes
    ----------
    effects
        What each cause has taken in.
    """

    def __init__(self, found: list[Problem]) -> None:
        self.effects: dict[Problem, list[Problem]] = {}
        self._found = found
        self._taken: set[Problem] = set()
        self._by_tile: dict[int, list[Problem]] = defaultdict(list)
        for problem in found:
            if len(problem.tiles) == 1 or problem.is_seam:
                for tile in problem.tiles:
                    self._by_tile[tile].append(problem)

    def free(self, kinds: set[Kind] | set[str]) -> Iterator[Problem]:
        """Yield the problems of some kinds that no cause has taken in by then."""
        return (each for each in self._found if each.kind in kinds and each not in self._taken)

    def of_tile(self, tile: int, kinds: set[Kind]) -> list[Problem]:
        """List those of them that concern one tile, or a seam of it."""
        own = self._by_tile[tile]
        return [each for each in own if each.kind in kinds and each not in self._taken]

    def fold(self, cause: Problem, effects: list[Problem]) -> None:
        """Put some problems down to a cause."""
        self.effects.setdefault(cause, []).extend(effects)
        self._taken.update(effects)

    def folded(self) -> list[Problem]:
        """List the rows."""
        rows = [each for each in self._found if each not in self._taken]
        rows += [cause for cause in self.effects if cause.kind == Kind.MISPLACED_TILE]
        return [_with_effects(row, self.effects.get(row, [])) for row in rows]


def _with_effects(cause: Problem, effects: list[Problem]) -> Problem:
    if not effects:
        return cause
    was_found = cause.kind != Kind.MISPLACED_TILE
    numbers = Counter(effect.kind for effect in effects)
    listed = ", ".join(_counted(number, kind) for kind, number in numbers.items())
    return replace(
        cause,
        severity=max(each.severity for each in (cause, *effects)),
        text=f"{cause.text} That explains: {listed}.",
        parts=(cause, *effects) if was_found else tuple(effects),
    )


def _counted(number: int, kind: str) -> str:
    if kind in (Kind.HELD_BY_ONE_PAIR, Kind.FAR_FROM_STAGE):
        return f"{count(number, 'tile')} {kind}"
    return count(number, kind)


def _misplaced_tiles(survey: Survey, rows: _Rows) -> Iterator[Problem]:
    """Yield the tiles that most of their seams speak against. Each seam speaks only once."""
    bad = list(rows.free(_BAD_SEAM))
    errors = seam_errors(survey.project, survey.solution.transforms) if bad else None
    if errors is None:
        return
    is_judged = np.array([state != SeamState.UNMEASURED for state in errors.state])
    pairs, gaps = errors.pairs[is_judged], errors.worst_px[is_judged]
    bad_pairs = np.sort([seam.tiles for seam in bad])
    # A good corner is too small to speak for a tile.
    telling = np.concatenate([survey.overlaps.pairs[survey.overlaps.is_seam], bad_pairs])
    judged = graph.degrees(len(survey.tiles), pairs[pairs_among(np.sort(pairs), telling)])
    against = graph.degrees(len(survey.tiles), bad_pairs)
    widths = np.zeros(len(survey.tiles))
    for seam in bad:
        widths[list(seam.tiles)] += seam.size
    # A tile's own seams are at most half of all, so the lower quartile is a seam between others.
    usual_px = float(np.quantile(gaps, 0.25, method="lower"))
    suspects = np.flatnonzero(against >= _LEAST_BAD_SEAMS)
    share = against / judged.clip(1)
    for tile in sorted(suspects.tolist(), key=lambda tile: (-share[tile], -widths[tile])):
        seams = rows.of_tile(tile, _BAD_SEAM)
        if len(seams) < max(_LEAST_BAD_SEAMS, _LEAST_BAD_SHARE * judged[tile]):
            continue
        worst = max(seams, key=lambda seam: seam.size)
        is_torn = any(seam.kind == Kind.TORN_SEAM for seam in seams)
        if is_torn or worst.size > _STANDS_OUT * usual_px:
            how = f", by up to {worst.size:,.1f} px" if worst.size else " at all"
            yield Problem(
                kind=Kind.MISPLACED_TILE,
                severity=worst.severity,
                tiles=(tile,),
                text=f"It does not fit {len(seams)} of its neighbours{how}.",
                size=worst.size,
                unit="px",
                at=worst.at,
            )


def _fold_holes(survey: Survey, rows: _Rows) -> None:
    """Put a hole down to a faulty tile that was to cover its middle, or that was moved off it."""
    causes = list(rows.effects)
    holes = list(rows.free({Kind.HOLE})) if causes else []
    if not holes:
        return
    tiles, stage = survey.tiles, survey.project.stage
    culprits = np.array([cause.tiles[0] for cause in causes])
    moved_px = np.array([cause.size * (cause.kind == Kind.MISPLACED_TILE) for cause in causes])
    centres, halves = tiles.centres[culprits], tiles.halves[culprits]
    for hole in holes:
        middle = stage_middle(survey.project, survey.solution, hole)
        beyond = (abs(stage.undo_tangent(culprits, middle, centres) - centres) - halves).max(1)
        beyond = np.where(tiles.z[culprits] == tiles.z[hole.tiles[0]], beyond - moved_px, np.inf)
        if beyond.min() < 0:
            rows.fold(causes[beyond.argmin()], [hole])


def _fold_broken_links(survey: Survey, rows: _Rows) -> None:
    """Take in what would be joined, or lie on a loop, if the faulty tiles had their matches."""
    lost = [
        (effect.tiles, cause)
        for cause, effects in rows.effects.items()
        for effect in effects
        if effect.kind in _OUT_OF_USE
    ]
    kinds = {*_NO_LOOP, Kind.ISLAND, Kind.UNCONNECTED_TILE}
    broken = list(rows.free(kinds)) if lost else []
    if not broken:
        return
    ends = np.array([tiles for tiles, _ in lost])
    mended = np.concatenate([survey.pairs[survey.in_use], ends])
    unchecked = {
        frozenset(pair) for pair in mended[graph.bridges(len(survey.tiles), mended)].tolist()
    }
    beside = {tile: cause for tiles, cause in lost for tile in tiles}
    at = as_complex(survey.solution.transforms.apply_each(survey.tiles.centres))
    lost_at = at[ends].mean(1)
    for problem in broken:
        if problem.is_seam:
            if frozenset(problem.tiles) not in unchecked:
                nearest = abs(lost_at - at[list(problem.tiles)].mean()).argmin()
                rows.fold(lost[nearest][1], [problem])
            continue
        causes = [beside[tile] for tile in problem.tiles if tile in beside]
        # A tile that could have matched another neighbour has a cause of its own.
        could_match = problem.kind != Kind.ISLAND and rows.of_tile(problem.tiles[0], _OUT_OF_USE)
        if causes and not could_match:
            rows.fold(causes[0], [problem])
