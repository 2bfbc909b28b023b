"""Put the patches of a window together, in the type of the tiles. Exports and the canvas do."""

from __future__ import annotations

from collections.abc import Iterable

import cv2
import numpy as np

from napari_montage.images.greys import PixelType
from napari_montage.images.pixels import Pixels, cast
from napari_montage.images.plane import Valid

from .blending.blends import BLENDS, Blend, Values
from .blending.shading import Shading
from .scene import Scene, Window
from .warp import Patch

_Piece = tuple[tuple[slice, slice], Values, Valid]
"""An area of a window, the values of one tile there, and which of them count."""


def blended(
    found: Iterable[Patch],
    scene: Scene,
    window: Window,
    usual: PixelType,
    *,
    blend: str,
    shading: Shading | None,
    is_alone: bool = False,
) -> Pixels | None:
    """Blend patches that come in the order of `Scene.stacked`. None means that there was none.

    Parameters
    ----------
    blend
        A value of `Rendering.blend`.
    is_alone
        Whether only one tile reaches the window, which then needs no blending.
    """
    gathered = None
    on_top, behind, padded = [], [], []
    for patch in found:
        pixels, (valid, real) = patch.pixels(sharp=True), patch.valid_and_real()
        if is_alone and shading is None:
            alone = _blank(window, usual)
            cv2.copyTo(pixels, real, alone[patch.area])
            return alone
        gathered = gathered or BLENDS[blend](scene, window, usual.channels)
        values = pixels.astype(np.float32)
        if shading is not None:
            shading.apply(patch, values)
        if patch.plane.has_rim:
            padded.append((patch.area, values, real))
        if scene.heights[patch.row] > 0:
            on_top.append((patch.area, values, valid))
        elif scene.heights[patch.row] < 0:
            behind.append((patch.area, values, valid))
        else:
            gathered.add(patch, values, valid)
    if gathered is None:
        return None
    return cast(_overlaid(gathered, [*padded, *behind], on_top), usual.dtype)


def _overlaid(gathered: Blend, fillers: list[_Piece], on_top: list[_Piece]) -> Values:
    """Finish a blend. Fillers, from beside padding or from the back, show where nothing else is."""
    total = gathered.picture()
    if fillers and (bare := gathered.weights == 0).any():
        for area, values, real in fillers:
            cv2.copyTo(values, real & bare[area], total[area])
    for area, values, valid in on_top:
        cv2.copyTo(values, valid, total[area])
    return total


def piled(
    found: Iterable[Patch], window: Window, usual: PixelType, shading: Shading | None
) -> Pixels:
    """Draw each patch over those before it, which is several times as fast as a blend."""
    picture = _blank(window, usual)
    for patch in found:
        pixels = patch.pixels()
        if shading is not None:
            pixels = cast(shading.apply(patch, pixels.astype(np.float32)), usual.dtype)
        cv2.copyTo(pixels, patch.valid(), picture[patch.area])
    return picture


def _blank(window: Window, usual: PixelType) -> Pixels:
    return np.zeros((window.height, window.width, *usual.channels), usual.dtype)
