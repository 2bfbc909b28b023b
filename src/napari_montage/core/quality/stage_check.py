"""Hold a solution against two witnesses that the matches cannot sway: the stage and the tiles.

Matches in a wrong scale, frame or order agree with each other as well as right ones do, so no
residual shows them. But they lay the tiles out unlike the stage, or lie outside their tiles.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from napari_montage.core.arrays import (
    Complexes,
    Floats,
    Indices,
    Mask,
    as_complex,
    as_points,
    at_most,
    complex_median,
    renumbered,
    sum_by,
    unit,
)
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.layout import graph
from napari_montage.core.layout.placement import has_position
from napari_montage.core.layout.stage_axes import matrix_of
from napari_montage.core.masks.parts import is_part
from napari_montage.core.prior.first_placement import linear_scale
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import AXES
from napari_montage.core.records.solution import Solution

from .acquisition.stage_errors import far_from_stage
from .problem_kinds import Problem, ProblemKind, Severity

_SAMPLE = 20_000
"""Medians and shares are taken over at most so many pairs or matches, which bounds the time."""

# Which pairs can be compared with the stage.
_LEAST_STEP = 0.05
"""Of a tile's side. Shorter steps on the stage are in a much larger unit, and say nothing."""
_MOST_LOG_MAGNIFICATION = 0.2
"""Nor do they if the stage and the solution differ by more on the ratio of the tiles' scales."""
_TURNED_ALIKE = 0.9
"""If the mean of a group's unit turns from the stage is longer, its tiles were turned as one."""

# When the layout as a whole contradicts the stage.
_ALONG_AN_AXIS = 2
"""A step runs along a row or a column if it goes so many times further that way than the other."""
_NOTABLE_SHARE = 0.15
"""So many of the steps speak for the section as a whole."""
_MOST_ANGLE = np.pi / 4
"""A step that is turned further is nearer to another axis than to its own."""
_MOST_SCALE_ERROR, _MOST_SCALE_ERROR_OF_FOLDER = 1 / 3, 0.45
"""Of the step between neighbours: for a stage, and for the guessed overlap of a folder."""
_LEAST_CONTRADICTION = 0.15
"""Of a tile's side. A step that ends nearer is not wrong, whatever its angle and its scale."""
_SHRUNK, _LEAST_SHORTFALL = 0.96, 0.03
"""A layout under this scale is wrong too, if the matches stop short of their tiles' far edges by
half the loss, and by this share of a side."""
_PILED_UP = 0.15
"""Under this scale, the tiles lie on top of each other."""

# When matches lie outside their tiles.
_OUTSIDE_HALVES, _OUTSIDE_PX = 1.04, 2
"""An end is outside beyond so many half sides from the centre, and so many pixels more."""
_MOST_OUTSIDE = 0.02
"""A greater share of the matches outside their tiles is no longer a few strays."""
_LEAST_FOR_MARGINS = 30
"""Fewer matches leave wide margins by chance."""

# When one tile is displaced.
_MOST_STAGE_ERROR = 0.42
"""Of a tile's side, between two neighbours. The matcher does not look further unless asked."""
_UNUSUAL_FACTOR, _LEAST_UNUSUAL = 8, 0.05
"""A pair on no loop may be off by so many median stage errors, and by this share of a side."""
_LEAST_FOR_USUAL = 8
"""Among fewer steps, no error is usual."""

_CAUSES = {
    "flip-xy": "p and q may be swapped",
    "swap": "x and y may be swapped",
    "flip-y": "their y may count from the bottom",
    "flip-x": "their x may count from the right",
}
"""What may be wrong with matches that fit the stage only under other axes."""


