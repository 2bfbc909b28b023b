"""Two layers on how the open section lies in its volume: a map of its fit, and its folds."""

from __future__ import annotations

from typing import Any

import numpy as np
from napari.layers import Image, Vectors
from napari.utils import Colormap

from napari_montage.core.arrays import Floats
from napari_montage.core.layout.sections import name_of
from napari_montage.ui.actions.volumes import Volumes
from napari_montage.ui.background.delay import Delay
from napari_montage.ui.model.hub import Hub
from napari_montage.volume.fit.measuring import FitMaps

from . import convert
from .colours import SEAM_COLOURS
from .layers import Layers
from .marks import EXCLUDED, KEPT, REJECTED, SELECTED, Colour
from .stack import options_of
from .updating import LINE_PX, LINE_STYLE, Changes, suit, update_vectors

FIT, FOLDS = "Fit", "Folds"
NOT_FOUND = -1.0
"""In the map of shifts: both sections show something there, and no shift makes it alike."""
LIKENESS_LIMITS = (0.0, 0.6)
"""Neighbouring sections that lie well correlate by 0.3 to 0.6."""
_FOLD: Colour = (1.0, 0.4, 1.0, 1.0)
_LOST: Colour = (0.2, 0.35, 1.0, 1.0)
_COLOURS = {"area": REJECTED, "landmark": KEPT, "dismissed": EXCLUDED}
_REST_MS = 80


def scale_of(kind: str, maps: FitMaps) -> tuple[tuple[str, ...], tuple[float, float]]:
    """Give the colours of a map, and the values at their ends. A shift's limit is midway."""
    if kind == "likeness":
        return SEAM_COLOURS[::-1], LIKENESS_LIMITS
    return SEAM_COLOURS, (0.0, 2 * maps.limit_px)


class AcrossLayers:
    """Each layer enters the viewer when it first has something to show, and goes with the volume.

    Attributes
    ----------
    fit, folds
        The layers, or None.
    """

    def __init__(self, hub: Hub, layers: Layers, volumes: Volumes) -> None:
        self._hub, self._volumes = hub, volumes
        self._stack, self._camera = layers.stack, layers.camera
        self.fit: Any = None
        self.folds: Any = None
        self._cross: Floats | None = None
        self._mapped, self._marked = Changes(), Changes()
        self._soon = Delay(_REST_MS, self._draw)
        events = hub.view.events
        for signal in (
            volumes.moved,
            hub.redraw,
            self._camera.moved,
            events.fit_map,
            events.partner,
        ):
            signal.connect(self._draw_soon)

    @property
    def is_idle(self) -> bool:
        """Whether the layers are final."""
        return not self._soon.isActive()

    def show_cross(self, lines: Floats | None) -> None:
        """Mark the ``(2, 2, 2)`` lines along which the volume is cut, or with None no longer."""
        self._cross = lines
        self._draw_soon()

    def close(self) -> None:
        """Stop drawing. The layers stay as they are."""
        self._soon.cancel()
        self._soon.timeout.disconnect(self._draw)

    def _draw_soon(self, *_: object) -> None:
        if self._volumes.opened or self.fit is not None or self.folds is not None:
            self._soon.start_unless_due()

    def _draw(self) -> None:
        if self._volumes.opened is not None:
            self._draw_fit()
            self._draw_folds()
            return
        for role, layer in ((FIT, self.fit), (FOLDS, self.folds)):
            if layer is not None:
                self._stack.drop(role)
        self.fit = self.folds = None

    def _draw_fit(self) -> None:
        kind, partner, chart = self._hub.view.fit_map, self._volumes.partner, self._camera.chart
        maps = partner.maps if partner and kind != "none" else None
        if not self._mapped(maps, kind, chart):
            return
        if maps is None or partner is None or chart is None:
            if self.fit is not None:
                self.fit.visible = False
            return
        values = maps.likeness
        if kind == "shift":
            is_lost = np.isfinite(maps.likeness) & np.isnan(maps.distance)
            values = np.where(is_lost, np.float32(NOT_FOUND), maps.distance)
        colours, limits = scale_of(kind, maps)
        if self.fit is None:
            style = {"opacity": 0.45, "contrast_limits": limits}
            self.fit = self._stack.provide(FIT, lambda: Image(values, **options_of(FIT), **style))
        layer, lost = self.fit, _LOST if kind == "shift" else None
        layer.data, layer.name = values, f"{kind.capitalize()} to z {name_of(partner.z)}"
        layer.colormap = Colormap(list(colours), name=f"montage {kind}", low_color=lost)
        layer.contrast_limits_range = layer.contrast_limits = limits
        layer.scale, layer.units = (maps.spacing * chart.unit,) * 2, (chart.unit_name,) * 2
        layer.translate = chart.to_layer(maps.origin) * chart.unit
        self._stack.enter(FIT)
        layer.visible = True

    def _draw_folds(self) -> None:
        opened, chart, pixel = self._volumes.opened, self._camera.chart, self._camera.pixel
        assert opened is not None and chart is not None
        cross = self._cross
        if not self._marked(opened, chart, pixel, None if cross is None else cross.tobytes()):
            return
        parts = (
            [] if cross is None else [(convert.segments(chart, *cross.swapaxes(0, 1)), SELECTED)]
        )
        for each in opened.markings:
            colour = _COLOURS.get(each.kind, _FOLD)
            parts.append((convert.segments(chart, each.line[:-1], each.line[1:]), colour))
            if each.kind == "landmark":
                parts.append((convert.squares(chart, each.line[:1], 7 * pixel), colour))
        if self.folds is None and not parts:
            return
        # napari cannot show an empty Vectors layer in 3D.
        lines = np.concatenate([lines for lines, _ in parts] or [np.zeros((1, 2, 2))])
        if self.folds is None:
            options = options_of(FOLDS) | LINE_STYLE
            self.folds = self._stack.provide(FOLDS, lambda: Vectors(lines.copy(), **options))
            suit(self.folds, chart)
            self._stack.enter(FOLDS)
        suit(self.folds, chart)
        update_vectors(self.folds, lines, 1.5 * LINE_PX * pixel)
        if parts:
            self.folds.edge_color = np.repeat([c for _, c in parts], [len(v) for v, _ in parts], 0)
