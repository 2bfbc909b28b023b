"""One real viewer for all tests, with a new dock and blank layers for each.

Without a graphics card, painting the window after every event costs more than all the rest. So
the canvas is painted for `User.picture`, the dock at the end of each test, and the whole window
all along only after `User.keep_painting`.
"""

import gc
import os
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

napari = pytest.importorskip("napari")

from napari._qt.dialogs.qt_notification import NapariQtNotification  # noqa: E402
from napari._qt.utils import QImg2array  # noqa: E402
from qtpy.QtCore import QEvent, QEventLoop, QMimeData, QPoint, QPointF, QSettings, Qt, QTimer, QUrl  # noqa: E402
from qtpy.QtGui import QDragEnterEvent, QDropEvent, QKeySequence, QMouseEvent  # noqa: E402
from qtpy.QtTest import QTest  # noqa: E402
from qtpy.QtWidgets import QApplication, QFileDialog, QMessageBox, QScrollArea, QTabWidget  # noqa: E402

from napari_montage.ui.actions import preferences  # noqa: E402
from napari_montage.ui.canvas.layers import NAMES  # noqa: E402
from napari_montage.ui.plugin import dock_of  # noqa: E402
from napari_montage.ui.widgets.dialogs import InputPicker  # noqa: E402
from napari_montage.ui.widgets.fold import Fold  # noqa: E402
from napari_montage.workflow.session import findings  # noqa: E402

LEFT, PLAIN = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier

PATIENCE_MS = 60_000
BETWEEN_MOVES_MS = 15
"""VisPy and pyqtgraph drop a move of the mouse that comes within 10 ms of the last."""
SCREENSHOTS = os.environ.get("NAPARI_MONTAGE_SCREENSHOTS")


def run_pending_events():
    """Turn the event loop, also for what the first turn posts, and delete what Qt has dropped."""
    for _ in range(3):
        QApplication.processEvents()
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)


