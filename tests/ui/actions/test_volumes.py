"""Going through an aligned volume, and repairing a section of it."""

import json
import shutil

import numpy as np
import pytest
from qtpy.QtCore import QPoint, QPointF

from napari_montage.cli.main import main
from napari_montage.simulate.section import Grid
from napari_montage.simulate.stack import Stack, write_stack
from tests.ui.conftest import LEFT
from tests.volume.volumes import Case, aligned, corners, furthest


@pytest.fixture(scope="module")
def aligned_once(tmp_path_factory):
    """Section 3 has a false pair, which the filter was not allowed to reject."""
    made = Case(tmp_path_factory.mktemp("volume"))
    made.spoil("s3_r1_c1", "s3_r1_c2")
    made.align(filter=False)
    return made, shutil.copytree(made.folder, tmp_path_factory.mktemp("spare") / "volume")


@pytest.fixture
def case(aligned_once):
    """The volume as it was aligned, and where it was, since its files name each other."""
    made, spare = aligned_once
    shutil.rmtree(made.folder)
    shutil.copytree(spare, made.folder)
    return made


def shown(user):
    return user.project.tiles.z[0]


def click_row(user, row):
    panel = user.dock.sections
    user.reveal(panel)
    at = panel.list.visualRect(panel.table.index(row, 1)).center()
    user.qtbot.mouseClick(panel.list.viewport(), LEFT, pos=at)
    user.wait()


def reject_the_false_pair(user):
    user.press(user.dock.tools.tool.buttons["select"])
    user.click(user.at("s3_r1_c1", 461, 256))
    user.key(user.dock.commands.by_name["reject"].shortcut)


def test_the_worst_section_is_found_repaired_and_put_back(user, case, errors):
    assert not user.dock.depth.isVisible()
    user.press_and_pick(user.dock.load.open, case.out)
    table, before = user.dock.sections.table, corners(case.out)
    assert (shown(user), table.rows[0].z, len(table.rows)) == (0, 3, 6)
    assert user.dock.sections.detail.text().endswith("not ready: Look at section 3.")
    click_row(user, 0)
    assert shown(user) == user.dock.depth.slider.value() == 3
    reject_the_false_pair(user)
    assert user.dock.depth.between.text().endswith("•")
    user.press(user.dock.depth.between)

    after = corners(case.out)
    assert {name[:2] for name in before if (before[name] != after[name]).any()} == {"s3"}
    assert user.at("s3_r1_c1", 0, 0) @ [1, 1j] == pytest.approx(after["s3_r1_c1"][0])
    assert not any(row.warnings for row in table.rows) and not user.dock.volumes.doubts
    assert "Section 3 is saved in the volume" in user.dock.activity.message.text()
    assert json.loads((case.out / "report.json").read_text())["trusted"]
    assert user.dock.depth_plot.lines["within"].getData()[1][3] < 0.5
    assert not user.hub.session.has_edits and errors == []

    user.press(user.dock.activity.undo)  # The folder goes back, and the edit is not lost.
    assert furthest(corners(case.out), before) == 0 and not any((case.out / "repairs").iterdir())
    assert user.dock.depth.between.text().endswith("•") and table.rows[0].warnings
    user.press(user.dock.activity.redo)
    assert furthest(corners(case.out), after) == 0 and (case.out / "repairs/3.montage").exists()


def test_the_slider_and_the_plot_go_through_the_volume_and_keep_the_view(user, case):
    user.viewer.open(case.out / "volume.json", plugin="napari-montage")
    user.wait()
    slider, camera = user.dock.depth.slider, user.dock.layers.camera
    camera.fit(np.array([500.0, 500]), np.array([800.0, 800]))
    user.wait()
    view, y = camera.box(), slider.height() // 2
    user.mouse(slider, "press", QPoint(6, y))
    for x in np.linspace(6, slider.width(), 8):
        user.mouse(slider, "move", QPoint(int(x), y))
    user.mouse(slider, "release", QPoint(slider.width(), y))
    user.wait()
    assert shown(user) == 5
    user.key("Left", slider)
    assert (shown(user), user.dock.depth.label.text()) == (4, "z 4")

    plot = user.dock.depth_plot
    user.reveal(plot)
    at = plot.mapFromScene(plot.residual.vb.mapViewToScene(QPointF(2.2, 1)))
    user.qtbot.mouseClick(plot.viewport(), LEFT, pos=at)
    user.wait()
    assert shown(user) == slider.value() == 2
    assert np.allclose(camera.box(), view, atol=1)
    report = json.loads((case.out / "report.json").read_text())
    assert plot.lines["area"].getData()[1].tolist() == [s["mean_area"] for s in report["sections"]]


