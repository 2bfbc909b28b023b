"""Draw two tiles onto their overlap, and turn the flow between them into sites.

The pictures lie in the raw pixels of the first tile, so only the second is resampled.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import cv2
import numpy as np
from scipy.ndimage import map_coordinates

from napari_montage.core.arrays import Floats, Indices, as_complex, as_points
from napari_montage.core.geometry.affines import IDENTITY
from napari_montage.core.geometry.sampling import edge_shares
from napari_montage.core.geometry.tile_maps import TileMaps
from napari_montage.core.records.seams import cell_side
from napari_montage.drawing.scene import Window
from napari_montage.matching.signal.raster import PackedTile

from .cells import Flow, View, around, measure_cells

_LEAST_WIDTH_PX = 10
"""A narrower overlap is all rim."""
_OUTLINE_POINTS = 64
"""Along each side of a tile, to find the box of an overlap."""
_FINE_MESH_PX, _COARSE_MESH_PX, _LARGE_CELL_PX = 8, 16, 48
"""The map between the tiles is computed at every so many pixels. A scan fault needs that; in a
large tile, which has large cells, it is drawn out further."""
_INVERSE_PX, _OUTLINE_PX = 5e-3, 0.5
"""Sites are placed through the mesh that was drawn with, so it need not be exact. The box of an
overlap needs to be less so."""
_GOOD_ERROR_PX, _GOOD_SHARE = 0.06, 0.15
"""A shift is steadied by its neighbours until its standard error is below either of these."""
_POOR_ERROR_PX = 0.25
"""One that stays above this, and above that share, would overstate the gap of a good seam."""
_ALIKE_PX, _ALIKE_SHARE = 1.5, 0.4
"""Only neighbours this near, beyond the noise, are averaged, so that a tear stays sharp. One within
this share of a wide gap still seconds it."""

Relation = Callable[[Floats], Floats]
"""Maps ``(..., 2)`` raw pixels of one tile to those of another."""


@dataclass(frozen=True, eq=False, kw_only=True)
class PairSites:
    """The sites of one overlap.

    Attributes
    ----------
    p, q : (n, 2) array
        In the raw pixels of each tile.
    weight, energy : (n,) arrays
        As in `Flow`.
    """

    p: Floats
    q: Floats
    weight: Floats
    energy: Floats

    @classmethod
    def none(cls) -> PairSites:
        """Give the sites of tiles that do not overlap."""
        points, values = np.zeros((0, 2)), np.zeros(0)
        return cls(p=points, q=points, weight=values, energy=values)


def measure_overlap(
    maps: TileMaps,
    pair: Indices,
    images: tuple[PackedTile, PackedTile],
    *,
    held_out: bool,
    least_energy: float,
    moved: complex = 0,
) -> PairSites:
    """Measure one overlap, where the maps put it.

    Parameters
    ----------
    pair : (2,) array
        The rows of the tiles, whose raw images follow.
    held_out
        Whether the sites are to judge a montage, and not to be fitted. They then lie between
        those that are fitted, and are steadied by their neighbours.
    least_energy
        As in `measure_cells`.
    moved
        Seek the second tile's tissue as if that tile lay further by this world vector.
    """
    a, b = pair.tolist()
    sizes, shift = maps.tiles.size[pair], as_points(moved)

    def to_second(points: Floats, tolerance_px: float = _INVERSE_PX) -> Floats:
        return maps.inverse(b, maps.forward(a, points) - shift, tolerance_px=tolerance_px)

    def to_first(points: Floats) -> Floats:
        return maps.inverse(a, maps.forward(b, points) + shift, tolerance_px=_OUTLINE_PX)

    boxes = np.array([image.box_of_data for image in images])
    box = _common_box(boxes, partial(to_second, tolerance_px=_OUTLINE_PX), to_first)
    if box is None:
        return PairSites.none()
    side = cell_side(sizes)
    step = _COARSE_MESH_PX if side >= _LARGE_CELL_PX else _FINE_MESH_PX
    window = _window_of_cells(box, side, between=held_out)
    first, second = images
    meshes = []

    def draw(margin: int) -> tuple[View, View]:
        wider = window.part(-margin, -margin, window.width + 2 * margin, window.height + 2 * margin)
        meshes.append(_Mesh(wider, to_second, step, is_affine=maps.is_affine))
        return first.draw(IDENTITY, wider), meshes[-1].draw(second)

    flow = measure_cells(draw, side, least_energy)
    flow = _steadied(flow) if held_out else flow
    at, covered = flow.at[flow.covered] + (window.x, window.y), flow.covered
    return PairSites(
        p=at,
        q=meshes[-1].look_up(at + flow.shift[covered]),
        weight=flow.weight[covered],
        energy=flow.energy[covered],
    )


def _common_box(boxes: Floats, to_second: Relation, to_first: Relation) -> Floats | None:
    """Give the least and greatest corner of the overlap in the first tile, if there is one."""
    ours, theirs = boxes[:, :1] + edge_shares(_OUTLINE_POINTS) * np.diff(boxes, axis=1)
    landed, arrived = to_second(ours), to_first(theirs)
    outline = np.concatenate(
        [
            ours[((landed >= boxes[1, 0]) & (landed <= boxes[1, 1])).all(1)],
            arrived[((arrived >= boxes[0, 0]) & (arrived <= boxes[0, 1])).all(1)],
        ]
    )
    if not len(outline) or np.ptp(outline, axis=0).min() < _LEAST_WIDTH_PX:
        return None
    return np.stack([outline.min(0), outline.max(0)])


def _window_of_cells(box: Floats, side: int, *, between: bool) -> Window:
    """Centre whole cells on a box, so that the outer ones hang over it.

    One more cell along the seam moves all by half a cell, to ``between`` the usual ones.
    """
    extent = box[1] - box[0]
    cells = np.round(extent / side + 0.7)
    cells[extent.argmax()] += between
    x, y = np.round(box.mean(0) - cells * side / 2).tolist()
    width, height = (cells * side).astype(int).tolist()
    return Window(x=x, y=y, step=1.0, width=width, height=height)


class _Mesh:
    """Where the pixels of a window lie in the second tile."""

    def __init__(self, window: Window, relation: Relation, step: int, *, is_affine: bool) -> None:
        self._step = step
        self._window, self._corner = window, np.array([window.x, window.y])
        self._affine: Floats | None = None
        if is_affine:
            origin, *ends = relation(np.eye(3, 2, -1) * window.width)
            self._affine = np.array([origin, *((end - origin) / window.width for end in ends)])
            return
        along = (np.arange(-1, n // step + 2) for n in (window.width, window.height))
        nodes = (np.stack(np.meshgrid(*along), -1) + 0.5) * step - 0.5
        self._raw = relation(nodes + self._corner)

    def draw(self, image: PackedTile) -> View:
        """Resample the tile. Linear weights shift nothing; OpenCV's cubic does, by 0.05 px."""
        window, step = self._window, self._step
        if self._affine is not None:
            return image.draw(self._affine, window)
        raster = image.around(self._raw.reshape(-1, 2))
        places = cv2.resize((self._raw - raster.origin).astype(np.float32), None, fx=step, fy=step)
        places = places[step:, step:][: window.height, : window.width]
        pixels = cv2.remap(raster.pixels, places, None, cv2.INTER_LINEAR)
        valid = cv2.remap(raster.valid, places, None, cv2.INTER_NEAREST)
        return pixels, np.asarray(valid, np.uint8)

    def look_up(self, at: Floats) -> Floats:
        """Map ``(n, 2)`` raw pixels of the first tile as `draw` does."""
        if self._affine is not None:
            return self._affine[0] + at @ self._affine[1:]
        nodes = ((at - self._corner).T[::-1] + 0.5) / self._step + 0.5
        planes = np.moveaxis(self._raw, 2, 0)
        return np.column_stack([map_coordinates(v, nodes, order=1, mode="nearest") for v in planes])


