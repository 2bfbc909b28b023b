"""The whole map of each tile, from its raw pixels to the world.

::

    raw pixels → lens → elastic field → polynomial → section field → world
                                      ↑
                      the tile frame, where matches lie

Any link may be absent. The polynomials are `Transforms`, which a solve replaces; `Tiles` holds
the other links.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property, partial

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, Indices, as_complex
from napari_montage.core.errors import MontageError
from napari_montage.core.records.tiles import Tiles

from . import sampling
from .lenses import Lens, Warp, grid
from .polynomials import Transforms, monomials

Rows = int | Indices
"""The tile of each point: one row, or an array that broadcasts against the points' ``...``."""

_DIFFERENCE_PX = 0.01
"""Half the step of a numerical slope: far below any warp's detail, and far above rounding."""
_BATCH_POINTS = 2**20
"""Dense samples are taken for so many points at a time, to bound the memory."""
_CUBIC_TERMS, _CUBIC_SIDE = 10, 7
"""A cubic is fitted to 7 × 7 points: five for each term, so that a misfit shows."""
_SEARCHES, _FOUND_PX = 4, 1e-3
"""How often the box of an inverse is moved to where its points lie, and the miss that ends it."""


class CoordinateFrame(StrEnum):
    """Where along a tile's map points lie. The values are those of `Reading.frame`."""

    RAW = "raw"
    """In the pixels of the image."""
    LENS = "lens"
    """After the last step of the lens that is labelled ``lens``."""
    RENDER = "render"
    """Where Render takes matches to lie."""
    LAST = "last"
    """Just before the polynomial. This is the tile frame."""


