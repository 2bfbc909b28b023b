"""Resample tiles onto a window. The preview, the matcher and the export all draw with this."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import cv2
import numpy as np
from numpy.typing import NDArray

from napari_montage.core.arrays import Indices
from napari_montage.core.geometry.affines import to_matrix
from napari_montage.images.pixels import Pixels, to_grey
from napari_montage.images.plane import RIM, Plane, Valid

from .scene import Scene, Window

Source = Callable[[int, int], Plane | None]
"""Gives the plane of a tile at, or near, a level."""

_STRAIGHT_PX = 0.1
"""A map that bends by less than this, in window pixels, is drawn as an affine."""
_MESH_PX = 16
"""A bent map is inverted at every so many window pixels, and interpolated between them."""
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

    __slots__ = ("_inverse", "_maps", "_size", "area", "plane", "row")

    def __init__(self, row: int, plane: Plane, box: list[int], inverse: list[float]) -> None:
        self.row, self.plane, self._inverse = row, plane, inverse
        self.area = (slice(box[1], box[3]), slice(box[0], box[2]))
        self._size = (box[2] - box[0], box[3] - box[1])
        self._maps: NDArray[np.float32] | None = None

    def bend(self, scene: Scene, window: Window) -> None:
        """Follow the tile's true map, inverted on a mesh, in place of its affine."""
        columns, rows = (np.arange(-1, length // _MESH_PX + 2) for length in self._size)
        mesh = (np.stack(np.meshgrid(columns, rows), -1) + 0.5) * _MESH_PX - 0.5
        corner = np.array([self.area[1].start, self.area[0].start])
        raw = scene.maps.inverse(self.row, (mesh + corner) * window.step + (window.x, window.y))
        maps = cv2.resize((raw + 0.5).astype(np.float32), None, fx=_MESH_PX, fy=_MESH_PX)
        self._maps = maps[_MESH_PX:, _MESH_PX:][: self._size[1], : self._size[0]]  # type: ignore[assignment]

    def _sample(self, image: Pixels, step: tuple[float, float], flags: int, border: int) -> Pixels:
        sx, sy = step
        if self._maps is not None:
            maps = cv2.transform(self._maps, np.array([[1 / sx, 0, -0.5], [0, 1 / sy, -0.5]]))
            return cv2.remap(image, maps, None, flags & cv2.INTER_MAX, borderMode=border)
        a, b, x, c, d, y = self._inverse
        matrix = np.array([[a / sx, b / sx, x / sx - 0.5], [c / sy, d / sy, y / sy - 0.5]])
        return cv2.warpAffine(image, matrix, self._size, None, flags, border)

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
        return self.stretched(self.plane.depth)

    def stretched(self, field: NDArray[np.float32]) -> NDArray[np.float32]:
        """Resample a small map that spans the tile."""
        return self._sample(field, self._step_of(field), _LINEAR, cv2.BORDER_REPLICATE)

    def _step_of(self, image: Pixels) -> tuple[float, float]:
        """Give the step of an image that spans the plane."""
        (rows, columns), (sx, sy) = self.plane.pixels.shape[:2], self.plane.step
        return sx * columns / image.shape[1], sy * rows / image.shape[0]


_SOLID = np.full((256, 256), 255, np.uint8)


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
    bent = nearest.bend_px[rows] > _STRAIGHT_PX * window.step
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
