"""The pictures of the page, as ``data:`` URLs."""

from __future__ import annotations

import base64
import io
from dataclasses import dataclass

import numpy as np
from PIL import Image

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import silent
from napari_montage.drawing.preview import Picture, paint, seam_picture
from napari_montage.drawing.scene import Scene, Window
from napari_montage.drawing.warp import patches
from napari_montage.images.contrast import limits_of
from napari_montage.images.pool import in_threads
from napari_montage.images.store import ImageStore

_CLOSE_UP_PX = 320
"""The side of a close-up: enough tissue to follow a membrane, and three fit beside each other."""
_THUMBNAIL_QUALITY, _CLOSE_UP_QUALITY = 70, 90
"""Of JPEG. A thumbnail is only a backdrop, but a close-up is evidence."""


@dataclass(frozen=True, kw_only=True)
class CloseUp:
    """A part of a seam, with the first tile in green and the second in magenta.

    Attributes
    ----------
    spot
        The ``(x, y)`` in it of the place that was asked for.
    step
        World pixels a pixel. It is 1 unless the overlap is too large to draw.
    """

    url: str
    width: int
    height: int
    spot: tuple[float, float]
    step: float


def thumbnail(scene: Scene, window: Window, store: ImageStore) -> str | None:
    """Draw a section small, or give None if none of its images can be read."""
    rows = scene.visible(window)
    levels = scene.levels(rows, window.step)
    wanted = list(zip(rows.tolist(), levels.tolist(), strict=True))
    read = in_threads(lambda each: store.take(*each), wanted, silent, "Drawing the report")
    planes = {row: plane for (row, _), plane in zip(wanted, read, strict=True) if plane}
    if not planes:
        return None
    limits = limits_of(scene.tiles, list(planes.values()))
    drawn = patches(scene, window, rows, levels, lambda row, level: planes.get(row))
    return _url(paint(drawn, window, limits, two_colour=False)[..., :3], _THUMBNAIL_QUALITY)


def close_up(scene: Scene, pair: tuple[int, int], at: Floats, store: ImageStore) -> CloseUp | None:
    """Draw a seam about a world point. None means that the tiles are apart, or lack an image."""
    picture = seam_picture(scene, pair, store.get)
    if picture is None or not all(map(store.has_image, pair)):
        return None
    whole = np.array([picture.window.width, picture.window.height])
    size, spot = np.minimum(whole, _CLOSE_UP_PX), picture.to_pixels(at)
    corner = np.round(spot - size / 2).clip(0, whole - size).astype(int)
    (left, top), (width, height) = corner.tolist(), size.tolist()
    pixels = picture.two_colour()[top : top + height, left : left + width]
    return CloseUp(
        url=_url(pixels, _CLOSE_UP_QUALITY),
        width=width,
        height=height,
        spot=tuple((spot - corner).round(1).tolist()),
        step=picture.window.step,
    )


def _url(rgb: Picture, quality: int) -> str:
    """Encode with colour at full resolution, since the fringes are a pixel wide."""
    file = io.BytesIO()
    Image.fromarray(rgb).save(file, "JPEG", quality=quality, subsampling="4:4:4")
    return "data:image/jpeg;base64," + base64.b64encode(file.getvalue()).decode()