@dataclass(frozen=True, eq=False, kw_only=True)
class NearestAffines:
    """The affines that stand in for whole maps.

    Attributes
    ----------
    affines : (N, 3, 2) array
        From raw pixels to the world.
    bend_px : (N,) array
        How far each map departs from its affine on the samples, in world pixels.
    """

    affines: Floats
    bend_px: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class TileMaps:
    """Tiles under some transforms. Points are ``(..., 2)`` arrays of ``(x, y)`` in pixels."""

    tiles: Tiles
    transforms: Transforms

    @cached_property
    def is_affine(self) -> bool:
        """Whether every map is just an affine, as far as it can be evaluated."""
        tiles = self.tiles
        warped = any(lens.steps for lens in tiles.lenses) or any(tiles.elastic)
        return self.transforms.terms == 3 and not warped and not tiles.section_fields

    def forward(
        self, rows: Rows, points: Floats, frame: CoordinateFrame = CoordinateFrame.RAW
    ) -> Floats:
        """Map points of some tiles from a frame to the world."""
        tiles = self.tiles
        world = self.transforms.apply(rows, to_tile_frame(tiles, rows, points, frame))
        if (index := tiles.section_field_index) is None:
            return world

        def through_field(alike: Indices, some: Floats) -> Floats:
            number = index[alike[0]]
            return some if number < 0 else tiles.section_fields[number](some)

        return _in_groups(index, rows, world, through_field)

    def inverse(
        self,
        rows: Rows,
        world: Floats,
        frame: CoordinateFrame = CoordinateFrame.RAW,
        *,
        tolerance_px: float = sampling.INVERSE_TOLERANCE_PX,
    ) -> Floats:
        """Map world points back into a frame of some tiles.

        From a little beyond the edge of a tile, its map is continued by its nearest affine.
        """
        tiles = self.tiles

        def to_raw(alike: Indices, some: Floats) -> Floats:
            row = int(alike[0])
            warp, affine = partial(self.forward, row), self.nearest.affines[row]
            size = tiles.size[row]
            return sampling.invert(warp, some, size, affine=affine, tolerance_px=tolerance_px)

        def to_last(alike: Indices, some: Floats) -> Floats:
            row = int(alike[0])
            warp = partial(self.forward, row, frame=CoordinateFrame.LAST)
            corner, size = tiles.centres[row] - tiles.halves[row], 2 * tiles.halves[row]
            return _invert_in_box(warp, some, corner, size, tolerance_px)

        if frame is CoordinateFrame.RAW:
            return _in_groups(np.arange(len(tiles)), rows, world, to_raw)
        if self.transforms.terms == 3 and not tiles.section_fields:
            points = self.transforms.undo_tangent(rows, world, tiles.centres[rows])
        else:
            points = _in_groups(np.arange(len(tiles)), rows, world, to_last)
        return from_tile_frame(tiles, rows, points, frame)

    def jacobian(
        self, rows: Rows, points: Floats, frame: CoordinateFrame = CoordinateFrame.RAW
    ) -> tuple[Complexes, Complexes]:
        """Give the world vectors ``x + iy`` of a step of one pixel along a frame's x, and its y.

        They are exact where only the polynomial follows the frame, and else central differences.
        """
        if self.is_affine or (frame is CoordinateFrame.LAST and not self.tiles.section_fields):
            return self.transforms.axes(rows, points)

        def slope(step: Floats) -> Complexes:
            ahead, behind = (self.forward(rows, at, frame) for at in (points + step, points - step))
            return as_complex((ahead - behind) / (2 * _DIFFERENCE_PX))

        along_x, along_y = _DIFFERENCE_PX * np.eye(2)
        return slope(along_x), slope(along_y)

    def corners(self, rows: Indices) -> Floats:
        """Give the ``(R, 4, 2)`` world corners of some tiles, clockwise from the first pixel."""
        return self.forward(rows[:, None], self.tiles.corners[rows], CoordinateFrame.LAST)

    def centres(self, rows: Indices) -> Floats:
        """Give the ``(R, 2)`` world centres of some tiles."""
        return self.forward(rows, self.tiles.centres[rows], CoordinateFrame.LAST)

    def bounds(self, tolerance_px: float) -> Floats:
        """Give the ``(N, 2, 2)`` least and greatest world coordinates of each tile.

        A tile reaches from raw ``(0, 0)`` to its size, as in Render. Its edge is sampled ever
        more densely, until that moves it by no more than the tolerance.
        """
        rows = np.arange(len(self.tiles))
        if self.is_affine:
            return _boxes_around(self.corners(rows))
        cells, boxes = self._first_cells(), []
        for some in _batches(rows, 4 * sampling.MOST_CELLS):
            edges = sampling.sample_edges(partial(self._landing, some), cells, tolerance_px)
            boxes.append(_boxes_around(edges))
        return np.concatenate(boxes)

    @cached_property
    def nearest(self) -> NearestAffines:
        """The affine nearest to each map, from samples that miss no bend that would show."""
        tiles = self.tiles
        if self.is_affine:
            affines = self.transforms.coefficients
            return NearestAffines(affines=affines, bend_px=np.zeros(len(tiles)))
        cells = self._first_cells()
        for some in _batches(self._probes(), (2 * cells + 1) ** 2):
            landing = partial(self._landing, some)
            cells = sampling.cells_for_affines(landing, cells, sampling.TOLERANCE_PX)
        fits = [
            sampling.fit_affines(partial(self._landing, some), cells)
            for some in _batches(np.arange(len(tiles)), (cells + 1) ** 2)
        ]
        affines, bend_px = (np.concatenate(parts) for parts in zip(*fits, strict=True))
        affines[:, 1:] /= tiles.size[:, :, None]
        return NearestAffines(affines=affines, bend_px=bend_px)

    def simplified(self, tolerance_px: float) -> TileMaps:
        """Let cubics, which draw faster, replace polynomials and section fields if they can."""
        tiles = self.tiles
        if not tiles.section_fields:
            return self
        points = tiles.to_tile_frame(grid(np.ones(2), _CUBIC_SIDE))
        world = self.forward(np.arange(len(tiles))[:, None], points, CoordinateFrame.LAST)
        columns = monomials(points, _CUBIC_TERMS)
        unit = abs(columns).max(1, keepdims=True)
        cubics = Transforms(np.linalg.pinv(columns / unit) @ world / unit.transpose(0, 2, 1))
        if not abs(cubics.apply_each(points) - world).max() < tolerance_px:
            return self
        plain = replace(tiles, section_fields=(), section_field_index=None)
        return TileMaps(tiles=plain, transforms=cubics)

    def _landing(self, rows: Indices, shares: Floats) -> Floats:
        points = self.tiles.to_tile_frame(shares, rows)
        return self.forward(rows[:, None], points, CoordinateFrame.LAST)

    def _first_cells(self) -> int:
        tiles = self.tiles
        every_warp = Lens(
            steps=(*tiles.lenses, *filter(None, tiles.elastic), *tiles.section_fields)
        )
        return sampling.first_cells(every_warp, tiles.size.max())

    def _probes(self) -> Indices:
        """Choose the tiles that decide the density. A polynomial hides nothing from any grid."""
        tiles = self.tiles
        if tiles.section_fields:
            return np.arange(len(tiles))
        if not tiles.has_warps:
            return np.zeros(0, np.intp)
        return np.unique(tiles.shape_kinds, return_index=True)[1]


