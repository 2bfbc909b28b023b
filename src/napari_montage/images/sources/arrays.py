"""Images that are arrays of NumPy, dask or Zarr. None of the last two is imported."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_montage.core.errors import MontageError
from napari_montage.core.records.tile_images import ArrayLike
from napari_montage.images.files.tiff import no_such_frame
from napari_montage.images.pixels import pixel_type

from .protocol import Area, BaseSource


class ArraySource(BaseSource):
    """One frame of an array. Of a lazy one, only the window that is asked for is computed.

    Parameters
    ----------
    axes
        As in `HeldArray`.
    page
        The frame, counted through the axes of time and planes.
    """

    usual_fault = "computing or fetching its values has failed"

    def __init__(self, name: str, array: ArrayLike, axes: str = "", page: int = 0) -> None:
        shape, dtype = tuple(array.shape), np.dtype(array.dtype)
        self._axes, self._is_plain = axes or "yxc"[: max(len(shape), 2)], not axes
        if len(shape) != len(self._axes) or not all(side > 0 for side in shape):
            raise MontageError(
                f"its shape is {shape}, not (rows, columns) or (rows, columns, channels)"
            )
        lengths = dict(zip(self._axes, shape, strict=True))
        self.name, self._array, self._frame = name, array, frame_index(lengths, page)
        self.shape, self.dtype = (lengths["y"], lengths["x"]), pixel_type(dtype)
        self.channels = lengths.get("c", 1)

    @property
    def is_colour(self) -> bool:
        """Whether there are three channels, on an axis that nobody has named."""
        return self._is_plain and self.channels == 3

    def _values(self, level: int, window: Area, *, grey: bool) -> NDArray[Any]:
        return np.asarray(self._array[window]).copy()  # The array stays its owner's.

    def _channel(self, level: int, window: Area, channel: int) -> NDArray[Any]:
        index = {**self._frame, "c": channel, "y": window[0], "x": window[1]}
        return np.asarray(self._array[tuple(index[axis] for axis in self._axes)]).copy()


def frame_index(lengths: dict[str, int], page: int) -> dict[str, int]:
    """Give a frame's index along each axis but ``c``, ``y`` and ``x``. The last is the fastest."""
    outer = {axis: length for axis, length in lengths.items() if axis not in "cyx"}
    if page >= (frames := math.prod(outer.values())):
        raise no_such_frame(page, frames)
    return dict(zip(outer, map(int, np.unravel_index(page, tuple(outer.values()))), strict=True))
