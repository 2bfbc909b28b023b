"""The rows of the table of sections, which a series and an aligned volume share."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace

from napari_montage.core.quality.seams import SeamState
from napari_montage.volume.fit.records import Fit
from napari_montage.volume.fit.verdict import judged_pairs
from napari_montage.volume.order.naming import order_remarks
from napari_montage.volume.outputs.standings import Standing, standings
from napari_montage.volume.runner.manifest import Section, Volume
from napari_montage.volume.runner.store import Store
from napari_montage.volume.tasks.pixels import read_findings

from .record import State, Verdict
from .series import Series

_DOUBTED_BADNESS, _FAILED_BADNESS = 1e6, 2e6
"""Failed sections sort before doubted ones, and these before all others, whatever their seams."""


@dataclass(frozen=True, kw_only=True)
class Row(Standing):
    """A section. In a series its ``state`` is a `State`, and an area that is unknown is NaN.

    Attributes
    ----------
    verdict
        None while nothing has been made of the section.
    worst_seam_px, is_torn
        As in `Summary`.
    shift_px, likeness
        In a volume, by the pixels: the median shift that is left to the neighbour that lies
        further off, and the correlation with the less alike one.
    is_unlike
        Whether it is so little like a neighbour that those figures say nothing.
    folds
        How many folds and tears it has.
    """

    verdict: Verdict | None
    worst_seam_px: float | None
    is_torn: bool
    shift_px: float | None = None
    likeness: float | None = None
    is_unlike: bool = False
    folds: int = 0
    is_mirrored: bool = False


def series_rows(series: Series) -> list[Row]:
    """List the sections of a series, in the order of z."""
    rows = []
    for k, cut in enumerate(series.intake.sections):
        entry = series.entry(k)
        summary, badness = entry.summary, entry.summary.worst_seam_px or 0.0
        if summary.verdict is Verdict.NOT_READY:
            badness += _FAILED_BADNESS if entry.state is State.FAILED else _DOUBTED_BADNESS
        row = Row(
            z=cut.z,
            tiles=cut.tiles,
            state=entry.state,
            mean_area=math.nan if summary.mean_area is None else summary.mean_area,
            area_deviation=summary.area_deviation or 0.0,
            worst_shear=math.nan,
            montage_residual_px=summary.residual_px,
            residual_within_px=summary.residual_px,
            residual_across_px=None,
            problems=len(summary.warnings),
            warnings=summary.warnings,
            badness=badness,
            verdict=None if entry.state is State.WAITING else summary.verdict,
            worst_seam_px=summary.worst_seam_px,
            is_torn=summary.is_torn,
        )
        rows.append(row)
    return rows


def volume_rows(store: Store, volume: Volume) -> list[Row]:
    """List those of an aligned volume."""
    rows, fits, disorders = [], defaultdict[float, list[Fit]](list), _disorders(volume)
    pairs = judged_pairs(volume)
    unlike = {z for pair in pairs if pair.state == "unlike" for z in (pair.z, pair.fit.other_z)}
    for pair in pairs:
        for z in (pair.z, pair.fit.other_z):
            fits[z].append(pair.fit)
    for section, standing in zip(volume.sections, standings(volume), strict=True):
        if texts := disorders.get(section.z):
            badness = standing.badness + _DOUBTED_BADNESS
            standing = replace(standing, warnings=(*texts, *standing.warnings), badness=badness)
        shifts = [fit.shift_median_px for fit in fits[section.z] if fit.shift_median_px is not None]
        likenesses = [fit.likeness for fit in fits[section.z] if fit.likeness is not None]
        worst, is_torn = _worst_seam(store, section)
        verdict = Verdict.UNCHECKED if worst is None else Verdict.READY
        verdict = Verdict.NOT_READY if standing.warnings else verdict
        row = Row(
            **vars(standing),
            verdict=verdict,
            worst_seam_px=worst,
            is_torn=is_torn,
            shift_px=max(shifts, default=None),
            likeness=min(likenesses, default=None),
            is_unlike=section.z in unlike,
            folds=len(section.folds.lines) if section.folds else 0,
            is_mirrored=section.mirrored,
        )
        rows.append(row)
    return rows


def _disorders(volume: Volume) -> dict[float, list[str]]:
    """Give each section the faults of the order that name it, unless those are only notes."""
    found: dict[float, list[str]] = {}
    for finding in volume.order.findings if volume.order and order_remarks(volume)[0] else ():
        for z in finding.z:
            found.setdefault(z, []).append(finding.text)
    return found


def _worst_seam(store: Store, section: Section) -> tuple[float | None, bool]:
    """Give the widest gap of a section's seams, and whether one is torn."""
    if section.seen is None or not section.seen.findings:
        return None, False
    findings = read_findings(store, section.seen.findings)
    gaps = [seam["worst_px"] for seam in findings.seams if seam["worst_px"] is not None]
    return max(gaps, default=None), findings.states.get(SeamState.TORN, 0) > 0
