"""Judge each section of a volume against the others."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from napari_montage.core.errors import count
from napari_montage.core.quality.measures import SHRUNK_AREA
from napari_montage.core.records.ledger import unasked
from napari_montage.volume.fit.verdict import (
    JudgedPair,
    judged_pairs,
)
from napari_montage.volume.runner.manifest import Section, Volume

_UNUSUAL = 3.0
"""A section is remarked on if a residual is so many times the volume's median."""
MOST_PX, _MOST_SHARE = np.array([3.0, 10.0]), np.array([0.002, 0.02])
"""Or if, within or across sections, it is above both these pixels and this share of a tile."""
_LEAST_PX, _LEAST_STRAIN = 0.25, 0.002
"""Smaller medians count as these, so that nothing is called bad for a tenth of a pixel."""
_MOST_STRETCH = 1.5
"""No cutting stretches a section so much more in one direction, or in area, than the others."""
_STRAIN_WEIGHT, _WARNED_BADNESS, _UNMATCHED_BADNESS = 0.5, 10, 100
"""Unmatched sections sort before those with a warning, and these before the merely unusual."""
_MOST_UNDRAWN = 5
"""A section is warned of so many tiles that could not be drawn."""


@dataclass(frozen=True, kw_only=True)
class Standing:
    """One section in a list.

    Attributes
    ----------
    state
        ``aligned``, ``frozen``, ``repaired`` or ``unmatched``.
    field
        What each tile has of its own, as in `Correction`.
    badness
        About 1 for a usual section; the list is sorted by it.
    """

    z: float
    tiles: int
    state: str
    mean_area: float
    area_deviation: float
    worst_shear: float
    montage_residual_px: float | None
    residual_within_px: float | None
    residual_across_px: float | None
    problems: int
    seam_median_px: float | None = None
    seam_p99_px: float | None = None
    montage_seam_median_px: float | None = None
    field: str = "none"
    warnings: tuple[str, ...] = ()
    badness: float = 0.0


def weighted_mean(parts: list[tuple[int, float | None]]) -> float | None:
    """Average values, each given after its count. None means that the counts are all 0."""
    total = sum(number for number, _ in parts)
    return sum(number * (value or 0.0) for number, value in parts) / total if total else None


def standings(volume: Volume) -> list[Standing]:
    """Judge every section against the others, in order of z."""
    joined = {k for pair in volume.joined for k in pair}
    tying = (volume.aligning.runs("fine") or volume.rough_is_ours) and len(volume.sections) > 1
    may_shrink = _may_shrink(volume)
    rows = [
        _standing(section, tying=tying, joined=k in joined, may_shrink=may_shrink)
        for k, section in enumerate(volume.sections)
    ]
    columns = np.array([[r.residual_within_px, r.residual_across_px] for r in rows], float)
    areas = np.array([row.mean_area for row in rows])
    strains = abs(areas / np.median(areas) - 1) + [row.area_deviation for row in rows]
    usual = [np.median(c[~np.isnan(c)]) if (c >= 0).any() else 0.0 for c in columns.T]
    ratios = np.nan_to_num(columns / np.maximum(usual, _LEAST_PX))
    strained = strains / max(np.median(strains), _LEAST_STRAIN)
    misfits, shifts = defaultdict[float, list[str]](list), defaultdict[float, float](float)
    for pair in of_matched(judged_pairs(volume), rows):
        for z in (pair.z, pair.fit.other_z):
            misfits[z] += filter(None, [pair.warning(z)])
            shifts[z] += (pair.fit.shift_median_px or 0.0) / pair.fit.limit_px / 2
    for k, row in enumerate(rows):
        warnings, figures = list(row.warnings), volume.sections[k].figures
        most = np.maximum(MOST_PX, _MOST_SHARE * (figures.tile_px if figures else 0.0))
        for c, kind in enumerate(("Its seams are", "Its matches to other sections are")):
            if ratios[k, c] > _UNUSUAL:
                warnings.append(f"{kind} {columns[k, c]:.1f} px apart; {usual[c]:.1f} px is usual.")
            elif columns[k, c] > most[c]:
                warnings.append(f"{kind} {columns[k, c]:.1f} px apart.")
        warnings += [*_misshapen(row, float(np.median(areas))), *misfits[row.z]]
        badness = max(*ratios[k], shifts[row.z], _STRAIN_WEIGHT * strained[k])
        if warnings:
            badness += _WARNED_BADNESS
        if row.state == "unmatched":
            badness += _UNMATCHED_BADNESS
        rows[k] = replace(row, warnings=tuple(warnings), badness=float(badness))
    return rows


