"""The filter after an edit by hand. It judges the pairs of the edit, and spares the healthy."""

from __future__ import annotations

import numpy as np

from napari_montage.core.arrays import Mask, mean_by
from napari_montage.core.errors import Progress
from napari_montage.core.layout import graph
from napari_montage.core.linalg.block_matrix import SparsityPattern
from napari_montage.core.records.matches import Status
from napari_montage.core.records.project import Project
from napari_montage.core.records.repair import Repair
from napari_montage.core.records.solution import Verdict

from .match_filter import judge
from .rough_pose import LEAST_FALSE_PX


def judge_again(
    project: Project, repair: Repair, pattern: SparsityPattern, progress: Progress
) -> Verdict:
    """Judge the pairs of the edited tiles, and the changed ones beside them. The rest stands.

    The project may be a part of the section, as long as it holds the loops around the free tiles.
    """
    matches, eligible, old = project.matches, project.eligible(), repair.verdict
    new = Verdict.clean(len(matches), len(matches.pairs))
    if project.settings.filter and eligible.any():
        new = judge(project, eligible, pattern, progress)
    is_open = repair.edited[matches.pairs].any(1)
    is_open |= repair.free[matches.pairs].any(1) & ~repair.steady & ~_was_refused(project, repair)
    rows, spared = is_open[matches.pair], _spared(project, repair, eligible & ~new.outlier)
    return Verdict(
        outlier=np.where(rows, new.outlier & ~spared, old.outlier),
        stray=np.where(rows, new.stray & ~spared, old.stray),
        undecided=np.where(is_open, new.undecided & ~matches.pairs_with(spared), old.undecided),
    )


def _was_refused(project: Project, repair: Repair) -> Mask:
    """Mask the pairs that the filter had rejected whole."""
    return ~project.matches.pairs_with(~repair.verdict.outlier)


def _spared(project: Project, repair: Repair, passed: Mask) -> Mask:
    """Mask the matches that were sound, unless their pair has turned out not to be healthy.

    That is so if the user's own matches of the pair say otherwise. And it is so if it was the
    only automatic pair of a tile that two others now hold elsewhere. ``passed`` is the new verdict.
    """
    matches, tiles = project.matches, len(project.tiles)
    kept = matches.status == Status.KEPT
    gaps = matches.gaps(repair.start)
    by_hand, others = (
        mean_by(matches.pair, gaps, len(matches.pairs), m) for m in (kept, repair.sound & ~kept)
    )
    is_overruled = matches.has_kept & (abs(by_hand - others) > LEAST_FALSE_PX)
    held_by, now_held_by = (
        graph.degrees(tiles, matches.pairs[matches.pairs_with(m)])
        for m in (repair.sound & ~kept, passed)
    )
    is_outvoted = ((held_by == 1) & (now_held_by > 1))[matches.pairs].any(1)
    is_doubted = (is_overruled | is_outvoted) & ~matches.pairs_with(passed & ~kept)
    return repair.sound & ~is_doubted[matches.pair]
