"""An exported mosaic as lazy napari layers, which lie where the live mosaic has its pixels."""

from __future__ import annotations

import napari.layers
import numpy as np
from napari.utils import Colormap

from napari_montage.core.arrays import Floats
from napari_montage.formats.mosaics.contents import WHITE, Place
from napari_montage.formats.mosaics.reading import StoredMosaic

from .convert import Chart
from .copies import make_savable


class Image(napari.layers.Image):
    """A pyramid whose levels halve exactly. napari tells a layer's kind by its class's name."""

    @property
    def downsample_factors(self) -> Floats:
        """The size of each level's pixels, along each axis.

        napari takes it from the shapes. Those are rounded up, so a coarse level would end up to
        one of its pixels short.
        """
        factors = np.ones((len(self.level_shapes), self.ndim))
        factors[:, -2:] = 2.0 ** np.arange(len(factors))[:, None]
        return factors


def layers_of(mosaic: StoredMosaic, title: str) -> list[Image]:
    """Make a layer for each channel, with its name and colour. The title stands in for a name."""
    layers = []
    is_coloured = any(colour != WHITE for colour in mosaic.colours)
    for number, (name, colour) in enumerate(zip(mosaic.names, mosaic.colours, strict=True)):
        channel = mosaic.channel(number)
        multiscale = len(channel.levels) > 1
        layer = Image(
            channel.levels if multiscale else channel.levels[0],
            multiscale=multiscale,
            rgb=mosaic.rgb,
            name=name or (f"{title} channel {number}" if len(mosaic.names) > 1 else title),
        )
        if is_coloured:
            shades = [(0, 0, 0), np.divide(colour, 255)]
            layer.colormap = Colormap(shades, name=f"#{bytes(colour).hex()}")
            layer.blending = "additive"
        if multiscale:
            make_savable(layer)
        layers.append(layer)
    return layers


def put(layer: napari.layers.Image, place: Place, chart: Chart) -> None:
    """Set the last two axes of a layer; any before them are times, channels or planes."""
    width = place.step * chart.unit
    layer.scale = (*layer.scale[:-2], width * place.aspect, width)
    first = chart.to_layer(np.array([place.x, place.y])) * chart.unit
    layer.translate = (*layer.translate[:-2], *first)
    layer.units = (*layer.units[:-2], *[chart.unit_name] * 2)
