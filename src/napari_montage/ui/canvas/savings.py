"""Spare napari work, through private names of its listeners. Without them it is only slower."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from typing import Any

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


class EarlyControls:
    """Makes the controls of a layer before it enters the viewer, which is a third of that work.

    Attributes
    ----------
    layer
        The one whose controls are waiting for it, or None.
    """

    def __init__(self, layers: Any) -> None:
        self._layers = layers
        self.layer: Any = None

    def make(self, layer: Any) -> None:
        """Make them, in place of any that are waiting."""
        self.discard()
        self.layer = layer
        for add in self._handlers(self._layers.events.inserted, "_add"):
            add(SimpleNamespace(value=layer))

    def discard(self) -> None:
        """Delete those that are waiting."""
        layer, self.layer = self.layer, None
        if layer is not None:
            for remove in self._handlers(self._layers.events.removed, "_remove"):
                remove(SimpleNamespace(value=layer))

    @contextmanager
    def entering(self, layer: Any) -> Iterator[None]:
        """Keep napari from making the controls of a layer again."""
        inserted = self._layers.events.inserted
        with ExitStack() as blockers:
            if layer is self.layer:
                self.layer = None
                for add in self._handlers(inserted, "_add"):
                    blockers.enter_context(inserted.blocker(add))
            yield

    @staticmethod
    def _handlers(emitter: Any, method: str) -> list[Callable[[Any], None]]:
        owners = _listeners(emitter, method)
        return [getattr(each, method) for each in owners if isinstance(each, QStackedWidget)]
