"""Describe the seams and the correction, for programs and for people."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from napari_montage.core.errors import count
from napari_montage.core.quality.seams import SeamState, seam_errors
from napari_montage.core.records.project import Project
from napari_montage.core.records.solution import Solution

FIELDS = {
    "polynomial2": "a quadratic",
    "polynomial3": "a cubic",
    "elastic": "an elastic field",
}
UNREAD = "The seams are unchecked: no pixels were read. `napari-montage check` reads them."
NOTHING_TO_MEASURE = "The seams are unchecked: no overlap has anything to measure."
NO_DISTORTION = "The seams prove no distortion to correct."


def seam_keys(project: Project, solution: Solution) -> dict[str, Any]:
    """Give a report's keys on the seams and the correction. Seams come worst first."""
    done = project.provenance.correction
    correction = {
        "lens": done.lens,
        "field": done.field,
        "stiffness": done.stiffness if done.field == "elastic" else None,
        "held_out_px": dict(done.held_out_px),
    }
    keys = dict.fromkeys(("seam_median_px", "seam_p99_px", "seams")) | {"correction": correction}
    if (errors := seam_errors(project, solution.transforms)) is None:
        return keys
    is_torn = np.array([state == SeamState.TORN for state in errors.state], bool)
    seams = [
        {
            "tiles": [project.tiles.ids[row] for row in errors.pairs[k]],
            "state": errors.state[k].value,
            "median_px": float(errors.median_px[k]) if errors.is_measured[k] else None,
            "worst_px": float(errors.worst_px[k]) if errors.is_measured[k] else None,
            "worst_at": errors.worst_at[k].tolist(),
            "share_measured": float(errors.share_measured[k]),
        }
        for k in np.lexsort((-errors.worst_px, ~is_torn))
    ]
    figures = {"seam_median_px": errors.quantile_px(0.5), "seam_p99_px": errors.quantile_px(0.99)}
    return keys | figures | {"seams": seams}


def seam_figures(project: Project, solution: Solution) -> tuple[float, float] | None:
    """Give the median and the 99th percentile of the gaps in the pixels, if any is measured."""
    errors = seam_errors(project, solution.transforms)
    if errors is None or (median := errors.quantile_px(0.5)) is None:
        return None
    return median, errors.quantile_px(0.99) or median


def describe_seams(project: Project, solution: Solution) -> str:
    """Say in one line what the pixels show."""
    if (errors := seam_errors(project, solution.transforms)) is None:
        return UNREAD
    if (median := errors.quantile_px(0.5)) is None:
        return NOTHING_TO_MEASURE
    return describe_figures(median, errors.quantile_px(0.99) or median, Counter(errors.state))


def describe_figures(median_px: float, p99_px: float, states: Counter[SeamState]) -> str:
    """Give two quantiles of the gaps, and the number of overlaps in each state."""
    words = {SeamState.UNMEASURED: "with nothing to measure"}
    each = ", ".join(f"{states[s]:,} {words.get(s, s.value)}" for s in SeamState if states[s])
    return (
        f"In the pixels the seams are {median_px:.2f} px apart, and 99% are within "
        f"{p99_px:.2f} px. {count(states.total(), 'overlap')}: {each}."
    )


def lenses_of(cameras: int) -> str:
    """Name the lenses of so many cameras."""
    return "the lens" if cameras == 1 else f"the lenses of {cameras:,} cameras"


def corrected_line(parts: list[str]) -> str:
    """List what was corrected."""
    return f"Corrected: {'; '.join(parts)}."


def routine_note(pairs: int) -> str:
    """Give the note of a correction that went as usual, with so many pairs measured."""
    return f"Dense matches replace the automatic ones of {count(pairs, 'pair')}."


def is_routine(note: str) -> bool:
    """Say whether a note is a `routine_note`, which a volume need not repeat for each section."""
    return note == routine_note(int("".join(filter(str.isdecimal, note)) or 0))


def describe_correction(project: Project) -> list[str]:
    """Say what was corrected, if a correction was asked for or a lens was given."""
    done, parts = project.provenance.correction, []
    if done.lens != "none":
        cameras = len({lens.correction for lens in project.tiles.lenses} - {None})
        source = "as given" if done.lens == "given" else "as the seams show it"
        parts.append(f"{lenses_of(cameras)}, {source}")
    if done.field != "none":
        stiffness = f" of stiffness {done.stiffness:g}" if done.field == "elastic" else ""
        parts.append(f"{FIELDS[done.field]}{stiffness} for each tile")
    if parts:
        return [corrected_line(parts), *done.notes]
    return [NO_DISTORTION] * bool(done.held_out_px) + [*done.notes]