@dataclass(frozen=True, kw_only=True)
class Steps:
    """The offsets from the first to the second tile of some pairs, in pixels of the first.

    They run along the world's axes, from centre to centre.

    Attributes
    ----------
    pair : (S,) array
        Rows of the project's pairs.
    stage, found : (S,) complex array
        The offsets on the stage, and by the matches.
    side : (S,) array
        The shorter side of the larger tile.
    """

    pair: Indices
    stage: Complexes
    found: Complexes
    side: Floats

    def ratios(self) -> Complexes:
        """Give each step the ``found / stage`` that is usual for its direction.

        Rows and columns may each have their own, as where the two overlaps differ.
        """
        ratio, stage = self.found / self.stage, self.stage

        def usual(among: Mask) -> complex:
            return complex_median(ratio[among] if among.mean() >= _NOTABLE_SHARE else ratio)

        in_rows = usual(abs(stage.real) > _ALONG_AN_AXIS * abs(stage.imag))
        in_columns = usual(abs(stage.imag) > _ALONG_AN_AXIS * abs(stage.real))
        return (in_rows * stage.real + 1j * in_columns * stage.imag) / stage

    def best_axes(self) -> tuple[str, float]:
        """Find the rearrangement of the stage, and the scale, that explain the steps best."""
        few = at_most(len(self.pair), _SAMPLE)
        stage, found = self.stage[few], self.found[few]
        scale = float(np.median(abs(found) / abs(stage)))

        def misfit(axes: str) -> float:
            rearranged = as_complex(as_points(stage) @ matrix_of(axes).T)
            return float(np.mean(abs(found - scale * rearranged)))

        return min(AXES, key=misfit), scale


def contradictions(project: Project, solution: Solution) -> list[Problem]:
    """List what the stage and the tiles' outlines have against a solution.

    That is one problem if the matches are misread as a whole, and else those of single tiles.
    """
    if not solution.used.any():
        return []
    steps = _solved_steps(project, solution)
    shortfall, outside = _reach(project, solution.used)
    sentences = []
    if len(steps.pair) and (against_stage := _against_stage(project, steps, shortfall)):
        sentences.append(against_stage)
    if outside > _MOST_OUTSIDE:
        has_cause = bool(sentences)
        sentences.append(f"{outside:.0%} of the matches lie outside their tiles.")
        if not has_cause:
            sentences.append("They may be scaled, or in another frame (--frame).")
    if sentences:
        rows, text = tuple(np.flatnonzero(solution.group >= 0).tolist()), " ".join(sentences)
        kind = ProblemKind.MISREAD_MATCHES
        return [
            Problem(
                kind=kind,
                severity=Severity.FAULT,
                tiles=rows,
                text=text,
                size=len(rows),
                unit="tiles",
            )
        ]
    if not len(steps.pair):
        return []
    pairs, expected = project.matches.pairs[steps.pair], steps.ratios() * steps.stage
    errors = (steps.found - expected, steps.found - steps.stage)
    displaced = list(_displaced(project, solution, steps))
    named = {problem.tiles for problem in displaced}
    far = far_from_stage(project, pairs, errors, steps.side)
    return displaced + [problem for problem in far if problem.tiles not in named]


def implied_axes(project: Project) -> str:
    """Name the one of `AXES` that fits the unsolved matches best, by the first of each pair."""
    tiles, matches = project.tiles, project.matches
    rows = np.flatnonzero(_comparable(project, matches.pairs))
    rows = rows[at_most(len(rows), _SAMPLE)]
    pairs, first = matches.pairs[rows], np.searchsorted(matches.pair, rows)
    a, b = pairs.T
    stage, _ = _offsets(project, project.stage, pairs)
    stage_turn, _ = project.stage.pose(tiles.centres)
    found = as_complex(matches.p[first] - tiles.centres[a] - matches.q[first] + tiles.centres[b])
    found *= stage_turn[a]
    side = 2 * tiles.halves[a].min(1)
    apart = abs(stage) > _LEAST_STEP * side
    if not apart.any():
        return "keep"
    axes, _ = Steps(
        pair=rows[apart], stage=stage[apart], found=found[apart], side=side[apart]
    ).best_axes()
    return axes


def _comparable(project: Project, pairs: Indices) -> Mask:
    """Mask the pairs within a section whose stage positions the user has not overruled."""
    tiles, controls = project.tiles, project.controls
    known = has_position(tiles, project.stage) & ~controls.frozen & ~controls.placed
    known &= ~tiles.named(project.provenance.vouched)
    known &= project.provenance.layout == "given"  # One that was found only repeats the matches.
    return known[pairs].all(1) & (tiles.z[pairs[:, 0]] == tiles.z[pairs[:, 1]])


