"""Pictures for the screen: the mosaic in grey or two colours, and one seam up close."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from napari_montage.core.arrays import Floats
from napari_montage.core.geometry.overlaps import common_boxes
from napari_montage.core.geometry.tile_maps import CoordinateFrame
from napari_montage.images.contrast import to_bytes
from napari_montage.images.greys import Limits
from napari_montage.images.pixels import Pixels, to_grey
from napari_montage.images.plane import Valid

from .blending.shading import Shading
from .scene import Scene, Window
from .warp import Patch, Source, patch_of

Picture = NDArray[np.uint8]
Tint = tuple[int, int, int]
"""Which of red, green and blue to keep."""
_SPREADS = (-2.5, 2.5)
"""Black and white of a seam, in standard deviations of its overlap."""
_TILE_SPREADS = 3.0
"""The same for a whole tile, on either side of its mean."""
_MARGIN_PX = 16.5
"""Around an overlap, to show where it lies. The half leads to the edge of a pixel."""
_MOST_PIXELS = 2**26
"""A larger overlap is shrunk, to bound the memory."""
_SHADING_PX = 129
"""Brightness is levelled over boxes of this side, which is wider than the detail of tissue."""
_MOST_GAIN = 1.5
"""More would fade the tissue of one tile where the other is blank."""


def paint(
    patches: Iterable[Patch],
    window: Window,
    limits: Limits,
    *,
    two_colour: bool,
    shading: Shading | None = None,
) -> Picture:
    """Paint patches as RGBA, with hard seams so that a misalignment shows.

    In two colours, green is the lowest tile and magenta the highest. So the picture is grey
    wherever they agree, and has fringes where they do not.
    """
    shape = (window.height, window.width)
    top, bottom, covered = (np.zeros(shape, np.uint8) for _ in range(3))
    for patch in patches:
        pixels = patch.pixels()
        if shading is not None:
            pixels = shading.apply(patch, pixels.astype(np.float32))
        pixels, valid = to_bytes(pixels, limits), patch.valid()
        if two_colour:
            pixels = to_grey(pixels)
            cv2.copyTo(pixels, valid & ~covered[patch.area], bottom[patch.area])
        elif pixels.ndim != top.ndim:
            top, pixels = (a if a.ndim == 3 else np.dstack([a] * 3) for a in (top, pixels))
        cv2.copyTo(pixels, valid, top[patch.area])
        covered[patch.area] |= valid
    channels = [top] if top.ndim == 3 else [top, bottom if two_colour else top, top]
    return cv2.merge([*channels, covered])  # type: ignore[return-value]


def trace(picture: Picture, scene: Scene, window: Window, rows: list[int]) -> None:
    """Draw the edges of some tiles onto a picture, in white."""
    corners = scene.maps.corners(np.array(rows, np.intp))
    at = ((corners - 0.5 - (window.x, window.y)) / window.step).clip(-(2**24), 2**24)
    cv2.polylines(picture, list(at.round().astype(np.int32)), True, (255, 255, 255, 255), 1)


def tinted(picture: Picture, tint: Tint) -> Picture:
    """Turn a picture grey, and keep some of its channels."""
    grey = cv2.cvtColor(picture, cv2.COLOR_RGBA2GRAY)
    return np.dstack([*(grey * np.uint8(on) for on in tint), picture[..., 3]])


@dataclass(frozen=True, eq=False, kw_only=True)
class SeamPicture:
    """Two tiles drawn apart on one window, levelled so that only misalignment shows."""

    window: Window
    first: Picture
    second: Picture

    def two_colour(self) -> Picture:
        """Show the first tile in green and the second in magenta."""
        return np.dstack([self.second, self.first, self.second])

    def to_pixels(self, world: Floats) -> Floats:
        """Map world points onto the picture."""
        return (world - (self.window.x, self.window.y)) / self.window.step


def seam_picture(scene: Scene, pair: tuple[int, int], source: Source) -> SeamPicture | None:
    """Draw the overlap of two tiles with a margin, at full resolution up to 64 megapixels."""
    box = common_boxes(scene.tiles, scene.transforms, np.array([pair]))
    (x0, y0), (x1, y1) = box.low[0], box.high[0]
    if x1 <= x0 or y1 <= y0:
        return None
    common = np.array([[x0, y0], [x1, y0], [x0, y1], [x1, y1]])
    corners = scene.maps.forward(pair[0], common, CoordinateFrame.LAST)
    low, high = np.floor(corners.min(0)) - _MARGIN_PX, np.ceil(corners.max(0)) + _MARGIN_PX
    window = Window.around(low, high, max(1.0, float(np.sqrt((high - low).prod() / _MOST_PIXELS))))
    drawn = [patch_of(scene, window, row, source) for row in pair]
    both = drawn[0][1] & drawn[1][1]
    scores = []
    for pixels, valid in drawn:
        mean, spread = (
            v.item() for v in cv2.meanStdDev(pixels, mask=both if both.any() else valid)
        )
        scores.append((pixels - np.float32(mean)) / np.float32(max(spread, 1e-6)))
    levelled = _levelled(scores, both)
    first, second = (to_bytes(levelled[k], _SPREADS) & drawn[k][1] for k in (0, 1))
    return SeamPicture(window=window, first=first, second=second)


def tile_picture(scene: Scene, window: Window, row: int, source: Source) -> Picture:
    """Draw one tile alone in grey, at its own contrast. Only where it has no data is it 0."""
    pixels, valid = patch_of(scene, window, row, source, sharp=True)
    mean, spread = (v.item() for v in cv2.meanStdDev(pixels, mask=valid))
    reach = _TILE_SPREADS * max(spread, 1e-6 * abs(mean), 1e-12)
    return np.maximum(to_bytes(pixels, (mean - reach, mean + reach)), 1) & valid


def _levelled(pair: list[Pixels], both: Valid) -> list[Pixels]:
    """Give two pictures the same local brightness and contrast, over boxes wider than tissue."""
    weight, box = (both > 0).astype(np.float32), (_SHADING_PX, _SHADING_PX)
    cover = cv2.blur(weight, box) + np.float32(1e-3)
    means = [cv2.blur(each * weight, box) / cover for each in pair]
    details = [each - mean for each, mean in zip(pair, means, strict=True)]
    first, second = (cv2.blur(abs(each) * weight, box) + np.float32(1e-3) for each in details)
    gain = np.sqrt(second / first).clip(1 / _MOST_GAIN, _MOST_GAIN)
    middle = (means[0] + means[1]) / 2
    return [middle + details[0] * gain, middle + details[1] / gain]
