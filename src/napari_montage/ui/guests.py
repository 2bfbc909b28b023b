"""The panels that can leave the dock, to be docked anywhere as widgets of their own."""

from __future__ import annotations

from typing import Any, ClassVar

from qtpy.QtCore import QEvent, QSize
from qtpy.QtGui import QKeyEvent
from qtpy.QtWidgets import QWidget

from napari_montage.ui.plugin import dock_of
from napari_montage.ui.widgets.parts import button, column

PLOT, INSPECTOR, TABLE = "Stiffness plot", "Seam inspector", "Section table"
"""Their names in napari's menu."""


class Slot(QWidget):
    """The place of a panel in the dock. While the panel is away, a button calls it back."""

    def __init__(self, viewer: Any, name: str, panel: QWidget) -> None:
        super().__init__()
        self._viewer, self._name, self.panel = viewer, name, panel
        self._guest: QWidget | None = None
        self.back = button(
            f"Bring the {name.lower()} back here", "It is a widget of its own now.", self.recall
        )
        self.setLayout(column(self.back, (panel, 1), margin=0))
        self.back.hide()

    def send_away(self) -> None:
        """Show the panel as a widget of its own."""
        holder, _ = self._viewer.window.add_plugin_dock_widget("napari-montage", self._name)
        holder.show()
        holder.raise_()

    def lend(self, guest: QWidget) -> None:
        """Move the panel into another widget."""
        self._guest = guest
        guest.setLayout(column(self.panel))
        self.back.show()

    def take_back(self) -> None:
        """Move the panel into the dock again, if it is away."""
        if self._guest is not None:
            self._guest = None
            self.layout().addWidget(self.panel, 1)
            self.back.hide()

    def recall(self) -> None:
        """Close the panel's own widget, if it has one."""
        if (guest := self._guest) is not None:
            self.take_back()
            self._viewer.window.remove_dock_widget(guest)


class _Guest(QWidget):
    """Borrows a panel from the viewer's dock, until napari closes it."""

    name: ClassVar[str]

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self._dock = dock_of(napari_viewer)
        self._slot = self._dock.slots[self.name]
        self._slot.lend(self)

    def sizeHint(self) -> QSize:
        """Ask for no more than the dock's width, so that the canvas keeps its own."""
        return QSize(340, 320)

    def event(self, event: QEvent | None) -> bool:
        """Give the panel back when napari takes this widget out of its holder."""
        if event is not None and event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self._slot.take_back()
        return super().event(event)

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        """Run the dock's shortcuts."""
        self._dock.keyPressEvent(event)


class PlotWidget(_Guest):
    """The slider and the plots of λ."""

    name = PLOT


class InspectorWidget(_Guest):
    """The selected seam, close up."""

    name = INSPECTOR


class TableWidget(_Guest):
    """The sections of a series or a volume."""

    name = TABLE
