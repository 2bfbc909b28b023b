"""Find the tiles that are well matched, but that the stage did not bring where it was to."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, Indices
from napari_montage.core.layout import graph
from napari_montage.core.masks.parts import is_part
from napari_montage.core.quality.problem_kinds import Problem, ProblemKind, Severity
from napari_montage.core.records.project import Project

_FAR_FACTOR, _FAR_SHARE = 5, 0.05
"""A step between neighbours is far off beyond so many usual errors, and this share of a side. Of
normal errors, 5 medians are 5.9 standard deviations."""
_FEW_STEPS, _FAR_SHARE_OF_FEW = 8, 0.08
"""Fewer steps may have a small median by chance, so a greater share of a side is asked for."""


def far_from_stage(
    project: Project, pairs: Indices, errors: tuple[Complexes, ...], side: Floats
) -> Iterator[Problem]:
    """Name the tiles that most of their neighbours put far from their stage position.

    Parameters
    ----------
    pairs, side : (S, 2) and (S,) arrays
        The pairs in use that can be compared with the stage, and the side of their tiles.
    errors : (S,) complex arrays
        How far each pair's offset is from the stage's, in pixels, under several readings of the
        stage. The one that most steps agree with is taken.
    """
    if project.tiles.origin.format == "folder" or project.provenance.layout != "given":
        return  # These positions are ours, and no stage's.

    def usual(error: Complexes) -> float:
        return float(
            np.quantile(abs(error), 0.5 if len(pairs) >= _FEW_STEPS else 0.4, method="lower")
        )

    off = abs(error := min(errors, key=usual))
    share = _FAR_SHARE if len(pairs) >= _FEW_STEPS else _FAR_SHARE_OF_FEW
    is_far = off > np.maximum(_FAR_FACTOR * usual(error), share * side)
    tiles, far, off = len(project.tiles), pairs[is_far], off[is_far]
    against = graph.degrees(tiles, far)
    is_named = 2 * against > graph.degrees(tiles, pairs)
    # At the end of a row, a tile's only pair may be off through its neighbour's fault.
    for own, other in (far.T, far.T[::-1]):
        is_named[own[(against[own] == 1) & (against[other] > 1) & is_named[other]]] = False
    is_named &= ~is_part(project.tiles)  # A fold or a tear has moved it, and not the stage.
    for tile in np.flatnonzero(is_named).tolist():
        size = float(np.median(off[(far == tile).any(1)]))
        yield Problem(
            kind=ProblemKind.FAR_FROM_STAGE,
            severity=Severity.WARNING,
            tiles=(tile,),
            text=f"It lies {size:,.0f} px from where the stage has it among its neighbours; "
            f"{usual(error):,.0f} px is usual here.",
            size=size,
            unit="px",
        )
