"""The layers of finished mosaics, whose levels all lie on the live one."""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

import napari.layers
import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.formats.mosaics.reading import Place, StoredMosaic

from .colours import channel_styles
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


class PlacedMosaics:
    """Keeps the layers of mosaics where they were drawn, whatever the chart."""

    def __init__(self, viewer: Any, chart: Chart) -> None:
        self._viewer, self._chart = viewer, chart
        self._places: WeakKeyDictionary[Any, Place] = WeakKeyDictionary()

    def __contains__(self, layer: Any) -> bool:
        return layer in self._places

    def add(self, mosaic: StoredMosaic, title: str) -> list[Image]:
        """Add a lazy layer for each channel, in its name and colour."""
        layers, multiscale = [], len(mosaic.levels) > 1
        styles = channel_styles(title, len(mosaic.names), mosaic.names, mosaic.colours)
        for number, style in enumerate(styles):
            levels = mosaic.channel(number).levels
            data = levels if multiscale else levels[0]
            layers.append(layer := Image(data, multiscale=multiscale, rgb=mosaic.rgb, **style))
            if multiscale:
                make_savable(layer)
            self.keep(layer, mosaic.place)
            self._viewer.layers.append(layer)
        return layers

    def keep(self, layer: Any, place: Place) -> None:
        """Put a layer in a place of the project's world, and keep it there."""
        self._places[layer] = place
        _put(layer, place, self._chart)

    def follow(self, chart: Chart) -> None:
        """Take another chart."""
        old, self._chart = self._chart, chart
        if old.world != chart.world or (old.origin != chart.origin).any():
            for layer, place in self._places.items():
                _put(layer, place, chart)


def _put(layer: Any, place: Place, chart: Chart) -> None:
    """Set the last two axes of a layer; any before them are sections or colours."""
    layer.scale = (*layer.scale[:-2], *np.array([place.aspect, 1]) * place.step * chart.unit)
    first = chart.to_layer(np.array([place.x, place.y])) * chart.unit
    layer.translate = (*layer.translate[:-2], *first)
    layer.units = (*layer.units[:-2], *[chart.unit_name] * 2)
