"""The dock's layers in napari's list: which there are, in which order, and when they enter."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from napari.layers import Vectors
from psygnal import Signal

from napari_montage.ui.background.delay import Delay
from napari_montage.ui.background.precedence import claim

from .copies import detach
from .roles import ROLE, role_of, unwrapped
from .savings import EarlyControls, follow_only_new_views
from .updating import BLENDING, LINE_STYLE

NAMES = ("Mosaic", "Outlines", "Seams", "Residuals", "Tiles", "Marks")
"""The layers of every section, from the bottom up."""
_PICTURES = ("Mosaic", "Two colours", "Neighbour", "Fit")
_ORDER = ("Sections", *_PICTURES, *NAMES[1:-1], "Folds", "Names", "Marks")
_GUARD = "Marks"
"""It enters first, and the dock never hides it: Mesa's software OpenGL can crash in
``glDrawArrays`` when an image is drawn twice in a row and its texture is resized in between."""
_APART_MS = 10
"""napari takes tens of milliseconds to add a layer, so the user's events go in between."""


def channel_role(number: int) -> str:
    """Name the role of a channel's layer."""
    return f"Mosaic:{number}" if number else "Mosaic"


def options_of(role: str) -> dict[str, Any]:
    """Give what every layer of the dock is made with."""
    return {"name": role, "metadata": {ROLE: role}, "blending": BLENDING}


class Stack:
    """Holds a layer for each role, whether or not that is in the viewer.

    Attributes
    ----------
    listed
        Signal: a layer was shown, hidden, added or deleted.
    """

    listed = Signal()

    def __init__(self, viewer: Any) -> None:
        self._viewer, self._list = viewer, unwrapped(viewer).layers
        self._own: dict[str, Any] = {}
        self._waiting: list[str] = []
        self._to_select: str | None = None
        self._controls = EarlyControls(self._list)
        self._timer = Delay(_APART_MS, self._enter_next)
        for layer in list(self._list):  # Only the first of an earlier dock's mosaics is taken over.
            if layer.multiscale and role_of(layer) not in (None, "Mosaic"):
                self._list.remove(layer)
        self._list.events.inserted.connect(self._inserted)
        self._list.events.removed.connect(self._listed)

    @property
    def is_idle(self) -> bool:
        """Whether no layer is waiting to enter."""
        return not self._waiting and self._to_select is None

    def __getitem__(self, role: str) -> Any:
        return self._own[role]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._own.values())

    def provide(self, role: str, make: Callable[[], Any]) -> Any:
        """Take over the layer that an earlier dock has left for a role, or else make one."""
        left = next((layer for layer in self._list if role_of(layer) == role), None)
        self._keep(role, layer := make() if left is None else left)
        if left is None and role in NAMES:
            self._controls.make(layer)
            if not layer.multiscale:
                follow_only_new_views(layer)
        return layer

    def provide_lines(self, role: str) -> Any:
        """Do so for a layer of lines, which starts empty."""
        options = options_of(role) | LINE_STYLE
        return self.provide(role, lambda: Vectors(np.zeros((0, 2, 2)), **options))

    def replace(self, role: str, layer: Any) -> None:
        """Put another layer in the place of one."""
        old = self._own[role]
        self._keep(role, layer)
        if old in self._list:
            was_active = self._list.selection.active is old
            self.enter(role)
            self._list.remove(old)
            if was_active:
                self._list.selection.active = layer

    def drop(self, role: str) -> None:
        """Remove the layer of a role for good."""
        self._waiting = [each for each in self._waiting if each != role]
        if (layer := self._own.pop(role)) in self._list:
            self._list.remove(layer)

    def is_shown(self, role: str) -> bool:
        """Say whether a layer is in the viewer, or about to be, and visible."""
        layer = self._own[role]
        return (layer in self._list or role in self._waiting) and layer.visible

    def enter(self, role: str) -> None:
        """Have a layer in the viewer, at its height. The selection and the camera stay."""
        if role != _GUARD:
            self.enter(_GUARD)
        layers, layer = self._list, self._own[role]
        higher = [other for name, other in self._own.items() if _height(name) > _height(role)]
        lowest = min((layers.index(each) for each in higher if each in layers), default=len(layers))
        if layer not in layers:
            with self._keeping_the_view(), self._controls.entering(layer):
                layers.append(layer)  # An insertion further down makes Qt's model of it complain.
        if lowest < layers.index(layer):
            layers.move(layers.index(layer), lowest)

    def enter_soon(self, roles: Iterable[str], select: str | None = None) -> None:
        """Let some layers enter, over several turns of the event loop, and select one of them."""
        self._waiting = list(dict.fromkeys([_GUARD, *self._waiting, *roles]))
        self._to_select = select or self._to_select
        self._timer.start()

    def close(self) -> None:
        """Unhook. The layers stay as they are."""
        self._waiting.clear()
        self._timer.cancel()
        self._list.events.inserted.disconnect(self._inserted)
        self._list.events.removed.disconnect(self._listed)
        for layer in self:
            self._controls.discard(layer)
            layer.events.visible.disconnect(self._listed)

    def _keep(self, role: str, layer: Any) -> None:
        self._controls.discard(self._own.get(role))
        self._own[role] = layer
        layer.events.visible.connect(self._listed)

    def _enter_next(self) -> None:
        """Do one piece: select a layer, or let the next one enter."""
        layers = self._list
        while self._waiting and self._own[self._waiting[0]] in layers:
            self.enter(self._waiting.pop(0))
        if self._to_select is not None and self._to_select not in self._waiting:
            layer, self._to_select = self._own[self._to_select], None
            if layer in layers:
                layers.selection.active = layer
        elif self._waiting:
            self.enter(self._waiting.pop(0))
        if not self.is_idle:
            claim(firmly=True)
            self._timer.start()

    @contextmanager
    def _keeping_the_view(self) -> Iterator[None]:
        """Undo what napari does about a new layer: it selects it, and turns to a first one."""
        layers, camera = self._list, self._viewer.scene.camera
        selected, view = set(layers.selection), (camera.center, camera.zoom)
        # Private. Without it the selection is put back, but a drag under way would be disturbed.
        activates = getattr(layers, "_activate_on_insert", True)
        layers._activate_on_insert = False
        try:
            yield
        finally:
            layers._activate_on_insert = activates
        if set(layers.selection) != selected:
            layers.selection = selected
        camera.center, camera.zoom = view

    def _inserted(self, event: Any) -> None:
        layer = event.value
        if (role := role_of(layer)) is None:
            detach(layer)
        elif role == _GUARD and self._own[role] not in self._list:  # That of a sample.
            self._keep(role, layer)
        self._listed()

    def _listed(self, event: object = None) -> None:
        self.listed.emit()


def _height(role: str) -> tuple[int, int]:
    name, _, channel = role.partition(":")
    return _ORDER.index(name), int(channel or 0)
