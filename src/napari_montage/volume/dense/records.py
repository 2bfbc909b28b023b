"""What the dense stage leaves in the manifest, and says in the report."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any

from napari_montage.core.errors import count


@dataclass(frozen=True, kw_only=True)
class Unrepaired:
    """The placement that the alignment gave a section, and the file of the sides that it had.

    Both are empty if the section's montage has been replaced since.
    """

    placement: str = ""
    sides: str = ""


@dataclass(frozen=True, kw_only=True)
class Dense:
    """How the fields were solved. Lengths are in pixels of the volume.

    Attributes
    ----------
    chosen
        Whether the stiffness comes from the data.
    held_out_px
        If so, the median miss of the matches that were left out in order to choose it.
    step_px, spacing_px
        From one pixel to the next in the pictures that were matched, and between the fields' nodes.
    residual_px
        The median gap that the fields leave at the matches of the median section.
    scale
        The factor by which the whole volume was scaled, to keep the mean area of its montages.
    unrepaired
        By their places, the sections whose fields have been solved by themselves. A volume that
        was aligned without the stage has only these, and no slabs.
    """

    stiffness: float = 0.0
    chosen: bool = False
    held_out_px: float | None = None
    step_px: float = 0.0
    spacing_px: float = 0.0
    matches: int = 0
    residual_px: float | None = None
    slabs: int = 0
    scale: float = 1.0
    unrepaired: dict[int, Unrepaired] = field(default_factory=dict)


def dense_report(dense: Dense | None) -> dict[str, Any] | None:
    """Give the report's entry, which is None if the stage has not run."""
    if dense is None or not dense.slabs:
        return None
    return {key: value for key, value in asdict(dense).items() if key != "unrepaired"}


def dense_lines(entry: dict[str, Any] | None) -> list[str]:
    """Put that entry into words."""
    if entry is None:
        return []
    if entry["residual_px"] is None:
        return ["The dense stage found nothing that ties the sections together."]
    return [
        f"Dense fields with a node every {entry['spacing_px']:.0f} px and a stiffness of "
        f"{entry['stiffness']:g}{', chosen from the data,' if entry['chosen'] else ''} leave "
        f"{entry['residual_px']:.2f} px at {count(entry['matches'], 'match')}."
    ]
