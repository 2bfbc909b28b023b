"""The client's part of the dense stage, which sees only names of files."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter

from napari_montage.core.arrays import Floats
from napari_montage.core.dense.stiffness import USUAL
from napari_montage.core.layout.slabs import plan_slabs, shares
from napari_montage.matching.across.dense import SPACING
from napari_montage.volume import stages
from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.manifest import Volume

from . import measuring, solving
from .measuring import Box, Outline, Places
from .members import Member
from .records import Dense

_RUN = 12
"""One task matches the pairs that begin in so many sections."""
_STEP_PAIRS, _STIFFNESS_SECTIONS, _STIFFNESS_NODES = 3, 10, 32
"""The samples on which the step and the stiffness are chosen; the last is the side of a block."""
_SLAB, _HALO = 64, 12
"""The most sections of a slab, unless the user says, and those solved with it on either side."""
_TWIST_SECTIONS = 7
"""The twist at a section is the median over so many."""
_BYTES_A_NODE, _BYTES_A_TIE = 2500, 1000
"""Measured. Most of a node's share is the factor of its section."""


@dataclass(frozen=True)
class _Work:
    """The sections, and for each file of ties the places of its first and its last one."""

    members: list[Member]
    spacing: float
    found: list[tuple[int, int, str]]
    links: list[tuple[int, int, str]]

    def evidence(self, places: range) -> solving.Evidence:
        return solving.Evidence(
            members=[replace(self.members[k], stamp="") for k in places],
            spacing=self.spacing,
            found=[name for a, b, name in self.found if a < places.stop and b >= places.start],
            links=[link for link in self.links if link[0] in places and link[1] in places],
        )


def align_densely(engine: Engine, volume: Volume) -> None:
    """Give each section that is not frozen a field, in place of its placement."""
    sections, pairs = volume.sections, pairs_to_match(volume)
    stages.imaged_sections(engine, volume, pairs)  # Which stamps their images.
    members = [Member.of(k, section) for k, section in enumerate(sections)]
    outlines = outlines_of(engine, members)
    step = step_for(engine, members, outlines, pairs)
    found, matches = _match(engine, members, outlines, pairs, step)
    matched = set(pairs)
    given = [p for p in volume.pairs if p.holds and (p.a, p.b) not in matched]
    work = _Work(members, SPACING * step, found, [(p.a, p.b, p.link.ties) for p in given])
    choice = solving.Choice(stiffness=volume.aligning.dense_stiffness, held_out_px=None)
    if not choice.stiffness:
        choice = _choose_stiffness(engine, work, outlines, [*pairs, *((p.a, p.b) for p in given)])
    slabs, results = _solve(engine, volume, work, outlines, choice.stiffness)
    free = [member for member in members if not member.frozen]
    scale, moves = 1.0, [[1.0, 0.0, 0.0, 0.0]] * len(members)
    if volume.rough_is_ours and len(free) == len(members):
        scale = float(np.mean([sum(w * each.area for each, w in own) for own in results]) ** -0.5)
        twists = [max(own, key=lambda share: share[1])[0].twist for own in results]
        moves = untwisting(np.array(twists), scale, np.reshape(outlines[0].box, (2, 2)).mean(0))
    calls = [
        (m, work.spacing, [(each.values, w) for each, w in results[m.place]], moves[m.place])
        for m in free
    ]
    placed = engine.map("Dense splines", solving.place_densely, calls)
    for member, name in zip(free, placed, strict=True):
        sections[member.place].placement = name
    residuals = [px for own in results if (px := own[0][0].residual_px) is not None]
    volume.dense = Dense(
        stiffness=choice.stiffness,
        chosen=choice.held_out_px is not None,
        held_out_px=choice.held_out_px,
        step_px=step,
        spacing_px=work.spacing,
        matches=matches + sum(pair.link.matches for pair in given),
        residual_px=float(np.median(residuals)) if residuals else None,
        slabs=slabs,
        scale=scale,
    )


def untwisting(twists: Floats, scale: float, middle: Floats) -> list[list[float]]:
    """Give each section the move of `place_densely` that takes the slow twist out of the stack.

    The fields are held to the rough alignment, whose small errors of angle add up along z. Oblique
    tissue does not twist, so the dense matches are trusted here. ``twists`` are ``(S, 3)``, as in
    `Solved`; their running median lets no bad pair turn the sections after it. All is scaled about
    a middle.
    """
    angles = median_filter(twists[:, 0], _TWIST_SECTIONS, mode="mirror") * (twists[:, 0] != 0)
    factor, shift, moves = complex(scale), (1 - scale) * complex(*middle), []
    for angle, (_, x, y) in zip(angles, twists, strict=True):
        moves.append([factor.real, factor.imag, shift.real, shift.imag])
        turned = factor * complex(np.exp(-1j * angle))
        factor, shift = turned, shift + (factor - turned) * complex(x, y)
    return moves


