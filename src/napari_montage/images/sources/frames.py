"""One frame of a file that may hold many: a page or series of a TIFF, a slice of an MRC stack."""

from __future__ import annotations

from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from napari_montage.images.files.header import open_image
from napari_montage.images.files.mrc import Stack
from napari_montage.images.files.tiff import (
    channels_read,
    frame_in,
    is_unlisted,
    no_such_frame,
    open_tiff,
    palette_of,
    read_frame,
    read_unlisted,
)
from napari_montage.images.pixels import pixel_type

from .protocol import Area, BaseSource


class TiffSource(BaseSource):
    """A frame of a TIFF file. Its channels are its samples, or those of its palette."""

    def __init__(self, path: str, file: IO[bytes], page: int, series: int) -> None:
        self.name, self._page, self._series = path, page, series
        with open_tiff(file) as tiff:
            frame = frame_in(tiff, 0 if is_unlisted(tiff, page) else page, series)
            self.shape = frame.imagelength, frame.imagewidth
            if (palette := palette_of(frame)) is None:
                self.dtype, self.channels = pixel_type(np.dtype(frame.dtype)), frame.samplesperpixel
                self._is_colour = channels_read(frame) == 3
            else:
                self.dtype, self.channels = palette.dtype, palette[0].size
                self._is_colour = self.channels == 3

    @property
    def is_colour(self) -> bool:
        """Whether the frame has three channels, or is RGB with a fourth."""
        return self._is_colour

    def _values(self, level: int, window: Area, *, grey: bool) -> NDArray[Any]:
        with open_image(self.name) as (file, _), open_tiff(file) as tiff:
            if is_unlisted(tiff, self._page):
                return read_unlisted(tiff, self._page)[window]
            return read_frame(frame_in(tiff, self._page, self._series))[window]


class MrcSource(BaseSource):
    """A slice of an MRC stack, counted from 0."""

    def __init__(self, path: str, stack: Stack, frame: int) -> None:
        if frame >= stack.frames:
            raise no_such_frame(frame, stack.frames)
        self.name, self._stack, self._frame = path, stack, frame
        self.shape, self.dtype = (stack.height, stack.width), pixel_type(stack.dtype)
        self.channels = 3 if stack.colour else 1

    def _values(self, level: int, window: Area, *, grey: bool) -> NDArray[Any]:
        with open_image(self.name) as (file, _):
            return self._stack.read(file, self._frame)[window]
