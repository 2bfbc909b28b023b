"""The ways to set λ."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from qtpy.QtCore import QPoint, QPointF

import napari_montage as nm
from napari_montage.ui.canvas.layers import NAMES
from tests.helpers import (
    corners,
    section,
    solved,
)


def handle(slider):
    share = (slider.value() - slider.minimum()) / (slider.maximum() - slider.minimum())
    return QPoint(round(8 + share * (slider.width() - 16)), slider.height() // 2)


def test_the_real_section_is_solved_shown_and_follows_the_slider(user, shared, cholmod):
    user.keep_painting()
    files = [shared / "data/fafb-section" / name for name in ("layout_acquire.txt", "matches.json")]
    user.press_and_pick(user.dock.load.open, files[0])
    user.press_and_pick(user.dock.load.open, files[1])
    assert (
        "37 tiles, 87 pairs, 2,244 matches, 1 group, 0 missing images"
        in user.dock.input.summary.text()
    )
    assert user.dock.solve.status.text().startswith("Solved on CHOLMOD")
    assert_array_equal(corners(user.project), corners(nm.solve(nm.load(*files))))
    assert [layer.name for layer in user.viewer.layers] == list(NAMES)
    assert len(user.dock.layers["Residuals"].data) > 2000
    before = user.picture()
    grey = (np.ptp(before, axis=2) < 3) & (before[..., 0] > 60)
    assert grey.mean() > 0.1

    panel, first = user.dock.lam, user.project.solution.lam
    user.mouse(panel.slider, "press", handle(panel.slider))
    user.mouse(panel.slider, "move", QPoint(panel.slider.width() - 20, 5))
    user.qtbot.waitUntil(lambda: user.hub.frame.lam > 100 * first)
    assert user.hub.session.undo_label is None
    user.qtbot.waitUntil(lambda: not user.dock.save.transforms.isEnabled())  # With the next redraw.
    assert panel.plot.markers[0].value() == pytest.approx(np.log10(user.hub.frame.lam))
    assert (user.picture() != before).any()
    user.qtbot.waitUntil(lambda: user.hub.frame.is_exact)
    user.mouse(panel.slider, "release", handle(panel.slider))
    user.wait()
    assert_array_equal(
        corners(user.project), corners(solved(nm.load(*files), lam=float(panel.number.text())))
    )
    user.key("Ctrl+Z")
    assert (user.project.solution.lam, user.hub.session.undo_label) == (first, None)


def test_the_marker_the_number_and_auto_all_set_lambda(user):
    user.sample("section")
    panel, automatic = user.dock.lam, user.project.solution.lam
    assert all(len(lines[0].xData) == 21 for lines in panel.plot.lines.values())
    user.press(user.dock.settings.solver.widgets["keep_scale"].native)
    wide = user.picture().any(2).sum()
    start, end = (
        panel.plot.mapFromScene(panel.plot.area.vb.mapViewToScene(QPointF(x, 0.5)))
        for x in (panel.plot.markers[0].value(), 0.5)
    )
    user.mouse(panel.plot.viewport(), "move", start, down=False)
    for kind, at in (
        ("press", start),
        ("move", (start + end) / 2),
        ("move", end),
        ("release", end),
    ):
        user.mouse(panel.plot.viewport(), kind, at)
    user.wait()
    assert np.log10(user.project.settings.lam) == pytest.approx(0.5, abs=0.1)
    assert "shrunk" in panel.warning.text()
    assert user.picture().any(2).sum() < 0.8 * wide
    assert panel.histogram.limits[0] < 0.8

    panel.number.selectAll()
    user.qtbot.keyClicks(panel.number, "2.5e7")
    user.key("Return", panel.number)
    assert (user.project.solution.lam, panel.warning.text(), panel.auto.isChecked()) == (
        2.5e7,
        "",
        False,
    )
    user.key("Left", panel.slider)
    assert user.project.solution.lam == pytest.approx(2e7, rel=0.02)
    user.press(panel.auto)
    assert user.project.settings.lam is None
    assert user.project.solution.lam >= automatic


def test_a_wrong_lambda_is_refused(user, errors):
    user.open(section()[0])
    for text in ("soft", "-1"):
        user.dock.lam.number.selectAll()
        user.qtbot.keyClicks(user.dock.lam.number, text)
        user.key("Return", user.dock.lam.number)
    assert len(errors) == 2
    assert float(user.dock.lam.number.text()) == user.project.solution.lam
