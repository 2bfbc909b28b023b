"""Join tiles by the candidates that the pixels confirm, and refuse what contradicts the rest."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from napari_montage.core.arrays import Indices

from .assembly import Assembly, Link
from .shortlist import Candidates
from .steps import is_usual

Verify = Callable[[Candidates], list[Link | None]]
"""Matches the pixels near each candidate's offset."""

_MANY_PATCHES, _HIGH_SCORE = 8, 20
"""Among thousands of pairs, chance makes links with half as many patches, and with half as high a
score, be it of votes or of a peak."""
_PILED = 0.7
"""Tiles that share more of their area claim one place. Neighbours share half at most."""
_SEAM = 0.03
"""An overlap of less of a tile's area is a corner, which often has no matches."""
_WITNESSES = 3
"""The largest seams that a doubtful link implies are matched, to speak for or against it."""
_RIVAL_COVERAGE = 0.5
"""A second place disputes a tile's own if so much of its overlap fits, and not just one feature."""


def grow(assembly: Assembly, candidates: Candidates, verify: Verify) -> bool:
    """Join groups by the best candidates, until none is left between two groups.

    Only those are matched that would join something, so most tiles cost one pair. Returns whether
    any were joined.
    """
    before = len(assembly.links)
    while len(candidates.pairs):
        batch = _spanning(assembly, candidates.pairs)
        for link in verify(candidates.only(batch)):
            if link is not None and _is_consistent(assembly, link, verify):
                assembly.join(link)
        left = assembly.apart(candidates.pairs)
        left[batch] = False
        candidates = candidates.only(np.flatnonzero(left))
    return len(assembly.links) > before


def _spanning(assembly: Assembly, pairs: Indices) -> Indices:
    """Choose the first pairs that would join all groups that can be, without a loop."""
    joined = DisjointSet(assembly.group.tolist())
    ends = assembly.group[pairs].tolist()
    return np.flatnonzero([joined.merge(a, b) for a, b in ends])


def _is_consistent(assembly: Assembly, link: Link, verify: Verify) -> bool:
    """Say whether the overlaps that a link implies allow it.

    One that puts a tile where another lies needs a second seam, as a tile that was taken twice
    has. So does one that may be chance, unless it is a usual step with at most one seam to try.
    """
    if link.found.ambiguous:  # There is no stage to choose among the offsets.
        return False
    implied = assembly.implied(link)
    piles = implied.scores > _PILED
    seams = np.flatnonzero(~piles & (implied.scores > _SEAM))[:_WITNESSES]
    is_firm = len(link.found.p) >= _MANY_PATCHES or link.score >= _HIGH_SCORE
    if not piles.any() and (is_firm or (len(seams) < 2 and is_usual(assembly, link.offset))):
        return True
    witnesses = implied.only(seams)
    return any(
        seen is not None and assembly.is_near(seen.offset - offset)
        for seen, offset in zip(verify(witnesses), witnesses.offsets, strict=True)
    )


def without_disputed(assembly: Assembly, candidates: Candidates, verify: Verify) -> Assembly:
    """Cut loose the tiles that also match in a second place, as where a pattern repeats."""
    rivals = ~assembly.apart(candidates.pairs)
    rivals &= ~assembly.agrees(candidates.pairs, candidates.offsets)
    disputed: set[int] = set()
    for link in verify(candidates.only(np.flatnonzero(rivals))):
        if link is None or link.found.coverage < _RIVAL_COVERAGE:
            continue
        if link.found.ambiguous or not assembly.agrees(np.array([link.pair]), link.offset)[0]:
            disputed.update(link.pair)
    if not disputed:
        return assembly
    return Assembly(assembly.boxes, (k for k in assembly.links if disputed.isdisjoint(k.pair)))
