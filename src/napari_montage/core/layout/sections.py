"""Choose sections by z, and cut their tiles out of a project."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from napari_montage.core.arrays import Indices, Mask, changed
from napari_montage.core.errors import MontageError
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Controls, Project

_BETWEEN_ENDS = re.compile(r":|(?<=\d)-")
"""A colon, or a dash after a digit. Any other dash is a minus sign."""
_MOST_LISTED = 12
"""A message names so many sections, and trails off."""
_GAP_STEPS = 1.5
"""A step in z of more than so many usual ones has room for a lost section."""


@dataclass(frozen=True)
class Sections:
    """Ranges of z that include both ends, as in ``3``, ``10:20``, ``100:`` or ``1,4,7:9``."""

    text: str
    ranges: tuple[tuple[float, float], ...]

    @classmethod
    def parse(cls, text: str | float) -> Sections:
        """Read a choice, or refuse it with an example."""
        try:
            ranges = tuple(_range_of(part) for part in str(text).split(","))
        except ValueError:
            raise MontageError(
                f"{text!r} is no choice of sections; write 3, 10:20 or 1,4,7:9."
            ) from None
        return cls(str(text), ranges)

    def hold(self, z: ArrayLike) -> Mask:
        """Mask the values of z that are chosen."""
        values = np.asarray(z, float)
        return np.any([(low <= values) & (values <= high) for low, high in self.ranges], axis=0)

    def among(self, z: ArrayLike, source: object) -> Mask:
        """Mask them likewise, but refuse a choice that holds none, naming the ``source`` of z."""
        if not (mask := self.hold(z)).any():
            there = listed(np.unique(z).tolist())
            raise MontageError(f"{source}: there is no section {self.text}, only {there}.")
        return mask


def _range_of(text: str) -> tuple[float, float]:
    """Read one z, or two ends of which either may be left open. Raises `ValueError`."""
    ends = [end.strip() for end in _BETWEEN_ENDS.split(text)]
    if len(ends) == 1:
        low = high = float(ends[0])
    else:
        first, last = ends
        low, high = float(first or "-inf"), float(last or "inf")
    if not low <= high:  # NaN fails too.
        raise ValueError(text)
    return low, high


def name_of(z: float) -> str:
    """Write a z with all its digits and no more."""
    return np.format_float_positional(z + 0.0, trim="-")  # Adding 0 mends −0.0.


def listed(sections: Sequence[float]) -> str:
    """Name the first few of some sections."""
    names = [name_of(z) for z in sections[:_MOST_LISTED]]
    if len(sections) > _MOST_LISTED:
        names.append("…")
    return ", ".join(names)


def usual_step(z: Sequence[float]) -> float:
    """Give the usual distance from one of some sorted sections to the next; 1 for a single one."""
    return float(np.quantile(np.diff(z), 0.5, method="lower")) if len(z) > 1 else 1.0


def gaps_in(z: Sequence[float], step: float) -> list[list[float]]:
    """List the neighbours between which there is room for a lost section."""
    return [[a, b] for a, b in pairwise(z) if b - a > _GAP_STEPS * step]


def part_of(project: Project, rows: Indices) -> Project:
    """Keep some tiles, with the matches among them and without the solution."""
    old = project.matches
    new_row = changed(np.full(len(project.tiles), -1), rows, np.arange(len(rows)))
    p_tile, q_tile = new_row[old.p_tile], new_row[old.q_tile]
    kept = (p_tile >= 0) & (q_tile >= 0)
    matches = Matches.grouped(
        p_tile[kept],
        q_tile[kept],
        old.p[kept],
        old.q[kept],
        old.weight[kept],
        status=old.status[kept],
    )
    controls = project.controls
    return replace(
        project,
        tiles=project.tiles.only(rows),
        stage=Transforms(project.stage.coefficients[rows]),
        matches=matches,
        controls=Controls(
            anchor=Transforms(controls.anchor.coefficients[rows]),
            frozen=controls.frozen[rows],
            placed=controls.placed[rows],
            outside=controls.outside[rows],
            excluded=controls.excluded[rows],
            stiffness=controls.stiffness[rows],
        ),
        solution=None,
    )
