"""Open, Stitch, Review and Export, and the badge above them."""

import shutil

import numpy as np
import pytest
import tifffile
from qtpy.QtCore import QEvent, QObject, Qt, QTimer
from qtpy.QtWidgets import (
    QAbstractButton,
    QApplication,
    QDialogButtonBox,
    QLabel,
    QMenu,
    QMenuBar,
    QTreeView,
)

import napari_montage as nm
from napari_montage.ui.actions import preferences
from napari_montage.ui.model.step_clock import StepClock
from napari_montage.ui.widgets.dialogs import InputPicker
from napari_montage.workflow.inputs.samples import sample_files, sample_folder
from tests.helpers import imaged
from tests.ui.conftest import LEFT, run_pending_events


def badge(user):
    shown = user.dock.badge
    return shown.word.text(), shown.next.text()


def words_on_show(user):
    controls = user.dock.findChildren((QLabel, QAbstractButton))
    return " ".join(each.text() for each in controls if each.isVisible())


class Clicks(QObject):
    def __init__(self):
        super().__init__()
        self.number = 0

    def eventFilter(self, watched, event):
        is_control = isinstance(watched, QAbstractButton | QMenu | QMenuBar)
        self.number += is_control and event.type() == QEvent.Type.MouseButtonPress
        return False


def choose_in_the_menu(user, *titles):
    """Click a menu and its entry. A submenu on the way opens under the mouse."""
    menu = user.window.menuBar()
    for title in titles:
        (entry,) = [a for a in menu.actions() if a.text().replace("&", "").startswith(title)]
        if entry.menu() is None or isinstance(menu, QMenuBar):
            user.qtbot.mouseClick(menu, LEFT, pos=menu.actionGeometry(entry).center())
        else:
            menu.setActiveAction(entry)
        run_pending_events()
        menu = entry.menu()


@pytest.mark.parametrize("default_correction", [None])
def test_raw_tiles_become_a_ready_mosaic_on_disk_in_five_clicks(user, tmp_path):
    preferences.set_stitches_at_once(True)
    user.viewer.window.remove_dock_widget(user.dock)
    user.viewer.layers.clear()
    clicks = Clicks()
    QApplication.instance().installEventFilter(clicks)
    choose_in_the_menu(user, "Plugins", "napari-montage", "Montage")
    (opened,) = user.viewer.window.dock_widgets.values()
    user.open_dock()
    assert user.dock is opened
    assert not user.viewer.layers
    user.screenshot("open")
    user.press_and_pick(user.dock.load.open, sample_folder("raw") / "tiles.json")
    assert (user.dock.steps.current, *badge(user)) == ("Stitch", "Ready", "Export…")
    user.screenshot("stitch")
    user.press(user.dock.badge.next)
    user.screenshot("export", user.dock.save.dialog)
    user.pick(tmp_path / "mosaic.ome.tif")
    user.press(user.dock.save.dialog.save)
    QApplication.instance().removeEventFilter(clicks)

    assert clicks.number == 5
    found = nm.report(user.project)
    assert found["trusted"]
    assert found["seam_median_px"] < 0.05
    written = tifffile.imread(tmp_path / "mosaic.ome.tif")
    assert np.array_equal(written, nm.mosaic(user.project)[0].compute())


def test_the_badge_is_ready_only_when_the_pixels_have_been_seen(user, tmp_path):
    steps = user.dock.steps
    assert badge(user)[0] == "Not ready"
    assert [steps.isTabEnabled(k) for k in range(4)] == [True, False, False, False]
    imaged(tmp_path, 2, 2, size=(256, 256))
    user.press_and_pick(user.dock.load.open, tmp_path)
    assert (steps.current, *badge(user)) == ("Open", "Not ready", "Stitch")
    user.press(user.dock.badge.next)
    assert (steps.current, *badge(user)) == ("Stitch", "Ready", "Export…")
    assert not any(word in words_on_show(user) for word in ("CHOLMOD", "SciPy", "affine"))

    user.press(user.dock.load.samples["section"])
    user.answer("Discard edits")
    assert badge(user) == ("Unchecked", "Check seams")
    user.press(user.dock.badge.next)
    assert badge(user) == ("Ready", "Export…")
    assert f"{nm.report(user.project)['seam_median_px']:.2f} px" in user.dock.badge.why.text()

    user.press(user.dock.load.samples["problems"])
    assert badge(user) == ("Not ready", "Review")
    assert user.dock.badge.why.text() == " ".join(nm.report(user.project)["warnings"])
    user.press(user.dock.badge.next)
    assert user.dock.problems.isVisible()