class User:
    """Works a real viewer through mouse and key events."""

    def __init__(self, viewer, qtbot, monkeypatch):
        self.viewer, self.qtbot, self._monkeypatch = viewer, qtbot, monkeypatch
        self.canvas = viewer.window._qt_viewer.canvas.native
        self.window = self.canvas.window()
        self._docks = []
        self.wait_for_the_pixels = True
        self.open_dock()

    def open_dock(self):
        self.dock = dock_of(self.viewer)
        self.hub = self.dock.hub
        self._docks.append(self.dock)
        run_pending_events()

    def leave(self):
        """Take the dock away, and put back what tests change in the viewer.

        napari's own panels may stay 20 px wider, so a test of the layout needs `new_viewer`.
        """
        viewer = self.viewer
        self.window.setUpdatesEnabled(False)
        if self.dock.parent() is not None:
            viewer.window.remove_dock_widget(self.dock)
        for dock in self._docks:
            dock.deleteLater()
        viewer.dims.ndisplay, viewer.theme = 2, "dark"
        self._empty_the_layers()
        viewer.canvas.overlays.scale_bar.visible = False
        viewer.scene.camera.center, viewer.scene.camera.zoom = (0, 0, 0), 1
        for notification in self.window.findChildren(NapariQtNotification):
            notification.close()
        run_pending_events()

    def _empty_the_layers(self):
        """Leave the next dock blank layers to take over, since adding them is most of its cost.

        A test that needs an empty viewer starts with ``user.viewer.layers.clear()``.
        """
        layers, ours = self.viewer.layers, {name: self.dock.layers[name] for name in NAMES}
        others = [layer for layer in layers if layer not in ours.values()]
        if len(layers) - len(others) < len(NAMES) or ours["Mosaic"].rgb:
            layers.clear()
            return
        layers.selection = set(others)
        if others:
            layers.remove_selected()
        ours["Outlines"].data = (np.zeros((3, 2)), np.array([[0, 1, 2]]), np.zeros(3))
        for name in ("Seams", "Residuals", "Marks"):
            ours[name].data = np.zeros((0, 2, 2))
        for name, layer in ours.items():
            layer.name, layer.visible = name, name != "Tiles"
        ours["Mosaic"].gamma, ours["Mosaic"].contrast_limits = 1, (0, 255)
        layers.selection.active = ours["Mosaic"]

    @property
    def project(self):
        return self.hub.project

    @property
    def verdict(self):
        return self.dock.badge.word.text()

    def wait(self):
        """Run the event loop until all that was asked for has been solved, read and drawn."""
        quiet_paints = 0
        while quiet_paints < 2:  # A paint can give the mosaic new data, which the next one reads.
            self.wait_until(self._is_done)
            # What napari does in a paint besides painting: it follows the camera, and asks the
            # layers for what is in view.
            self.viewer.window._qt_viewer.canvas.on_draw()
            run_pending_events()
            quiet_paints = quiet_paints + 1 if self._is_done() else 0

    def _is_done(self):
        """Say whether the dock is idle, or has only the pixels to read if those do not count."""
        if self.wait_for_the_pixels:
            return self.dock.is_idle
        with self._monkeypatch.context() as patch:
            patch.setattr(self.hub.seams.jobs, "_live", [])
            return self.dock.is_idle

    def wait_until(self, reached):
        """Sleep between events until something holds.

        The mosaic's thread comes to rest without an event, so a slow timer wakes the loop too.
        """
        deadline, wake = QTimer(singleShot=True), QTimer()
        deadline.start(PATIENCE_MS)
        wake.start(50)
        while not reached():
            assert deadline.isActive(), "The dock has not got there in time."
            QApplication.processEvents(QEventLoop.ProcessEventsFlag.WaitForMoreEvents)
        wake.stop()

    def keep_painting(self):
        """Have the window painted after every change, for the rest of the test."""
        self.window.setUpdatesEnabled(True)

    def open(self, project):
        self.hub.session.open(project)
        self.wait()

    def sample(self, name):
        self.viewer.open_sample("napari-montage", name)
        self.wait()

    def reveal(self, widget):
        for tabs in self.dock.findChildren(QTabWidget):
            for k in range(tabs.count()):
                if tabs.widget(k) is widget or tabs.widget(k).isAncestorOf(widget):
                    self.qtbot.mouseClick(
                        tabs.tabBar(), LEFT, pos=tabs.tabBar().tabRect(k).center()
                    )
        for fold in self.dock.findChildren(Fold):
            if fold.isAncestorOf(widget) and widget is not fold.heading:
                if not fold.heading.isChecked():
                    self.qtbot.mouseClick(fold.heading, LEFT)
                run_pending_events()
        for area in self.dock.findChildren(QScrollArea):
            if area.isAncestorOf(widget):
                area.ensureWidgetVisible(widget)
        run_pending_events()

    def press(self, button, wait=True):
        self.reveal(button)
        assert button.isEnabled()
        self.qtbot.mouseClick(button, LEFT, pos=QPoint(9, button.height() // 2))
        if wait:
            self.wait()

    def press_and_pick(self, button, path):
        self.pick(path)
        self.press(button)

    def export(self, path, wait=True):
        """Export the mosaic as the dialog proposes it."""
        if not self.dock.save.dialog.isVisible():
            self.press(self.dock.save.mosaic)
        self.pick(path)
        self.press(self.dock.save.dialog.save, wait)

    def drop(self, widget, *paths):
        data = QMimeData()
        data.setUrls([QUrl.fromLocalFile(str(path)) for path in paths])
        how = (Qt.DropAction.CopyAction, data, LEFT, PLAIN)
        QApplication.sendEvent(widget, QDragEnterEvent(QPoint(9, 9), *how))
        QApplication.sendEvent(widget, QDropEvent(QPointF(9, 9), *how))

    def menu(self, command):
        """Choose an entry of one of napari's menus."""
        from napari._app_model import get_app_model

        get_app_model().commands.execute_command(command).result()
        self.wait()

    def pick(self, path):
        """Have the next file dialogs answer with a path."""
        for name in ("getOpenFileName", "getSaveFileName"):
            self._monkeypatch.setattr(QFileDialog, name, lambda *_, **__: (str(path), ""))
        self._monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(path))
        self._monkeypatch.setattr(InputPicker, "choose", lambda _: [Path(path)])

    @property
    def questions(self):
        return [box for box in self.dock.findChildren(QMessageBox) if box.isVisible()]

    def answer(self, label):
        (box,) = self.questions
        (button,) = [b for b in box.buttons() if b.text().replace("&", "") == label]
        self.qtbot.mouseClick(button, LEFT)
        self.wait()

    def key(self, keys, widget=None):
        combination = QKeySequence(keys)[0]
        self.qtbot.keyClick(
            widget or self.canvas, combination.key(), combination.keyboardModifiers()
        )
        self.wait()

    def type_into(self, box, text):
        self.reveal(box)
        box.selectAll()
        self.qtbot.keyClicks(box, text)
        self.key("Return", box)

    def mouse(self, widget, kind, at, modifier=PLAIN, down=True):
        kinds = {
            "press": QEvent.Type.MouseButtonPress,
            "move": QEvent.Type.MouseMove,
            "release": QEvent.Type.MouseButtonRelease,
        }
        none, at = Qt.MouseButton.NoButton, QPointF(at)
        button, buttons = (
            none if kind == "move" else LEFT,
            LEFT if down and kind != "release" else none,
        )
        if kind == "move":
            self.qtbot.wait(BETWEEN_MOVES_MS)
        QApplication.sendEvent(
            widget, QMouseEvent(kinds[kind], at, widget.mapToGlobal(at), button, buttons, modifier)
        )
        run_pending_events()

    def on_screen(self, world):
        camera = self.dock.layers.camera
        low, high = camera.box()
        x, y = (np.asarray(world) - (low + high) / 2) / camera.pixel + np.array(
            [self.canvas.width(), self.canvas.height()]
        ) / 2
        assert self.canvas.rect().contains(point := QPoint(round(x), round(y)))
        return point

    def drag(self, start, end, modifier=PLAIN):
        start, end = self.on_screen(start), self.on_screen(end)
        self.mouse(self.canvas, "press", start, modifier)
        for at in ((start + end) / 2, end) if start != end else ():
            self.mouse(self.canvas, "move", at, modifier)
        self.mouse(self.canvas, "release", end, modifier)
        self.wait()

    def click(self, world, modifier=PLAIN):
        self.drag(world, world, modifier)

    def at(self, name, x=256.0, y=256.0):
        """The world position of a point of a tile."""
        return self.hub.frame.transforms.apply(self.project.tiles.row_of[name], np.array([[x, y]]))[
            0
        ]

    def choose_problem(self, kind, tiles):
        panel, ids = self.dock.problems, self.project.tiles.ids
        listed = [(p.kind, [ids[tile] for tile in p.tiles]) for _, p in panel.table.rows]
        index = panel.table.index(listed.index((kind, tiles)), 1)
        self.reveal(panel)
        panel.list.scrollTo(index)
        self.qtbot.mouseClick(
            panel.list.viewport(), LEFT, pos=panel.list.visualRect(index).center()
        )
        self.wait()

    def screenshot(self, name, dialog=None):
        """With ``NAPARI_MONTAGE_SCREENSHOTS=docs/images``, renew the manual's pictures."""
        if SCREENSHOTS:
            from PIL import Image

            self.keep_painting()
            self.wait()
            shot = (dialog or self.window).grab().toImage()
            picture = Image.fromarray(QImg2array(shot)[..., :3])
            picture.quantize(255, Image.Quantize.FASTOCTREE).save(
                Path(SCREENSHOTS) / f"{name}.png", optimize=True
            )

    def picture(self):
        """Paint the canvas, and give its pixels."""
        return self.viewer.screenshot(canvas_only=True, flash=False)[..., :3].astype(int)


@contextmanager
def new_viewer(size=(1440, 900)):
    made = napari.Viewer()
    made.window.set_geometry(0, 0, *size)
    window = made.window._qt_window
    assert QTest.qWaitForWindowExposed(window, PATIENCE_MS)
    run_pending_events()
    window.setUpdatesEnabled(False)
    yield made
    made.close()
    run_pending_events()


@pytest.fixture(scope="session")
def viewer(qapp):
    with new_viewer() as made:
        yield made


@pytest.fixture(autouse=True)
def private_preferences(tmp_path_factory):
    """No recent files, and tiles wait for Stitch."""
    folder = str(tmp_path_factory.mktemp("preferences"))
    QSettings.setPath(QSettings.Format.IniFormat, QSettings.Scope.UserScope, folder)
    preferences.set_stitches_at_once(False)


@pytest.fixture
def default_correction():
    """What the dock asks for on opening. A module that tests the correction overrides this."""
    return "none"


@pytest.fixture
def user(viewer, qtbot, monkeypatch, default_correction):
    if default_correction is not None:
        monkeypatch.setattr(findings, "DEFAULT_CORRECTION", default_correction)
    gc.freeze()  # napari collects garbage whenever a layer goes; this spares it all older objects.
    made = User(viewer, qtbot, monkeypatch)
    yield made
    try:
        made.keep_painting()
        made.dock.grab()  # Whatever state the test has reached, the panels can paint it.
    finally:
        made.leave()
        gc.collect()  # Here, lest a background thread of a later test delete Qt's objects.
        gc.unfreeze()


@pytest.fixture
def errors():
    from napari.utils.notifications import notification_manager

    seen = []

    def note(notification):
        seen.append(notification.message)

    notification_manager.notification_ready.connect(note)
    yield seen
    notification_manager.notification_ready.disconnect(note)
