"""The dock widget, which lays the panels out in four steps."""

from __future__ import annotations

import atexit
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

from napari.qt import QtViewer
from qtpy.QtCore import QEvent, QSize, Qt
from qtpy.QtGui import QDragEnterEvent, QDropEvent, QKeyEvent, QShowEvent
from qtpy.QtWidgets import QApplication, QComboBox, QSizePolicy, QWidget

from napari_montage.ui.actions.keys import Keys
from napari_montage.ui.actions.opened_by_napari import CanvasDrops, OpenedImages, dropped_files
from napari_montage.ui.canvas.neighbour import Neighbour
from napari_montage.ui.guests import INSPECTOR, PLOT, TABLE, Slot
from napari_montage.ui.model.readiness import Next
from napari_montage.ui.panels.across import AcrossPanel
from napari_montage.ui.panels.activity import Activity
from napari_montage.ui.panels.badge import Badge
from napari_montage.ui.panels.depth_bar import DepthBar
from napari_montage.ui.panels.depth_plot import DepthPlot
from napari_montage.ui.panels.edit import EditPanel
from napari_montage.ui.panels.files import InputPanel, OpenPanel
from napari_montage.ui.panels.fit import FitPanel, OrderNotice
from napari_montage.ui.panels.history import HistoryPanel
from napari_montage.ui.panels.lam import LambdaPanel
from napari_montage.ui.panels.legend import Legend
from napari_montage.ui.panels.more import MoreButton
from napari_montage.ui.panels.notices import OfferBar, RecoveryBar
from napari_montage.ui.panels.overlay import OverlayPanel
from napari_montage.ui.panels.problems import ProblemsPanel
from napari_montage.ui.panels.save import SavePanel
from napari_montage.ui.panels.seam import SeamPanel
from napari_montage.ui.panels.sections import SectionsPanel
from napari_montage.ui.panels.settings import SettingsPanel
from napari_montage.ui.panels.solve import SolvePanel
from napari_montage.ui.panels.to_napari import ToNapariPanel
from napari_montage.ui.panels.tools import ToolBar
from napari_montage.ui.steps import Steps
from napari_montage.ui.widgets.fold import Fold
from napari_montage.ui.widgets.parts import column
from napari_montage.ui.workbench import Workbench

_WIDTH_PX = 314
"""With napari's own panels, this leaves the canvas half of a screen of 1366 px."""
_WIDEST_BOX_PX = 190
"""Of napari's layer controls, whose list of a large mosaic's levels would narrow the canvas."""


