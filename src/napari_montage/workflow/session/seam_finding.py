"""What is known of one seam, in words."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import count
from napari_montage.core.quality.seams import SeamState, seam_errors

from .display import ShownSection


@dataclass(frozen=True, eq=False, kw_only=True)
class SeamFinding:
    """A line on what the pixels show, and one on the matches.

    Attributes
    ----------
    worst_at
        The world ``(x, y)`` of its worst stretch, if it was examined.
    """

    pixels: str
    matches: str
    is_fault: bool = False
    worst_at: Floats | None = None


def seam_finding(frame: ShownSection, seam: tuple[int, int]) -> SeamFinding:
    """Judge the seam of two tiles as they are shown."""
    rows = frame.project.matches.between(*seam)
    used = rows[frame.used[rows]]
    matches = f"{len(used):,} of {count(len(rows), 'match')}" if len(rows) else "No match"
    if len(used):
        matches += f", {abs(frame.residuals(used)[1]).mean():.2f} px"
    errors = seam_errors(frame.project, frame.transforms)
    found = [] if errors is None else np.flatnonzero(np.isin(errors.pairs, seam).all(1)).tolist()
    if errors is None or not found:
        return SeamFinding(pixels="Not checked in the pixels", matches=matches)
    k = found[0]
    pixels = f"Off by {errors.median_px[k]:.2f} px, at worst {errors.worst_px[k]:.2f} px"
    if errors.state[k] == SeamState.TORN:
        pixels = f"Torn: {errors.share_lost[k]:.0%} of it shows different tissue"
    elif errors.state[k] == SeamState.UNMEASURED:
        pixels = "Too little texture to check in the pixels"
    is_fault = errors.state[k] in (SeamState.OFF, SeamState.TORN)
    return SeamFinding(
        pixels=pixels, matches=matches, is_fault=is_fault, worst_at=errors.worst_at[k]
    )