def test_leaving_an_edited_section_asks_and_other_files_close_the_volume(user, case):
    user.dock.volumes.open(case.out, 3.0)
    user.wait()
    reject_the_false_pair(user)
    slider = user.dock.depth.slider
    user.key("Right", slider)
    user.answer("Cancel")
    assert shown(user) == slider.value() == 3 and user.hub.session.has_edits
    user.key("Right", slider)
    user.answer("Discard edits")
    assert shown(user) == slider.value() == 4
    user.sample("section")
    assert not user.dock.depth.isVisible()
    assert not user.dock.sections.isVisible()


def test_the_neighbour_shows_in_a_second_colour(user, tmp_path):
    recipe = Stack(sections=2, grid=Grid(rows=2, columns=2, size=(320, 320)))
    write_stack(tmp_path, recipe, np.random.default_rng(0))
    aligned(tmp_path / "tiles.json", None, tmp_path / "out", depth=1)
    user.dock.volumes.open(tmp_path / "out")
    user.wait()
    for name in ("Outlines", "Seams", "Residuals"):
        user.dock.layers.show(name, False)

    def middle():
        picture = user.picture()
        y, x = np.array(picture.shape[:2]) // 2
        return picture[y - 150 : y + 150, x - 150 : x + 150].reshape(-1, 3).T

    buttons = user.dock.depth.neighbour.buttons
    user.press(buttons["next"])
    red, green, blue = middle()
    assert (red == blue).all()
    assert 0.4 < np.corrcoef(red, green)[0, 1] < 0.95
    user.press(buttons["previous"])  # The first section has none.
    grey = middle()
    assert np.corrcoef(grey[0], green)[0, 1] > 0.98  # Only in grey are the overlaps blended.
    assert (grey == grey[0]).all(0).mean() > 0.97
    user.key("Right", user.dock.depth.slider)
    assert np.corrcoef(middle()[0], grey[0])[0, 1] > 0.9


def test_a_neighbour_without_images_shows_as_outlines(user, case):
    user.dock.volumes.open(case.out)
    user.wait()

    def magenta():
        red, green, blue = np.moveaxis(user.picture(), 2, 0)
        return ((red > 100) & (red == blue) & (green < 40)).sum()

    assert magenta() == 0
    user.press(user.dock.depth.neighbour.buttons["next"])
    assert magenta() > 1000


def test_the_command_opens_a_volume_at_a_section(user, case, monkeypatch):
    monkeypatch.setattr("napari_montage.ui.launch.open_viewer", lambda _: (user.viewer, user.dock))
    monkeypatch.setattr("napari.run", user.wait)
    assert main(["open", str(case.out), "--z", "4"]) == 0
    assert shown(user) == 4
    assert main(["open", str(case.out), "--z", "40"]) == 1


def test_faults_are_said_and_leave_the_volume_usable(user, case, errors):
    case.align(freeze_sections="0")
    user.press_and_pick(user.dock.load.open, case.out / "volume.json")
    user.press(user.dock.depth.between)
    assert errors == ["Section 0 is frozen. Align again without freezing it."]
    (case.out / "work" / user.dock.volumes.volume.sections[1].placement).unlink()
    user.key("Right", user.dock.depth.slider)
    assert "Run align again" in errors[1]
    assert shown(user) == user.dock.depth.slider.value() == 0
    assert user.dock.depth.between.isEnabled()
