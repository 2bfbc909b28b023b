"""Match the pieces of neighbouring sections all over, from coarse to fine.

Each piece is drawn once. A round bends these pictures by the current fields, measures the shifts
that are left, and solves for better fields, so a weak pair is guided by the pairs around it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from napari_montage.core.arrays import Mask, as_points
from napari_montage.core.dense.fields import Field
from napari_montage.core.dense.system import FieldSystem, Piece, Ties, discounted
from napari_montage.drawing.scene import Window
from napari_montage.images.plane import Valid
from napari_montage.matching.signal.correlate import Signal

from .likeness import texture
from .shifts import CELL, measure_shifts

SPACING = 2 * CELL
"""The pixels of the finest pictures from one node of a field to the next."""
_LEVELS = 3
GRAIN = CELL * 2 ** (_LEVELS - 1)
"""The sides of a window are multiples of this."""
_CHANCE, _CLEAR = 1.0, 4.0
"""A match of the first score counts nothing, and one of the second nearly half."""
_LEAST_COVER = 0.6
"""A shrunk pixel holds data if over this share of the pixels under it do."""


@dataclass(frozen=True, kw_only=True)
class _Round:
    """The pictures are halved ``level`` times; ``stiffness`` is that of the solve that follows."""

    level: int
    reach: int
    profile: tuple[float, ...]
    stiffness: float
    apart: int = 2


_ROUNDS = (
    _Round(level=2, reach=6, profile=(0.5, 1, 0.5), stiffness=1.0, apart=1),
    _Round(level=1, reach=5, profile=(0.5, 1, 1, 0.5), stiffness=1.0),
    _Round(level=0, reach=6, profile=(0.3, 0.7, 1, 1, 1, 1, 0.7, 0.3), stiffness=1.0),
)


@dataclass(frozen=True, eq=False, kw_only=True)
class DenseMatches:
    """The ties of the last round, and the number of windows that were tried for them."""

    ties: Ties
    tried: int


def textures_of(pixels: Signal, valid: Valid) -> list[Signal]:
    """Make the texture of a picture at each level, the finest first."""
    textures, cover = [], (valid > 0).astype(np.float32)
    total = pixels * cover
    for _ in range(_LEVELS):
        has_data = (cover > _LEAST_COVER).view(np.uint8)
        textures.append(texture(total / np.maximum(cover, np.float32(_LEAST_COVER)), has_data))
        total, cover = (
            np.asarray(cv2.resize(each, None, None, 0.5, 0.5, cv2.INTER_AREA), np.float32)
            for each in (total, cover)
        )
    return textures


def match_densely(
    pieces: Sequence[Piece],
    textures: Sequence[list[Signal]],
    window: Window,
    pairs: Sequence[tuple[int, int]],
    amend: Callable[[Ties], Ties] = lambda ties: ties,
) -> DenseMatches:
    """Match pairs of pieces, whose textures show a window before the fields.

    ``amend`` may drop ties and add others, whenever some have been measured.
    """
    system, found = FieldSystem(pieces), DenseMatches(ties=Ties.joined([]), tried=0)
    if len(given := amend(found.ties)):
        system.solve(given, _ROUNDS[0].stiffness, 1)
    for turn in _ROUNDS:
        fields, shrunk = system.fields(), _halved(window, turn.level)
        bent = [
            _bent(own[turn.level], field, shrunk)
            for own, field in zip(textures, fields, strict=True)
        ]
        parts = [_match_pair(pair, bent, fields, shrunk, turn) for pair in pairs]
        ties = amend(discounted(Ties.joined([part.ties for part in parts]), pieces))
        found = DenseMatches(ties=ties, tried=sum(part.tried for part in parts))
        if turn is not _ROUNDS[-1]:
            system.solve(ties, turn.stiffness, 2)
    return found


def _halved(window: Window, level: int) -> Window:
    step = window.step * 2**level
    inset = (step - window.step) / 2
    width, height = window.width >> level, window.height >> level
    return Window(x=window.x + inset, y=window.y + inset, step=step, width=width, height=height)


def _bent(picture: Signal, field: Field, window: Window) -> Signal:
    """Move a texture by a field. The field is undone at the middle of each cell."""
    row, column = np.indices((window.height // CELL, window.width // CELL)) * CELL + (CELL - 1) / 2
    places = complex(window.x, window.y) + window.step * (column + 1j * row)
    back = as_points((field.undo(places) - places) / window.step).astype(np.float32)
    maps = cv2.resize(back, (window.width, window.height))
    return np.asarray(cv2.remap(picture, maps, None, cv2.INTER_LINEAR | cv2.WARP_RELATIVE_MAP))


def _match_pair(
    pair: tuple[int, int], bent: list[Signal], fields: list[Field], window: Window, turn: _Round
) -> DenseMatches:
    a, b = pair
    area = _cells_around((bent[a] != 0) & (bent[b] != 0))
    if not bent[a][area].size:
        return DenseMatches(ties=Ties.joined([]), tried=0)
    found = measure_shifts(
        bent[a][area], bent[b][area], reach=turn.reach, apart=turn.apart, profile=turn.profile
    )
    corner = complex(area[1].start, area[0].start)
    at = complex(window.x, window.y) + window.step * (corner + found.at)
    weight = (found.score**2 - _CHANCE**2) / (found.score**2 + _CLEAR**2)
    weight *= (CELL * turn.apart * 2**turn.level / SPACING) ** 2  # The nodes that it stands for.
    p, q = fields[a].undo(at), fields[b].undo(at + window.step * found.shifts)
    ties = Ties.of(a, b, p, q, weight)
    return DenseMatches(ties=ties.only(weight > 0), tried=found.tried)


def _cells_around(shared: Mask) -> tuple[slice, slice]:
    """Give the rows and columns of the box of whole cells that holds some pixels."""
    left, top, width, height = cv2.boundingRect(shared.view(np.uint8))
    return (
        slice(top // CELL * CELL, -(-(top + height) // CELL) * CELL),
        slice(left // CELL * CELL, -(-(left + width) // CELL) * CELL),
    )
