"""The dock in a window of 1440 × 900."""

import pytest
from qtpy.QtWidgets import (
    QAbstractButton,
    QAbstractSlider,
    QAbstractSpinBox,
    QComboBox,
    QScrollBar,
    QTabBar,
)

from tests.ui.conftest import new_viewer


@pytest.fixture
def viewer(qapp):
    """A window whose panels no other test has widened."""
    with new_viewer() as made:
        yield made


@pytest.mark.parametrize("theme", ["dark", "light"])
def test_it_fits_a_small_screen_and_every_control_has_a_tooltip(user, theme):
    user.viewer.theme = theme
    user.sample("problems")
    window = user.dock.window()
    assert (window.width(), window.height()) == (1440, 900)
    assert user.canvas.width() > 550
    for k in range(user.dock.tasks.count()):
        user.dock.tasks.setCurrentIndex(k)
        user.wait()
        user.dock.grab()
        for control in user.dock.findChildren(
            (QAbstractButton, QAbstractSlider, QAbstractSpinBox, QComboBox)
        ):
            if (
                control.isVisible()
                and not isinstance(control, QScrollBar)
                and not isinstance(control.parent(), QTabBar)
            ):
                assert control.toolTip(), control
                assert control.mapTo(window, control.rect().topRight()).x() < 1440
    assert (user.dock.lam.plot.backgroundBrush().color().lightness() > 128) == (theme == "light")
