"""Fetch a section that is too large for one request, box by box."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from http import HTTPStatus

import msgspec
import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import MontageError
from napari_montage.formats.base.web import Refused

_TILES_PER_BOX = 25_000
"""Half of Render's limit, as a box also catches the tiles that reach into it."""


class Bounds(msgspec.Struct, rename="camel", gc=False):
    """The box of one tile in the world, as far as Render has it."""

    tile_id: str
    min_x: float | None = None
    min_y: float | None = None
    max_x: float | None = None
    max_y: float | None = None


class Resolved(msgspec.Struct):
    """A resolved collection whose members stay undecoded."""

    shared: dict[str, msgspec.Raw] = msgspec.field(name="transformIdToSpecMap", default={})
    tiles: dict[str, msgspec.Raw] = msgspec.field(name="tileIdToSpecMap", default={})


Fetch = Callable[[dict[str, float]], Resolved]
"""Asks for the tiles that reach into a box, given as ``minX``, ``minY``, ``maxX`` and ``maxY``."""


def is_too_many(error: Refused) -> bool:
    """Say whether Render has refused a request for the number of its tiles."""
    return error.status == HTTPStatus.BAD_REQUEST and bool(
        re.search(r"too broad|\b50,?00\d tiles|> 50,000", str(error))
    )


def by_boxes(bounds: Sequence[Bounds], fetch: Fetch) -> Resolved:
    """Gather the tiles that have bounds, each once and in the order of their ids."""
    boxes = np.array([(b.min_x, b.min_y, b.max_x, b.max_y) for b in bounds], float)
    centres = boxes.reshape(-1, 2, 2).mean(1)
    whole = Resolved()
    for part in _parts(centres[np.isfinite(centres).all(1)], fetch, refused=True):
        whole.shared |= part.shared
        whole.tiles |= part.tiles
    return Resolved(whole.shared, {name: whole.tiles[name] for name in sorted(whole.tiles)})


def _parts(centres: Floats, fetch: Fetch, *, refused: bool = False) -> Iterator[Resolved]:
    """Ask for the box around the ``(N, 2)`` centres of some tiles, or else for its halves."""
    if not len(centres):
        return
    low, high = centres.min(0), centres.max(0)
    axis = int((high - low).argmax())
    first = centres[:, axis] < (low[axis] + high[axis]) / 2
    if not first.any() or not (refused or len(centres) > _TILES_PER_BOX):
        box = dict(zip(("minX", "minY", "maxX", "maxY"), map(float, (*low, *high)), strict=True))
        try:
            yield fetch(box)
            return
        except Refused as error:
            if not is_too_many(error):
                raise
            if not first.any():
                raise MontageError(
                    f"{error} So many lie on one another at ({low[0]:g}, {low[1]:g}) that no box "
                    "parts them. Give the tiles their stage positions, or export them to a file."
                ) from None
    yield from _parts(centres[first], fetch)
    yield from _parts(centres[~first], fetch)
