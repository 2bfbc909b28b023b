"""Solve a repair: the free tiles move, and a ring of held ones ties them to the rest.

The filter, the prior and the system see only that neighbourhood, so their cost does not grow with
the section. Every other tile keeps its transform bit for bit.
"""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask, changed, mean_by
from napari_montage.core.errors import Progress, silent
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.layout import graph
from napari_montage.core.layout.placement import Followers, has_position
from napari_montage.core.layout.sections import part_of
from napari_montage.core.linalg.backends import Backend
from napari_montage.core.linalg.block_matrix import SparsityPattern
from napari_montage.core.outliers.after_edits import judge_again
from napari_montage.core.outliers.rough_pose import LEAST_FALSE_PX
from napari_montage.core.quality.measures import deformation, measure
from napari_montage.core.records.project import Project
from napari_montage.core.records.repair import Repair
from napari_montage.core.records.solution import Solution, Verdict

from .tile_solver import Solver, thinned

_RINGS = 2
"""The filter sees so many rings of tiles around the free ones, for their loops and their noise."""
_MEETS = 3.0
"""Two groups meet as they lie if their seam is no wider than so many times the usual one."""


def solve_locally(
    project: Project, repair: Repair, backend: Backend, progress: Progress = silent
) -> Solution:
    """Solve a project under its repair.

    A pair that joins two groups which do not meet as they lie would only stretch the tiles
    between them. It is left out, for a full solve; see `waiting_pairs`.
    """
    started, matches, controls = time.perf_counter(), project.matches, project.controls
    near = _Neighbourhood(project, repair)
    verdict = near.verdict(backend, progress)
    filter_s = time.perf_counter() - started
    used = thinned(matches, project.eligible() & ~verdict.outlier, project.settings.max_matches)
    used = used & (repair.steady | repair.free[matches.pairs].any(1))[matches.pair]
    joining = _joining(project, repair, matches.pairs_with(used))
    found = near.solved(used & ~joining[matches.pair], backend, progress)
    if joining.any():
        gap_px = near.gaps_px(found.transforms, used)
        usual = gap_px[(gap_px > 0) & ~joining]
        limit_px = max(_MEETS * float(np.median(usual)) if len(usual) else 0, LEAST_FALSE_PX)
        used = used & ~(joining & (gap_px > limit_px))[matches.pair]
        if (joining & (gap_px <= limit_px)).any():
            found = near.solved(used, backend, progress)

    edges = matches.pairs[matches.pairs_with(used)]
    connected = graph.degrees(len(project.tiles), edges) > 0
    moved = (repair.free & connected & ~controls.held)[near.rows]
    loose = repair.edited & ~connected & ~controls.held
    followers = None
    if loose.any():
        loose &= has_position(project.tiles, project.stage)
        followers = Followers.find(project.tiles, project.stage, loose, connected)

    def whole(old: Transforms, new: Transforms) -> Transforms:
        patched = old.padded(new.terms)
        patched[near.rows[moved]] = new.padded(old.terms)[moved]
        transforms = Transforms(patched).where(controls.held, controls.anchor)
        return followers.follow(transforms) if followers else transforms

    transforms = whole(repair.start, found.transforms)
    nominal_area = changed(repair.nominal_area, near.rows[moved], found.nominal_area[moved])
    shape = deformation(project.tiles, transforms, nominal_area, ~controls.excluded)
    return replace(
        found,
        transforms=transforms,
        prior=whole(repair.prior, found.prior),
        used=used,
        verdict=verdict,
        group=np.where(connected, graph.components(len(connected), edges), -1),
        nominal_area=nominal_area,
        quality=measure(matches, used, transforms, shape),
        seconds=found.seconds | {"filter": filter_s},
    )


