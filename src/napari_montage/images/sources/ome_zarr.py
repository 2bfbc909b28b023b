"""OME-Zarr images, of which only the level and the chunks that are asked for are read."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_montage.core.errors import MontageError
from napari_montage.images.files.ngff import multiscale_of
from napari_montage.images.pixels import pixel_type

from .arrays import frame_index
from .protocol import Area, BaseSource


class ZarrSource(BaseSource):
    """One frame of an image, counted through its time points and planes, with all its channels.

    Attributes
    ----------
    lengths
        The length of each axis of the finest level, by its letter.
    """

    usual_fault = "a chunk is damaged, or its compression is not supported"

    def __init__(self, path: str, page: int = 0) -> None:
        if (image := multiscale_of(Path(path))) is None:
            raise MontageError("it is a folder, and no OME-Zarr image")
        self.name, self._image = path, image
        self._finest = self._array(0)
        self.lengths = self._lengths(self._finest)
        self._frame = frame_index(self.lengths, page)
        self.shape = self.lengths["y"], self.lengths["x"]
        self.dtype, self.channels = pixel_type(self._finest.dtype), self.lengths.get("c", 1)

    @property
    def is_colour(self) -> bool:
        """Never: three channels of OME-Zarr are three detectors or dyes."""
        return False

    @cached_property
    def _pyramid(self) -> list[Any]:
        """The arrays, as far as each is there and halves y and x alone, rounding either way."""
        arrays = [self._finest]
        for level in range(1, len(self._image.paths)):
            try:
                lengths = self._lengths(array := self._array(level))
            except (OSError, ValueError):
                break
            steps = {axis: 2**level if axis in "yx" else 1 for axis in lengths}
            if any(abs(lengths[a] - self.lengths[a] / steps[a]) >= 1 for a in lengths):
                break
            arrays.append(array)
        return arrays

    @property
    def levels(self) -> int:  # type: ignore[override]
        """How many levels of the pyramid can be used."""
        return len(self._pyramid)

    def _array(self, level: int) -> Any:
        import zarr

        return zarr.open_array(Path(self.name, self._image.paths[level]), mode="r")

    def _lengths(self, array: Any) -> dict[str, int]:
        return dict(zip(self._image.axes, array.shape, strict=True))

    def _values(self, level: int, window: Area, *, grey: bool) -> NDArray[Any]:
        return self._channel(level, window, 0)

    def _channel(self, level: int, window: Area, channel: int) -> NDArray[Any]:
        array, axes = self._pyramid[level], self._image.axes
        stored, lacking = self._lengths(array), []
        index: dict[str, int | slice] = {**self._frame, "c": channel}
        for axis, side, part in zip("yx", self.shape, window, strict=True):
            # A level that was rounded down lacks the last row or column, so its edge is repeated.
            wanted = range(-(-side // 2**level))[part]
            start = min(wanted.start, stored[axis] - 1)
            index[axis] = slice(start, start + len(wanted))
            lacking.append((0, max(start + len(wanted) - stored[axis], 0)))
        values = np.asarray(array[tuple(index[axis] for axis in axes)])
        return np.pad(values if axes.index("y") < axes.index("x") else values.T, lacking, "edge")
