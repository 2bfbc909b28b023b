"""The problems that the pixels of the seams show."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from napari_montage.core.arrays import Mask, as_complex
from napari_montage.core.errors import count
from napari_montage.core.geometry.local_warps import DisplacementGrid
from napari_montage.core.records.project import Project
from napari_montage.core.records.seams import cell_side
from napari_montage.core.records.solution import Solution
from napari_montage.core.records.tiles import Tiles

from .problem_kinds import Problem, ProblemKind, Severity
from .seams import SeamErrors, SeamState, seam_errors
from .tears import has_jump

_MENDS, _SHOWS_PX = 0.7, 0.1
"""A correction is advised if it leaves less than this share of a median that is above so much."""
_STANDS_OUT = 2.5
"""A distortion explains an open seam, unless that is so many times as wide as the usual one."""
_SEEN_OF_RIM = 0.6
"""A lens is worst on the very rim, of which a cell's mean may show only this share."""
_STEEPEST_FIELD = 0.08
"""A greater strain within a tile is a fault."""
_MOST_TEARS = 200
"""So many seams are searched for a tear that hides among them."""


def seam_problems(project: Project, solution: Solution) -> Iterator[Problem]:
    """Name the seams that are open or torn, and what they have in common."""
    yield from steep_fields(project)
    if (errors := seam_errors(project, solution.transforms)) is None:
        return
    states = np.array(errors.state, object)
    is_off, explained = states == SeamState.OFF, np.zeros(len(states), bool)
    if advice := list(_advice(project, errors)):
        usual_px = np.quantile(errors.worst_px[errors.is_measured], 0.75)
        explained = is_off & (errors.worst_px < _STANDS_OUT * usual_px)
        explained[_crossed_by_tears(project, errors)] = False
        (kind, text), p99_px = advice[0], errors.quantile_px(0.99) or 0.0
        is_rim_off = p99_px > _SEEN_OF_RIM * project.settings.tolerance
        is_fault = explained.any() or (kind == ProblemKind.LENS_ERROR and is_rim_off)
        if explained.any():
            number, worst_px = count(int(explained.sum()), "seam"), errors.worst_px[explained].max()
            advice[0] = kind, f"{number} open by up to {worst_px:,.1f} px. {text}"
        elif is_fault:
            advice[0] = kind, f"At the very rim, seams are likely beyond the tolerance. {text}"
        severity = Severity.FAULT if is_fault else Severity.WARNING
        yield from (_distortion(*each, severity, errors, explained) for each in advice)
    for k in np.flatnonzero((is_off & ~explained) | (states == SeamState.TORN)).tolist():
        if is_off[k]:
            kind = ProblemKind.OPEN_SEAM
            text = (
                f"The pixels are {errors.worst_px[k]:,.1f} px apart at the worst stretch, and "
                f"{errors.median_px[k]:,.1f} px in the median."
            )
        else:
            kind = ProblemKind.TORN_SEAM
            text = f"In {errors.share_lost[k]:.0%} of the overlap, the tiles show different tissue."
        x, y = errors.worst_at[k].tolist()
        yield Problem(
            kind=kind,
            severity=Severity.FAULT,
            tiles=tuple(sorted(errors.pairs[k].tolist())),
            text=text,
            size=float(errors.worst_px[k] * is_off[k]),
            unit="px",
            is_seam=True,
            at=(x, y),
        )


def steep_fields(project: Project) -> Iterator[Problem]:
    """Name the tiles whose seams are closed only because a field bends them as no beam does."""
    for row, strain in enumerate(_strains(project.tiles)):
        if strain > _STEEPEST_FIELD and not project.controls.excluded[row]:
            yield Problem(
                kind=ProblemKind.DEFORMED_TILE,
                severity=Severity.FAULT,
                tiles=(row,),
                text=f"Its field strains it by up to {strain:.0%}. It may be torn or folded.",
                size=100 * strain,
                unit="%",
            )


@lru_cache(1)  # It does not change with λ.
def _strains(tiles: Tiles) -> list[float]:
    """Measure the steepest slope between the inner control points of each estimated field."""

    def steepest(field: DisplacementGrid) -> float:
        inner = as_complex(field.shifts[1:-1, 1:-1])
        slopes = (abs(np.diff(inner, axis=1 - k)) / field.spacing[k] for k in (0, 1))
        return max(float(slope.max(initial=0)) for slope in slopes)

    return [steepest(field) if field and field.order == 3 else 0.0 for field in tiles.elastic]


def _crossed_by_tears(project: Project, errors: SeamErrors) -> list[int]:
    """List the seams whose gap jumps, among the worst."""
    cell = cell_side(project.tiles.size)
    worst = np.argsort(-errors.worst_px)[: min(_MOST_TEARS, errors.is_measured.sum())]
    return [
        k
        for k, (at, gaps) in zip(worst.tolist(), errors.sites_of(worst), strict=True)
        if at.size and has_jump(at, gaps, cell, is_raw=True)
    ]


def _advice(project: Project, errors: SeamErrors) -> Iterator[tuple[ProblemKind, str]]:
    """Yield each kind of distortion whose correction would mend much, with a diagnosis."""
    outlook = project.seams.outlook if project.seams else {}
    if not outlook or (median_px := errors.quantile_px(0.5)) is None:
        return
    now_px = min(median_px, outlook["none"])  # What a poor solve leaves is no distortion.
    if now_px > _SHOWS_PX and outlook["lens"] < _MENDS * now_px:
        text = (
            "There is the same error in every tile: correct the lens. That would bring the seams "
            f"from {median_px:.2f} px to about {outlook['lens']:.2f} px."
        )
        yield ProblemKind.LENS_ERROR, text
    now_px = min(now_px, outlook["lens"])
    if now_px > _SHOWS_PX and outlook["elastic"] < _MENDS * now_px:
        text = (
            "Each tile is bent in its own way: correct them elastically. That would bring the "
            f"seams from {median_px:.2f} px to about {outlook['elastic']:.2f} px."
        )
        yield ProblemKind.BENT_TILES, text


def _distortion(
    kind: ProblemKind, text: str, severity: Severity, errors: SeamErrors, explained: Mask
) -> Problem:
    """Make the one row of a distortion."""
    worst = int((errors.worst_px * (explained if explained.any() else 1)).argmax())
    x, y = errors.worst_at[worst].tolist()
    return Problem(
        kind=kind,
        severity=severity,
        tiles=tuple(np.unique(errors.pairs[errors.is_measured]).tolist()),
        text=text,
        size=float(errors.worst_px[worst]),
        unit="px",
        at=(x, y),
    )
