"""What every source of pixels offers, and the part of reading that all of ours share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from napari_montage.core.errors import MontageError, count
from napari_montage.images.files.header import naming_faults
from napari_montage.images.pixels import Pixels, as_pixels, to_grey

Area = tuple[slice, slice]
"""Rows and columns of an image. They are cut as NumPy cuts them, and have no step."""
WHOLE: Area = (slice(None), slice(None))


class ImageSource(Protocol):
    """One 2-D image, wherever its pixels are. It holds no file open; any thread may read it."""

    @property
    def name(self) -> str:
        """What a message calls it: the path, if it has one."""

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns at level 0, in raw pixels."""

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type that `read` gives: uint8, uint16, int16 or float32."""

    @property
    def channels(self) -> int:
        """How many channels can be read. Red, green and blue count as three."""

    @property
    def is_colour(self) -> bool:
        """Whether the first three channels, if it has them, are red, green and blue."""

    @property
    def levels(self) -> int:
        """How many levels can be read. Each halves the sides of the one before, rounding up."""

    @property
    def lossy(self) -> bool:
        """Whether compression has changed the values, so that black is not exactly 0."""

    def read(
        self,
        level: int = 0,
        channel: int | None = None,
        window: Area = WHOLE,
        *,
        grey: bool = False,
    ) -> Pixels:
        """Read pixels into an array that the caller owns.

        Parameters
        ----------
        level
            From 0, the full size, to below `levels`.
        channel
            From 0. None reads a colour image as RGB, and any other as its first channel.
        window
            The rows and columns to read, in pixels of that level.
        grey
            Whether to mix RGB into one channel.

        Returns
        -------
        pixels : (rows, columns) or (rows, columns, 3) array

        Raises
        ------
        MontageError
            For every fault of the image. The message begins with `name`.
        """


class BaseSource(ABC):
    """An `ImageSource` but for `_values`, and for the attributes that a subclass sets.

    Attributes
    ----------
    usual_fault
        The cause to give when a library fails to read the pixels and does not say why.
    """

    name: str
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    channels = 1
    levels = 1
    lossy = False
    usual_fault = "it is cut short or damaged"

    @property
    def is_colour(self) -> bool:
        """Whether the first three channels are red, green and blue."""
        return self.channels == 3

    def read(
        self,
        level: int = 0,
        channel: int | None = None,
        window: Area = WHOLE,
        *,
        grey: bool = False,
    ) -> Pixels:
        """Do what `ImageSource.read` describes."""
        with naming_faults(self.name, self.usual_fault):
            _check_number(level, self.levels, "level")
            if channel is not None:
                _check_number(channel, self.channels, "channel")
            if channel is None and self.is_colour:
                values = self._values(level, window, grey=grey)
                values = values[..., :3] if values.ndim == 3 else values
            else:
                values = self._channel(level, window, channel or 0)
            pixels = as_pixels(values)
            return to_grey(pixels) if grey else pixels

    def _channel(self, level: int, window: Area, channel: int) -> NDArray[Any]:
        """Read ``(rows, columns)`` of one channel. A source that can spare the others does."""
        values = self._values(level, window, grey=False)
        return values[..., channel] if values.ndim == 3 else values

    @abstractmethod
    def _values(self, level: int, window: Area, *, grey: bool) -> NDArray[Any]:
        """Read ``(rows, columns)`` or ``(rows, columns, channels)``, in any type.

        With ``grey``, a decoder may mix colours itself, if that is cheaper.
        """


def _check_number(number: int, total: int, noun: str) -> None:
    if not 0 <= number < total:
        raise MontageError(f"it has {count(total, noun)}, so none numbered {number} from 0")