def of_matched(pairs: list[JudgedPair], rows: list[Standing]) -> list[JudgedPair]:
    """Leave out the pairs of an unmatched section, which is reason enough for them not to fit."""
    unmatched = {row.z for row in rows if row.state == "unmatched"}
    return [pair for pair in pairs if unmatched.isdisjoint((pair.z, pair.fit.other_z))]


def _misshapen(row: Standing, usual_area: float) -> list[str]:
    """Warn of a shape that only wrong matches give."""
    ratio = row.mean_area / (usual_area or 1.0)
    if row.state == "frozen" or (
        row.worst_shear <= _MOST_STRETCH and 1 / _MOST_STRETCH <= ratio <= _MOST_STRETCH
    ):
        return []
    return [f"It has {ratio:.0%} of the usual area, and a shear of up to {row.worst_shear:.2f}."]


def _may_shrink(volume: Volume) -> bool:
    """Say whether a section of the input may be small, to fit others in a volume that is not."""
    runs = volume.aligning.runs
    if runs("montage") or not (runs("fine") or runs("dense")):
        return False
    area = weighted_mean([(s.tiles, s.figures.mean_area) for s in volume.sections if s.figures])
    return volume.recipe.solver.keep_scale and (area or 0.0) >= SHRUNK_AREA


def _standing(section: Section, *, tying: bool, joined: bool, may_shrink: bool) -> Standing:
    figures, montage, seen = section.figures, section.montage, section.seen
    judgement = montage if seen is None else seen.judgement
    assert figures is not None
    state = "repaired" if section.repaired else "aligned"
    if section.frozen:
        state = "frozen"
    warnings = [] if section.frozen else [*filter(None, [section.failure]), *judgement.warnings]
    if may_shrink and not section.repaired:
        warnings = [text for text in warnings if text != judgement.shrinking]
    if not (section.frozen or (tying and figures.across)):
        warnings += judgement.apart
    elif figures.loose_tiles > (0 if judgement.apart else section.tiles / 2) and not section.frozen:
        warnings.append(f"No match holds {count(figures.loose_tiles, 'tile')} in place.")
    warnings += [text for text in unasked(section.undrawn)[:_MOST_UNDRAWN] if text not in warnings]
    if tying and not joined and state == "aligned":
        state = "unmatched"
        warnings.insert(0, "No match ties it to another section, so its place is a guess.")
        if not section.has_images:
            warnings.append("No image was found in which to seek matches.")
    if figures.folded_tiles:
        warnings.append(f"{count(figures.folded_tiles, 'tile')} folded over in the volume.")
    return Standing(
        z=section.z,
        tiles=section.tiles,
        state=state,
        mean_area=figures.mean_area,
        area_deviation=figures.area_deviation,
        worst_shear=figures.worst_shear,
        montage_residual_px=montage.residual_px,
        residual_within_px=figures.within_px,
        residual_across_px=weighted_mean(list(figures.across)),
        problems=judgement.problems,
        seam_median_px=seen.seam_median_px if seen else None,
        seam_p99_px=seen.seam_p99_px if seen else None,
        montage_seam_median_px=seen.montage_seam_median_px if seen else None,
        field=montage.correction.field if montage.correction else "none",
        warnings=tuple(warnings),
    )


def worst_first(rows: list[Standing]) -> list[Standing]:
    """Sort sections."""
    return sorted(rows, key=lambda row: -row.badness)
