"""A folder of images, arranged by their names or along a grid."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

import numpy as np

from ..core.arrays import Floats, Indices
from ..core.errors import MontageError, count
from ..core.settings import Reading
from ..core.tiles import TileImage
from .files import cause
from .listing import ListedTile, TileList, at_position, name_by_file

IMAGE_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".bmp", ".mrc")
_LABELS = {"r": 1, "row": 1, "tr": 1, "y": 1, "c": 0, "col": 0, "column": 0, "tc": 0, "x": 0}
_SECTION_LABELS = ("z", "sec", "section", "slice")


class NeedsColumns(MontageError):
    """The names of the images do not tell their rows and columns."""

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__(
            f"Names such as {names[0]!r} do not tell rows and columns. "
            "Give the number of columns (--columns)."
        )
        self.number = len(names)


def natural(name: str) -> list[tuple[int, str]]:
    """Sort so that 10 comes after 9."""
    return [
        (int(part), "") if part.isdecimal() else (-1, part)
        for part in re.split(r"(\d+)", name.casefold())
    ]


def image_names(folder: Path) -> tuple[list[str], list[str]]:
    """List the tiles in natural order, and the other images: those named unlike the rest."""
    try:
        names = [
            n
            for n in os.listdir(folder)
            if n.lower().endswith(IMAGE_SUFFIXES) and not n.startswith(".")
        ]
    except OSError as error:
        raise MontageError(f"{folder}: cannot be read: {cause(error)}.") from None
    if not names:
        raise MontageError(f"{folder}: the folder holds no images ({', '.join(IMAGE_SUFFIXES)}).")
    shapes = {name: re.sub(r"\d+", "#", name.casefold()) for name in sorted(names, key=natural)}
    usual, number = Counter(shapes.values()).most_common(1)[0]
    if 2 * number <= len(names):
        return list(shapes), []
    return [n for n in shapes if shapes[n] == usual], [n for n in shapes if shapes[n] != usual]


def read_folder(folder: Path) -> TileList:
    """List the images, all at the origin; `grid_positions` arranges them once sizes are known."""
    names, others = image_names(folder)
    listing = TileList(folder, "folder")
    numbers, labels = _numbers(names)
    sections = next(
        (numbers[:, k] for k, label in enumerate(labels) if label in _SECTION_LABELS),
        np.zeros(len(names)),
    )
    for name, z in zip(names, sections.tolist(), strict=True):
        listing.add(ListedTile("", float(z), at_position(0, 0), TileImage(name), record=name))
    if others:
        listing.notes.append(
            f"Left out {count(len(others), 'image')} named unlike the rest, such as {others[0]}."
        )
    return name_by_file(listing)


def _numbers(names: Sequence[str]) -> tuple[Floats, list[str]]:
    """Tabulate the numbers that vary among names of one shape, with the word before each."""
    found = [re.findall(r"([^\W\d_]*)[-_ ]?(\d+)", Path(name).stem.casefold()) for name in names]
    if len({len(each) for each in found}) > 1 or not found[0]:
        return np.zeros((len(names), 0)), []
    numbers = np.array([[float(digits) for _, digits in each] for each in found])
    varies = np.ptp(numbers, axis=0) > 0
    return numbers[:, varies], [
        word for (word, _), keep in zip(found[0], varies, strict=True) if keep
    ]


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
    numbers, labels = _numbers(names)
    cells = np.zeros((len(names), 2), np.intp)
    for k, label in enumerate(labels):
        if label in _LABELS:
            cells[:, _LABELS[label]] = _steps(numbers[:, k])
    options = [cells] + [
        np.column_stack([_steps(numbers[:, column]), _steps(numbers[:, row])])
        for row, column in combinations(range(len(labels)), 2)
        if all(len(np.unique(numbers[:, k])) < len(names) for k in (row, column))
    ]
    distinct = [each for each in options if len(np.unique(each, axis=0)) == len(names)]
    return min(
        distinct, key=lambda each: (each is not cells, (each.max(0) + 1).prod()), default=None
    )


def _cells_in_order(number: int, reading: Reading) -> Indices:
    down = reading.order.startswith("column")
    length = -(-number // reading.columns) if down else reading.columns
    line, place = np.divmod(np.arange(number), length)
    if reading.order.endswith("snake"):
        place = np.where(line % 2, length - 1 - place, place)
    return np.column_stack([line, place] if down else [place, line])


def grid_positions(names: Sequence[str], z: Floats, size: Floats, reading: Reading) -> Floats:
    """Give the ``(N, 2)`` corners. They depend on the names and the options alone."""
    cells = np.zeros((len(names), 2))
    for section in np.unique(z):
        rows = np.flatnonzero(z == section)
        own = [names[row] for row in rows.tolist()]
        found = _cells_in_order(len(own), reading) if reading.columns else _cells_by_name(own)
        if found is None:
            raise NeedsColumns(own)
        cells[rows] = found
    return cells * np.median(size, axis=0) * (1 - reading.overlap / 100)
