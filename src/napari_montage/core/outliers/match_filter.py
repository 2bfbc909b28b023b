"""The filter: mark stray matches and false pairs, and leave decisions made by hand alone."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_montage.core.arrays import (
    Complexes,
    Indices,
    Mask,
    as_complex,
    at_most,
    complex_median,
    starts_run,
    sum_by,
)
from napari_montage.core.errors import Progress
from napari_montage.core.linalg.block_matrix import SparsityPattern
from napari_montage.core.prior import rigid_fit
from napari_montage.core.prior.first_placement import linear_scale
from napari_montage.core.prior.seam_moments import SeamMoments, centred
from napari_montage.core.records.matches import Status
from napari_montage.core.records.project import Project
from napari_montage.core.records.solution import Verdict

from .false_pairs import LoopFit, SeamGraph, covariances, fit_loops
from .stray_matches import Consensus, find_consensus
from .tie_breaking import settle

_MOST_COMPARED = 2000
"""The usual error of the stage is taken from at most so many seams, which bounds the time."""
_LIKE_OFFSET = 0.25
"""Offsets within this share of their length of each other lead to the same kind of neighbour."""
_LEAST_ALIKE = 5
"""With fewer seams of like offset, no error is usual."""


@dataclass(frozen=True, eq=False, kw_only=True)
class _Candidates:
    """The m matches to be judged, sorted into E seams.

    Attributes
    ----------
    rows, seam : (m,) arrays
        Their rows among all matches, and their seams, ascending.
    p, q : (m,) complex arrays
        Their centred ends.
    pair, by_hand, kind : (E,) arrays
        Each seam's pair; whether the user has kept its matches; 0 within a section and 1 across.
    """

    rows: Indices
    seam: Indices
    p: Complexes
    q: Complexes
    pair: Indices
    by_hand: Mask
    kind: Indices

    @classmethod
    def of(cls, project: Project, eligible: Mask) -> _Candidates:
        tiles, matches = project.tiles, project.matches
        key = 2 * matches.pair + (matches.status == Status.KEPT)
        rows = np.flatnonzero(eligible)
        rows = rows[np.argsort(key[rows], kind="stable")]
        keys, seam = _runs(key[rows])
        pair, by_hand = np.divmod(keys, 2)
        is_across = np.ptp(tiles.z[matches.pairs[pair]], axis=1) > 0
        _, mirrored = project.stage.pose(tiles.centres)
        return cls(
            rows=rows,
            seam=seam,
            p=centred(tiles, mirrored, matches.p_tile[rows], matches.p.take(rows, axis=0)),
            q=centred(tiles, mirrored, matches.q_tile[rows], matches.q.take(rows, axis=0)),
            pair=pair,
            by_hand=by_hand.astype(bool),
            kind=is_across.astype(np.intp),
        )


def judge(
    project: Project, eligible: Mask, pattern: SparsityPattern, progress: Progress
) -> Verdict:
    """Judge the matches that an ``(M,)`` mask makes eligible.

    The matches that the user has kept form a seam of their own beside the rest of their pair,
    so that they can outvote it. Seams within sections are judged first, among themselves; then
    all together, by the greater noise of the seams across sections.
    """
    progress("Finding stray matches", 0.05)
    given = _Candidates.of(project, eligible)
    seam, seams = given.seam, len(given.pair)
    consensus = find_consensus(seam, given.kind, given.p, given.q)
    agrees = consensus.agrees | given.by_hand[seam]

    stands = sum_by(seam, agrees, seams) > 0
    undecided = np.zeros(len(project.matches.pairs), bool)
    if stands.any():
        agreed = np.flatnonzero(stands)
        seam_graph = _seam_graph(project, pattern, given, agrees)
        for kind in np.unique(given.kind[agreed]):
            chosen = stands[agreed] & (given.kind[agreed] <= kind)
            judged, which = seam_graph.only(chosen), agreed[chosen]
            noise_px = float(consensus.noise_px[which].max())
            fit = fit_loops(judged, given.kind[which] == kind, noise_px, progress)
            surprise = partial(_surprise, project, judged.seams, fit)
            stands[which], disputed = settle(
                pattern.tiles, judged.seams.edges, fit, given.by_hand[which], surprise
            )
            undecided[judged.seams.pair[disputed]] = True
            doubted = np.flatnonzero(~agrees & (stands & (given.kind == kind))[seam])
            agrees[doubted] = _cleared_by(fit, project, given, consensus, doubted)

    stray, outlier = np.zeros(len(eligible), bool), np.zeros(len(eligible), bool)
    has_consensus = sum_by(seam, agrees, seams) > 0
    stray[given.rows] = ~agrees & has_consensus[seam]
    outlier[given.rows] = ~(agrees & stands[seam]) & ~given.by_hand[seam]
    return Verdict(outlier=outlier, stray=stray, undecided=undecided)


def _runs(labels: Indices) -> tuple[Indices, Indices]:
    """List the distinct values of sorted labels, and number the labels by them."""
    first = starts_run(labels)
    return labels[first], np.cumsum(first) - 1


def _seam_graph(
    project: Project, pattern: SparsityPattern, given: _Candidates, agrees: Mask
) -> SeamGraph:
    """Sum up the matches that agree with their seam. Seams without any are left out."""
    tiles, p, q = project.tiles, given.p[agrees], given.q[agrees]
    agreed, seam = _runs(given.seam[agrees])
    seams = SeamMoments.of(project.matches.pairs, given.pair[agreed], seam, p, q, w=np.ones(len(p)))
    radius, none_held = tiles.halves.mean(1), np.zeros(len(tiles), bool)
    input_scale = linear_scale(tiles, project.stage)
    return SeamGraph(
        pattern=pattern,
        seams=seams,
        covariance=covariances(seams, seam, p, q),
        radius=radius,
        magnification=rigid_fit.magnifications(pattern, seams, radius, none_held, input_scale),
    )


def _cleared_by(
    fit: LoopFit, project: Project, given: _Candidates, consensus: Consensus, doubted: Indices
) -> Mask:
    """Mask the doubted matches that fit the robust montage.

    A seam's own fit can miss a true match far from the others. The montage does not.
    """
    matches, rows = project.matches, given.rows[doubted]
    p_world = fit.apply(matches.p_tile[rows], given.p[doubted])
    q_world = fit.apply(matches.q_tile[rows], given.q[doubted])
    return abs(p_world - q_world) <= consensus.limit_px[given.seam[doubted]]


def _surprise(project: Project, seams: SeamMoments, fit: LoopFit, which: Indices) -> Complexes:
    """Compare the offset between two tiles with the offset between their stage positions.

    The usual error of the stage, over the seams of like offset, is taken off. That allows for
    skewed stage axes, and without any positions it leaves the usual offset between neighbours.
    """
    stage_turn, _ = project.stage.pose(project.tiles.centres)
    stage_at = as_complex(project.stage.apply_each(project.tiles.centres))
    at, along_x, along_y = fit.affine.T
    turn = (along_x - 1j * along_y) / 2  # The nearest similarity.
    # Offsets are compared in the frame of the p tile, as the montage may lie at any angle.
    a, b = seams.a, seams.b
    found = (at[b] - at[a]) / turn[a]
    error = found - (stage_at[b] - stage_at[a]) / stage_turn[a]

    sample = np.flatnonzero(fit.fits)
    sample = sample[at_most(len(sample), _MOST_COMPARED)]
    offsets = np.concatenate([found[sample], -found[sample]])  # Each seam, from either end.
    errors = np.concatenate([error[sample], -error[sample]])
    usual = np.zeros(len(which), complex)
    for place, seam in enumerate(which):
        alike = errors[abs(offsets - found[seam]) < _LIKE_OFFSET * abs(found[seam])]
        if len(alike) >= _LEAST_ALIKE:
            usual[place] = complex_median(alike)
    return (error[which] - usual) * turn[a[which]]
