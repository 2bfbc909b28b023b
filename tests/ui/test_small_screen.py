"""The dock on a screen of 1366 × 768."""

from itertools import combinations

import pytest
from qtpy.QtCore import QPoint, QRect
from qtpy.QtWidgets import (
    QAbstractButton,
    QAbstractSlider,
    QAbstractSpinBox,
    QComboBox,
    QLabel,
    QPushButton,
    QScrollBar,
    QTabBar,
)

from napari_montage.ui.widgets.fold import Fold
from tests.helpers import section
from tests.ui.conftest import new_viewer

WINDOW = (1366, 728)
"""The screen without a title bar."""
CONTROLS = (QAbstractButton, QAbstractSlider, QAbstractSpinBox, QComboBox)


@pytest.fixture
def viewer(qapp):
    """A window whose panels no other test has widened."""
    with new_viewer(WINDOW) as made:
        yield made


def on_show(parent, kinds):
    found = parent.findChildren(kinds)
    own = (
        w for w in found if not isinstance(w, QScrollBar) and not isinstance(w.parent(), QTabBar)
    )
    return [each for each in own if each.isVisible() and each.window() is parent.window()]


def box_of(widget):
    return QRect(widget.mapTo(widget.window(), QPoint()), widget.size())


def assert_that_it_fits(user):
    user.wait()
    page = user.dock.steps.currentWidget()
    assert (user.window.width(), user.window.height()) == WINDOW
    assert user.canvas.width() >= WINDOW[0] / 2
    assert page.widget().width() <= page.viewport().width()
    for control in on_show(user.dock, CONTROLS):
        assert control.toolTip(), control
    for button in on_show(user.dock, QPushButton):
        assert button.fontMetrics().horizontalAdvance(button.text()) < button.width(), button.text()
    for first, second in combinations(on_show(page, (*CONTROLS, QLabel)), 2):
        assert not box_of(first).intersects(box_of(second)), (first, second)


def test_every_step_fits_beside_half_a_screen_of_canvas_with_the_console_open(user):
    user.sample("problems")
    dock = user.dock
    user.viewer.window._qt_viewer.toggle_console_visibility()
    user.click(user.at("r0_c0", 500, 215))
    for theme in ("dark", "light"):
        user.viewer.theme = theme
        for name in ("Open", "Stitch", "Review", "Export"):
            dock.steps.go_to(name)
            assert_that_it_fits(user)
        assert (dock.lam.plot.backgroundBrush().color().lightness() > 128) == (theme == "light")
    for fold in dock.findChildren(Fold):
        user.press(fold.heading)
        assert_that_it_fits(user)


def test_no_control_jumps_while_a_section_is_repaired(user):
    user.sample("problems")
    user.dock.steps.go_to("Review")
    user.wait()
    before = {control: box_of(control).topLeft() for control in on_show(user.dock, CONTROLS)}
    user.key("N")
    user.click(user.at("r0_c0", 500, 215))
    for key in ("J", "M", "Ctrl+Z"):
        user.key(key)
        now = on_show(user.dock, CONTROLS)
        assert [c for c in now if c in before and box_of(c).topLeft() != before[c]] == []


def test_the_levels_of_a_large_mosaic_do_not_narrow_the_canvas(user):
    user.open(section(2, 2, size=(40_000, 40_000))[0])
    assert user.canvas.width() >= WINDOW[0] / 2
