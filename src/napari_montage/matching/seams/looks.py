"""Sum up the image of a tile in a few numbers."""

from __future__ import annotations

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.images.plane import Plane


def look_of(plane: Plane) -> Floats:
    """Give the mean and the spread of a grey plane at full size."""
    some = plane.pixels[::8, ::8]
    return np.array([some.mean(), some.std()], float)