def _joining(project: Project, repair: Repair, in_use: Mask) -> Mask:
    """Mask the pairs that newly tie a group with fixed tiles to a larger one with fixed tiles."""
    tiles, pairs = len(project.tiles), project.matches.pairs
    if not (in_use & ~repair.steady).any():
        return np.zeros(len(pairs), bool)
    old, new = (graph.components(tiles, pairs[each]) for each in (in_use & repair.steady, in_use))
    is_fixed = graph.any_in_group(old, ~repair.free)
    largest = np.full(tiles, tiles)  # Groups are numbered from the largest.
    np.minimum.at(largest, new[is_fixed], old[is_fixed])
    is_lesser = is_fixed & (old != largest[new])
    return in_use & is_lesser[pairs].any(1) & (np.ptp(old[pairs], axis=1) > 0)


class _Neighbourhood:
    """The free tiles of a repair with the rings around them, as a project of their own.

    Attributes
    ----------
    rows : (n,) array
        Those tiles among all.
    """

    def __init__(self, project: Project, repair: Repair) -> None:
        matches, inside = project.matches, changed(repair.free, repair.free.argmax(), True)
        for _ in range(_RINGS):
            inside = graph.around(inside, matches.pairs)
        self.rows = np.flatnonzero(inside)
        is_inside = inside[matches.pairs[:, 0]] & inside[matches.pairs[:, 1]]
        self._pairs, self._matches = (
            np.flatnonzero(is_inside),
            np.flatnonzero(is_inside[matches.pair]),
        )
        self._whole, self._part = repair, part_of(project, self.rows)
        self._repair = _part_of_repair(repair, self.rows, self._pairs, self._matches)

    def verdict(self, backend: Backend, progress: Progress) -> Verdict:
        """Give the filter's verdict on all matches of the section."""
        part, old = self._part, self._whole.verdict
        pattern = SparsityPattern(len(self.rows), part.matches.pairs, backend)
        new = judge_again(part, self._repair, pattern, progress)
        return Verdict(
            outlier=changed(old.outlier, self._matches, new.outlier),
            stray=changed(old.stray, self._matches, new.stray),
            undecided=changed(old.undecided, self._pairs, new.undecided),
        )

    def solved(self, used: Mask, backend: Backend, progress: Progress) -> Solution:
        """Solve these tiles, with an ``(M,)`` mask of all matches of the section."""
        part, repair, controls = self._part, self._repair, self._part.controls
        settings = replace(part.settings, filter=False, min_matches=1, max_matches=0)
        held = replace(
            controls,
            anchor=repair.start.where(controls.held, controls.anchor),
            outside=controls.outside | ~repair.free,
            excluded=np.zeros(len(self.rows), bool),  # Else no tile might be left to measure.
        )
        matches = replace(part.matches, weight=part.matches.weight * used[self._matches])
        part = replace(part, settings=settings, controls=held, matches=matches)
        solver = Solver(part, backend, progress=progress)
        return solver.solve(repair.lam, keep_scale=settings.keep_scale, progress=progress)

    def gaps_px(self, transforms: Transforms, used: Mask) -> Floats:
        """Give the mean gap of all ``(P,)`` pairs under transforms of these tiles; 0 if outside."""
        matches = self._part.matches
        gaps = abs(matches.gaps(transforms))
        own = mean_by(matches.pair, gaps, len(self._pairs), used[self._matches])
        return changed(np.zeros(len(self._whole.steady)), self._pairs, own)


def _part_of_repair(repair: Repair, tiles: Indices, pairs: Indices, matches: Indices) -> Repair:
    verdict = repair.verdict
    return replace(
        repair,
        start=Transforms(repair.start.coefficients[tiles]),
        prior=Transforms(repair.prior.coefficients[tiles]),
        nominal_area=repair.nominal_area[tiles],
        edited=repair.edited[tiles],
        free=repair.free[tiles],
        verdict=Verdict(
            outlier=verdict.outlier[matches],
            stray=verdict.stray[matches],
            undecided=verdict.undecided[pairs],
        ),
        sound=repair.sound[matches],
        steady=repair.steady[pairs],
    )
