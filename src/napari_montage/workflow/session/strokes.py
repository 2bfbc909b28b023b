"""Carry paint between a raster over the world, where a brush works, and the tiles' raw pixels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import cv2
import numpy as np

from napari_montage.core.arrays import Mask
from napari_montage.core.errors import MontageError
from napari_montage.core.masks.parts import raster_of
from napari_montage.core.masks.regions import Region, Shape
from napari_montage.core.records.project import Project
from napari_montage.core.records.tiles import Tiles
from napari_montage.drawing.scene import Scene, Window
from napari_montage.drawing.warp import Source, patch_of, patches
from napari_montage.images.plane import Plane

from .display import box_corners
from .painting import with_paint

_FRINGE = np.ones((5, 5), np.uint8)
"""The eraser reaches so far into what shows as clean, where paint may be too thin to show."""
_ROWS_AT_ONCE = 256
"""Of a tile's raster are mapped to the world at a time, which bounds the memory."""
_LEAST_LEFT = 0.01
"""A fill that leaves less of a tile has leaked, and missed only specks beside older paint."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Stroke:
    """The raw pixels that one stroke paints and erases, by the ids of the tiles."""

    painted: Mapping[str, Region]
    erased: Mapping[str, Region]


def paint_in(scene: Scene, window: Window) -> Mask:
    """Mask the pixels of a window in which any tile has paint."""
    shown = np.zeros((window.height, window.width), bool)
    for row in scene.visible(window).tolist():
        _add_paint(shown, scene, window, row)
    return shown


def stroke_of(
    scene: Scene, window: Window, painted: Mask, erased: Mask, source: Source, *, on_all: bool
) -> Stroke:
    """Share out what a brush has done in a window among the tiles.

    Parameters
    ----------
    painted, erased : (rows, columns) arrays
        The pixels of the window. Paint is erased from every tile.
    on_all
        Whether to paint every tile under the brush, and not only the one on top. A tile stays on
        top where it is painted, so going over a spot twice does not paint the tile beneath.
    """
    if erased.any():
        still = paint_in(scene, window) & ~erased
        erased = (cv2.dilate(erased.view(np.uint8), _FRINGE) > 0) & ~still
    x, y, width, height = cv2.boundingRect((painted | erased).view(np.uint8))
    window, box = window.part(x, y, width, height), np.s_[y : y + height, x : x + width]
    painted, erased, tiles = painted[box], erased[box], scene.tiles
    new, gone = {}, {}
    for row in scene.visible(window)[::-1].tolist() if width else ():
        if tiles.images[row].paint and (region := _in_tile(scene, window, row, erased)):
            gone[tiles.ids[row]] = region
        if region := _in_tile(scene, window, row, painted):
            new[tiles.ids[row]] = region
            if not on_all:
                covered = patch_of(scene, window, row, source)[1] > 0
                _add_paint(covered, scene, window, row)
                painted = painted & ~covered
    return Stroke(painted=new, erased=gone)


def with_stroke(project: Project, stroke: Stroke) -> Project:
    """Paint and erase. Tiles that have been cut or joined since the stroke are refused."""
    names = list({**stroke.painted, **stroke.erased})
    for name, row in zip(names, project.tiles.rows(names).tolist(), strict=True):
        paint = project.tiles.images[row].paint
        if paint and name in stroke.erased:
            paint = paint - stroke.erased[name]
        if name in stroke.painted:
            paint = paint | stroke.painted[name] if paint else stroke.painted[name]
            _refuse_leak(project.tiles, row, paint)
        if paint is not None:
            project = with_paint(project, row, paint)
    return project


def _refuse_leak(tiles: Tiles, row: int, paint: Region) -> None:
    part = tiles.images[row].part
    whole = part.region.area if part else paint.shape[0] * paint.shape[1]
    if (paint & part.region if part else paint).area > (1 - _LEAST_LEFT) * whole:
        raise MontageError(
            f"Tile {tiles.ids[row]!r}: the paint would leave next to nothing of it. "
            "Close the stroke before you fill it, or exclude the tile."
        )


def _coarse_shape(scene: Scene, window: Window, row: int) -> Shape:
    """Choose a raster that spans a tile, and is about as fine as a window."""
    factor = max(int(window.step / scene.scales[row]), 1)
    rows, columns = raster_of(scene.tiles, row)
    return -(-rows // factor), -(-columns // factor)


def _add_paint(shown: Mask, scene: Scene, window: Window, row: int) -> None:
    """Set the pixels of a window that lie on a tile's paint."""
    image = scene.tiles.images[row]
    if image.paint is None:
        return
    paint = image.paint & image.part.region if image.part else image.paint
    shape = _coarse_shape(scene, window, row)
    pixels = paint.touching(shape).pixels().view(np.uint8)
    across, down = (scene.tiles.size[row] / shape[::-1]).tolist()
    plane, rows = Plane(pixels=pixels, valid=pixels, step=(across, down)), np.array([row])
    for patch in patches(scene, window, rows, np.zeros_like(rows), lambda *_: plane):
        shown[patch.area] |= patch.valid() > 0


def _in_tile(scene: Scene, window: Window, row: int, area: Mask) -> Region | None:
    """Give the raw pixels of a tile that lie on an area of a window."""
    x, y, width, height = cv2.boundingRect(area.view(np.uint8))
    if not width:
        return None
    corner, shape = np.array([window.x, window.y]), _coarse_shape(scene, window, row)
    pitch = scene.tiles.size[row] / shape[::-1]
    box = corner + window.step * np.array([[x - 1, y - 1], [x + width, y + height]])
    box = box.clip(*scene.boxes[row])
    raw, bend = scene.maps.inverse(row, box_corners(*box)), 2 * scene.maps.nearest.bend_px[row]
    left, top = np.floor((raw.min(0) - bend) / pitch).clip(0, shape[::-1]).astype(int)
    right, bottom = np.ceil((raw.max(0) + bend) / pitch + 1).clip(0, shape[::-1]).astype(int)
    pixels, framed = np.zeros(shape, bool), np.pad(area, 1)
    for first in range(top, bottom if left < right else top, _ROWS_AT_ONCE):
        last = min(first + _ROWS_AT_ONCE, bottom)
        cells = np.stack(np.meshgrid(np.arange(left, right), np.arange(first, last)), axis=-1)
        world = scene.maps.forward(row, (cells + 0.5) * pitch - 0.5)
        at = np.rint((world - corner) / window.step + 1).clip(0, np.add(area.shape[::-1], 1))
        pixels[first:last, left:right] = framed[at[..., 1].astype(int), at[..., 0].astype(int)]
    region = Region.of(pixels).resized(raster_of(scene.tiles, row))
    part = scene.tiles.images[row].part
    return region & part.region if part else region
