"""The panels for finding and mending faults."""

import numpy as np
from numpy.testing import assert_allclose
from qtpy.QtCore import QPoint, Qt

import napari_montage as nm
from napari_montage.workflow.inputs.samples import sample_folder
from tests.helpers import (
    pair_rows,
    section,
)


def test_the_buttons_of_the_edit_panel(user):
    user.open(section()[0])
    panel = user.dock.edit
    user.click(user.at("r1_c1"))
    for name, field, value in (
        ("freeze", "frozen", True),
        ("release", "frozen", False),
        ("stiffen", "stiffness", 10),
        ("loosen", "stiffness", 1),
        ("exclude", "excluded", True),
    ):
        user.press(panel.buttons[name])
        assert getattr(user.project.controls, field)[4] == value
    user.click(user.at("r0_c0"))
    user.click(user.at("r1_c1"))
    user.press(panel.buttons["include"])
    assert user.project.solution.used.all()

    before = user.project.solution.transforms.coefficients
    user.press(panel.only)
    user.click(user.at("r1_c1", 505, 256))
    panel.weight.selectAll()
    user.qtbot.keyClicks(panel.weight, "50")
    user.key("Return", panel.weight)
    assert set(user.project.matches.weight[pair_rows(user.project, "r1_c1", "r1_c2")]) == {50}
    assert np.flatnonzero(
        (user.project.solution.transforms.coefficients != before).any((1, 2))
    ).tolist() == [4]


def test_the_problem_list_sorts_flies_and_exports(user, tmp_path):
    user.sample("problems")
    panel, zoom = user.dock.problems, user.viewer.scene.camera.zoom
    user.key("Shift+N")
    assert panel.list.currentIndex().row() == 9
    user.key("N", panel.list)
    assert "no loop shows" in panel.detail.text()
    low, high = user.dock.layers.camera.box()
    assert_allclose((low + high) / 2, user.at("r0_c0"), atol=1)
    assert user.viewer.scene.camera.zoom > 2 * zoom
    header = panel.list.header()
    user.qtbot.mouseClick(
        header.viewport(), Qt.MouseButton.LeftButton, pos=QPoint(header.sectionPosition(1) + 20, 8)
    )
    kinds = [problem.kind for _, problem in panel.table.rows]
    assert kinds == sorted(kinds)
    user.choose_problem("rejected pair", ["r0_c0", "r1_c0"])
    user.key("K")
    assert nm.report(user.project)["rejected_pairs"] == [["r0_c0", "r0_c1"]]
    user.press_and_pick(panel.export, tmp_path / "p.csv")
    assert "stage_x_px" in (tmp_path / "p.csv").read_text(encoding="utf-8")
    user.press_and_pick(user.dock.save.matches, tmp_path / "m.json")
    assert (
        len(nm.load(sample_folder("problems") / "tiles.json", tmp_path / "m.json").matches.pairs)
        == 12
    )


def test_an_edit_keeps_the_place_in_the_problem_list(user):
    user.sample("problems")
    user.choose_problem("unconnected tile", ["r2_c3"])
    user.key("Shift+K")
    assert user.dock.problems.list.currentIndex().row() == 2
    user.key("Shift+M")
    user.key("N")
    assert user.dock.problems.list.currentIndex().row() == 2


def test_hovering_and_the_seam_inspector(user):
    user.sample("problems")
    user.mouse(user.canvas, "move", user.on_screen(user.at("r1_c1")), down=False)
    user.qtbot.waitUntil(lambda: user.dock.legend.hovered.text().startswith("r1_c1: area "))
    assert "residual 0.2" in user.dock.legend.hovered.text()
    panel, agreement = user.dock.seam, []
    user.key("I")
    for name in ("r0_c0", "r1_c1"):
        user.click(user.at(name, 500, 215))
        first, second = panel.picture.first, panel.picture.second
        both = (first > 0) & (second > 0)
        agreement.append(np.corrcoef(first[both], second[both])[0, 1])
    assert agreement[0] < 0.6 < 0.95 < agreement[1]
    assert (panel.picture.window.step, len(panel.spots.data), panel.image.image.ndim) == (1, 14, 3)
    user.press(panel.flicker)
    for image in (second, first):
        user.qtbot.waitUntil(lambda image=image: np.array_equal(panel.image.image, image))
    user.click(user.at("r1_c1"))
    assert (panel.picture, panel.advice.isVisible()) == (None, True)
