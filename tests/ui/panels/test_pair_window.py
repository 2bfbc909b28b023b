"""Picking matches in two panes, and the seam inspector."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qtpy.QtCore import QPoint, QPointF, Qt
from qtpy.QtGui import QWheelEvent
from qtpy.QtWidgets import QApplication

import napari_montage as nm
from napari_montage.core.records.matches import Matches
from napari_montage.simulate.section import carry
from napari_montage.workflow.session import edits
from tests.helpers import imaged, seam_errors

SHIFT, PLAIN = Qt.KeyboardModifier.ShiftModifier, Qt.KeyboardModifier.NoModifier


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    return imaged(tmp_path_factory.mktemp("two"), 1, 2)


def on_screen(pane, point):
    return QPointF(pane.mapFromScene(pane.box.mapViewToScene(QPointF(*point))))


def drag(user, pane, start, end):
    start, end = on_screen(pane, start), on_screen(pane, end)
    user.mouse(pane.viewport(), "move", start, down=False)
    user.mouse(pane.viewport(), "press", start)
    for at in ((start + end) / 2, end) if start != end else ():
        user.mouse(pane.viewport(), "move", at)
    user.mouse(pane.viewport(), "release", end)
    user.wait()


def test_tiles_that_lie_apart_are_matched_in_two_panes(user, two, errors):
    project, truth = two
    project = nm.Project(project.tiles, project.stage, Matches.none(), project.controls)
    user.open(edits.place(project, np.array([1]), project.stage, 1, 300 + 40j))
    user.click(user.at("r0_c0"))
    user.key("Shift+P")
    window = user.dock.tools.pair_window
    widget, (left, right) = window.panes, window.panes.panes
    window.setUpdatesEnabled(True)
    assert window.isVisible() and "Shift-click" in widget.status.text()
    user.click(user.at("r0_c1", 60), SHIFT)
    assert [line.text() for line in widget.titles] == ["r0_c0", "r0_c1"]

    def click(pane, point):
        drag(user, pane, point, point)

    def error():
        matches = user.project.matches
        return abs(carry(truth, 0, 1, matches.p) - matches.q).max()

    points = np.array([[470.0, 90], [465, 420], [475, 250]])
    partners = carry(truth, 0, 1, points)
    click(left, points[0])
    assert widget.foreseen is None
    click(right, partners[0] + (5, -4))
    assert user.hub.session.undo_label == "Add match" and error() < 0.3
    for pane, point, other in ((left, points[1], partners[1]), (right, partners[2], points[2])):
        click(pane, point)
        assert_allclose(widget.foreseen, other, atol=3)
        user.key("Return", widget)
    assert [marker.label().toPlainText() for marker in right.markers] == ["1", "2", "3"]
    assert error() < 0.3 and max(seam_errors(user.project, truth).values()) < 1

    user.press(widget.refine)
    drag(user, right, widget.pairs[1, 1], widget.pairs[1, 1] + (0, 14))
    assert user.hub.session.undo_label == "Move match" and error() == pytest.approx(14, abs=2)
    user.press(widget.refine)
    drag(user, right, widget.pairs[1, 1], widget.pairs[1, 1] - (0, 10))
    assert error() < 0.3

    click(left, widget.pairs[0, 0])
    user.key("Delete", widget)
    assert_allclose(user.project.matches.p, points[1:], atol=3)
    user.key("Ctrl+Z", widget)
    assert len(widget.pairs) == len(left.markers) == 3

    before, at = left.pixel, on_screen(left, points[2])
    how = (QPoint(), QPoint(0, 480), Qt.MouseButton.NoButton, PLAIN, Qt.ScrollPhase.NoScrollPhase)
    QApplication.sendEvent(left.viewport(), QWheelEvent(at, left.mapToGlobal(at), *how, False))
    assert right.pixel == pytest.approx(left.pixel) and left.pixel < before / 2
    user.viewer.window.remove_dock_widget(user.dock)
    assert not window.isVisible() and not errors


def test_the_inspector_gives_the_error_and_comes_forward_only_when_asked(user, two):
    user.open(nm.find_matches(two[0]))
    panel = user.dock.seam
    user.reveal(panel)
    assert panel.advice.isVisible() and not panel.flicker.isEnabled()
    assert panel.minimumSizeHint().height() <= 170 and user.dock.tools.height() <= 56
    assert max(each.minimumSizeHint().width() for each in (panel, user.dock.tools)) <= 312
    user.reveal(user.dock.lam)
    user.click(user.at("r0_c0", 470, 180))
    assert user.hub.view.selection.seam == (0, 1) and not panel.isVisible()
    user.click(user.at("r0_c0", 470, 180))
    assert panel.canvas.isVisible() and panel.canvas.pixel == pytest.approx(1, abs=0.01)
    assert panel.error.text().startswith("Off by 0.")
    for _ in range(3):
        user.hub.edit("Nudge", lambda p: edits.place(p, [1], user.hub.frame.transforms, 1, 2))
        user.wait()
    assert float(panel.error.text().split()[2]) == pytest.approx(6, abs=0.5)
