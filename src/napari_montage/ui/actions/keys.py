"""The shortcuts, which act only while the dock or one of its layers has the focus."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtGui import QKeyEvent, QKeySequence

from napari_montage.ui.canvas.roles import role_of, unwrapped

from .commands import Command, Commands


def run_pressed(event: QKeyEvent, commands: Iterable[Command]) -> bool:
    """Run the one of some commands whose key was pressed. Say whether there is one."""
    # Some keyboards send the arrows, the comma and the point as keys of the number pad.
    modifiers = event.modifiers() & ~Qt.KeyboardModifier.KeypadModifier
    pressed = QKeySequence(event.key() | getattr(modifiers, "value", modifiers))
    for command in commands:
        if pressed == QKeySequence(command.shortcut):
            if not event.isAutoRepeat():
                command.run()
            return True
    return False


class Keys:
    """Binds the keys to the active layer while that is ours. The viewer's keys are left alone."""

    def __init__(self, viewer: Any, commands: Commands) -> None:
        self._selection, self._commands = viewer.layers.selection, commands.by_name.values()
        self._bound: list[tuple[Any, str]] = []
        self._selection.events.active.connect(self._follow)
        self._follow()

    def close(self) -> None:
        """Unhook."""
        self._selection.events.active.disconnect(self._follow)
        self._unbind()

    def press(self, event: QKeyEvent) -> bool:
        """Run the command of a key that was pressed in the dock. Say whether there is one."""
        return run_pressed(event, self._commands)

    def _follow(self, event: object = None) -> None:
        self._unbind()
        layer = unwrapped(self._selection.active)
        if layer is not None and role_of(layer):
            for command in self._commands:
                with suppress(ValueError):  # The user has bound the key; the button still works.
                    layer.bind_key(command.key, lambda _, run=command.run: run())
                    self._bound.append((layer, command.key))

    def _unbind(self) -> None:
        while self._bound:
            layer, key = self._bound.pop()
            layer.bind_key(key, None)
