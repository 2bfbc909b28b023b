import os
from pathlib import Path

import numpy as np
import pytest

napari = pytest.importorskip("napari")

from qtpy.QtCore import QEvent, QMimeData, QPoint, QPointF, Qt, QUrl  # noqa: E402
from qtpy.QtGui import QDragEnterEvent, QDropEvent, QKeySequence, QMouseEvent  # noqa: E402
from qtpy.QtWidgets import QApplication, QFileDialog, QMessageBox, QScrollArea, QTabWidget  # noqa: E402

from napari_montage.ui.plugin import dock_of  # noqa: E402

LEFT, PLAIN = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier


class User:
    """Works a real viewer through mouse and key events."""

    def __init__(self, qtbot, monkeypatch):
        self.qtbot, self._monkeypatch = qtbot, monkeypatch
        self.viewer = napari.Viewer()
        self.viewer.window.set_geometry(0, 0, 1440, 900)
        self.canvas = self.viewer.window._qt_viewer.canvas.native
        self.open_dock()
        qtbot.waitExposed(self.canvas)

    def open_dock(self):
        self.dock = dock_of(self.viewer)
        self.hub = self.dock.hub

    @property
    def project(self):
        return self.hub.project

    def wait(self):
        for _ in range(2):
            self.qtbot.wait(15)
            self.qtbot.waitUntil(lambda: self.dock.is_idle, timeout=60_000)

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
        for area in self.dock.findChildren(QScrollArea):
            if area.isAncestorOf(widget):
                area.ensureWidgetVisible(widget)
        self.qtbot.wait(5)

    def press(self, button, wait=True):
        self.reveal(button)
        assert button.isEnabled()
        self.qtbot.mouseClick(button, LEFT, pos=QPoint(9, button.height() // 2))
        if wait:
            self.wait()

    def press_and_pick(self, button, path):
        self.pick(path)
        self.press(button)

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
        QApplication.sendEvent(
            widget, QMouseEvent(kinds[kind], at, widget.mapToGlobal(at), button, buttons, modifier)
        )
        self.qtbot.wait(15)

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

    def screenshot(self, name):
        """With ``NAPARI_MONTAGE_SCREENSHOTS=docs/images``, renew the manual's pictures."""
        if folder := os.environ.get("NAPARI_MONTAGE_SCREENSHOTS"):
            from PIL import Image

            picture = Image.fromarray(
                self.viewer.screenshot(canvas_only=False, flash=False)[..., :3]
            )
            picture.quantize(255, Image.Quantize.FASTOCTREE).save(
                Path(folder) / f"{name}.png", optimize=True
            )

    def picture(self):
        return self.viewer.screenshot(canvas_only=True, flash=False)[..., :3].astype(int)


@pytest.fixture
def user(qtbot, monkeypatch):
    made = User(qtbot, monkeypatch)
    yield made
    made.dock.shut_down()
    if made.viewer is not None:
        made.viewer.close()
    qtbot.wait(10)


@pytest.fixture
def errors():
    from napari.utils.notifications import notification_manager

    seen = []

    def note(notification):
        seen.append(notification.message)

    notification_manager.notification_ready.connect(note)
    yield seen
    notification_manager.notification_ready.disconnect(note)
