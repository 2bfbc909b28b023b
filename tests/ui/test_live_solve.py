import subprocess
import sys
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtCore import QPoint, QPointF, Qt
from qtpy.QtWidgets import (
    QAbstractButton,
    QAbstractSlider,
    QAbstractSpinBox,
    QComboBox,
    QScrollBar,
    QTabBar,
)

import napari_montage as nm
from napari_montage.core.solver.tile_solver import Solver
from napari_montage.images.files.header import image_size
from napari_montage.ui.canvas.layers import NAMES
from napari_montage.workflow.inputs.samples import sample_files
from tests.helpers import corners, imaged, in_sections, section, solved, staged, write_inputs


def handle(slider):
    share = (slider.value() - slider.minimum()) / (slider.maximum() - slider.minimum())
    return QPoint(round(8 + share * (slider.width() - 16)), slider.height() // 2)


@pytest.fixture
def gate(monkeypatch):
    """Holds every solve, after its numbers are ready, until it is opened."""
    opened, reached, solve = threading.Event(), threading.Event(), Solver.solve

    def held(self, *arguments):
        solution = solve(self, *arguments)
        reached.set()
        assert opened.wait(60)
        return solution

    monkeypatch.setattr(Solver, "solve", held)
    opened.reached = reached
    yield opened
    opened.set()


def test_the_real_section_is_solved_shown_and_follows_the_slider(user, shared, cholmod):
    files = [shared / "data/fafb-section" / name for name in ("layout_acquire.txt", "matches.json")]
    user.press_and_pick(user.dock.load.tiles, files[0])
    user.press_and_pick(user.dock.load.matches, files[1])
    assert (
        "37 tiles, 87 pairs, 2,244 matches, 1 group, 0 missing images"
        in user.dock.load.summary.text()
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


def test_one_click_switches_between_stage_prior_and_solution(user):
    user.sample("section")
    solution, residuals = user.project.solution, []
    for name, transforms in (
        ("stage", user.project.stage),
        ("prior", solution.prior),
        ("solution", solution.transforms),
    ):
        user.press(user.dock.solve.placement.buttons[name])
        drawn = user.dock.layers["Outlines"].vertices.reshape(20, 8, 2)[:, :4, ::-1]
        assert_allclose(drawn, transforms.apply_each(user.project.tiles.corners - 0.5))
        residuals.append(user.hub.frame.quality.mean_residual_px)
    assert residuals == sorted(residuals, reverse=True)


def test_the_overlay_has_a_legend_a_stated_scale_and_two_colours(user):
    user.sample("section")
    overlay, legend = user.dock.overlay, user.dock.legend
    user.press(overlay.colour_by.buttons["residual"])
    assert (legend.bar.colour_by, legend.bar.limits) == ("residual", (0, 1))
    overlay.magnification.selectAll()
    user.qtbot.keyClicks(overlay.magnification, "30")
    user.wait()
    assert "1 px of residual is 30 px long" in legend.scale.text()
    lengths = np.linalg.norm(user.dock.layers["Residuals"].data[:, 1], axis=1)
    assert lengths.mean() == pytest.approx(30 * user.project.solution.quality.mean_residual_px)
    for name in NAMES[1:3]:
        user.press(overlay.shown[name])
    user.press(overlay.two_colour)
    fringes = []
    for name in ("solution", "stage"):
        user.press(user.dock.solve.placement.buttons[name])
        fringes.append((np.ptp(user.picture(), axis=2) > 40).mean())
    assert fringes[1] > 10 * fringes[0]


def test_the_mosaic_is_sharp_at_full_resolution_and_lies_under_its_outlines(user, tmp_path):
    import cv2

    project, _ = imaged(tmp_path, 1, 2)
    user.open(staged(project, project.stage.moved(1, 1e6 + 2e6j)))
    user.press(user.dock.solve.placement.buttons["stage"])
    user.hub.fly_to(user.at("r0_c0", 100, 100), user.at("r0_c0", 200, 200))
    user.wait()
    source, picture = cv2.imread(project.tiles.images[0].path, 0), user.picture()
    seen = [
        picture[p.y(), p.x(), 0]
        for p in (user.on_screen(user.at("r0_c0", x, x)) for x in range(100, 200))
    ]
    assert abs(np.array(seen) - source.diagonal()[100:200]).mean() < 2.5
    layer = user.dock.layers["Mosaic"]
    row, column = np.rint(
        layer.world_to_data(user.dock.layers["Outlines"].vertices[0] + 0.5)
    ).astype(int)
    assert_array_equal(
        layer.data[0][row : row + 50, column : column + 50][..., 0], source[:50, :50]
    )


def test_dropped_files_open_in_any_order_on_the_dock_or_the_canvas(user, tmp_path):
    user.drop(user.dock, *sample_files("section")[::-1])
    user.wait()
    assert (len(user.project.tiles), user.project.solution is not None) == (20, True)
    user.drop(user.viewer.window._qt_viewer, *write_inputs(section()[0], tmp_path)[::-1])
    user.wait()
    assert (len(user.project.tiles), len(user.project.matches), len(user.viewer.layers)) == (
        9,
        144,
        4,
    )


def test_bad_input_is_a_notification_and_the_section_stays(user, errors, tmp_path):
    user.sample("section")
    before, bad = user.project, tmp_path / "<b>cut.json"
    bad.write_bytes(sample_files("section")[1].read_bytes()[:900])
    user.press_and_pick(user.dock.load.matches, bad)
    user.press_and_pick(user.dock.load.tiles, bad)
    assert user.project is before
    assert len(errors) == 2
    assert "cut short" in errors[0]
    assert "<b>" not in errors[0]
    assert user.dock.solve.message.textFormat() == Qt.TextFormat.PlainText


def test_missing_images_show_as_outlines_until_their_folder_is_given(user, tmp_path):
    files = write_inputs(imaged(tmp_path / "was", 2, 2)[0], tmp_path)
    (tmp_path / "was").rename(tmp_path / "is")
    user.drop(user.dock, *files)
    user.wait()
    assert "4 missing images" in user.dock.load.summary.text()
    assert 0.002 < user.picture().any(2).mean() < 0.1
    user.press_and_pick(user.dock.load.images, tmp_path / "is")
    assert "0 missing images" in user.dock.load.summary.text()
    assert user.picture().any(2).mean() > 0.3


def test_the_section_chooser(user):
    user.open(in_sections(section()[0], [1, 1, 1, 1, 1, 1, 2, 2, 2]))
    assert len(user.dock.layers["Outlines"].vertices) == 6 * 8
    user.key("Down", user.dock.load.section)
    assert len(user.dock.layers["Outlines"].vertices) == 3 * 8


def test_a_stale_result_never_replaces_a_newer_one(user, gate):
    user.hub.session.open(section(4, 4)[0])
    user.qtbot.waitUntil(gate.reached.is_set, timeout=30_000)
    user.hub.session.open(newer := section(2, 2)[0])
    sizes = []
    user.hub.solver.state_changed.connect(
        lambda: sizes.append(len(user.hub.solver.outcome.project.tiles))
    )
    gate.set()
    user.wait()
    assert sizes == [4]
    assert_array_equal(corners(user.project), corners(nm.solve(newer)))


def test_a_solve_shows_progress_and_can_be_cancelled_and_started_again(user, gate):
    user.hub.session.open(section()[0])
    user.qtbot.waitUntil(
        lambda: gate.reached.is_set() and bool(user.dock.solve.progress.text), timeout=30_000
    )
    user.press(user.dock.solve.cancel)
    gate.set()
    user.wait()
    assert user.project.solution is None
    assert "Not solved" in user.dock.solve.status.text()
    user.press(user.dock.solve.solve)
    assert user.project.solution is not None


def test_closing_napari_during_a_solve_is_clean(tmp_path):
    script = """
import napari, numpy
from qtpy.QtCore import QTimer
from napari_montage.simulate.section import Grid, make_section
from napari_montage.ui.launch import open_viewer
viewer, dock = open_viewer()
dock.hub.session.open(make_section(Grid(rows=70, columns=70), numpy.random.default_rng(0))[0])
def close(step, share):
    if share > 0.1 and dock.hub.solver.is_solving:
        print("closing while solving")
        QTimer.singleShot(0, dock.window().close)
dock.hub.solver.lane.progressed.connect(close)
napari.run()
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    assert (done.returncode, done.stdout.splitlines()[0]) == (0, "closing while solving")
    assert "Traceback" not in done.stderr


def test_saving_transforms_and_the_plot(user, tmp_path):
    tiles, matches = write_inputs(section()[0], tmp_path)
    user.drop(user.dock, tiles, matches)
    user.wait()
    for name in ("out.json", "out.txt"):
        user.press_and_pick(user.dock.save.transforms, tmp_path / name)
        assert_array_equal(
            nm.load(tmp_path / name).stage.coefficients,
            user.project.solution.transforms.coefficients,
        )
    for name in ("plot.png", "plot.csv"):
        user.press_and_pick(user.dock.lam.export, tmp_path / name)
    assert image_size(str(tmp_path / "plot.png"))[0] > 500
    assert len((tmp_path / "plot.csv").read_text().splitlines()) == 43
    before = tiles.read_bytes()
    user.press_and_pick(user.dock.save.transforms, tiles)
    user.answer("Cancel")
    assert tiles.read_bytes() == before


def test_every_model_can_be_chosen_in_the_form(user):
    user.sample("section")
    box = user.dock.settings.solver.widgets["model"].native
    for keys, model, has_lambda in ((["Down"], "polynomial2", True), (["Up"] * 3, "rigid", False)):
        for key in keys:
            user.key(key, box)
        assert_array_equal(corners(user.project), corners(solved(user.project, model=model)))
        assert user.dock.lam.slider.isEnabled() == has_lambda


def test_deleted_layers_and_a_closed_dock_come_back(user):
    user.sample("section")
    user.viewer.layers.clear()
    user.press(user.dock.solve.placement.buttons["prior"])
    user.sample("problems")
    assert [layer.name for layer in user.viewer.layers] == list(NAMES)
    user.viewer.window.remove_dock_widget(user.dock)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("montage")]
    user.open_dock()
    user.sample("section")
    assert [layer.name for layer in user.viewer.layers] == list(NAMES)
    assert user.picture().any(2).mean() > 0.3


@pytest.mark.parametrize("theme", ["dark", "light"])
def test_it_fits_a_small_screen_and_every_control_has_a_tooltip(user, theme):
    user.viewer.theme = theme
    user.sample("problems")
    window = user.dock.window()
    assert (window.width(), window.height()) == (1440, 900)
    assert user.canvas.width() > 550
    for k in range(user.dock.tasks.count()):
        user.dock.tasks.setCurrentIndex(k)
        user.qtbot.wait(20)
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