def pairs_to_match(volume: Volume) -> list[Places]:
    """List the pairs of sections with images that are known, or taken, to show the same tissue.

    The fine stage has tried all pairs, so those that it could not tie are left out.
    """
    sections, aligning = volume.sections, volume.aligning
    pairs = {(pair.a, pair.b) for pair in volume.pairs if pair.holds}
    if not aligning.runs("fine"):
        near = {p for d in range(1, aligning.depth + 1) for p in stages.wanted_pairs(volume, d)}
        pairs |= set(volume.joined) if volume.rough_is_ours else near
    return [
        (a, b)
        for a, b in sorted(pairs)
        if sections[a].has_images and sections[b].has_images
        if not (sections[a].frozen and sections[b].frozen)
    ]


def outlines_of(engine: Engine, members: Sequence[Member]) -> list[Outline]:
    """Measure some sections."""
    return engine.map("Dense outlines", measuring.outline_of, [(m,) for m in members])


def box_around(outlines: Iterable[Outline]) -> Box:
    """Give the box that holds some sections."""
    boxes = np.array([outline.box for outline in outlines])
    return [*boxes[:, :2].min(0).tolist(), *boxes[:, 2:].max(0).tolist()]


def step_for(
    engine: Engine, members: list[Member], outlines: list[Outline], pairs: list[Places]
) -> float:
    """Choose how coarsely to match, on a few of the nearest pairs in the middle of the volume."""
    least = max(outline.least_step for outline in outlines)
    if not pairs:
        return least
    nearest = min(b - a for a, b in pairs)
    near = [(a, b) for a, b in pairs if b - a == nearest]
    sample = near[max(len(near) - _STEP_PAIRS, 0) // 2 :][:_STEP_PAIRS]
    own = [member for member in members if any(member.place in pair for pair in sample)]
    outline = replace(outlines[members.index(own[0])], least_step=least)
    return engine.one("Choosing the dense step", measuring.choose_step, own, sample, outline)


def _match(
    engine: Engine, members: list[Member], outlines: list[Outline], pairs: list[Places], step: float
) -> tuple[list[tuple[int, int, str]], int]:
    """Match block by block. Gives the files for `_Work`, and the number of matches."""
    runs: dict[int, list[Places]] = {}
    for pair in pairs:
        runs.setdefault(pair[0] // _RUN, []).append(pair)
    calls = []
    for run in runs.values():
        places = sorted(set().union(*run))
        own = [replace(members[k], factor=1.0) for k in places]
        blocks = measuring.blocks_in(box_around(outlines[k] for k in places), step)
        calls += [(own, run, block, step) for block in blocks]
    results = engine.map("Dense matching", measuring.match_block, calls)
    found = [
        (own[0].place, own[-1].place, each.ties)
        for (own, *_), each in zip(calls, results, strict=True)
        if each.matches
    ]
    return found, sum(each.matches for each in results)


def _choose_stiffness(
    engine: Engine, work: _Work, outlines: list[Outline], pairs: list[Places]
) -> solving.Choice:
    if not pairs:
        return solving.Choice(stiffness=USUAL, held_out_px=None)
    middle, total = sorted(pairs)[len(pairs) // 2][0], len(work.members)
    start = max(min(middle + 1 - _STIFFNESS_SECTIONS // 2, total - _STIFFNESS_SECTIONS), 0)
    evidence = work.evidence(range(start, min(start + _STIFFNESS_SECTIONS, total)))
    centre = np.reshape(outlines[middle].box, (2, 2)).mean(0)
    half = _STIFFNESS_NODES * work.spacing / 2
    box = [*(centre - half).tolist(), *(centre + half).tolist()]
    return engine.one("Choosing the dense stiffness", solving.stiffness_of, evidence, box)


def _solve(
    engine: Engine, volume: Volume, work: _Work, outlines: list[Outline], stiffness: float
) -> tuple[int, list[list[tuple[solving.Solved, float]]]]:
    """Solve slab by slab. Gives their number, and each section's results with their shares."""
    aligning, total = volume.aligning, len(work.members)
    nodes = np.array([outline.area for outline in outlines]) / work.spacing**2
    needed = nodes * (_BYTES_A_NODE + _BYTES_A_TIE * aligning.depth)
    slabs = padded_slabs(needed, aligning.memory, aligning.slab_size, aligning.slab_overlap)
    calls = [(work.evidence(padded), stiffness) for _, padded in slabs]
    solved = engine.map("Dense slabs", solving.solve_fields, calls)
    cores = [core for core, _ in slabs]
    return len(slabs), [
        [(solved[n][k - slabs[n][1].start], share) for n, share in shares(cores, k).items()]
        for k in range(total)
    ]


def padded_slabs(
    needed: Floats, budget_gb: float, size: int, overlap: int
) -> list[tuple[range, range]]:
    """Plan slabs as `plan_slabs` does. Each comes with the wider range that is solved for it."""
    total, halo = len(needed), _HALO
    if not size:
        fitting = len(plan_slabs(needed, budget_gb, 0, 0)[0])
        halo = _HALO if fitting == total else min(_HALO, fitting // 4)
        size = max(min(_SLAB, total if fitting == total else fitting - 2 * halo), overlap + 1)
    return [
        (slab, range(max(slab.start - halo, 0), min(slab.stop + halo, total)))
        for slab in plan_slabs(needed, budget_gb, size, overlap)
    ]
