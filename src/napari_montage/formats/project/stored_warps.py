"""Warps as data: a table that says how they are built, and one array of all their numbers.

An entry of the table has the ``kind`` of a warp, from `WARP_KINDS`, and its fields. In these,
``{"warp": k}`` is an earlier entry, and ``{"start": k, "shape": [...]}`` is a run of the numbers.
What is equal is stored once, so thousands of lenses that begin with one spline take little room.
"""

from __future__ import annotations

import math
from dataclasses import fields
from typing import Any

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import MontageError
from napari_montage.core.geometry.lenses import Lens, Warp
from napari_montage.core.geometry.warp_kinds import WARP_KINDS
from napari_montage.formats.base.files import MAX_NESTING

from .versions import Document

_NAMES = {kind: name for name, kind in WARP_KINDS.items()}
_FIELDS = {kind: [field.name for field in fields(kind)] for kind in _NAMES}
_MOST_PARTS = 1_000_000
"""A short table can spell a warp that takes for ever, if each entry uses the last one twice."""


class WarpTable:
    """Collects the warps that are to be written.

    Attributes
    ----------
    entries
        The table, as JSON.
    """

    def __init__(self) -> None:
        self.entries: list[Document] = []
        self._rows: dict[Warp, int] = {}
        self._rows_by_text: dict[str, int] = {}
        self._starts: dict[bytes, int] = {}
        self._length = 0

    def add(self, warp: Warp) -> int:
        """Enter a warp and its parts, and give its row."""
        if (kind := type(warp)) not in _NAMES:
            raise MontageError(f"a warp of the kind {kind.__name__} cannot be stored.")
        if warp not in self._rows:
            entry = {"kind": _NAMES[kind]}
            entry |= {name: self._plain(getattr(warp, name)) for name in _FIELDS[kind]}
            row = self._rows[warp] = self._rows_by_text.setdefault(repr(entry), len(self.entries))
            if row == len(self.entries):
                self.entries.append(entry)
        return self._rows[warp]

    def numbers(self) -> Floats:
        """Give the array that the entries refer to."""
        return np.frombuffer(b"".join(self._starts), float)

    def _plain(self, value: Any) -> Any:
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, tuple | list):
            return [self._plain(item) for item in value]
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            return {"warp": self.add(value)}
        data = np.asarray(value, float).tobytes()
        if data not in self._starts:
            self._starts[data] = self._length
            self._length += value.size
        return {"start": self._starts[data], "shape": value.shape}


def read_warps(entries: list[Document], numbers: Floats) -> list[Warp]:
    """Build the warp of each entry. Damage shows here, and not when a tile is drawn."""
    numbers.flags.writeable = False
    warps: list[Warp] = []
    depths: list[int] = []
    sizes: list[int] = []
    parts: list[int] = []

    def built(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(built, value))
        if not isinstance(value, dict):
            return value
        if "warp" in value:
            parts.append(value["warp"])
            return warp_in(warps, value["warp"])
        start, shape = value["start"], value["shape"]
        return numbers[start : start + math.prod(shape)].reshape(shape)

    for entry in entries:
        parts.clear()
        values = {name: built(value) for name, value in entry.items() if name != "kind"}
        warps.append(WARP_KINDS[entry["kind"]](**values))
        depths.append(1 + max((depths[row] for row in parts), default=0))
        sizes.append(1 + sum(sizes[row] for row in parts))
        if depths[-1] > MAX_NESTING or sizes[-1] > _MOST_PARTS:
            raise ValueError("a warp is nested too deeply")
    with np.errstate(all="ignore"):
        if not all(map(_is_sound, warps)):
            raise ValueError("a warp does not map points")
    return warps


def warp_in(warps: list[Warp], row: int, kind: type = object) -> Any:
    """Look up the warp of a row, which must be of a certain kind."""
    if not 0 <= row < len(warps) or not isinstance(warps[row], kind):
        raise ValueError("a warp is missing, or of the wrong kind")
    return warps[row]


def _is_sound(warp: Warp) -> bool:
    """Try a warp on a point. The steps of a lens are tried as entries of their own."""
    if not isinstance(warp, Lens):
        return warp(np.zeros((1, 2))).shape == (1, 2)
    return (
        all(map(callable, warp.steps))
        and all(isinstance(name, str) for name in warp.unknown)
        and all(
            isinstance(part, Lens | None)
            for part in (warp.after_label, warp.after_render, warp.given)
        )
    )
