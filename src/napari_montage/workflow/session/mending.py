"""Edits by hand that end in the pixels: a cut or a drag, and then the matches that follow."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from napari_montage.core.arrays import Indices, as_complex, changed, mean_by, pairs_among
from napari_montage.core.errors import MontageError, Progress, count
from napari_montage.core.geometry.affines import best_affines, followed_by
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.matches import Status
from napari_montage.core.records.project import Project
from napari_montage.workflow.matching import renew_pairs
from napari_montage.workflow.refitting import with_fields_refitted

from . import edits
from .cutting import cut_through

_STALE_SHARE = 0.02
"""Of a tile's side. An old pair that is further off than this would pull a snapped tile back."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Mended:
    """An edited project, and a line for the user on how the matching went."""

    project: Project
    remark: str


def cut_and_match(
    project: Project,
    z: float,
    line: ArrayLike,
    shown: Transforms,
    *,
    width: float,
    among: Indices | None = None,
    progress: Progress,
) -> Mended:
    """Cut as `cut_through` does, and match the parts. The cut stands even if none is matched."""
    parted = cut_through(project, z, line, shown, width=width, among=among)
    old, new = project.tiles.images, parted.tiles.images
    rows = np.array([k for k in range(len(new)) if k >= len(old) or new[k] is not old[k]])
    parts = [row for row in rows.tolist() if row >= len(old) or new[row].part != old[row].part]
    added = len(new) - len(old)
    done = f"Cut {count(len(parts) - added, 'tile')} into {len(parts)} parts."
    if not parts:
        done = "The line divides no tile; what it clips is painted out."
    try:
        parted, pairs = renew_pairs(
            parted, rows, (1, 2), parted.controls.anchor, wider=False, progress=progress
        )
    except MontageError as error:
        return Mended(project=parted, remark=f"{done} {error}")
    remark = f"{done} Matched {count(len(pairs), 'seam')} again."
    if lone := np.setdiff1d(parts, parted.matches.pairs).size:
        remark += f" No match holds {count(lone, 'part')}."
    parted = with_fields_refitted(parted, rows, progress)  # The old ones bend across the cut.
    return Mended(project=parted, remark=remark)


def snapped(placed: Project, rows: Indices, progress: Progress) -> Mended:
    """Take tiles that were just placed by hand to where they agree with the others.

    They get new matches with those, and are released. Their old pairs that contradict the new
    place are rejected. If nothing agrees, they stay as they were placed.
    """
    dropped = placed.controls.anchor
    try:
        project, pairs = renew_pairs(placed, rows, (1,), dropped, wider=False, progress=progress)
    except MontageError as error:
        return Mended(project=placed, remark=f"Not snapped. {error}")
    matches, moving = project.matches, changed(np.zeros(len(dropped), bool), rows, True)
    is_new = pairs_among(matches.pairs, pairs)[matches.pair] & (matches.status != Status.KEPT)
    p, q = matches.ends(dropped, is_new.nonzero()[0])
    moves_p = moving[matches.p_tile[is_new], None]
    own, theirs = np.where(moves_p, p, q), np.where(moves_p, q, p)
    motion = best_affines(np.zeros(1, np.intp), own[None], theirs[None], rigid=True)
    anchor = dropped.where(moving, followed_by(dropped, motion.repeat(len(dropped), 0)))
    controls = replace(project.controls, anchor=anchor, placed=project.controls.placed & ~moving)
    project = replace(project, controls=controls)

    distance = abs(as_complex(theirs - own).mean())
    remark = f"Snapped by {distance:.1f} px, and matched {count(len(pairs), 'seam')}."
    if len(stale := _contradicting(project, rows, np.flatnonzero(~is_new))):
        number = len(np.unique(matches.pair[stale]))
        remark += f" Rejected the old matches of {count(number, 'pair')}, which pulled elsewhere."
        project = edits.set_status(project, stale, Status.REJECTED)
    fields = project.tiles.elastic
    # A tile that lay astray has no field, or one that was fitted to the wrong place.
    if astray := [row for row in rows.tolist() if fields and (len(stale) or fields[row] is None)]:
        project = with_fields_refitted(project, np.array(astray), progress)
    return Mended(project=project, remark=remark)


def _contradicting(project: Project, tiles: Indices, rows: Indices) -> Indices:
    """Pick, of some matches, the pairs that lead out of some tiles and do not fit the anchors."""
    matches = project.matches
    leads_out = np.isin(matches.pairs, tiles).sum(1) == 1
    rows = rows[leads_out[matches.pair[rows]] & (matches.status[rows] != Status.REJECTED)]
    gaps = abs(as_complex(np.subtract(*matches.ends(project.controls.anchor, rows))))
    mean = mean_by(matches.pair[rows], gaps, len(matches.pairs))
    return rows[mean[matches.pair[rows]] > _STALE_SHARE * project.tiles.size[tiles].max()]
