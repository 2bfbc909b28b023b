"""Spare napari work, through some of its private names. Without them it is only slower."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
from qtpy.QtWidgets import QStackedWidget


def _listeners(emitter: Any, method: str) -> list[Any]:
    """List the objects that follow an event of napari's with a method of some name."""
    bound = (each for each in emitter.callbacks if isinstance(each, tuple))
    owners = (reference() for reference, name in bound if name == method)
    return [owner for owner in owners if owner is not None]


@contextmanager
def lying_still(layer: Any) -> Iterator[None]:
    """Let a layer's visuals keep their matrix, which is half of what new data cost them."""
    visuals = _listeners(layer.events.set_data, "_on_data_change")
    for visual in visuals:
        visual._on_matrix_change = lambda: None  # It hides the method of the class.
    try:
        yield
    finally:
        for visual in visuals:
            del visual._on_matrix_change


def follow_only_new_views(layer: Any) -> None:
    """Keep napari from working out, in every frame, which part of a layer of lines is in view."""
    if (follow := getattr(layer, "_update_draw", None)) is None:
        return
    last: list[np.ndarray] = []

    def follow_if_new(*parts: Any, **named_parts: Any) -> None:
        view = [np.array(part) for part in (*parts, *named_parts.values())]
        if len(view) != len(last) or not all(map(np.array_equal, view, last)):
            last[:] = view
            follow(*parts, **named_parts)

    layer._update_draw = follow_if_new  # It hides the method of the class.


class EarlyControls:
    """Makes the controls of layers before they enter the viewer, which is half of that work."""

    def __init__(self, layers: Any) -> None:
        self._layers = layers
        self._waiting: set[Any] = set()

    def make(self, layer: Any) -> None:
        """Make those of a layer that is not in the viewer."""
        self._waiting.add(layer)
        for add in self._handlers(self._layers.events.inserted, "_add"):
            add(SimpleNamespace(value=layer))

    def discard(self, layer: Any) -> None:
        """Delete those of a layer, if they are still waiting for it."""
        if layer in self._waiting:
            self._waiting.remove(layer)
            for remove in self._handlers(self._layers.events.removed, "_remove"):
                remove(SimpleNamespace(value=layer))

    @contextmanager
    def entering(self, layer: Any) -> Iterator[None]:
        """Keep napari from making the controls of a layer again."""
        inserted = self._layers.events.inserted
        with ExitStack() as blockers:
            if layer in self._waiting:
                self._waiting.remove(layer)
                for add in self._handlers(inserted, "_add"):
                    blockers.enter_context(inserted.blocker(add))
            yield

    @staticmethod
    def _handlers(emitter: Any, method: str) -> list[Callable[[Any], None]]:
        owners = _listeners(emitter, method)
        return [getattr(each, method) for each in owners if isinstance(each, QStackedWidget)]
