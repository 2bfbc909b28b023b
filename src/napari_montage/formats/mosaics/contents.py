"""What an export says about its pixels: where they lie, and what its axes stand for."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import msgspec

from napari_montage.core.records.layers import AXES, Layer, Layers
from napari_montage.images.canvas import ChunkStream

MARK = "napari-montage"
"""Begins the Software tag of a TIFF or PNG, and is the key of an attribute of a Zarr."""
WHITE = (255, 255, 255)
"""The colour of a channel that states none."""

Pictures = Iterable[tuple[Layer, ChunkStream]]
"""The layers of an export that have pixels. Each is drawn before the next is asked for."""


class Place(msgspec.Struct, frozen=True):
    """Where a mosaic lies in the world.

    Attributes
    ----------
    x, y
        The centre of its first pixel, in world pixels.
    step
        The width of a pixel, in world pixels.
    aspect
        The height of a pixel over its width, in the world.
    """

    x: float = 0.0
    y: float = 0.0
    step: float = 1.0
    aspect: float = 1.0

    @property
    def in_own_pixels(self) -> tuple[float, float]:
        """The y and x of the first pixel, counted in the mosaic's pixels."""
        return self.y / (self.step * self.aspect), self.x / self.step

    @property
    def as_software_tag(self) -> str:
        """The mark, then the place as JSON."""
        return f"{MARK} {msgspec.json.encode(self).decode()}"


@dataclass(frozen=True, kw_only=True)
class Axes:
    """What the axes of an export stand for. Of t, c and z, one of length 1 is not written.

    Attributes
    ----------
    layers
        Its time points, channels and planes. In a volume the planes are the sections.
    sections
        In a volume, the z of the section in each plane, and None for a lost one.
    pixel_aspect
        The height of a pixel over its width, on the specimen.
    """

    layers: Layers = Layers()
    sections: tuple[float | None, ...] = ()
    pixel_aspect: float = 1.0

    @property
    def written(self) -> dict[str, int]:
        """The length of each axis that is written before y and x, by its letter."""
        return {axis: n for axis, n in zip(AXES, self.layers.shape, strict=True) if n > 1}

    @property
    def has_channels(self) -> bool:
        """Whether there is more to say of the channels than that there is one."""
        layers = self.layers
        return layers.channels > 1 or bool(layers.names or layers.colours)
