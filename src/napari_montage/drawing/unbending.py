"""Tables that undo the lens and the elastic field of a tile, for OpenCV to look up.

A lens is inverted once, as densely along each axis as it bends, and then serves all its tiles
under any transforms. Points are raw pixels with the tile's nearest affine taken out; see `Link`.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
from cachetools import LRUCache, cached
from numpy.typing import NDArray

from napari_montage.core.arrays import Floats
from napari_montage.core.geometry.sampling import BEND_MARGIN, first_cells
from napari_montage.core.geometry.tile_warps import Link

Mesh = NDArray[np.float32]
"""``(rows, columns, 2)`` points or shifts, as ``(x, y)``."""

_CHORD_PX = 0.008
"""What reading between two nodes may miss, in the pixels drawn. Up to six such errors add up."""
_FIRST_CELLS = 12
"""Enough to show the curvature of a lens."""
_MOST_CELLS, _MOST_NODES = 2048, 2**18
"""Along an axis, and in all. More would chase the jumps of a broken map."""
_MOST_STEPS = 30
"""Enough to invert a link whose slope departs from 1 by up to two thirds."""
_SPARE = 1.15
"""Cells are made so much finer than seems needed, since finer ones tend to show more."""
_CACHE_BYTES = 64 * 2**20
"""Holds the fields of a thousand tiles at full resolution, and of any number in an overview."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ShiftTable:
    """Shifts at the nodes of a grid, blended linearly. Beyond it, the outer ones hold."""

    corner: Floats
    spacing: Floats
    shifts: Mesh

    @cached_property
    def density(self) -> Floats:
        """Nodes a pixel, along x and y."""
        return 1 / self.spacing

    @cached_property
    def _to_nodes(self) -> Floats:
        return np.column_stack([np.diag(self.density), -self.corner * self.density])

    def at(self, points: Mesh) -> Mesh:
        """Look up the shifts at some points."""
        nodes = cv2.transform(points, self._to_nodes)
        shifts = cv2.remap(self.shifts, nodes, None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
        return np.asarray(shifts, np.float32)


@cached(LRUCache(_CACHE_BYTES, lambda table: table.shifts.nbytes), lock=threading.Lock())
def undoing(link: Link, level: int) -> ShiftTable:
    """Tabulate the inverse of a link, for pixels that are drawn ``2 ** level`` raw ones apart."""
    tolerance_px, extent = _CHORD_PX * 2**level, np.ptp(link.box, axis=0)
    cells = np.full(2, max(_FIRST_CELLS, first_cells(link.warp, extent.max()) >> level))
    while True:
        nodes = lattice(link.box[0], extent / cells, cells + 1)
        shifts = np.nan_to_num(link.shifts(nodes)).astype(np.float32)
        finer = np.ceil(cells * np.sqrt(_chords_px(shifts) / tolerance_px)).clip(max=_MOST_CELLS)
        if (finer <= cells).all():
            break
        finer = np.where(finer > cells, np.ceil(_SPARE * finer), cells)
        finer = (finer / max(np.sqrt(finer.prod() / _MOST_NODES), 1)).astype(int)
        if finer.prod() <= cells.prod():
            break
        cells = finer
    return _inverted(link, shifts, extent / cells, tolerance_px)


def lattice(corner: Floats, spacing: Floats, nodes: NDArray[np.intp]) -> Floats:
    """Lay out ``(rows, columns, 2)`` points. All three arguments are ``(x, y)``."""
    points = np.empty((nodes[1], nodes[0], 2))
    points[..., 0] = corner[0] + spacing[0] * np.arange(nodes[0])
    points[..., 1] = corner[1] + spacing[1] * np.arange(nodes[1])[:, None]
    return points


def _chords_px(shifts: Mesh) -> Floats:
    """Say by how much linear steps along x, and along y, miss a smooth curve through the nodes."""
    return np.array([abs(np.diff(shifts, 2, axis)).max() / 8 for axis in (1, 0)], float)


def _inverted(link: Link, shifts: Mesh, spacing: Floats, tolerance_px: float) -> ShiftTable:
    """Invert shifts that span a link's box, and a margin to which they may move its points."""
    # The margin continues the slope at the rim. The warp itself may run wild out there.
    reach_px = min(BEND_MARGIN * link.bend_px, np.ptp(link.box, axis=0).min() / 4)
    across, down = margin = np.ceil(reach_px / spacing).astype(int) + 1
    shifts = np.pad(shifts, ((down, down), (across, across), (0, 0)), "reflect", reflect_type="odd")
    corner = link.box[0] - margin * spacing
    forward = ShiftTable(corner=corner, spacing=spacing, shifts=shifts)
    nodes = lattice(corner, spacing, np.array(shifts.shape[1::-1])).astype(np.float32)
    back = -shifts
    for _ in range(_MOST_STEPS):
        back, before = -forward.at(nodes + back), back
        if cv2.norm(back, before, cv2.NORM_INF) < tolerance_px / 4:
            break
    return ShiftTable(corner=corner, spacing=spacing, shifts=back)