def test_tiles_that_were_placed_before_are_not_stitched_unasked(user, tmp_path):
    user.press(user.dock.load.at_once)
    assert preferences.stitches_at_once()
    nm.save(nm.solve(nm.load(*sample_files("section"))), tmp_path / "solved.json")
    user.press_and_pick(user.dock.load.open, tmp_path / "solved.json")
    assert (len(user.project.matches), badge(user)[1]) == (0, "Stitch")


def test_recent_files_outlive_the_dock_and_open_with_their_matches(user, tmp_path):
    folder = shutil.copytree(sample_folder("section"), tmp_path / "<b>one")
    user.drop(user.dock, folder / "tiles.json", folder / "matches.json")
    user.wait()
    user.drop(user.dock, tmp_path / "nothing.json")
    user.sample("problems")
    user.viewer.window.remove_dock_widget(user.dock)
    user.open_dock()
    recent = user.dock.load.recent
    names = [recent.item(k).text() for k in range(recent.count())]
    assert names == ["problems/tiles.json", "<b>one/tiles.json"]
    at = recent.visualItemRect(recent.item(1)).center()
    user.qtbot.mouseClick(recent.viewport(), LEFT, pos=at)
    user.wait()
    assert (len(user.project.tiles), user.hub.is_solved) == (20, True)
    shutil.rmtree(folder)
    assert len(preferences.recent()) == 1


@pytest.mark.parametrize("marked", [["a.json", "b.json"], ["inner"], []])
def test_one_picker_takes_files_or_a_folder(user, tmp_path, marked):
    (tmp_path / "inner").mkdir()
    for name in ("a.json", "b.json"):
        (tmp_path / name).touch()
    picker = InputPicker(user.dock, tmp_path, "Tiles (*.json)")
    picker.setViewMode(picker.ViewMode.Detail)

    def work():
        view = picker.findChild(QTreeView)
        user.wait_until(lambda: view.model().rowCount(view.rootIndex()) == 3)
        for name in marked:
            at = view.visualRect(view.model().index(str(tmp_path / name))).center()
            user.qtbot.mouseClick(view.viewport(), LEFT, Qt.KeyboardModifier.ControlModifier, at)
        files = picker.findChild(QDialogButtonBox).button(QDialogButtonBox.StandardButton.Open)
        user.qtbot.mouseClick(files if len(marked) == 2 else picker.take_folder, LEFT)
        if picker.isVisible():  # A failure must not wait for ever.
            picker.reject()

    QTimer.singleShot(0, work)
    assert picker.choose() == ([tmp_path / name for name in marked] or [tmp_path])


def test_the_time_left_follows_the_pace_of_the_step():
    times = iter([0, 1, 4, 100, 100, 160])
    clock = StepClock(lambda: next(times))
    reports = [("a", 0.2), ("a", 0.3), ("a", 0.4), ("b", 0.0), ("b", 0.0), ("b", 0.1)]
    told = [clock.time_left(*report) for report in reports]
    assert told == ["", "", " 12 s left", "", "", " 9 min left"]


def test_a_key_that_goes_to_a_seam_does_not_say_how_to_get_there(user):
    user.sample("section")
    user.press(user.dock.solve.check)
    user.key("M")
    assert user.dock.seam.isVisible()
    assert "press I" not in user.dock.activity.message.text()
