"""Arrange images on a grid, by their names or along a path."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from napari_montage.core.arrays import Floats, Indices
from napari_montage.core.errors import count
from napari_montage.core.records.ledger import some_names
from napari_montage.core.records.settings import Reading

from .names import numbering, shape_of

_MOST_HOLES = 1 / 3
"""Numbers that skip a larger share are no count of places, but clock times or the like."""
_LEAST_STEP, _MOST_STEP = 0.15, 1.2
"""As a share of a tile's side: neighbours are no closer, and hardly further apart, than this."""


def grid_positions(names: Sequence[str], z: Floats, size: Floats, reading: Reading) -> Floats:
    """Give the ``(N, 2)`` corners. They depend on the names and the options alone.

    If those tell no grid, the tiles of each section lie side by side, in their order.
    """
    if (cells := grid_cells(names, z, reading)) is not None:
        return cells * np.median(size, axis=0) * (1 - reading.overlap / 100)
    cells = np.zeros((len(names), 2))
    for rows, _ in _sections(names, z):
        square = Reading(columns=math.ceil(math.sqrt(len(rows))))
        cells[rows] = _cells_in_order(np.arange(len(rows)), square)
    return cells * size.max(0)


def grid_cells(names: Sequence[str], z: Floats, reading: Reading) -> Floats | None:
    """Give the ``(N, 2)`` column and row of each tile, or None if some section's are unknown."""
    cells = np.zeros((len(names), 2))
    for rows, own in _sections(names, z):
        if reading.columns:
            cells[rows] = _cells_in_order(_turns(own, reading.columns)[0], reading)
        elif (found := _cells_by_name(own)) is not None:
            cells[rows] = found
        else:
            return None
    return cells


def layout_of(names: Sequence[str], z: Floats, reading: Reading) -> str:
    """Give the `Provenance.layout` of what `grid_positions` gives."""
    return "unknown" if grid_cells(names, z, reading) is None else "given"


def are_tile_steps(at: Floats, z: Floats, size: tuple[float, float]) -> bool:
    """Say whether ``(N, 2)`` positions can be pixels, for tiles of some width and height."""
    return _LEAST_STEP < _usual_step(at / size, z) < _MOST_STEP


def cells_near(at: Floats, z: Floats) -> Floats:
    """Give the ``(N, 2)`` column and row of positions in any unit, which may stray a little."""
    cells, half_step = np.zeros(at.shape), _usual_step(at, z) / 2
    for axis, values in enumerate(at.T):
        order = np.argsort(values)
        cells[order[1:], axis] = np.cumsum(np.diff(values[order]) > half_step)
    return cells


def _usual_step(at: Floats, z: Floats) -> float:
    """Give the median distance to the nearest tile of the same section, along x or y."""
    from scipy.spatial import KDTree

    sections = [own for section in np.unique(z) if len(own := at[z == section]) > 1]
    steps = [KDTree(own).query(own, 2, p=np.inf)[0][:, 1] for own in sections]
    return float(np.median(np.concatenate(steps))) if steps else 0.0


def gap_notes(names: Sequence[str], z: Floats, reading: Reading) -> list[str]:
    """Name the numbers that are missing from a path, and say what became of their places."""
    notes = []
    for _, own in _sections(names, z) if reading.columns else ():
        turns, missing = _turns(own, reading.columns)
        if missing:
            holes = f"so the grid has {count(len(missing), 'hole')}"
            full = "but the images fill the grid, so no place is left empty"
            outcome = holes if turns.max() >= len(own) else full
            notes.append(f"The numbering of the images skips {some_names(missing)}, {outcome}.")
    return list(dict.fromkeys(notes))


def _sections(names: Sequence[str], z: Floats) -> Iterator[tuple[Indices, list[str]]]:
    for section in np.unique(z):
        rows = np.flatnonzero(z == section)
        yield rows, [names[row] for row in rows.tolist()]


def _steps(values: Floats) -> Indices:
    """Count in steps of the values' spacing, or by rank if they are not evenly spaced."""
    distinct, rank = np.unique(values, return_inverse=True)
    steps = (values - distinct[0]) / (np.diff(distinct).min() if len(distinct) > 1 else 1)
    return (
        steps.astype(np.intp)
        if (steps % 1 == 0).all() and steps.max() < 2 * len(distinct)
        else rank
    )


