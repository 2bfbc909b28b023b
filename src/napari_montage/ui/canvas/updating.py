"""Change layers only when it shows, and in place: assigning data costs ten times as much."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

from napari.layers import Layer, Vectors

from napari_montage.core.arrays import Floats
from napari_montage.workflow.session.display import ShownSection, furthest_move

from .convert import Chart
from .savings import lying_still

BLENDING = "translucent_no_depth"
LINE_STYLE = {
    "vector_style": "line",
    "edge_color": "#ff7a1a",
    "opacity": 1.0,
    "blending": BLENDING,
}
LINE_PX = 1.5
"""The width of a line, in screen pixels."""
UNSEEN_PX = 0.5
"""In screen pixels. During a drag, what has moved less is not drawn again."""


class Changes:
    """Remembers the values that something was last drawn from."""

    def __init__(self) -> None:
        self._values: tuple[Any, ...] | None = None

    def __call__(self, *values: Any) -> bool:
        """Say whether some values differ from the last ones, and remember them."""
        old, self._values = self._values, values
        return old is None or any(a is not b and a != b for a, b in zip(old, values, strict=True))

    def forget(self) -> None:
        """Count the next values as changed."""
        self._values = None


def looks_moved(old: ShownSection | None, new: ShownSection, pixel: float) -> bool:
    """Say whether a frame is worth drawing after another, given the size of a screen pixel."""
    if old is None or new.is_exact:
        return new is not old
    return furthest_move(old, new) > UNSEEN_PX * pixel


def suit(layer: Any, chart: Chart) -> None:
    """Give a layer the scale and the units of a chart."""
    if hasattr(layer, "_max_vectors_thumbnail"):  # Private. That thumbnail is drawn point by point.
        layer._max_vectors_thumbnail = 16
    if layer.scale[0] != chart.unit:
        layer.scale = (chart.unit,) * 2
    if layer.units[0] != chart.unit_name:
        layer.units = (chart.unit_name,) * 2


def refresh(layer: Layer, *, may_have_moved: bool = False) -> None:
    """Tell the canvas of data changed in place, but not the layer list, which would repaint."""
    events = layer.events
    with events.set_data.blocker(events), nullcontext() if may_have_moved else lying_still(layer):
        layer.refresh(thumbnail=False, extent=False)


def update_vectors(layer: Vectors, data: Floats, width: float) -> None:
    """Give a layer other vectors."""
    if data.shape != layer.data.shape:
        layer.data = data
    elif layer.edge_width == width:
        layer.data[:] = data
        refresh(layer)
    else:
        layer.data[:] = data
    if layer.edge_width != width:
        layer.edge_width = width
