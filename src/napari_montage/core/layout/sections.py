"""Choose sections by z, and cut their tiles out of a project."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import ArrayLike

from napari_montage.core.arrays import Indices, Mask, changed
from napari_montage.core.errors import MontageError
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Controls, Project
from napari_montage.core.records.tiles import Tiles


@dataclass(frozen=True)
class Sections:
    """Ranges of z that include both ends, as in ``3``, ``10:20``, ``100:`` or ``1,4,7:9``."""

    text: str
    ranges: tuple[tuple[float, float], ...]

    @classmethod
    def parse(cls, text: str | float) -> Sections:
        """Read a choice."""
        ranges = []
        for part in str(text).split(","):
            first, *rest = (end.strip() for end in re.split(r":|(?<=\d)-", part))
            try:
                (last,) = rest or [first]
                low, high = float(first or "-inf"), float(last or "inf")
            except ValueError:
                low = high = math.nan
            if not (low <= high and (first or rest)):
                raise MontageError(f"{text!r} is no choice of sections; write 3, 10:20 or 1,4,7:9.")
            ranges.append((low, high))
        return cls(str(text), tuple(ranges))

    def hold(self, z: ArrayLike) -> Mask:
        """Mask the chosen values."""
        values = np.asarray(z, float)
        return np.any([(low <= values) & (values <= high) for low, high in self.ranges], axis=0)

    def among(self, z: ArrayLike, source: object) -> Mask:
        """Mask them likewise, but refuse a choice that holds none."""
        if not (mask := self.hold(z)).any():
            there = listed(np.unique(z).tolist())
            raise MontageError(f"{source}: there is no section {self.text}, only {there}.")
        return mask


def name_of(z: float) -> str:
    """Spell a z with all its digits and no more."""
    return np.format_float_positional(z + 0.0, trim="-")


def listed(sections: Sequence[float]) -> str:
    """Spell the first few of some sections."""
    return ", ".join(map(name_of, sections[:12])) + ", …" * (len(sections) > 12)


def some_tiles(tiles: Tiles, rows: Indices) -> Tiles:
    """Keep some tiles."""
    order = rows.tolist()
    kinds, lens_index = np.unique(tiles.lens_index[rows], return_inverse=True)
    return replace(
        tiles,
        ids=tuple(tiles.ids[row] for row in order),
        z=tiles.z[rows],
        size=tiles.size[rows],
        groups=tuple(tiles.groups[row] for row in order),
        images=tuple(tiles.images[row] for row in order),
        lenses=tuple(tiles.lenses[kind] for kind in kinds),
        lens_index=lens_index,
        origin=replace(tiles.origin, records=tuple(tiles.origin.records[row] for row in order)),
    )


def part_of(project: Project, rows: Indices) -> Project:
    """Keep some tiles, with the matches among them and without the solution."""
    old = project.matches
    new_row = changed(np.full(len(project.tiles), -1), rows, np.arange(len(rows)))
    a, b = new_row[old.p_tile], new_row[old.q_tile]
    kept = (a >= 0) & (b >= 0)
    columns = (a, b, old.p, old.q, old.weight, old.status)
    anchor, *others = (getattr(project.controls, field.name) for field in fields(Controls))
    return replace(
        project,
        tiles=some_tiles(project.tiles, rows),
        stage=Transforms(project.stage.coefficients[rows]),
        matches=Matches.grouped(*(column[kept] for column in columns)),  # type: ignore[arg-type]
        controls=Controls(Transforms(anchor.coefficients[rows]), *(v[rows] for v in others)),
        solution=None,
    )
