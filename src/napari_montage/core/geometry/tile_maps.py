"""The whole map of each tile, from its raw pixels to the world.

::

    raw pixels → lens → elastic field → polynomial → section field → world
                                      ↑
                      the tile frame, where matches lie

Any link may be absent. The polynomials are `Transforms`, which a solve replaces; `Tiles` holds
the other links.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property, partial

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, Indices, as_complex
from napari_montage.core.errors import MontageError
from napari_montage.core.records.tiles import Tiles

from . import sampling
from .affines import chained
from .lenses import Lens, Warp, grid
from .local_warps import flattened
from .polynomials import Transforms, cross, monomials
from .section_field import tabulated
from .tile_warps import NearestAffines, Rows, batches, in_groups, warps_of

_DIFFERENCE_PX = 0.01
"""Half the step of a numerical slope: far below any warp's detail, and far above rounding."""
_CUBIC_TERMS, _CUBIC_SIDE = 10, 7
"""A cubic is fitted to 7 × 7 points: five for each term, so that a misfit shows."""
_SEARCHES, _FOUND_PX = 5, 1e-3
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

        return in_groups(index, rows, world, through_field)

    def inverse(
        self,
        rows: Rows,
        world: Floats,
        frame: CoordinateFrame = CoordinateFrame.RAW,
        *,
        tolerance_px: float = sampling.INVERSE_TOLERANCE_PX,
    ) -> Floats:
        """Map world points back into a frame of some tiles.

        From a little beyond the edge of a tile, its map is continued by an affine.
        """
        tiles = self.tiles
        if self.ends_straight:
            points = self.transforms.undo_tangent(rows, world, tiles.centres[rows])
        else:
            points = self._undo_curved(rows, world, tolerance_px)
        if frame is not CoordinateFrame.RAW:
            return from_tile_frame(tiles, rows, points, frame)
        warps = warps_of(tiles)

        def to_raw(alike: Indices, some: Floats) -> Floats:
            row = int(alike[0])
            if not (lens := tiles.lens(row)).steps:
                return some
            affine = warps.lens_affine(row)
            return sampling.invert(lens, some, tiles.size[row], affine, tolerance_px)

        points = _undo_fields(tiles, rows, points, tolerance_px)
        return in_groups(warps.lens_kinds, rows, points, to_raw)

    @property
    def ends_straight(self) -> bool:
        """Whether only an affine follows the tile frame."""
        return self.transforms.terms == 3 and not self.tiles.section_fields

    @cached_property
    def _central_axes(self) -> tuple[Complexes, Complexes]:
        tiles = self.tiles
        return self.jacobian(np.arange(len(tiles)), tiles.centres, CoordinateFrame.LAST)

    def _undo_curved(self, rows: Rows, world: Floats, tolerance_px: float) -> Floats:
        """Map world points to the tile frame, by steps along each tile's axes at its centre."""
        each, targets, shape = flattened(rows, world)
        centres, halves = self.tiles.centres[each], self.tiles.halves[each]
        along_x, along_y = (axis[each] for axis in self._central_axes)
        area = cross(along_x, along_y)
        inverse = np.divide(1.0, area, out=np.zeros_like(area), where=area != 0)[:, None]

        def steps(some: Indices, points: Floats) -> Floats:
            inside = sampling.trusted(points, centres[some] - halves[some], 2 * halves[some])
            landed = self.forward(each[some], inside, CoordinateFrame.LAST)
            miss = as_complex(targets[some] - landed)
            back = np.stack([cross(miss, along_y[some]), cross(along_x[some], miss)], -1)
            return back * inverse[some] - (points - inside)

        return sampling.settle(steps, centres, tolerance_px).reshape(shape)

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
            return boxes_around(self.corners(rows))
        cells, boxes = max(warps_of(self.tiles).first_cells, self._first_cells()), []
        for some in batches(rows, 4 * sampling.MOST_CELLS):
            edges = sampling.sample_edges(partial(self._landing, some), cells, tolerance_px)
            boxes.append(boxes_around(edges))
        return np.concatenate(boxes)

    @cached_property
    def nearest(self) -> NearestAffines:
        """The affine nearest to each map, from samples that miss no bend that would show."""
        tiles = self.tiles
        if self.is_affine:
            affines = self.transforms.coefficients
            return NearestAffines(affines=affines, bend_px=np.zeros(len(tiles)))
        inner = warps_of(tiles).nearest
        if self.ends_straight:
            affines = chained(inner.affines, self.transforms.coefficients)
            bend_px = np.zeros(len(tiles))
        else:
            affines, bend_px = self._fit_curved(inner.affines)
        along_x, along_y = self._central_axes
        stretch = (abs(along_x - 1j * along_y) + abs(along_x + 1j * along_y)) / 2
        return NearestAffines(affines=affines, bend_px=bend_px + stretch * inner.bend_px)

    def _fit_curved(self, inner: Floats) -> tuple[Floats, Floats]:
        """Fit affines and bends as if ``(N, 3, 2)`` affines led to the tile frame."""
        tiles, rows = self.tiles, np.arange(len(self.tiles))

        def landing(some: Indices, shares: Floats) -> Floats:
            points = monomials(shares * tiles.size[some, None], 3) @ inner[some]
            return self.forward(some[:, None], points, CoordinateFrame.LAST)

        cells = self._first_cells()
        if tiles.section_fields:  # A polynomial hides nothing from any grid.
            for some in batches(rows, (2 * cells + 1) ** 2):
                probes = partial(landing, some)
                cells = sampling.cells_for_affines(probes, cells, sampling.TOLERANCE_PX)
        fits = [
            sampling.fit_affines(partial(landing, some), cells)
            for some in batches(rows, (cells + 1) ** 2)
        ]
        affines, bend_px = (np.concatenate(parts) for parts in zip(*fits, strict=True))
        affines[:, 1:] /= tiles.size[:, :, None]
        return affines, bend_px

    def simplified(self, tolerance_px: float) -> TileMaps:
        """Let cubics, which draw faster, replace polynomials and section fields if they can.

        Where they cannot, tables replace the splines among the fields.
        """
        tiles = self.tiles
        if not tiles.section_fields:
            return self
        points = warps_of(tiles).sample(grid(np.ones(2), _CUBIC_SIDE))
        world = self.forward(np.arange(len(tiles))[:, None], points, CoordinateFrame.LAST)
        columns = monomials(points, _CUBIC_TERMS)
        unit = abs(columns).max(1, keepdims=True)
        cubics = Transforms(np.linalg.pinv(columns / unit) @ world / unit.transpose(0, 2, 1))
        if not abs(cubics.apply_each(points) - world).max() < tolerance_px:
            before, index = self.transforms.apply_each(points), tiles.section_field_index
            tables = tuple(
                tabulated(field, before[index == k].reshape(-1, 2), tolerance_px)
                for k, field in enumerate(tiles.section_fields)
            )
            return replace(self, tiles=replace(tiles, section_fields=tables))
        plain = replace(tiles, section_fields=(), section_field_index=None)
        return TileMaps(tiles=plain, transforms=cubics)

    def _landing(self, rows: Indices, shares: Floats) -> Floats:
        points = warps_of(self.tiles).sample(shares, rows)
        return self.forward(rows[:, None], points, CoordinateFrame.LAST)

    def _first_cells(self) -> int:
        return sampling.first_cells(Lens(steps=self.tiles.section_fields), self.tiles.size.max())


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
        return _lens_after(tiles, int(alike[0]), frame)(some)

    points = in_groups(tiles.lens_index, rows, points, move)
    return warps_of(tiles).fields(rows, points) if tiles.elastic else points