def _cells_by_name(names: Sequence[str]) -> Indices | None:
    """Give each ``(column, row)``. Of two unlabelled numbers, the first is taken for the row."""
    numbers = numbering(names)
    values, cells = numbers.values, np.zeros((len(names), 2), np.intp)
    for k, role in enumerate(numbers.roles):
        if role in ("column", "row"):
            cells[:, int(role == "row")] = _steps(values[:, k])
    are_alike = 2 * len(set(map(shape_of, names))) <= len(names)  # Random names hold numbers too.
    options = [cells] + [
        np.column_stack([_steps(values[:, column]), _steps(values[:, row])])
        for row, column in combinations(range(values.shape[1]), 2)
        if are_alike and all(len(np.unique(values[:, k])) < len(names) for k in (row, column))
    ]
    distinct = [each for each in options if len(np.unique(each, axis=0)) == len(names)]
    return min(
        distinct, key=lambda each: (each is not cells, (each.max(0) + 1).prod()), default=None
    )


def _turns(names: Sequence[str], columns: int) -> tuple[Indices, list[str]]:
    """Give each image's turn along the path, from 0, and the names of those that are missing."""
    values, in_order = numbering(names).values, np.arange(len(names))
    counters = [each for each in values.T if (np.diff(each) > 0).all() and not (each % 1).any()]
    if counters and abs(counters[0]).max() < 2**53:
        turns, missing = _turns_by_counter(counters[0].astype(np.int64), names, columns)
    elif values.shape[1] == 2:
        turns, missing = _turns_by_line(values)
    else:
        return in_order, []
    # A counter also skips where a bad image was deleted and taken again.
    fills_grid = len(names) % columns == 0 and (turns.max() + 1) % columns != 0
    return in_order if fills_grid else turns, missing


def _turns_by_counter(
    numbers: Indices, names: Sequence[str], columns: int
) -> tuple[Indices, list[str]]:
    step, first, last = int(np.gcd.reduce(np.diff(numbers))), int(numbers[0]), int(numbers[-1])
    if step == 1 and 1 < first <= columns and last % columns == 0:
        first = 1  # The first images are missing: from 1, the count fills the grid.
    if len(numbers) < (1 - _MOST_HOLES) * ((last - first) // step + 1):
        return np.arange(len(numbers)), []
    missing = np.setdiff1d(np.arange(first, last + 1, step), numbers).tolist()
    return (numbers - first) // step, [_renumbered(names[0], names[-1], n) for n in missing]


def _renumbered(first: str, last: str, number: int) -> str:
    """Spell the name that an image would have, from the first and the last of its fellows."""
    parts, others = (re.split(r"(\d+)", name) for name in (first, last))
    varying = [k for k, (a, b) in enumerate(zip(parts, others, strict=False)) if k % 2 and a != b]
    if len(varying) != 1:
        return str(number)
    parts[varying[0]] = str(number).zfill(len(parts[varying[0]]))
    return "".join(parts)


def _turns_by_line(values: Floats) -> tuple[Indices, list[str]]:
    """Count along names with two numbers, such as a row and a column."""
    (lines, line), (places, place) = (np.unique(each, return_inverse=True) for each in values.T)
    turns, every = line * len(places) + place, len(lines) * len(places)
    if len(np.unique(turns)) < len(turns) or len(turns) < (1 - _MOST_HOLES) * every:
        return np.arange(len(turns)), []
    missing = np.divmod(np.setdiff1d(np.arange(turns.max()), turns), len(places))
    return turns, [f"({lines[a]:g}, {places[b]:g})" for a, b in zip(*missing, strict=True)]


def _cells_in_order(turns: Indices, reading: Reading) -> Indices:
    down = reading.order.startswith("column")
    length = -(-(int(turns.max()) + 1) // reading.columns) if down else reading.columns
    line, place = np.divmod(turns, length)
    if reading.order.endswith("snake"):
        place = np.where(line % 2, length - 1 - place, place)
    return np.column_stack([line, place] if down else [place, line])
