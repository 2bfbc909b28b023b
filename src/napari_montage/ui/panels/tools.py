"""What the mouse does on the canvas."""

from __future__ import annotations

from qtpy.QtWidgets import QWidget

from napari_montage.ui.actions.gestures import Gestures
from napari_montage.ui.widgets.parts import Choice, command_tip, row
from napari_montage.ui.workbench import Workbench

_TOOLS = ("look", "select", "move", "match")


class ToolBar(QWidget):
    """One tool is chosen at a time."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        hub, named = bench.hub, bench.commands.by_name
        bench.closers.callback(Gestures(bench.viewer, hub, bench.layers.camera).close)
        options = {name: (named[name].label, command_tip(named[name])) for name in _TOOLS}
        self.tool = Choice(hub.view, "tool", options)
        self.setLayout(row(self.tool, None))
        hub.view.events.tool.connect(lambda tool: hub.say(named[tool].tip))
