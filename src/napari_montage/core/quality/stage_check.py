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
    sum_by,
    unit,
)
from napari_montage.core.geometry.polynomials import Transforms, cross
from napari_montage.core.layout import graph
from napari_montage.core.layout.placement import has_position
from napari_montage.core.layout.stage_axes import matrix_of
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import AXES
from napari_montage.core.records.solution import Solution

from .problem_kinds import Problem, Severity

_MOST_STAGE_ERROR = 0.42
"""Of a tile's side, between two neighbours. The matcher does not look further unless asked."""
_MOST_SCALE_ERROR = {False: 1 / 3, True: 0.45}
"""Of the step between neighbours: for a stage, and for the guessed overlap of a folder."""
_NOTABLE_SHARE = 0.15
"""So many of the steps speak for the section as a whole."""
_SAMPLE = 20_000
_CAUSES = {
    "flip-xy": "p and q may be swapped",
    "swap": "x and y may be swapped",
    "flip-y": "their y may count from the bottom",
    "flip-x": "their x may count from the right",
}


@dataclass(frozen=True)
class Steps:
    """The offsets from the first to the second tile of some pairs, in pixels of the first.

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
        along = (abs(stage.real) > 2 * abs(stage.imag), abs(stage.imag) > 2 * abs(stage.real))
        x, y = (_median(ratio[each] if each.mean() >= _NOTABLE_SHARE else ratio) for each in along)
        return (x * stage.real + 1j * y * stage.imag) / stage

    def best_axes(self) -> tuple[str, float]:
        """Find the rearrangement of the stage, and the scale, that explain the steps best."""
        few = slice(None, None, len(self.pair) // _SAMPLE + 1)
        stage, found = as_points(self.stage[few]), self.found[few]
        scale = float(np.median(abs(found) / abs(self.stage[few])))
        misfit = {
            axes: np.mean(abs(found - scale * as_complex(stage @ matrix_of(axes).T)))
            for axes in AXES
        }
        return min(AXES, key=misfit.__getitem__), scale


def _median(values: Complexes) -> complex:
    return complex(np.median(values.real), np.median(values.imag))


def contradictions(project: Project, solution: Solution) -> list[Problem]:
    """List what the stage and the tiles' outlines have against a solution."""
    if not solution.used.any():
        return []
    steps, (near, far, outside) = _solved_steps(project, solution), _reach(project, solution.used)
    text = _against_stage(project, steps, float((far - near).min())) if len(steps.pair) else ""
    if outside > 0.02:
        cause = "" if text else " They may be scaled, or in another frame (--frame)."
        text = f"{text} {outside:.0%} of the matches lie outside their tiles.{cause}".lstrip()
    if text:
        rows = tuple(np.flatnonzero(solution.group >= 0).tolist())
        return [Problem("misread matches", Severity.FAULT, rows, text, len(rows), "tiles")]
    return list(_displaced(project, solution, steps)) if len(steps.pair) else []