def from_tile_frame(tiles: Tiles, rows: Rows, points: Floats, frame: CoordinateFrame) -> Floats:
    """Undo `to_tile_frame`."""
    if frame is CoordinateFrame.LAST:
        return points
    warps = warps_of(tiles)

    def move(alike: Indices, some: Floats) -> Floats:
        row = int(alike[0])
        if not (lens := _lens_after(tiles, row, frame)).steps:
            return some
        known = warps.lens_affine(row) if frame is CoordinateFrame.RAW else None
        return _invert_anywhere(lens, some, tiles.size[row], known)

    points = _undo_fields(tiles, rows, points, sampling.INVERSE_TOLERANCE_PX)
    return in_groups(warps.lens_kinds, rows, points, move)


def _lens_after(tiles: Tiles, row: int, frame: CoordinateFrame) -> Lens:
    if (rest := rest_of_lens(tiles.lens(row), frame)) is None:
        raise MontageError(
            f"Tile {tiles.ids[row]!r} has no transform labelled 'lens'; choose another frame."
        )
    return rest


def _undo_fields(tiles: Tiles, rows: Rows, points: Floats, tolerance_px: float) -> Floats:
    """Invert the elastic fields. They level off beyond their grids, and so need no box."""
    if not tiles.elastic:
        return points
    (each, targets, shape), fields = flattened(rows, points), warps_of(tiles).fields

    def steps(some: Indices, at: Floats) -> Floats:
        return targets[some] - fields(each[some], at)

    return sampling.settle(steps, targets, tolerance_px).reshape(shape)


def _invert_anywhere(warp: Warp, targets: Floats, size: Floats, affine: Floats | None) -> Floats:
    """Invert a warp whose input need not be raw pixels: it may lie anywhere in the world."""
    corner, extent, tolerance_px = np.zeros(2), size, sampling.INVERSE_TOLERANCE_PX
    for _ in range(_SEARCHES):
        in_box = partial(_from_corner, warp, corner)
        affine = sampling.nearest_affine(in_box, extent)[0] if affine is None else affine
        points = corner + sampling.invert(in_box, targets, extent, affine, tolerance_px)
        if abs(warp(points) - targets).max(initial=0.0) < _FOUND_PX:
            break
        corner, extent, affine = points.min(0), np.maximum(np.ptp(points, axis=0), size), None
    return points


def _from_corner(warp: Warp, corner: Floats, offsets: Floats) -> Floats:
    return warp(corner + offsets)


def boxes_around(points: Floats) -> Floats:
    """Give the ``(N, 2, 2)`` least and greatest corner of ``(N, n, 2)`` points."""
    return np.stack([points.min(1), points.max(1)], axis=1)
