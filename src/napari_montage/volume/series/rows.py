"""The rows of the table of sections, which a series and an aligned volume share."""

from __future__ import annotations

import math
from dataclasses import dataclass

from napari_montage.core.quality.seams import SeamState
from napari_montage.volume.outputs.reporting import Standing, standings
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
    """

    verdict: Verdict | None
    worst_seam_px: float | None
    is_torn: bool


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
    rows = []
    for section, standing in zip(volume.sections, standings(volume), strict=True):
        worst, is_torn = _worst_seam(store, section)
        verdict = Verdict.UNCHECKED if worst is None else Verdict.READY
        verdict = Verdict.NOT_READY if standing.warnings else verdict
        rows.append(Row(**vars(standing), verdict=verdict, worst_seam_px=worst, is_torn=is_torn))
    return rows


def _worst_seam(store: Store, section: Section) -> tuple[float | None, bool]:
    """Give the widest gap of a section's seams, and whether one is torn."""
    if section.seen is None or not section.seen.findings:
        return None, False
    findings = read_findings(store, section.seen.findings)
    gaps = [seam["worst_px"] for seam in findings.seams if seam["worst_px"] is not None]
    return max(gaps, default=None), findings.states.get(SeamState.TORN, 0) > 0
