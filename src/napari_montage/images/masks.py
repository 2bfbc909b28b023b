"""Read the mask that a tile file names for a tile."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..core.tiles import TileImage
from .decode import decode


def read_mask(image: TileImage, size: tuple[float, float]) -> NDArray[np.bool_]:
    """Give a ``(rows, columns)`` array that spans the tile and is true on data.

    ``size`` is the tile's width and height in raw pixels. A mask that cannot be read raises
    `MontageError`.
    """
    return decode(image.mask, grey=True)[0] > 0
