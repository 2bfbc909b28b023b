"""The ways to set λ."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtCore import QPoint, QPointF

import napari_montage as nm
from napari_montage.core.records.matches import Status
from napari_montage.ui.canvas.layers import NAMES
from napari_montage.workflow.session import edits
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
    assert "37 tiles, 87 pairs, 2,244 matches, 1 group." in user.dock.input.summary.text()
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


def in_plot(panel, plot, x, y):
    return panel.plot.mapFromScene(plot.vb.mapViewToScene(QPointF(x, y)))


def drag_in(user, start, end):
    for kind, at in (
        ("press", start),
        ("move", (start + end) / 2),
        ("move", end),
        ("release", end),
    ):
        user.mouse(user.dock.lam.plot.viewport(), kind, at)
    user.wait()


def test_the_plot_fits_the_curve_in_use_and_holds_still_until_it_is_refitted(user):
    user.sample("section")
    panel, plot = user.dock.lam, user.dock.lam.plot
    user.reveal(panel)
    kept, scales = nm.sweep(user.project)[0], plot.scales
    assert [sweep.keep_scale for sweep in user.hub.solver.sweeps()] == [True]
    shear = plot.in_use.deformations["worst shear"]
    assert_allclose(shear.xData, kept.mean_residual_px)
    assert_allclose(shear.yData, 100 * (kept.worst_shear - 1))
    assert np.ptp(shear.yData) > 0.8 * np.ptp(plot.trade.viewRange()[1])
    assert np.ptp(shear.xData) > 0.8 * np.ptp(plot.trade.viewRange()[0])
    assert not len(plot.other.area.xData)
    user.press(panel.paper)
    assert plot.other.area.yData[0] < -50

    at = in_plot(panel, plot.trade, shear.xData[17], shear.yData[17])
    drag_in(user, at + QPoint(20, 0), at)
    assert np.log10(user.project.settings.lam / kept.lam[17]) == pytest.approx(0, abs=0.15)
    user.key("Ctrl+Z")
    assert user.hub.session.undo_label is None
    user.hub.edit("Freeze", lambda project: edits.set_frozen(project, np.arange(3), project.stage))
    user.wait()
    assert (plot.scales, plot.histogram.viewRange()[1]) == (scales, list(scales.area))
    assert shear.xData[0] > kept.mean_residual_px[0] + 0.05
    user.key("Shift+A")
    assert plot.scales.residual[0] > scales.residual[0] + 0.05


def test_the_first_edit_pins_lambda_and_auto_frees_it(user):
    user.open(section()[0])
    panel, automatic = user.dock.lam, user.project.solution.lam
    user.hub.edit("Reject", lambda project: edits.set_status(project, [0], Status.REJECTED))
    user.wait()
    assert (panel.tuned.currentText(), panel.auto.isChecked()) == ("λ, pinned", False)
    assert float(panel.number.text()) == automatic
    assert panel.slider.isEnabled()
    user.press(panel.auto)
    assert (panel.tuned.currentText(), panel.auto.isChecked()) == ("Stiffness λ", True)
    assert user.project.settings.lam is None


def test_the_marker_the_number_and_auto_all_set_lambda(user):
    user.sample("section")
    panel, automatic = user.dock.lam, user.project.solution.lam
    user.press(user.dock.settings.solver.widgets["keep_scale"].native)
    user.reveal(panel)
    wide = user.picture().any(2).sum()
    (shade,) = [shade.rect() for plot, shade in panel.plot.safe if plot is panel.plot.area]
    assert 3 < shade.left() < np.log10(user.project.solution.lam) + 0.5 < shade.right()
    drag_in(user, *(in_plot(panel, panel.plot.area, x, -50) for x in (5, 0.5)))
    assert np.log10(user.project.settings.lam) == pytest.approx(0.5, abs=0.1)
    assert "shrunk" in panel.note.text()
    assert user.picture().any(2).sum() < 0.8 * wide
    bars = panel.plot.bars.opts
    assert bars["y1"][bars["width"].argmax()] < -20

    panel.number.selectAll()
    user.qtbot.keyClicks(panel.number, "2.5e7")
    user.key("Return", panel.number)
    assert (user.project.solution.lam, panel.note.text(), panel.auto.isChecked()) == (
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
