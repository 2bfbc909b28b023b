"""A folder of sections, from the first look to the aligned volume."""

import json
import shutil
import threading
from contextlib import contextmanager

import numpy as np
import pytest
from qtpy.QtCore import QPoint
from qtpy.QtWidgets import QFileDialog

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.simulate.section import Grid
from napari_montage.simulate.stack import Stack, write_stack
from napari_montage.ui.widgets.dialogs import InputPicker
from napari_montage.volume.series import tasks, watching
from napari_montage.workflow.session.autosave import autosave_folder
from tests.render_server import RenderServer
from tests.ui.conftest import LEFT, run_pending_events
from tests.volume.volumes import Case

BAD = 6


@pytest.fixture(autouse=True)
def without_workers(monkeypatch):
    monkeypatch.setattr(watching, "usual_workers", lambda: 0)


@pytest.fixture
def case(tmp_path):
    """Three sections with matches, in one file."""
    (tmp_path / "in").mkdir()
    return Case(tmp_path / "in", sections=3)


def ten_sections(folder):
    """Give each its own folder of images. One tile of the bad one shows another section."""
    stack = Stack(sections=10, grid=Grid(rows=2, columns=2, size=(320, 320)))
    write_stack(folder / "made", stack, np.random.default_rng(0))
    for image in (folder / "made" / "images").iterdir():
        z, name = image.name.split("_", 1)
        (own := folder / "brain" / f"section_{z[1:]}").mkdir(parents=True, exist_ok=True)
        shutil.copy(image, own / name)
    shutil.copy(folder / "made/images/z0_r0_c0.png", folder / f"brain/section_{BAD}/r1_c1.png")
    return folder / "brain"


def cells(user, header):
    table = user.dock.sections.table
    number = [table.headerData(k, None) for k in range(table.columnCount())].index(header)
    return [table.data(table.index(k, number)) for k in range(table.rowCount())]


def shown(user):
    return user.hub.view.section


def click_slider_of_napari(user, share):
    slider = user.viewer.window._qt_viewer.dims.slider_widgets[0].slider
    assert slider.isVisible()
    user.qtbot.mouseClick(
        slider, LEFT, pos=QPoint(int(share * slider.width()), slider.height() // 2)
    )
    user.wait()


def exclude_a_tile(user, name):
    user.reveal(user.dock.tools)
    user.key("Q")
    user.click(user.at(name, 160, 160))
    user.key("Shift+X")


@contextmanager
def kill(user, tmp_path, *folders):
    """Leave the disk as it is at this moment, whatever the dock does as it closes."""
    for k, folder in enumerate(folders):
        shutil.copytree(folder, tmp_path / f"at-the-kill-{k}")
    yield
    user.viewer.window.remove_dock_widget(user.dock)
    run_pending_events()
    for k, folder in enumerate(folders):
        shutil.rmtree(folder)
        shutil.move(tmp_path / f"at-the-kill-{k}", folder)
    user.open_dock()


def test_ten_sections_take_two_pickers_and_a_kill_loses_no_accepted_one(
    user, tmp_path, monkeypatch, errors
):
    brain, out, pickers = ten_sections(tmp_path), tmp_path / "results", []
    out.mkdir()
    monkeypatch.setattr(InputPicker, "choose", lambda _: pickers.append("open") or [brain])
    monkeypatch.setattr(
        QFileDialog, "getExistingDirectory", lambda *_: pickers.append("results") or str(out)
    )
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: pytest.fail("A third picker."))
    stitch, gate, stitched = tasks.solved, threading.Event(), []

    def solved(project, *others):
        stitched.append(z := project.tiles.z[0])
        assert z < 5 or gate.wait(120)
        return stitch(project, *others)

    monkeypatch.setattr(tasks, "solved", solved)
    user.press(user.dock.load.open)
    assert cells(user, "State") == ["waiting"] * 10 and shown(user) == 0
    user.press(user.dock.solve.find)
    user.type_into(user.dock.settings.distortion.widgets["tolerance"].native, "2")
    user.press(user.dock.sections.tools.run_all, wait=False)
    user.wait_until(lambda: cells(user, "State")[4] == "stitched")
    assert cells(user, "State")[5:] == ["waiting"] * 5 and user.dock.activity.cancel.isEnabled()
    for z in range(3):  # While the run goes on.
        user.qtbot.keyClick(user.canvas, "a")
        user.wait_until(lambda z=z: shown(user) == z + 1)
    accepted = [(out / "sections" / f"{z}.montage").read_bytes() for z in range(3)]

    with kill(user, tmp_path, out, autosave_folder()):
        gate.set()
    stitched.clear()
    user.drop(user.dock, brain)
    user.wait()
    assert shown(user) == 3 and stitched == [5, 6, 7, 8, 9]
    assert cells(user, "State") == ["accepted"] * 3 + ["stitched"] * 7
    assert [(out / "sections" / f"{z}.montage").read_bytes() for z in range(3)] == accepted
    assert cells(user, "Verdict") == ["Not ready" if z == BAD else "Ready" for z in range(10)]
    assert cells(user, "Worst seam")[BAD] == "torn"
    assert max(float(text.split()[0]) for text in cells(user, "Worst seam")[:BAD]) < 1.5
    assert nm.load(out / "sections" / "9.montage").settings.tolerance == 2

    for _ in range(3, BAD):
        user.key("A")
    user.reveal(user.dock.sections)
    user.screenshot("series")
    for _ in range(BAD, 10):
        user.key("A")
    assert cells(user, "State") == ["accepted"] * 10 and cells(user, "Verdict")[BAD] == "Not ready"
    user.press(user.dock.sections.tools.mosaics)
    assert sorted(path.name for path in (out / "mosaics").iterdir()) == [
        f"z000{z}.ome.tif" for z in range(10)
    ]
    assert f"Section {BAD} was accepted, but is not ready" in user.dock.activity.message.text()
    assert pickers == ["open", "results"] and not user.questions and errors == []
    assert {path.suffix for path in brain.rglob("*.*")} == {".png"}


