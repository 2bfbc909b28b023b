"""The dock widget, which stacks the panels and owns everything that runs behind them."""

from __future__ import annotations

import atexit
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

from napari.qt import QtViewer
from qtpy.QtCore import QEvent, QSize, Qt
from qtpy.QtGui import QDragEnterEvent, QDropEvent, QKeyEvent, QShowEvent
from qtpy.QtWidgets import QApplication, QFrame, QScrollArea, QSizePolicy, QTabWidget, QWidget

from napari_montage.ui.actions.keys import Keys
from napari_montage.ui.actions.opened_by_napari import CanvasDrops, OpenedImages, dropped_files
from napari_montage.ui.canvas.neighbour import Neighbour
from napari_montage.ui.model.state import Selection
from napari_montage.ui.panels.edit import EditPanel
from napari_montage.ui.panels.files import LoadPanel, OfferBar, RecoveryBar
from napari_montage.ui.panels.history import HistoryPanel
from napari_montage.ui.panels.lam import LambdaPanel
from napari_montage.ui.panels.overlay import Legend, OverlayPanel
from napari_montage.ui.panels.problems import ProblemsPanel
from napari_montage.ui.panels.save import SavePanel
from napari_montage.ui.panels.seam import SeamPanel
from napari_montage.ui.panels.solve import SolvePanel
from napari_montage.ui.panels.tools import ToolBar
from napari_montage.ui.panels.volume import DepthBar, DepthPlot, SectionsPanel
from napari_montage.ui.widgets.option_forms import SettingsPanel
from napari_montage.ui.widgets.parts import column
from napari_montage.ui.workbench import Workbench


def _scrolling(*widgets: Any) -> QScrollArea:
    page, area = QWidget(), QScrollArea()
    page.setLayout(column(*widgets, margin=2))
    area.setWidget(page)
    area.setWidgetResizable(True)
    area.setFrameShape(QFrame.Shape.NoFrame)
    area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    return area


