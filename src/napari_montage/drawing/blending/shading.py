"""Draw tiles as a `Brightness` corrects them."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from napari_montage.core.brightness.fields import factor_of, terms_on_grid
from napari_montage.core.records.brightness import Brightness, image_id
from napari_montage.core.records.tiles import Tiles
from napari_montage.drawing.warp import Patch

_MAP_SIDE = 128
"""A map of so many cells a side holds a field to a quarter of a percent, even at its rim."""
_Map = NDArray[np.float32]


class Shading:
    """Corrects the patches of some tiles, all of which the record knows."""

    def __init__(self, brightness: Brightness, tiles: Tiles) -> None:
        self._brightness, self._tiles = brightness, tiles
        self._maps: dict[int, tuple[_Map, _Map]] = {}

    def apply(self, patch: Patch, pixels: NDArray[np.float32]) -> NDArray[np.float32]:
        """Correct a patch's pixels, grey or RGB, in place."""
        known = self._brightness
        place = known.place_of[image_id(self._tiles, patch.row)]
        pixels += np.float32(known.offset[place] - known.zero)
        pixels *= np.float32(known.gain[place])
        if known.shading.size:
            factor, lift = self._maps_of(int(known.camera[place]))
            shape = pixels.shape[:2] + (1,) * (pixels.ndim - 2)
            pixels *= patch.stretched(factor).reshape(shape)
            pixels += patch.stretched(lift).reshape(shape)
        pixels += np.float32(known.zero)
        return pixels

    def _maps_of(self, camera: int) -> tuple[_Map, _Map]:
        if camera not in self._maps:
            terms, known = terms_on_grid(_MAP_SIDE), self._brightness
            factor, lift = factor_of(terms @ known.shading[camera]), terms @ known.lift[camera]
            self._maps[camera] = factor.astype(np.float32), lift.astype(np.float32)
        return self._maps[camera]
