"""Render a section small, as its *overview*."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import silent
from napari_montage.core.records.settings import Rendering
from napari_montage.drawing.blending.estimating import brightness_from
from napari_montage.drawing.blending.shading import Shading
from napari_montage.drawing.scene import Scene, Window
from napari_montage.images.plane import Valid
from napari_montage.images.pool import in_threads
from napari_montage.matching.signal.tile_signal import Raster

from .levelled import Levelled
from .likeness import texture
from .shrinking import shrunk

_LONGEST_SIDE = 1024
_STRIP = 128
_MANY_TILES = 25
"""From so many tiles on, their shading can be told from the tissue."""
_LEAST_COVER = 0.6
"""A shrunk pixel holds data if over this share of the pixels under it do."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Overview:
    """A small render. The pixel in row i and column j lies at world ``origin + step · (j, i)``."""

    pixels: NDArray[np.uint8]
    valid: Valid
    origin: Floats
    step: float
    _textures: dict[float, Raster] = field(default_factory=dict, init=False, repr=False)

    def texture(self, step: float) -> Raster:
        """Shrink it to a step, and keep the detail of that scale."""
        if step not in self._textures:
            self._textures[step] = _texture(self, step)
        return self._textures[step]

    def mirrored(self) -> Overview:
        """Give the overview of the same section with its world x negated."""
        right = self.origin[0] + self.step * (self.pixels.shape[1] - 1)
        pixels, valid = (np.ascontiguousarray(v[:, ::-1]) for v in (self.pixels, self.valid))
        return replace(self, pixels=pixels, valid=valid, origin=np.array([-right, self.origin[1]]))


def overview_step(scene: Scene) -> float:
    """Give the world pixels that one pixel of a section's overview spans."""
    low, high = scene.bounds()
    return max(
        float((high - low).max()) / _LONGEST_SIDE, float(np.median(scene.scales[scene.rows]))
    )


def overview_of(
    scene: Scene, store: Levelled | None = None, *, step: float | None = None
) -> Overview | None:
    """Render a section without its tile grid. None means that no image can be read.

    Give a store to learn from it afterwards what could not be drawn, and a step to draw it
    finer than `overview_step`.
    """
    if not len(scene.rows):
        return None
    store = store or Levelled(scene)
    window = Window.around(*scene.bounds(), step or overview_step(scene))
    shading = _shared_shading(scene, store)
    strips = [
        window.part(0, top, window.width, min(_STRIP, window.height - top))
        for top in range(0, window.height, _STRIP)
    ]
    drawn = in_threads(
        lambda strip: store.draw(strip, scene.visible(strip), shading), strips, silent, "Drawing"
    )
    pixels, valid = (np.vstack(parts) for parts in zip(*drawn, strict=True))
    if not valid.any():
        return None
    greys = np.sort(pixels[valid > 0])  # Far quicker than the partition behind `np.percentile`.
    shares, ranks = np.modf(np.array([0.005, 0.995]) * (len(greys) - 1))
    below, above = (greys.take(ranks.astype(int) + k, mode="clip") for k in (0, 1))
    low, high = (below + shares * (above - below)).tolist()
    grey = 128 + (pixels - (low + high) / 2) * (200 / (high - low) if high > low else 0)
    grey = np.rint(grey.clip(0, 255) * (valid > 0)).astype(np.uint8)
    return Overview(
        pixels=grey, valid=valid, origin=np.array([window.x, window.y]), step=window.step
    )


def _shared_shading(scene: Scene, store: Levelled) -> Shading | None:
    """Level many tiles together, which keeps the structures that are larger than one of them."""
    if sum(map(store.has_image, scene.rows.tolist())) < _MANY_TILES:
        return None
    both = Rendering(flat_field=True, match_brightness=True)
    return Shading(brightness_from(scene, store.get, both, silent), scene.tiles)


def _texture(overview: Overview, step: float) -> Raster:
    inside = overview.valid > 0
    total, share = (
        shrunk(each.astype(np.float32), step / overview.step)
        for each in (overview.pixels * inside, inside)
    )
    valid = (share > _LEAST_COVER).view(np.uint8) * np.uint8(255)
    # Rounding keeps an even grey from becoming a texture of floating-point errors.
    pixels = np.asarray(total / np.maximum(share, _LEAST_COVER), np.float32).round(2)
    origin = overview.origin + (step - overview.step) / 2
    return Raster(pixels=texture(pixels, valid), valid=valid, origin=origin, step=step)
