"""Images that are arrays of NumPy, dask or Zarr. None of the last two is imported."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_montage.core.errors import MontageError
from napari_montage.core.records.tile_images import ArrayLike
from napari_montage.images.pixels import pixel_type

from .protocol import Area, BaseSource


class ArraySource(BaseSource):
    """A ``(rows, columns)`` or ``(rows, columns, channels)`` array. Three channels are RGB.

    Of a lazy array, only the window that is asked for is computed.
    """

    usual_fault = "computing or fetching its values has failed"

    def __init__(self, name: str, array: ArrayLike) -> None:
        shape, dtype = tuple(array.shape), np.dtype(array.dtype)
        if len(shape) not in (2, 3) or not all(side > 0 for side in shape):
            raise MontageError(
                f"its shape is {shape}, not (rows, columns) or (rows, columns, channels)"
            )
        self.name, self._array = name, array
        self.shape, self.dtype = (shape[0], shape[1]), pixel_type(dtype)
        self.channels = shape[2] if len(shape) == 3 else 1

    def _values(self, level: int, window: Area, *, grey: bool) -> NDArray[Any]:
        return np.asarray(self._array[window]).copy()  # The array stays its owner's.
