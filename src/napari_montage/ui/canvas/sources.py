"""Which of the viewer's image layers the tiles were made of, and the world that they share."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.records.tile_images import HeldArray, TileImage
from napari_montage.core.records.tiles import Tiles

from .convert import World


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """Where the array of a tile came from.

    Attributes
    ----------
    layers
        One for each channel. The user may have deleted them since.
    pitches
        For each of them, the ``(x, y)`` size of the project's world pixel in that layer's units.
    world
        The one in which the project lies on those layers.
    pixel_size_nm
        What the layers said. That world holds until the user states another size.
    """

    layers: tuple[weakref.ref[Any], ...]
    pitches: tuple[Floats, ...]
    world: World
    pixel_size_nm: float | None


_SOURCES: weakref.WeakKeyDictionary[HeldArray, Source] = weakref.WeakKeyDictionary()
"""Every project that is derived from another holds the same arrays, so they are the keys."""


def sizes_nm(layer: Any) -> Floats | None:
    """Give a layer's units along x and y in nanometres, if both are lengths."""
    sizes = [(1 * u).m_as("nm") for u in layer.units[:-3:-1] if u.is_compatible_with("nm")]
    return np.array(sizes, float) if len(sizes) == 2 else None


def remember(tiles: Tiles, groups: Sequence[Sequence[Any]], pitch: float) -> None:
    """Note the layers of each tile. ``pitch`` is in nanometres if their units are lengths."""
    every = [layer for group in groups for layer in group]
    units, sizes = {str(unit) for layer in every for unit in layer.units[-2:]}, sizes_nm(every[0])
    if len(units) == 1:
        world = World(pitch if sizes is None else pitch / sizes[0], units.pop(), is_shared=True)
    else:
        world = World(pitch, "pixel" if sizes is None else "nanometer", is_shared=True)
    for image, group in zip(tiles.images, groups, strict=True):
        assert image.array is not None
        own = (sizes_nm(layer) for layer in group)
        _SOURCES[image.array] = Source(
            layers=tuple(map(weakref.ref, group)),
            pitches=tuple(pitch / (np.ones(2) if each is None else each) for each in own),
            world=world,
            pixel_size_nm=tiles.imaging.pixel_size_nm,
        )


def source_of(image: TileImage) -> Source | None:
    """Tell where a tile's image came from, if from layers."""
    return None if image.array is None else _SOURCES.get(image.array)


def world_of(tiles: Tiles) -> World:
    """Choose the world to draw tiles in: that of their layers, nanometres, or pixels."""
    size, source = tiles.imaging.pixel_size_nm, source_of(tiles.images[0])
    if source is not None and source.pixel_size_nm == size:
        return source.world
    return World.of_pixel_size(size)
