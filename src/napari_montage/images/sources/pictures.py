"""The 2-D picture of a tile that has several layers: one of them, or a projection."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_montage.core.errors import MontageError
from napari_montage.core.records.layers import Choice, Layer
from napari_montage.core.records.tile_images import Imaging, TileImage
from napari_montage.images.pixels import Pixels, cast

from .opening import source_of
from .protocol import WHOLE, Area, ImageSource


def picture_of(image: TileImage, imaging: Imaging) -> ImageSource:
    """Open the layer that ``imaging`` names, or else the picture that is matched.

    A tile that lacks the channel or plane to match is matched in the nearest that it has.
    """
    if (layer := imaging.layer) is not None:
        if (own := image.at(layer)) is None:
            raise MontageError(
                f"{image.path or 'its array'}: the tile lacks time point {layer.time}, "
                f"channel {layer.channel}, plane {layer.plane}."
            )
        return source_of(own) if image.frames is None else Projection([[own]], imaging)
    if image.frames is None:
        return source_of(image)
    times, channels, _ = image.frames.shape
    wanted = _taken(imaging.plane, image.frames.planes)
    for time in range(times):
        stacks = {
            channel: stack
            for channel in range(channels)
            if (stack := list(filter(None, (image.at(Layer(time, channel, z)) for z in wanted))))
        }
        if stacks and isinstance(choice := imaging.channel, int):
            return Projection([stacks[min(stacks, key=lambda own: abs(own - choice))]], imaging)
        if stacks:
            return Projection(list(stacks.values()), imaging)
    raise MontageError(f"{image.path}: the tile lacks plane {imaging.plane}.")


def _taken(choice: Choice, planes: range) -> Sequence[int]:
    return [min(max(choice, planes[0]), planes[-1])] if isinstance(choice, int) else planes


class Projection:
    """An `ImageSource` of the mean or maximum of some layers, which are read one at a time.

    Parameters
    ----------
    stacks
        The planes of each channel. These are projected first, and then the channels.
    """

    def __init__(self, stacks: Sequence[Sequence[TileImage]], imaging: Imaging) -> None:
        self._stacks, self._imaging = stacks, imaging
        self._first = first = source_of(stacks[0][0])
        self.name, self.shape, self.dtype = first.name, first.shape, first.dtype
        self.levels, self.lossy = first.levels, first.lossy
        self.is_colour = imaging.layers.is_rgb
        self.channels = 3 if self.is_colour else 1

    def read(
        self,
        level: int = 0,
        channel: int | None = None,
        window: Area = WHOLE,
        *,
        grey: bool = False,
    ) -> Pixels:
        """Do what `ImageSource.read` describes. The channel is chosen already."""

        def read(image: TileImage) -> Pixels:
            source = self._first if image is self._stacks[0][0] else source_of(image)
            if source.shape != self.shape:
                raise MontageError(f"{source.name}: its size is not that of {self.name}.")
            return source.read(level, image.channel, window, grey=grey)

        channels = (_projected(map(read, stack), self._imaging.plane) for stack in self._stacks)
        return _projected(channels, self._imaging.channel)


def _projected(images: Iterable[Pixels], how: Choice) -> Pixels:
    """Take the maximum if asked to, and else the mean, in a type that holds them all."""
    rest = iter(images)
    result: NDArray[Any] = next(rest)
    dtype, number = result.dtype, 1
    for pixels in rest:
        dtype, number = np.promote_types(dtype, pixels.dtype), number + 1
        combine = np.fmax if how == "max" else np.add
        result = combine(result, pixels, dtype=np.float32)
    if number == 1:
        return result
    return cast(result if how == "max" else result / np.float32(number), dtype)