class MontageDock(QWidget):
    """Tasks above, the solve in the middle, λ or the seam inspector below."""

    backend = "auto"
    """The backend of the docks made from now on; napari passes a widget no arguments."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self._viewer = napari_viewer
        self.bench = bench = Workbench(napari_viewer, self, self.backend)
        self.hub, self.layers, self.documents = hub, layers, documents = (
            bench.hub,
            bench.layers,
            bench.documents,
        )
        self.commands, self.volumes = commands, volumes = bench.commands, bench.volumes
        self.closers = bench.closers
        self._drops = CanvasDrops(documents, self)
        images = OpenedImages(napari_viewer, hub, layers, documents)
        self.neighbour = Neighbour(napari_viewer, hub, layers, volumes)
        bench.wait_for(lambda: self.neighbour.is_idle)

        self.depth, self.sections = DepthBar(bench), SectionsPanel(bench)
        self.depth_plot = DepthPlot(bench)
        self.recovery, self.offer = RecoveryBar(documents), OfferBar(hub, documents, images)
        self.load = LoadPanel(hub, documents, napari_viewer)
        self.save = SavePanel(hub, documents, commands)
        self.overlay, self.legend = OverlayPanel(bench), Legend(bench)
        self.settings = SettingsPanel(hub, documents)
        self.problems, self.history = ProblemsPanel(bench), HistoryPanel(bench)
        self.edit, self.tools = EditPanel(bench), ToolBar(bench)
        self.lam, self.seam = LambdaPanel(bench), SeamPanel(bench)
        self.solve = SolvePanel(bench)
        self._keys = Keys(napari_viewer, commands)
        self.tasks, self.details = QTabWidget(), QTabWidget()
        self._fill_tabs()
        self._had_volume = True
        self._show_volume()
        volumes.listed.connect(self._show_volume)
        self._lay_out()
        self.setAcceptDrops(True)
        self.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self.problems.counted.connect(self._count_problems)
        commands.stepped.connect(lambda: self.tasks.setCurrentWidget(self.problems))
        hub.view.events.selection.connect(self._follow_selection)
        napari_viewer.events.theme.connect(self._apply_theme)
        self._apply_theme()
        images.notice_all()
        self.closers.callback(napari_viewer.events.theme.disconnect, self._apply_theme)
        for part in (self._keys, self._drops, images, self.neighbour):
            self.closers.callback(part.close)
        self.shut_down = _at_the_end(self, self.closers)

    @property
    def is_idle(self) -> bool:
        """Whether everything that was asked for has been solved, read and drawn."""
        return self.bench.is_idle

    def sizeHint(self) -> QSize:
        """Ask for what fits beside the canvas on a small screen."""
        return QSize(450, 760)

    def event(self, event: QEvent | None) -> bool:
        """Shut down when napari takes the widget out of its dock, which it does on closing it."""
        if event is not None and event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self.shut_down()
        return super().event(event)

    def showEvent(self, event: QShowEvent | None) -> None:
        """Watch the drops on the canvas, which can be found once the dock is in the window."""
        window = self
        while (parent := window.parentWidget()) is not None:
            window = parent
        for canvas in window.findChildren(QtViewer):
            canvas.installEventFilter(self._drops)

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

    def _fill_tabs(self) -> None:
        for tabs in (self.tasks, self.details):  # Their share of the height, whatever they hold.
            tabs.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Ignored)
            tabs.setMinimumHeight(200)
        files = QWidget()
        files.setLayout(column((_scrolling(self.load, None), 1), self.save, margin=2))
        self.tasks.addTab(files, "Files")
        self.tasks.addTab(_scrolling(self.overlay), "Overlay")
        self.tasks.addTab(_scrolling(self.settings), "Settings")
        self.tasks.addTab(self.problems, "Problems")
        self.tasks.addTab(_scrolling(self.edit), "Edit")
        self.tasks.addTab(self.sections, "Volume")
        self.details.addTab(self.lam, "λ")
        self.details.addTab(self.seam, "Seam")
        self.details.addTab(self.history, "History")
        self.details.addTab(self.depth_plot, "Along z")

    def _lay_out(self) -> None:
        self.setLayout(
            column(
                self.recovery,
                self.offer,
                (self.tasks, 4),
                self.depth,
                self.tools,
                self.solve,
                self.legend,
                (self.details, 5),
                margin=2,
            )
        )
        self.setMinimumWidth(430)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)

    def _show_volume(self) -> None:
        has_volume = self.volumes.volume is not None
        if has_volume != self._had_volume:
            self._had_volume = has_volume
            for tabs, page in ((self.tasks, self.sections), (self.details, self.depth_plot)):
                tabs.setTabVisible(tabs.indexOf(page), has_volume)
                tabs.setCurrentIndex(tabs.indexOf(page) if has_volume else 0)

    def _count_problems(self, number: int) -> None:
        self.tasks.setTabText(
            self.tasks.indexOf(self.problems), f"Problems ({number:,})" if number else "Problems"
        )

    def _follow_selection(self, selection: Selection, before: Selection) -> None:
        if selection.seam is not None and selection.seam != before.seam:
            self.details.setCurrentWidget(self.seam)
        elif selection.seam is None and self.details.currentWidget() is self.seam:
            self.details.setCurrentWidget(self.lam)

    def _apply_theme(self, event: object = None) -> None:
        for plot in (self.lam.plot, self.depth_plot):
            plot.set_theme(self._viewer.theme)


def _at_the_end(widget: QWidget, closers: ExitStack) -> Callable[[], None]:
    """Run the closers once, when the widget, the application or Python ends."""

    def close() -> None:
        atexit.unregister(close)
        with suppress(RuntimeError):  # Qt may have deleted some of the objects already.
            closers.close()

    widget.destroyed.connect(lambda: close())
    QApplication.instance().aboutToQuit.connect(close)
    atexit.register(close)
    return close