class MontageDock(QWidget):
    """The verdict at the top, one step in the middle, and what is running at the bottom."""

    backend = "auto"
    """The backend of the docks made from now on; napari passes a widget no arguments."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self._viewer, self._had_matches = napari_viewer, False
        self._found_canvases: list[QtViewer] = []
        self.bench = bench = Workbench(napari_viewer, self, self.backend)
        self.hub, self.layers, self.documents = bench.hub, bench.layers, bench.documents
        self.commands, self.volumes, self.closers = bench.commands, bench.volumes, bench.closers
        self._drops = CanvasDrops(self.documents, self)
        self._images = OpenedImages(napari_viewer, self.hub, self.layers, self.documents)
        self.neighbour = Neighbour(self.hub, self.layers, self.volumes)
        bench.wait_for(lambda: self.neighbour.is_idle)
        self._make_panels(bench)
        self._keys = Keys(napari_viewer, self.commands)  # Panels have added commands.
        self._fill_steps()
        self._lay_out()
        self._connect()
        self._images.notice_all()
        for part in (self._keys, self._drops, self._images, self.neighbour):
            self.closers.callback(part.close)
        self.shut_down = _at_the_end(self, self.closers)

    @property
    def is_idle(self) -> bool:
        """Whether everything that was asked for has been solved, read and drawn."""
        return self.bench.is_idle

    def sizeHint(self) -> QSize:
        """Ask for what fits beside the canvas on a small screen."""
        return QSize(_WIDTH_PX, 660)

    def event(self, event: QEvent | None) -> bool:
        """Shut down when napari takes the widget out of its dock, which it does on closing it."""
        if event is not None and event.type() == QEvent.Type.ParentChange and self.parent() is None:
            for slot in self.slots.values():
                slot.recall()
            self.shut_down()
        return super().event(event)

    def showEvent(self, event: QShowEvent | None) -> None:
        """Watch the drops on the canvas, which can be found once the dock is in the window."""
        for canvas in self._canvases():
            canvas.installEventFilter(self._drops)
        self._narrow_the_controls()

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        """Run a shortcut that no control of the dock has taken."""
        if event is not None and not self._keys.press(event):
            event.ignore()

    def dragEnterEvent(self, event: QDragEnterEvent | None) -> None:
        """Accept files."""
        if event is not None and dropped_files(event):
            event.acceptProposedAction()

    def dropEvent(self, event: QDropEvent | None) -> None:
        """Open them."""
        if event is not None:
            event.acceptProposedAction()
            self.documents.open_paths(dropped_files(event))

    def _canvases(self) -> list[QtViewer]:
        if not self._found_canvases:  # The search goes through every widget of the window.
            window = self
            while (parent := window.parentWidget()) is not None:
                window = parent
            self._found_canvases = window.findChildren(QtViewer)
        return self._found_canvases

    def _narrow_the_controls(self, event: Any = None) -> None:
        """Let napari's wide lists shrink, and that of the levels, whose entries grow later."""
        for canvas in self._canvases() if event is None or event.value.multiscale else ():
            for box in canvas.controls.findChildren(QComboBox):
                is_of_levels = box.itemText(0).startswith("Auto")
                if is_of_levels or box.minimumSizeHint().width() > _WIDEST_BOX_PX:
                    box.setMinimumWidth(_WIDEST_BOX_PX // 2)

    def _make_panels(self, bench: Workbench) -> None:
        self.recovery = RecoveryBar(self.documents)
        self.offer = OfferBar(self.hub, self.documents, self._images)
        self.badge, self.activity, self.legend = Badge(bench), Activity(bench), Legend(bench)
        self.load, self.input = OpenPanel(bench), InputPanel(bench)
        self.solve, self.lam = SolvePanel(bench), LambdaPanel(bench)
        self.overlay, self.settings = OverlayPanel(bench), SettingsPanel(bench)
        self.tools, self.seam = ToolBar(bench), SeamPanel(bench)
        self.problems, self.edit = ProblemsPanel(bench), EditPanel(bench)
        self.to_napari = ToNapariPanel(bench)
        self.history, self.save = HistoryPanel(bench), SavePanel(bench)
        self.depth, self.sections = DepthBar(bench), SectionsPanel(bench)
        self.depth_plot, self.order = DepthPlot(bench), OrderNotice(bench)
        self.fit, self.across = FitPanel(bench), AcrossPanel(bench)
        guests = {PLOT: self.lam, INSPECTOR: self.seam, TABLE: self.sections}
        self.slots = {name: Slot(self._viewer, name, panel) for name, panel in guests.items()}
        self.more = MoreButton(self.commands, self.slots)

    def _fill_steps(self) -> None:
        self.steps = steps = Steps()
        steps.add("Open", self.input, self.load, None)
        steps.add(
            "Stitch",
            self.solve,
            (self.slots[PLOT], 1),
            Fold("Display", "What is drawn on the canvas.", self.overlay),
            self.settings,
            Fold("Details", "The figures of the solve.", self.solve.status),
        )
        steps.add(
            "Review",
            (self.problems, 1),
            self.tools,
            (self.slots[INSPECTOR], 1),
            Fold("Selection", "What can be done to the selected tiles or seam.", self.edit),
            Fold("History", "Go back to any edit.", self.history),
        )
        steps.add("Export", self.save, "In napari", self.to_napari, None)
        table, plot = (self.slots[TABLE], 3), (self.depth_plot, 2)
        steps.add("Sections", self.order, table, self.fit, self.across, plot)
        steps.setCornerWidget(self.more)

    def _lay_out(self) -> None:
        notices = self.recovery, self.offer
        above, below = (self.badge, self.depth), (self.legend, self.activity)
        self.setLayout(column(*notices, *above, (self.steps, 1), *below, margin=0, spacing=2))
        self.setMinimumWidth(_WIDTH_PX)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.setAcceptDrops(True)
        self.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        for name in ("Stitch", "Review", "Export"):
            self.steps.setTabEnabled(self.steps.index_of(name), False)
        self.steps.setTabVisible(self.steps.index_of("Sections"), False)

    def _connect(self) -> None:
        self.badge.asked.connect(self._take_step)
        self.bench.revealing.connect(self._reveal)
        self.hub.session.opened.connect(self._opened)
        self.hub.session.edited.connect(self._edited)
        self.volumes.listed.connect(self._show_sections)
        self.commands.stepped.connect(lambda: self.steps.go_to("Review"))
        self._viewer.events.theme.connect(self._apply_theme)
        self.closers.callback(self._viewer.events.theme.disconnect, self._apply_theme)
        self._apply_theme()
        inserted = self._viewer.layers.events.inserted
        inserted.connect(self._narrow_the_controls, position="last")
        self.closers.callback(inserted.disconnect, self._narrow_the_controls)

    def _opened(self) -> None:
        """Go on to Stitch, unless the input needs a word or the user is going through a series."""
        for index in range(self.steps.count()):
            self.steps.setTabEnabled(index, True)
        self._had_matches = len(self.hub.project.matches) > 0
        if not self.hub.keeps_view:
            waits = self.input.has_a_question or not self._had_matches
            self.steps.go_to("Open" if waits else "Stitch")

    def _edited(self, label: str) -> None:
        """Go on to Stitch with the first matches."""
        has_matches = len(self.hub.project.matches) > 0
        if has_matches and not self._had_matches and self.steps.current == "Open":
            self.steps.go_to("Stitch")
        self._had_matches = has_matches

    def _take_step(self, step: Next) -> None:
        if step is Next.SECTIONS:
            self.volumes.show_worst(self.volumes.index)
            self.steps.reveal(self.across.landmarks)
            return
        page, button = {
            Next.OPEN: ("Open", self.load.open),
            Next.IMAGES: ("Open", self.input.images),
            Next.STITCH: ("Stitch", self.solve.find),
            Next.SOLVE: ("Stitch", self.solve.solve),
            Next.CHECK: ("Review", self.solve.check),
            Next.EXPORT: ("Export", self.save.mosaic),
        }.get(step, ("Review", None))
        self.steps.go_to(page)
        if button is not None:
            button.click()

    def _reveal(self, widget: QWidget) -> None:
        for slot in self.slots.values():
            if slot.panel.isAncestorOf(widget) and not self.isAncestorOf(widget):
                slot.send_away()
        self.steps.reveal(widget)

    def _show_sections(self) -> None:
        index, has_some = self.steps.index_of("Sections"), bool(self.volumes.standings)
        if has_some != self.steps.isTabVisible(index):
            self.steps.setTabVisible(index, has_some)
            if has_some:
                self.steps.go_to("Sections")

    def _apply_theme(self, event: object = None) -> None:
        for plot in (self.lam.plot, self.depth_plot):
            plot.set_theme(self._viewer.theme)


def _at_the_end(widget: QWidget, closers: ExitStack) -> Callable[[], None]:
    """Run the closers once, when the widget, the application or Python ends."""

    def close() -> None:
        atexit.unregister(close)
        with suppress(RuntimeError):  # Qt may have deleted some of the objects already.
            closers.close()

    def close_with_the_window() -> None:
        # A layer that is added now would flash napari's controls, and Qt would forget to quit.
        with suppress(RuntimeError):
            if widget.window().windowHandle() is not None:  # Else the viewer was never shown.
                close()

    widget.destroyed.connect(lambda: close())
    QApplication.instance().lastWindowClosed.connect(close_with_the_window)
    QApplication.instance().aboutToQuit.connect(close)
    atexit.register(close)
    return close
