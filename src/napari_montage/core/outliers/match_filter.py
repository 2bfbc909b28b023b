"""The filter: mark stray matches and false pairs, and leave decisions made by hand alone."""

from __future__ import annotations

from functools import partial

import numpy as np

from napari_montage.core.arrays import Complexes, Indices, Mask, as_complex, sum_by
from napari_montage.core.errors import Progress
from napari_montage.core.linalg.block_matrix import Pattern
from napari_montage.core.prior import rigid_fit
from napari_montage.core.prior.first_placement import input_scale
from napari_montage.core.prior.seam_moments import Seams, centred
from napari_montage.core.records.matches import Status
from napari_montage.core.records.project import Project
from napari_montage.core.records.solution import Verdict

from .false_pairs import LoopFit, covariances, fit_loops
from .stray_matches import find_consensus
from .tie_breaking import settle


def judge(project: Project, eligible: Mask, pattern: Pattern, progress: Progress) -> Verdict:
    """Judge the eligible matches.

    The matches that the user has kept form a seam of their own beside the rest of their pair,
    so that they can outvote it. Seams within sections are judged first, among themselves; then
    all together, by the greater noise of the seams across sections.
    """
    progress("Finding stray matches", 0.05)
    tiles, matches = project.tiles, project.matches
    key = 2 * matches.pair + (matches.status == Status.KEPT)
    rows = np.flatnonzero(eligible)
    rows = rows[np.argsort(key[rows], kind="stable")]
    mirrored = project.stage.pose(tiles.centres)[1]
    p = centred(tiles, mirrored, matches.p_tile[rows], matches.p.take(rows, axis=0))
    q = centred(tiles, mirrored, matches.q_tile[rows], matches.q.take(rows, axis=0))
    keys, seam = _runs(key[rows])
    by_hand = keys % 2 == 1
    kind = (np.ptp(tiles.z[matches.pairs[keys // 2]], axis=1) > 0).astype(np.intp)
    consensus = find_consensus(seam, kind, p, q)
    agrees = consensus.agrees | by_hand[seam]

    stray, outlier = np.zeros(len(matches), bool), np.zeros(len(matches), bool)
    undecided = np.zeros(len(matches.pairs), bool)
    stands = np.zeros(len(keys), bool)
    if agrees.any():
        alive, part = _runs(seam[agrees])
        ones = np.ones(len(part))
        seams = Seams.of(matches.pairs, keys[alive] // 2, part, p[agrees], q[agrees], ones)
        radius, free = tiles.halves.mean(1), np.zeros(len(tiles), bool)
        scale = rigid_fit.magnifications(pattern, seams, radius, free, input_scale(project))
        spread = covariances(seams, part, p[agrees], q[agrees])
        stands[alive] = True
        for level in np.unique(kind[alive]):
            chosen = stands[alive] & (kind[alive] <= level)
            some, which = seams.only(chosen), alive[chosen]
            noise, gauge = float(consensus.noise_px[which].max()), kind[which] == level
            fit = fit_loops(pattern, some, spread[chosen], gauge, noise, (radius, scale), progress)
            surprise = partial(_surprise, project, some, fit)
            stands[which], disputed = settle(len(tiles), some.edges, fit, by_hand[which], surprise)
            undecided[some.pair[disputed]] = True
            # A seam's own fit can miss a true match far from the others. The montage does not.
            doubted = np.flatnonzero(~agrees & (stands & (kind == level))[seam])
            gaps = fit.apply(matches.p_tile[rows[doubted]], p[doubted])
            gaps -= fit.apply(matches.q_tile[rows[doubted]], q[doubted])
            agrees[doubted] = abs(gaps) <= consensus.limit_px[seam[doubted]]
    stray[rows] = ~agrees & (sum_by(seam, agrees, len(keys)) > 0)[seam]
    outlier[rows] = ~(agrees & stands[seam]) & ~by_hand[seam]
    return Verdict(outlier, stray, undecided)


def _runs(labels: Indices) -> tuple[Indices, Indices]:
    """List the distinct values of sorted labels, and number the labels by them."""
    first = np.diff(labels, prepend=-1) != 0
    return labels[first], np.cumsum(first) - 1


def _surprise(project: Project, seams: Seams, fit: LoopFit, which: Indices) -> Complexes:
    """Compare the offset between two tiles with the offset between their stage positions.

    The usual error of the stage, over the seams of like offset, is taken off. That allows for
    skewed stage axes, and without any positions it leaves the usual offset between neighbours.
    """
    stage_turn, _ = project.stage.pose(project.tiles.centres)
    stage_at = as_complex(project.stage.apply_each(project.tiles.centres))
    at, turn = fit.affine[:, 0], (fit.affine[:, 1] - 1j * fit.affine[:, 2]) / 2
    a, b = seams.a, seams.b
    found = (at[b] - at[a]) / turn[a]
    error = found - (stage_at[b] - stage_at[a]) / stage_turn[a]
    sample = np.flatnonzero(fit.fits)
    sample = sample[:: len(sample) // 2000 + 1]
    offsets, errors = (np.concatenate([v[sample], -v[sample]]) for v in (found, error))
    usual = np.zeros(len(which), complex)
    for k, seam in enumerate(which):
        like = errors[abs(offsets - found[seam]) < 0.25 * abs(found[seam])]
        if len(like) >= 5:
            usual[k] = np.median(like.real) + 1j * np.median(like.imag)
    return (error[which] - usual) * turn[a[which]]