def implied_axes(project: Project) -> str:
    """Name the rearrangement of the stage that fits the unsolved matches best."""
    tiles, matches = project.tiles, project.matches
    rows = np.flatnonzero(_comparable(project, matches.pairs))
    rows = rows[:: len(rows) // _SAMPLE + 1]
    pairs, first = matches.pairs[rows], np.searchsorted(matches.pair, rows)
    (a, b), stage = pairs.T, _offsets(project, project.stage, pairs)[0]
    found = as_complex(matches.p[first] - tiles.centres[a] - matches.q[first] + tiles.centres[b])
    found *= project.stage.pose(tiles.centres)[0][a]
    apart = abs(stage) > 0.1 * tiles.halves[a].min(1)
    if not apart.any():
        return "keep"
    return Steps(rows[apart], stage[apart], found[apart], np.ones(apart.sum())).best_axes()[0]


def _comparable(project: Project, pairs: Indices) -> Mask:
    """Mask the pairs within a section whose stage positions the user has not overruled."""
    tiles, controls = project.tiles, project.controls
    known = has_position(tiles, project.stage) & ~controls.frozen & ~controls.placed
    known &= ~tiles.named(project.provenance.vouched)
    return known[pairs].all(1) & (tiles.z[pairs[:, 0]] == tiles.z[pairs[:, 1]])


def _offsets(project: Project, transforms: Transforms, pairs: Indices) -> tuple[Complexes, Floats]:
    """Give the offset of each pair in pixels of its first tile, and the ratio of their scales."""
    centres = project.tiles.centres
    at = as_complex(transforms.apply_each(centres))
    area = abs(cross(*transforms.axes(np.arange(len(centres)), centres)))
    scale, (a, b) = np.sqrt(area.clip(1e-24)), pairs.T
    return (at[b] - at[a]) / scale[a], scale[b] / scale[a]


def _solved_steps(project: Project, solution: Solution) -> Steps:
    tiles, matches = project.tiles, project.matches
    in_use = sum_by(matches.pair, solution.used, len(matches.pairs)) > 0
    rows = np.flatnonzero(in_use & _comparable(project, matches.pairs))
    pairs = matches.pairs[rows]
    stage, stage_ratio = _offsets(project, project.stage, pairs)
    found, ratio = _offsets(project, solution.transforms, pairs)
    side = 2 * tiles.halves.min(1)[pairs].max(1)

    # Each group of each section lies at an angle of its own, which is taken back. Where the
    # tiles are turned against each other, only their offsets can tell that angle.
    section = np.unique(tiles.z, return_inverse=True)[1]
    part = np.unique((solution.group * len(tiles) + section)[pairs[:, 0]], return_inverse=True)[1]
    turns = [t.pose(tiles.centres)[0] for t in (project.stage, solution.transforms)]
    parts = int(part.max(initial=0)) + 1
    by_tiles = sum_by(part, (turns[0] * turns[1].conj())[pairs].mean(1), parts)
    by_offsets = sum_by(part, stage * found.conj(), parts)
    agree = abs(by_tiles) > 0.9 * np.bincount(part, minlength=parts)
    found = found * unit(np.where(agree, by_tiles, by_offsets))[part]

    # Positions in a much larger unit, or for another magnification, say nothing.
    tells = (abs(stage) > 0.05 * side) & (abs(np.log(ratio / stage_ratio)) < 0.2)
    return Steps(rows[tells], stage[tells], found[tells], side[tells])


def _reach(project: Project, used: Mask) -> tuple[Floats, Floats, float]:
    """Measure where the matches lie in their tiles.

    Returns the margins that they leave at the least and at the greatest x and y, as shares of
    a side, and the share of the matches that has an end outside its tile.
    """
    tiles, matches = project.tiles, project.matches
    rows = np.flatnonzero(used)
    rows = rows[:: len(rows) // _SAMPLE + 1]
    ends = np.stack([matches.p_tile[rows], matches.q_tile[rows]])
    at = (np.stack([matches.p[rows], matches.q[rows]]) - tiles.centres[ends]) / tiles.halves[ends]
    unknown = np.array([bool(lens.unknown) for lens in tiles.lenses])[tiles.lens_index]
    outside = (abs(at) > 1.04 + 2 / tiles.halves[ends]).any(2) & ~unknown[ends]
    if len(rows) < 30:  # So few leave wide margins by chance.
        return np.zeros(2), np.zeros(2), float(outside.any(0).mean())
    return (1 + at.min((0, 1))) / 2, (1 - at.max((0, 1))) / 2, float(outside.any(0).mean())


def _against_stage(project: Project, steps: Steps, falls_short: float) -> str:
    """Say how the layout as a whole contradicts the stage, if it does.

    ``falls_short`` is how much wider a margin the matches leave at the far edges of the tiles
    than at the near ones. Points that were scaled down leave as much as the layout has shrunk.
    """
    ratio, is_folder = steps.ratios(), project.tiles.origin.format == "folder"
    apart = abs((ratio - 1) * steps.stage)
    wrong = (abs(np.angle(ratio)) > np.pi / 4) | (
        abs(abs(ratio) - 1) > _MOST_SCALE_ERROR[is_folder]
    )
    wrong &= apart > np.maximum(0.15 * steps.side, project.matching.search)
    axes, scale = steps.best_axes()
    scaled_down = scale < 0.96 and falls_short > max(0.03, (1 - scale) / 2)
    if wrong.mean() < _NOTABLE_SHARE and not scaled_down:
        return ""
    start = "The matches contradict the stage positions:"
    if scale < 0.15:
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
    """
    matches, number = project.matches, len(project.tiles)
    off = abs(as_points(steps.found - steps.ratios() * steps.stage)).max(1)
    wrong = off > np.maximum(_MOST_STAGE_ERROR * steps.side, project.matching.search)
    unusual = off > np.maximum(8 * np.median(off), 0.05 * steps.side)
    if len(off) >= 8 and unusual.any():
        in_use = np.unique(matches.pair[solution.used])
        wrong |= unusual & np.isin(steps.pair, in_use[graph.bridges(number, matches.pairs[in_use])])
    wrong &= ~matches.has_kept[steps.pair]
    pairs = matches.pairs[steps.pair]
    blame = graph.degrees(number, pairs[wrong]) / graph.degrees(number, pairs).clip(1)
    worst: dict[int, float] = {}
    for (a, b), size in zip(pairs[wrong].tolist(), off[wrong].tolist(), strict=True):
        tile = a if blame[a] > blame[b] else b
        worst[tile] = max(worst.get(tile, 0.0), size)
    for tile, size in worst.items():
        text = f"The matches put this tile {size:,.0f} px from where the stage has it among its "
        text += "neighbours. They may be false, or files or ids may be swapped."
        yield Problem("displaced tile", Severity.FAULT, (tile,), text, size, "px")