def test_edits_survive_every_way_to_another_section_and_reach_the_volume(
    user, case, tmp_path, errors
):
    user.drop(user.dock, case.folder / "tiles.json", case.folder / "matches.json")
    user.wait()
    click_slider_of_napari(user, 0.5)
    assert (shown(user), len(user.project.tiles), user.dock.volumes.standings) == (1, 27, [])

    user.press(user.dock.depth.as_series)
    assert len(user.project.tiles) == 9 and user.viewer.dims.current_step[0] == 0
    exclude_a_tile(user, "s0_r0_c0")
    user.key("PgDown", user.dock.sections.list)
    assert shown(user) == user.viewer.dims.current_step[0] == 1
    assert user.project.settings.lam is None  # The edit has pinned λ only in its own section.
    click_slider_of_napari(user, 0.9)
    assert shown(user) == user.dock.depth.slider.value() == 2
    panel = user.dock.sections
    user.reveal(panel)
    at = panel.list.visualRect(panel.table.index(0, 1)).center()
    user.qtbot.mouseClick(panel.list.viewport(), LEFT, pos=at)
    user.wait()
    assert user.project.controls.excluded[0] and cells(user, "State")[0] == "edited"
    foreign = nm.load(case.folder / "tiles.json")
    nm.show(foreign, user.viewer)
    user.key("PgDown", panel.list)
    assert user.project.tiles is foreign.tiles and user.dock.depth.slider.value() == 0
    user.press(user.dock.activity.undo)
    assert not user.questions and user.dock.depth.height() <= 56
    assert max(part.minimumSizeHint().width() for part in (panel, user.dock.depth)) <= 312

    user.press_and_pick(panel.tools.align, tmp_path / "out")
    specs = json.loads((tmp_path / "out" / "volume" / "tiles.json").read_text())
    assert len(specs) == 26 and cells(user, "State") == ["aligned"] * 3
    with RenderServer() as server:
        for _ in range(2):
            user.press(panel.tools.send_volume)
            panel.tools.stack.setTextValue(server.stack_url("aligned"))
            user.key("Return", panel.tools.stack)
        user.answer("Overwrite")
        assert set(server.stack("aligned").tiles) == {spec["tileId"] for spec in specs}
    user.press(panel.tools.back)
    assert cells(user, "State") == ["edited", "stitched", "stitched"] and errors == []
    user.sample("section")
    assert user.viewer.dims.ndim == 2 and not user.dock.depth.isVisible()


def test_a_cancelled_run_stays_stopped_and_a_folder_in_the_input_is_refused(
    user, case, tmp_path, monkeypatch, errors
):
    monkeypatch.setattr("napari_montage.ui.launch.open_viewer", lambda _: (user.viewer, user.dock))
    monkeypatch.setattr("napari.run", user.wait)
    assert main(["open", str(case.folder), "--model", "similarity"]) == 0
    run_all, gate, stitch = user.dock.sections.tools.run_all, threading.Event(), tasks.solved
    user.press_and_pick(run_all, case.folder)
    assert "is an input" in errors.pop() and cells(user, "State")[1:] == ["waiting"] * 2

    monkeypatch.setattr(tasks, "solved", lambda *given: gate.wait(120) and stitch(*given))
    user.pick(tmp_path / "out")
    user.press(run_all, wait=False)
    user.wait_until(lambda: user.dock.activity.progress.text.startswith("Stitched 0 of 3"))
    assert not run_all.isEnabled()
    user.press(user.dock.activity.cancel)
    threading.Timer(0.5, gate.set).start()
    user.wait_until(gate.is_set)
    user.drop(user.dock, tmp_path / "out")
    user.wait()
    assert cells(user, "State")[2] == "waiting" and run_all.isEnabled()
    user.dock.depth.slider.setValue(2)
    user.wait()
    assert user.project.settings.model == "similarity" and errors == []
