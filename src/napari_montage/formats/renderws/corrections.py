"""Estimated lenses and elastic fields, in classes that Render and render-python evaluate."""

from __future__ import annotations

import hashlib
import json
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.geometry.lenses import Lens, Warp
from napari_montage.core.geometry.local_warps import DisplacementGrid
from napari_montage.core.geometry.sampling import edge_shares
from napari_montage.core.geometry.stand_ins import stand_ins
from napari_montage.core.records.tiles import Tiles

from .transforms import Node, add_label, node_of

_EDGE = edge_shares(32)
_MARGIN_PX = 1.0
"""Around a tile. Programs differ by half a pixel about where its edge is."""
_FITTED_TOGETHER = 400
"""Fields that share a factorisation. The samples of more would take hundreds of megabytes."""
_ID_DIGITS = 16
"""Of a hash: two of a million lenses then share an id with a chance of 1 in 30 million."""


def lens_transforms(tiles: Tiles) -> dict[Warp, Node]:
    """Write each correction of a lens as a shared transform.

    Its id is a hash of its content. So a lens has the same id in every section and every run, and
    never replaces another one in a stack.
    """
    users = defaultdict(list)
    for row in range(len(tiles)):
        if (correction := (lens := tiles.lens(row)).correction) is not None:
            users[correction].append((lens.uncorrected, tuple(tiles.size[row].tolist())))
    return {warp: _shared_lens(warp, *_box(own).ravel().tolist()) for warp, own in users.items()}


def shared_transforms(tiles: Tiles) -> dict[str, Node]:
    """Give what tile specs may refer to, by id: the input's transforms and estimated lenses."""
    return tiles.origin.shared | {node["id"]: node for node in lens_transforms(tiles).values()}


@lru_cache(256)  # More than the beams of any microscope.
def _shared_lens(correction: Warp, *box: float) -> Node:
    if isinstance(correction, DisplacementGrid):
        (correction,) = stand_ins([correction], np.reshape(box, (2, 2)))
    node = node_of(correction)
    add_label(node, "lens")
    digest = hashlib.sha256(json.dumps(node).encode()).hexdigest()
    return {"type": node["type"], "id": f"lens_{digest[:_ID_DIGITS]}"} | node


def field_stand_ins(tiles: Tiles, rows: Sequence[int]) -> dict[int, Warp]:
    """Give what is written for the elastic fields of some tiles, by row."""
    alike: dict[tuple[object, ...], dict[int, DisplacementGrid]] = defaultdict(dict)
    for row in rows if tiles.elastic else ():
        if (field := tiles.elastic[row]) is not None:
            alike[field.layout][row] = field
    found: dict[int, Warp] = {}
    for fields in alike.values():
        box = _box([(tiles.lens(row), tuple(tiles.size[row].tolist())) for row in fields])
        grids, starts = list(fields.values()), range(0, len(fields), _FITTED_TOGETHER)
        parts = (stand_ins(grids[start : start + _FITTED_TOGETHER], box) for start in starts)
        found |= zip(fields, chain.from_iterable(parts), strict=True)
    return found


def _box(images: Sequence[tuple[Lens, tuple[float, ...]]]) -> Floats:
    """Give the ``(2, 2)`` box that holds images of some widths and heights, after their lenses."""
    edges = np.concatenate([lens(_EDGE * size) for lens, size in set(images)])
    return np.array([np.floor(edges.min(0)) - _MARGIN_PX, np.ceil(edges.max(0)) + _MARGIN_PX])
