"""Go through the time points, channels and planes of tiles, one 2-D layer at a time."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from napari_montage.core.errors import MontageError
from napari_montage.core.records.layers import Layer, Layers
from napari_montage.core.records.tiles import Tiles
from napari_montage.images.sources.opening import source_of

__all__ = ["Layer", "Layers", "at_layer", "in_channel", "layers_of"]


def layers_of(tiles: Tiles) -> Layers:
    """Tell which layers the tiles have. Of tiles with one, a header says whether it is RGB."""
    layers = tiles.imaging.layers
    first = next((image for image in tiles.images if image.found), None)
    if layers.is_single and first is not None and first.channel is None:
        with suppress(MontageError):  # A broken image is named when it is read.
            source = source_of(first)
            return replace(layers, is_rgb=source.channels > 1 and source.is_colour)
    return layers


def at_layer(tiles: Tiles, *, time: int = 0, channel: int = 0, plane: int = 0) -> Tiles:
    """Give the same tiles, reading one layer in place of the picture that is matched.

    Masks, paint, crop and padding are the same in all layers. This costs nothing per tile.
    """
    layer, layers = Layer(time, channel, plane), tiles.imaging.layers
    if not all(0 <= index < length for index, length in zip(layer, layers.shape, strict=True)):
        raise ValueError(f"{layer} is not among {layers.shape}")
    if layers.is_single:
        return tiles
    return replace(tiles, imaging=replace(tiles.imaging, layer=layer))


def in_channel(tiles: Tiles, channel: int) -> Tiles:
    """Give the same tiles, reading one channel of the plane or projection that is matched."""
    imaging = tiles.imaging
    if imaging.layers.channels == 1 or imaging.channel == channel:
        return tiles
    return replace(tiles, imaging=replace(imaging, channel=channel))