def _offsets(project: Project, transforms: Transforms, pairs: Indices) -> tuple[Complexes, Floats]:
    """Give the offset of each pair in pixels of its first tile, and the ratio of their scales."""
    at = as_complex(transforms.apply_each(project.tiles.centres))
    scale = linear_scale(project.tiles, transforms)
    a, b = pairs.T
    return (at[b] - at[a]) / scale[a], scale[b] / scale[a]


def _solved_steps(project: Project, solution: Solution) -> Steps:
    """Give the steps of the pairs in use that can be compared with the stage."""
    tiles, matches = project.tiles, project.matches
    in_use = sum_by(matches.pair, solution.used, len(matches.pairs)) > 0
    rows = np.flatnonzero(in_use & _comparable(project, matches.pairs))
    pairs = matches.pairs[rows]
    stage, stage_ratio = _offsets(project, project.stage, pairs)
    found, ratio = _offsets(project, solution.transforms, pairs)
    found = found * _turn_to_stage(project, solution, pairs, stage * found.conj())
    side = 2 * tiles.halves.min(1)[pairs].max(1)
    same_magnification = abs(np.log(ratio / stage_ratio)) < _MOST_LOG_MAGNIFICATION
    tells = (abs(stage) > _LEAST_STEP * side) & same_magnification
    return Steps(pair=rows[tells], stage=stage[tells], found=found[tells], side=side[tells])


def _turn_to_stage(
    project: Project, solution: Solution, pairs: Indices, of_offsets: Complexes
) -> Complexes:
    """Give each pair the turn that takes back the angle at which its group lies in its section.

    The tiles' own turns tell that angle. Where the tiles are turned against each other, only their
    offsets can: ``of_offsets`` has the angle from each pair's solved offset to the stage's.
    """
    tiles = project.tiles
    group_and_section = solution.group * len(tiles) + renumbered(tiles.z)
    part = renumbered(group_and_section[pairs[:, 0]])
    parts = int(part.max(initial=0)) + 1
    stage_turn, _ = project.stage.pose(tiles.centres)
    solved_turn, _ = solution.transforms.pose(tiles.centres)
    by_tiles = sum_by(part, (stage_turn * solved_turn.conj())[pairs].mean(1), parts)
    by_offsets = sum_by(part, of_offsets, parts)
    tiles_agree = abs(by_tiles) > _TURNED_ALIKE * np.bincount(part, minlength=parts)
    return unit(np.where(tiles_agree, by_tiles, by_offsets))[part]


def _reach(project: Project, used: Mask) -> tuple[float, float]:
    """Measure where the matches lie in their tiles.

    Returns
    -------
    shortfall
        How much wider a margin they leave at the far edges than at the near ones, as a share of a
        side, along both x and y. Points that were scaled down leave as much as the layout shrinks.
    outside
        The share of the matches that has an end outside its tile.
    """
    tiles, matches = project.tiles, project.matches
    rows = np.flatnonzero(used)
    rows = rows[at_most(len(rows), _SAMPLE)]
    ends = np.stack([matches.p_tile[rows], matches.q_tile[rows]])
    points, halves = np.stack([matches.p[rows], matches.q[rows]]), tiles.halves[ends]
    at = (points - tiles.centres[ends]) / halves  # From −1 to 1 over the tile.
    unknown = np.array([bool(lens.unknown) for lens in tiles.lenses])[tiles.lens_index]
    bulge = np.ones(1)
    if tiles.has_warps:  # Undoing a barrel pushes the middle of each edge out beyond the corners.
        bulge = (abs(tiles.outline(2) - tiles.centres[:, None]).max(1) / tiles.halves)[ends]
    is_outside = (abs(at) > bulge * _OUTSIDE_HALVES + _OUTSIDE_PX / halves).any(2) & ~unknown[ends]
    outside = float(is_outside.any(0).mean())
    if len(rows) < _LEAST_FOR_MARGINS:
        return 0.0, outside
    near_margin, far_margin = (1 + at.min((0, 1))) / 2, (1 - at.max((0, 1))) / 2
    return float((far_margin - near_margin).min()), outside


