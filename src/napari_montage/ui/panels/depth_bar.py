"""The slider through the sections, with what is done to the one on show."""

from __future__ import annotations

from functools import partial
from typing import Any

from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtWidgets import QLabel, QScrollArea, QSlider, QStackedLayout, QWidget
from superqt.utils import signals_blocked

from napari_montage.core.layout.sections import name_of
from napari_montage.ui.actions.depth import Depth
from napari_montage.ui.canvas.z_axis import ZAxis
from napari_montage.ui.widgets.parts import (
    Choice,
    Line,
    button,
    column,
    command_button,
    packed,
    row,
)
from napari_montage.ui.workbench import Workbench
from napari_montage.volume.series.record import State

_NEIGHBOURS = {
    "none": ("Alone", "Show this section alone."),
    "previous": ("+ Previous", "Add the section before, in magenta. Grey means that they agree."),
    "next": ("+ Next", "Add the section after, in magenta. Grey means that they agree."),
}
_BETWEEN = "Put back"
_HEIGHT_PX = 52
_STEPS = {Qt.Key.Key_PageUp: -1, Qt.Key.Key_PageDown: 1}


class PageKeys(QObject):
    """Has PageUp and PageDown go one section on, in a widget that would take them for itself."""

    def __init__(self, widget: QWidget, depth: Depth) -> None:
        super().__init__(widget)
        self._depth = depth
        widget.installEventFilter(self)

    def eventFilter(self, watched: QObject | None, event: Any) -> bool:
        """Take the two keys, while there are several sections."""
        by = _STEPS.get(event.key()) if event.type() == QEvent.Type.KeyPress else None
        if by is None or len(self._depth.z) < 2:
            return False
        self._depth.step(by)
        return True


class DepthBar(QWidget):
    """Its second row is for a series, a volume, or a project. It hides with a single section."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        hub, volumes, depth, jobs = bench.hub, bench.volumes, bench.depth, bench.series_jobs
        self._hub, self._volumes, self._depth = hub, volumes, depth
        self.axis = ZAxis(bench.viewer, hub, bench.layers, depth)
        bench.closers.callback(self.axis.close)
        self.slider, self.label, self.state = QSlider(Qt.Orientation.Horizontal), QLabel(), Line()
        self.slider.setToolTip("The section on show. (PageUp, PageDown)")
        self.slider.setPageStep(1)
        PageKeys(self.slider, depth)
        self.label.setMinimumWidth(52)
        for name, key, by in (("Previous", "PageUp", -1), ("Next", "PageDown", 1)):
            label, tip = f"{name} section", f"Go to the {name.lower()} section."
            run = partial(depth.step, by)
            bench.commands.add(label.lower(), label=label, key=key, tip=tip, run=run)
        tip = "Save this section of a series as accepted, and go to the next one that is not."
        self.accept = command_button(
            bench.commands.add("accept", label="Accept and next", key="A", tip=tip, run=jobs.accept)
        )
        self.neighbour = Choice(hub.view, "neighbour", _NEIGHBOURS)
        self.between = button(
            _BETWEEN,
            "Solve this section with its edits between frozen neighbours, and save it in the "
            "volume. No other section changes.",
            bench.repairs.put_back,
        )
        self.as_series = button(
            "Run as a series",
            "Stitch, review and save these sections one by one, and then align them.",
            bench.series.open_project,
        )
        self._pages = QStackedLayout()
        of_series, of_volume = ((self.state, 1), self.accept), (self.neighbour, (self.between, 1))
        for items in ((self.as_series,), of_series, of_volume):
            self._pages.addWidget(packed(row(*items, spacing=2)))
        self.setLayout(column(row(self.label, (self.slider, 1)), self._pages, margin=0, spacing=2))
        self.setFixedHeight(_HEIGHT_PX)
        self.slider.valueChanged.connect(depth.go_to)
        self.slider.sliderReleased.connect(self._released)
        depth.changed.connect(self._follow)
        for signal in (volumes.listed, hub.session.edited, hub.session.saved):
            signal.connect(self._refresh)
        self._follow()

    def showEvent(self, event: Any) -> None:
        """Keep the pages of the dock from scrolling on the keys that change the section."""
        for page in self.parentWidget().findChildren(QScrollArea):
            if not any(isinstance(child, PageKeys) for child in page.children()):
                PageKeys(page, self._depth)

    def _released(self) -> None:
        if not (self._hub.files.is_busy or self._hub.session.has_edits):
            self._depth.go_to(self.slider.sliderPosition())

    def _follow(self) -> None:
        depth = self._depth
        self.setVisible(len(depth.z) > 1 or bool(self._volumes.standings))
        with signals_blocked(self.slider):
            self.slider.setMaximum(max(len(depth.z) - 1, 0))
            if not self.slider.isSliderDown():
                self.slider.setValue(depth.index)
        self.label.setText(f"z {name_of(depth.z[depth.index])}" if depth.z else "")
        self._refresh()

    def _refresh(self, *_: object) -> None:
        volumes, rows = self._volumes, self._volumes.standings
        is_volume = volumes.volume is not None
        edited = is_volume and self._hub.session.has_edits
        self._pages.setCurrentIndex(bool(rows) + is_volume)
        self.slider.setTracking(not edited)  # Else each step of a drag would ask about the edits.
        self.slider.setEnabled(not volumes.is_solving)
        self.between.setEnabled(not volumes.is_solving)
        self.between.setText(f"{_BETWEEN} •" if edited else _BETWEEN)
        if rows and not is_volume:
            accepted = sum(each.state == State.ACCEPTED for each in rows)
            state = rows[volumes.index].state.capitalize()
            self.state.tell(f"{state} · {accepted:,} of {len(rows):,} accepted")
