"""Say which sections do not fit each other in the pixels, and what to do about it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np

from napari_montage.core.errors import count
from napari_montage.core.layout.sections import name_of, usual_step
from napari_montage.core.records.ledger import some_names
from napari_montage.volume.runner.manifest import Volume

from .records import Fit

State = Literal["good", "off", "unlike", "unmeasured"]
_MOST_OFF = 0.5
"""A pair is off if more than this share of its cells is."""
_LEAST_PATCH = 9
"""Or if so many cells that touch are far off. Cells overlap, so fewer may share one chance."""
_LEAST_FOUND, _LEAST_OF_USUAL = 0.1, 0.5
"""It is unlike if a shift is found in less than this share of its cells, or of the usual share."""


@dataclass(frozen=True)
class JudgedPair:
    """The fit of the section at z, and what it comes to."""

    z: float
    fit: Fit
    state: State

    @property
    def name(self) -> str:
        """The two sections, as in ``3–4``."""
        return f"{name_of(self.z)}–{name_of(self.fit.other_z)}"

    @property
    def is_misfit(self) -> bool:
        """Whether the pixels speak against how the two lie."""
        return self.state in ("off", "unlike")

    def warning(self, z: float) -> str | None:
        """Say to one of the two sections what is wrong, if anything is."""
        fit, other = self.fit, name_of(self.fit.other_z if z == self.z else self.z)
        if self.state == "unlike":
            return f"Only {fit.found / fit.cells:.0%} of it is like section {other} where it lies."
        if self.state != "off" or fit.worst_at is None:
            return None
        x, y = fit.worst_at
        return (
            f"It lies {fit.shift_median_px:.1f} px from section {other}, and {fit.worst_px:.0f} px "
            f"near ({x:.0f}, {y:.0f})."
        )


def judged_pairs(volume: Volume) -> list[JudgedPair]:
    """Judge every pair that was measured. Resin is like nothing, so the usual pair sets the bar."""
    fits = [(section.z, section.fit) for section in volume.sections if section.fit]
    usual = _median(fit.found / fit.cells for _, fit in fits if fit.cells) or 0.0
    step, judged = usual_step([section.z for section in volume.sections]), []
    for z, fit in fits:
        least = max(_LEAST_FOUND, _LEAST_OF_USUAL * usual * min(step / (fit.other_z - z), 1))
        state: State = "good"
        if not fit.cells:
            state = "unmeasured"
        elif fit.found < least * fit.cells:
            state = "unlike"
        elif fit.share_off > _MOST_OFF or fit.far_cells >= _LEAST_PATCH:
            state = "off"
        judged.append(JudgedPair(z, fit, state))
    return judged


def _median(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.median(known)) if known else None


def fit_warnings(volume: Volume, pairs: list[JudgedPair]) -> list[str]:
    """Give the reasons to doubt the volume, each with its remedy."""
    warnings = []
    if off := [pair for pair in pairs if pair.state == "off"]:
        remedy = "Align again with --dense, which follows warps and folds."
        if volume.aligning.runs("dense"):
            remedy = "Try a lower --dense-stiffness, or open the volume and repair them by hand."
        if volume.order and volume.order.likely:
            remedy = "Mend the order first."
        warnings.append(
            f"The sections do not fit each other in the pixels: {len(off):,} of "
            f"{count(len(pairs), 'pair')} ({some_names([pair.name for pair in off])}), by up to "
            f"{max(pair.fit.worst_px or 0 for pair in off):.0f} px. {remedy}"
        )
    if unlike := [pair.name for pair in pairs if pair.state == "unlike"]:
        warnings.append(
            f"Sections {some_names(unlike)} are not alike where they lie: one is misplaced, "
            "damaged or out of order. Open the volume and look at them."
        )
    if apart := [p.name for p in pairs if p.state == "unmeasured" and _lie_apart(volume, p)]:
        warnings.append(
            f"Sections {some_names(apart)} do not overlap in the volume. Run the rough stage, "
            "or check their landmarks."
        )
    return warnings


def _lie_apart(volume: Volume, pair: JudgedPair) -> bool:
    figures = (volume.sections[volume.index(z)].figures for z in (pair.z, pair.fit.other_z))
    boxes = np.array([each.box for each in figures if each])
    return bool((boxes[:, :2].max(0) >= boxes[:, 2:].min(0)).any())


def fit_entry(pairs: list[JudgedPair]) -> dict[str, Any] | None:
    """Give what a report says of the fit. None means that no pixels were compared."""
    if not pairs:
        return None
    figures = ("likeness", "best_likeness", "shift_median_px")
    hidden = ("other_z", "maps", "far_cells")
    return {
        **{name: _median(getattr(pair.fit, name) for pair in pairs) for name in figures},
        "states": dict(Counter(pair.state for pair in pairs)),
        "pairs": [
            {"z": [pair.z, pair.fit.other_z], "state": pair.state}
            | {name: value for name, value in asdict(pair.fit).items() if name not in hidden}
            for pair in pairs
        ],
    }


def describe_fit(report: dict[str, Any]) -> list[str]:
    """Say in one line what the pixels show across sections."""
    if len(report["sections"]) < 2 or report["stages"] == ["montage"]:
        return []
    if (fit := report["fit"]) is None:
        return ["The fit and the order of the sections are unchecked: no pixels were compared."]
    words = {"unmeasured": "with nothing to measure"}
    states = ", ".join(f"{n:,} {words.get(state, state)}" for state, n in fit["states"].items())
    figures = ""
    if fit["shift_median_px"] is not None:
        figures = (
            f"In the pixels neighbouring sections are {fit['shift_median_px']:.1f} px apart, with "
            f"a likeness of {fit['likeness']:.2f} out of {fit['best_likeness']:.2f}. "
        )
    return [f"{figures}{count(len(fit['pairs']), 'pair')} of sections: {states}."]