def rest_of_lens(lens: Lens, frame: CoordinateFrame) -> Lens | None:
    """Give the steps of a lens that follow a frame, or None if it has no such frame."""
    match frame:
        case CoordinateFrame.RAW:
            return lens
        case CoordinateFrame.LENS:
            return lens.after_label
        case CoordinateFrame.RENDER if lens.after_render is not None:
            return lens.after_render
    return Lens()


def to_tile_frame(tiles: Tiles, rows: Rows, points: Floats, frame: CoordinateFrame) -> Floats:
    """Map ``(..., 2)`` points of some tiles from a frame to the tile frame."""
    if frame is CoordinateFrame.LAST:
        return points

    def move(alike: Indices, some: Floats) -> Floats:
        return _warps_after(tiles, int(alike[0]), frame)(some)

    return _in_groups(tiles.warp_kinds, rows, points, move)


def from_tile_frame(tiles: Tiles, rows: Rows, points: Floats, frame: CoordinateFrame) -> Floats:
    """Undo `to_tile_frame`."""
    if frame is CoordinateFrame.LAST:
        return points

    def move(alike: Indices, some: Floats) -> Floats:
        warps = _warps_after(tiles, int(alike[0]), frame)
        return _invert_anywhere(warps, some, tiles.size[alike].max(0)) if warps.steps else some

    return _in_groups(tiles.warp_kinds, rows, points, move)


def _warps_after(tiles: Tiles, row: int, frame: CoordinateFrame) -> Lens:
    """Chain what lies between a frame and the polynomial of one tile."""
    if (rest := rest_of_lens(tiles.lens(row), frame)) is None:
        raise MontageError(
            f"Tile {tiles.ids[row]!r} has no transform labelled 'lens'; choose another frame."
        )
    field = tiles.elastic[row] if tiles.elastic else None
    return rest if field is None else Lens(steps=(*rest.steps, field))


def _invert_anywhere(warp: Warp, targets: Floats, size: Floats) -> Floats:
    """Invert a warp whose input need not be raw pixels: it may lie anywhere in the world."""
    points = sampling.invert(warp, targets, size)
    for _ in range(_SEARCHES):
        if abs(warp(points) - targets).max() < _FOUND_PX:
            break
        extent = np.maximum(np.ptp(points, axis=0), size)
        points = _invert_in_box(warp, targets, points.min(0), extent, sampling.INVERSE_TOLERANCE_PX)
    return points


def _invert_in_box(
    warp: Warp, targets: Floats, corner: Floats, size: Floats, tolerance_px: float
) -> Floats:
    def from_corner(offsets: Floats) -> Floats:
        return warp(corner + offsets)

    return corner + sampling.invert(from_corner, targets, size, tolerance_px=tolerance_px)


def _in_groups(
    labels: Indices, rows: Rows, points: Floats, move: Callable[[Indices, Floats], Floats]
) -> Floats:
    """Move points in one call for each label of their tiles, with ``(n,)`` rows and points."""
    if np.ndim(rows) == 0:
        return move(np.array([rows]), points.reshape(-1, 2)).reshape(points.shape)
    shape = np.broadcast_shapes(np.shape(rows), points.shape[:-1])
    each = np.broadcast_to(rows, shape).ravel()
    moved = np.broadcast_to(points, (*shape, 2)).astype(float).reshape(-1, 2)
    order = np.argsort(labels[each], kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(labels[each[order]])) + 1):
        if len(group):
            moved[group] = move(each[group], moved[group])
    return moved.reshape(*shape, 2)


def _batches(rows: Indices, points_a_tile: int) -> Iterator[Indices]:
    size = max(_BATCH_POINTS // points_a_tile, 1)
    return (rows[start : start + size] for start in range(0, len(rows), size))


def _boxes_around(points: Floats) -> Floats:
    return np.stack([points.min(1), points.max(1)], axis=1)
