"""Resample tiles onto a window. The preview, the matcher and the export all draw with this."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import cv2
import numpy as np
from numpy.typing import NDArray

from napari_montage.core.arrays import Indices
from napari_montage.core.geometry.affines import carried, to_matrix, undone
from napari_montage.core.geometry.tile_maps import CoordinateFrame
from napari_montage.core.geometry.tile_warps import warps_of
from napari_montage.images.pixels import Pixels, to_grey
from napari_montage.images.plane import RIM, Plane, Valid

from .scene import Scene, Window
from .unbending import Mesh, undoing

Source = Callable[[int, int], Plane | None]
"""Gives the plane of a tile at, or near, a level."""

_STRAIGHT_PX, _STRAIGHT_ZOOMED_OUT_PX = 0.03, 0.1
"""A bend of less than this, in window pixels, is not drawn: at full size, and from half size on."""
_MESH_PX = 16
"""A bent map is inverted at every so many window pixels, and more densely where it needs that."""
_LINEAR = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
_NEAREST = cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP


class Patch:
    """The part of a window that one tile may cover.

    Parameters
    ----------
    box
        Its first column and row in the window, then the ones after its last.
    inverse
        OpenCV's matrix, row by row, from its pixels to raw ones counted from the tile's edge.

    Attributes
    ----------
    area
        The rows and columns of that part.
    """

    __slots__ = ("_inverse", "_maps", "_mesh", "_mesh_px", "_size", "area", "plane", "row")

    def __init__(self, row: int, plane: Plane, box: list[int], inverse: list[float]) -> None:
        self.row, self.plane, self._inverse = row, plane, inverse
        self.area = (slice(box[1], box[3]), slice(box[0], box[2]))
        self._size = (box[2] - box[0], box[3] - box[1])
        self._mesh: Mesh | None = None
        self._mesh_px = (_MESH_PX, _MESH_PX)
        self._maps: tuple[tuple[float, float], Mesh] | None = None

    def bend(self, scene: Scene, window: Window) -> None:
        """Follow the tile's true map, inverted on a mesh, in place of its affine."""
        step_raw, maps = window.step / float(scene.scales[self.row]), scene.maps
        level = max(int(math.log2(step_raw)), 0)
        links = warps_of(scene.tiles).links(self.row)
        least_px = _straight_px(step_raw) / len(links)
        tables = [undoing(link, level) for link in links if link.bend_px > least_px]
        a, b, x, c, d, y = self._inverse
        # Along each axis of the window, the mesh is as fine as the finest table.
        across = down = _MESH_PX
        for by_x, by_y in (table.density.tolist() for table in tables):
            across = min(across, int(1 / (abs(a) * by_x + abs(c) * by_y)) or 1)
            down = min(down, int(1 / (abs(b) * by_x + abs(d) * by_y)) or 1)
        if maps.ends_straight:
            matrix = np.array([[a, b, x - 0.5], [c, d, y - 0.5]])
            mesh = np.asarray(cv2.transform(self._blocks(across, down), matrix), np.float32)
        else:
            across, down = (2 ** int(math.log2(apart)) for apart in (across, down))
            mesh = self._before_curve(scene, window, _MESH_PX // across, _MESH_PX // down)
        for table in reversed(tables):
            mesh += table.at(mesh)
        self._mesh, self._mesh_px = mesh, (across, down)

    def _blocks(self, across: int, down: int) -> Mesh:
        """Give the centres of blocks of pixels that cover the patch, and one more on each side."""
        width, height = self._size
        centres = np.empty((height // down + 3, width // across + 3, 2), np.float32)
        centres[..., 0] = np.arange(centres.shape[1]) * across - (across + 1) / 2
        centres[..., 1] = np.arange(len(centres))[:, None] * down - (down + 1) / 2
        return centres

    def _before_curve(self, scene: Scene, window: Window, across: int, down: int) -> Mesh:
        """Undo the polynomial and the section field on the coarsest mesh, and split its blocks."""
        corner = np.array([self.area[1].start, self.area[0].start])
        pixels = self._blocks(_MESH_PX, _MESH_PX) + corner
        world = pixels * window.step + (window.x, window.y)
        inside = scene.maps.inverse(self.row, world, CoordinateFrame.LAST)
        affine = undone(warps_of(scene.tiles).nearest.affines[self.row])
        mesh = cv2.resize(carried(affine, inside).astype(np.float32), None, fx=across, fy=down)
        return np.ascontiguousarray(mesh[down - 1 :, across - 1 :], np.float32)

    def _sample(self, image: Pixels, step: tuple[float, float], flags: int, border: int) -> Pixels:
        if self._mesh is not None:
            if self._maps is None or self._maps[0] != step:  # Pixels and mask share theirs.
                self._maps = step, self._spread(self._nodes(step))
            return cv2.remap(image, self._maps[1], None, flags & cv2.INTER_MAX, borderMode=border)
        sx, sy = step
        a, b, x, c, d, y = self._inverse
        matrix = np.array([[a / sx, b / sx, x / sx - 0.5], [c / sy, d / sy, y / sy - 0.5]])
        return cv2.warpAffine(image, matrix, self._size, None, flags, border)

    def _nodes(self, step: tuple[float, float]) -> Mesh:
        """Give the mesh in the pixels of an image of some step."""
        assert self._mesh is not None
        sx, sy = step
        matrix = np.array([[1 / sx, 0, 0.5 / sx - 0.5], [0, 1 / sy, 0.5 / sy - 0.5]])
        return np.asarray(cv2.transform(self._mesh, matrix), np.float32)

    def _spread(self, at_nodes: Pixels) -> NDArray[np.float32]:
        """Interpolate values at the nodes of the mesh onto the pixels of the patch."""
        (across, down), (width, height) = self._mesh_px, self._size
        values = np.asarray(cv2.resize(at_nodes, None, fx=across, fy=down), np.float32)
        return values[down : down + height, across : across + width]

    def pixels(self, *, sharp: bool = False) -> Pixels:
        """Resample the tile, bilinearly or bicubically. Beyond its edge, the edge repeats."""
        flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP if sharp else _LINEAR
        return self._sample(self.plane.pixels, self.plane.step, flags, cv2.BORDER_REPLICATE)

    def valid(self) -> Valid:
        """Mask the pixels that have data."""
        return self.valid_and_real()[0]

    def valid_and_real(self) -> tuple[Valid, Valid]:
        """Mask the pixels that have data. The second mask is also above 0 on the plane's rim."""
        valid, step = self.plane.valid, self.plane.step
        if valid is None:
            valid, step = _SOLID, self._step_of(_SOLID)
        real = self._sample(valid, step, _NEAREST, cv2.BORDER_CONSTANT)
        if not self.plane.has_rim:
            return real, real
        return np.asarray(cv2.threshold(real, RIM, 255, cv2.THRESH_BINARY)[1], np.uint8), real

    def depth(self) -> NDArray[np.float32]:
        """Give each pixel's distance from the edge of the data, as a share of the tile."""
        return self.stretched(self.plane.depth())

    def stretched(self, field: NDArray[np.float32]) -> NDArray[np.float32]:
        """Resample a small map that spans the tile."""
        step, (a, b, _, c, d, _) = self._step_of(field), self._inverse
        nodes_apart_px = max(self._mesh_px) * math.sqrt(abs(a * d - b * c))
        if self._mesh is None or nodes_apart_px > min(step):
            return self._sample(field, step, _LINEAR, cv2.BORDER_REPLICATE)
        # The mesh is finer than the map, so its nodes miss nothing of it.
        nodes = self._nodes(step)
        return self._spread(
            cv2.remap(field, nodes, None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
        )

    def _step_of(self, image: Pixels) -> tuple[float, float]:
        """Give the step of an image that spans the plane."""
        (rows, columns), (sx, sy) = self.plane.pixels.shape[:2], self.plane.step
        return sx * columns / image.shape[1], sy * rows / image.shape[0]


_SOLID = np.full((256, 256), 255, np.uint8)


def _straight_px(step: float) -> float:
    """Give the bend that does not show in pixels that lie a step apart."""
    return step * (_STRAIGHT_PX if step < 2 else _STRAIGHT_ZOOMED_OUT_PX)


def patches(
    scene: Scene, window: Window, rows: Indices, levels: Indices, source: Source
) -> Iterator[Patch]:
    """Yield a patch for each of some visible tiles that the source has pixels for.

    Parameters
    ----------
    rows, levels : (R,) array
        The tiles in drawing order, and the level to ask the source for: 0 is full size.
    """
    corner, size = np.array([window.x, window.y]), np.array([window.width, window.height])
    reach = (scene.boxes[rows] - corner) / window.step
    low = np.floor(reach[:, 0]).clip(0, size).astype(int)
    high = np.ceil(reach[:, 1] + 1).clip(0, size).astype(int)
    nearest = scene.maps.nearest
    backward = np.linalg.inv(nearest.affines[rows, 1:])
    start = (corner + low * window.step - nearest.affines[rows, 0])[:, None] @ backward + 0.5
    inverses = to_matrix(np.concatenate([start, backward * window.step], axis=1)).reshape(-1, 6)
    bent = nearest.bend_px[rows] > _straight_px(window.step)
    columns = (rows, levels, np.hstack([low, high]), inverses, bent)
    for row, level, box, inverse, is_bent in zip(*(c.tolist() for c in columns), strict=True):
        if box[0] < box[2] and box[1] < box[3] and (plane := source(row, level)) is not None:
            patch = Patch(row, plane, box, inverse)
            if is_bent:
                patch.bend(scene, window)
            yield patch


def patch_of(
    scene: Scene, window: Window, row: int, source: Source, *, sharp: bool = False
) -> tuple[Pixels, Valid]:
    """Draw one tile alone, as float32, with its mask."""
    pixels = np.zeros((window.height, window.width), np.float32)
    valid = np.zeros(pixels.shape, np.uint8)
    rows = np.array([row])
    for patch in patches(scene, window, rows, scene.levels(rows, window.step), source):
        pixels[patch.area], valid[patch.area] = to_grey(patch.pixels(sharp=sharp)), patch.valid()
    return pixels, valid
