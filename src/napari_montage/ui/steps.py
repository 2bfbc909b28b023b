"""The pages of the dock: Open, Stitch, Review and Export, and the sections of a series."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFrame, QScrollArea, QSizePolicy, QTabWidget, QWidget

from napari_montage.ui.widgets.fold import Fold
from napari_montage.ui.widgets.parts import column

_LEAST_HEIGHT_PX = 160


class Steps(QTabWidget):
    """One page is on show. It scrolls if it must, and never changes the size of the dock."""

    def __init__(self) -> None:
        super().__init__()
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.setMinimumHeight(_LEAST_HEIGHT_PX)
        self.setUsesScrollButtons(False)
        self.setStyleSheet("QTabBar::tab { padding: 3px 5px }")
        self._pages: dict[str, QScrollArea] = {}

    @property
    def current(self) -> str:
        """The name of the page on show."""
        return list(self._pages)[self.currentIndex()]

    def add(self, name: str, *items: Any) -> None:
        """Add a page that holds some items, as `column` takes them."""
        page, area = QWidget(), QScrollArea(widgetResizable=True)
        page.setLayout(column(*items, margin=1, spacing=2))
        area.setWidget(page)
        area.setFrameShape(QFrame.Shape.NoFrame)
        area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self._pages[name] = area
        self.addTab(area, name)

    def index_of(self, name: str) -> int:
        """Give the place of a page's tab."""
        return self.indexOf(self._pages[name])

    def go_to(self, name: str) -> None:
        """Show a page."""
        self.setCurrentWidget(self._pages[name])

    def reveal(self, widget: QWidget) -> None:
        """Show the page that holds a widget, unfold it, and scroll to it."""
        for area in self._pages.values():
            if area.isAncestorOf(widget):
                self.setCurrentWidget(area)
                for fold in area.findChildren(Fold):
                    if fold.isAncestorOf(widget):
                        fold.heading.setChecked(True)
                area.ensureWidgetVisible(widget, 0, 0)