def _against_stage(project: Project, steps: Steps, shortfall: float) -> str:
    """Say how the layout as a whole contradicts the stage, or nothing if it does not."""
    ratio, is_folder = steps.ratios(), project.tiles.origin.format == "folder"
    most_scale_error = _MOST_SCALE_ERROR_OF_FOLDER if is_folder else _MOST_SCALE_ERROR
    is_turned = abs(np.angle(ratio)) > _MOST_ANGLE
    is_scaled = abs(abs(ratio) - 1) > most_scale_error
    tolerance = np.maximum(_LEAST_CONTRADICTION * steps.side, project.matching.search)
    wrong = (is_turned | is_scaled) & (abs((ratio - 1) * steps.stage) > tolerance)
    axes, scale = steps.best_axes()
    scaled_down = scale < _SHRUNK and shortfall > max(_LEAST_SHORTFALL, (1 - scale) / 2)
    if wrong.mean() < _NOTABLE_SHARE and not scaled_down:
        return ""
    start = "The matches contradict the stage positions:"
    if scale < _PILED_UP:
        return (
            f"{start} they pile the tiles up. They may be in world coordinates, not in those of "
            "their tiles, or the positions in a unit smaller than pixels."
        )
    if axes != "keep":
        cause = _CAUSES.get(axes, "they may be of turned or mirrored images")
        flag = f"--axes {axes}" if project.provenance.axes == "keep" else "--axes"
        return f"{start} {cause}. If it is the stage whose axes differ, say so ({flag})."
    other = "the overlap is wrong (--overlap)" if is_folder else "the positions are not in pixels"
    return (
        f"{start} they put neighbours {scale:.2f} times as far apart. They may be at another "
        f"scale than the tiles, or of other tiles; or {other}."
    )


def _displaced(project: Project, solution: Solution, steps: Steps) -> Iterator[Problem]:
    """Name the tiles that the matches put far from where the stage has them.

    A pair on no loop has the stage as its only check, so it is held to the stage's usual error.
    Of a wrong pair's two tiles, the one with the greater share of wrong pairs is named.
    """
    matches, tiles = project.matches, len(project.tiles)
    off = abs(as_points(steps.found - steps.ratios() * steps.stage)).max(1)
    wrong = off > np.maximum(_MOST_STAGE_ERROR * steps.side, project.matching.search)
    unusual = off > np.maximum(_UNUSUAL_FACTOR * np.median(off), _LEAST_UNUSUAL * steps.side)
    unusual &= ~is_part(project.tiles)[matches.pairs[steps.pair]].any(1)  # It was cut to move.
    if len(off) >= _LEAST_FOR_USUAL and unusual.any():
        in_use = np.unique(matches.pair[solution.used])
        on_no_loop = in_use[graph.bridges(tiles, matches.pairs[in_use])]
        wrong |= unusual & np.isin(steps.pair, on_no_loop)
    wrong &= ~matches.has_kept[steps.pair]
    pairs = matches.pairs[steps.pair]
    blame = graph.degrees(tiles, pairs[wrong]) / graph.degrees(tiles, pairs).clip(1)
    worst: dict[int, float] = {}
    for (a, b), size in zip(pairs[wrong].tolist(), off[wrong].tolist(), strict=True):
        tile = a if blame[a] > blame[b] else b
        worst[tile] = max(worst.get(tile, 0.0), size)
    for tile, size in worst.items():
        text = (
            f"The matches put this tile {size:,.0f} px from where the stage has it among its "
            "neighbours. They may be false, or files or ids may be swapped."
        )
        yield Problem(
            kind=ProblemKind.DISPLACED_TILE,
            severity=Severity.FAULT,
            tiles=(tile,),
            text=text,
            size=size,
            unit="px",
        )