def _steadied(flow: Flow) -> Flow:
    """Average each unsure shift with ever more neighbours, so that noise is not called a gap."""
    own = as_complex(flow.shift)
    shift, weight = own.copy(), flow.weight.copy()

    def is_unsure(error_px: float) -> np.ndarray:
        return (weight > 0) & (weight * np.maximum(error_px, _GOOD_SHARE * abs(shift)) ** 2 < 1)

    for reach in (1, 2, 3):
        if not (unsure := is_unsure(_GOOD_ERROR_PX)).any():
            break
        shifts, weights = around(own, reach)[unsure], around(flow.weight, reach)[unsure]
        allowed = _ALIKE_PX + 2 / np.sqrt(flow.weight[unsure])
        weights = weights * (abs(shifts - own[unsure, None, None]) < allowed[:, None, None])
        weight[unsure] = weights.sum((1, 2))
        shift[unsure] = (shifts * weights).sum((1, 2)) / weight[unsure]
    # A gap counts only if a neighbour seconds it: one alone is a speck, or an edge that slides.
    apart = abs(around(own, 1) - own[..., None, None])
    alike = apart < np.maximum(_ALIKE_PX, _ALIKE_SHARE * abs(own))[..., None, None]
    is_alone = (alike & (around(flow.weight, 1) > 0)).sum((2, 3)) < 2
    poor = is_unsure(_POOR_ERROR_PX) | (is_alone & (abs(shift) > _ALIKE_PX))
    shift[poor] = weight[poor] = 0
    return replace(flow, shift=as_points(shift), weight=weight, energy=flow.energy * ~poor)
