"""What judging the fit leaves in the manifest."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import msgspec


@dataclass(frozen=True, kw_only=True)
class Fit:
    """How a section lies on the next, by the pixels. A figure is None if no cell gives it.

    Attributes
    ----------
    other_z
        The section that it is compared with: the next that has images.
    cells, found
        In how many cells both show something, and in how many of those a shift was found.
    likeness, best_likeness
        The mean correlation of those found, as they lie and after their shifts.
    kinship
        As `Comparison.kinship`, by which the order is checked.
    limit_px
        A greater shift is more than neighbouring tissue differs by itself.
    share_off
        Of the found cells, those whose shift is beyond the limit.
    far_cells
        The size of the largest patch of cells that are far beyond it.
    worst_at
        The world ``(x, y)`` of the greatest shift that the cells around it bear out.
    maps
        The file of the maps; empty if they were not kept.
    """

    other_z: float
    cells: int
    found: int
    likeness: float | None
    best_likeness: float | None
    kinship: float | None
    shift_median_px: float | None
    shift_p95_px: float | None
    limit_px: Annotated[float, msgspec.Meta(gt=0)]
    share_off: float
    far_cells: int
    worst_px: float | None
    worst_at: Annotated[list[float], msgspec.Meta(min_length=2, max_length=2)] | None
    maps: str = ""
