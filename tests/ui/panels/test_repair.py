"""The panels for finding and mending faults."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qtpy.QtCore import QPoint, Qt

import napari_montage as nm
from napari_montage.core.quality.problems import Problem, ProblemKind, Severity
from napari_montage.ui.actions.reviewer import Reviewer
from napari_montage.workflow.inputs.samples import sample_folder
from napari_montage.workflow.session.remedies import Remedy, remedy_for
from tests.helpers import (
    corners,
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
    user.qtbot.waitUntil(lambda: user.dock.legend.line.text().startswith("r1_c1: area "))
    assert "residual 0.2" in user.dock.legend.line.text()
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


def test_an_edit_is_local_until_all_is_solved_and_the_history_can_be_clicked(user):
    user.open(section(3, 4)[0])
    first, panel, history = corners(user.project), user.dock.problems, user.dock.history
    user.click(user.at("r0_c0", 500, 256))
    user.key("J")
    local = corners(user.project)
    assert np.flatnonzero((local != first).any(1)).tolist() == [0, 1, 2, 4, 5]
    assert user.hub.last_step.moved == pytest.approx(abs(local - first).max(1))
    said = user.dock.activity.message.text()
    moved = (user.hub.last_step.moved > 0.1).sum()
    assert f"{moved} of 12 tiles moved" in said and "λ is pinned" in said
    assert user.hub.solver.sweeps()

    user.choose_problem("rejected pair", ["r0_c0", "r0_c1"])
    user.press(panel.checked)
    user.press(panel.solve_all)
    assert (corners(user.project) != first).all() and not panel.solve_all.isEnabled()
    assert panel.checked.isChecked() and panel.list.currentIndex().siblingAtColumn(0).data() == "✓"

    labels = ["Start", "Reject pair", "Check rejected pair", "Solve all"]
    assert history.steps.stringList() == labels
    user.reveal(history.list)
    for step, places in ((0, first), (1, local)):
        at = history.list.visualRect(history.steps.index(step)).center()
        user.qtbot.mouseClick(history.list.viewport(), Qt.MouseButton.LeftButton, pos=at)
        user.wait()
        assert (corners(user.project) == places).all()
    assert history.steps.stringList()[-1] == "Solve all (undone)"

    user.choose_problem("rejected pair", ["r0_c0", "r0_c1"])
    assert (panel.remedy.text(), panel.checked.isChecked()) == ("Restore the pair", False)
    user.key("R")
    assert user.project.solution.used.all()
    user.press(user.dock.solve.solve)
    assert user.project.repair is None and user.project.pinned_lam
    assert max(each.minimumSizeHint().width() for each in (panel, user.dock.edit, history)) <= 312


def test_every_kind_of_problem_has_a_remedy_that_runs(user, tmp_path):
    user.open(section()[0])
    project, reviewer = user.project, Reviewer(user.dock.bench, user.dock)
    found = [Problem(kind=k, severity=Severity.FAULT, tiles=(0, 1), text="") for k in ProblemKind]
    assert all(remedy_for(project, problem, None) in Remedy for problem in found)
    seam = replace(found[0], is_seam=True)
    for remedy in (Remedy.MOVE, Remedy.MATCH, Remedy.CUT, Remedy.PAINT):
        reviewer.apply(remedy, seam)
        assert user.hub.view.tool == remedy.name.lower()
    user.key("H")
    user.pick(tmp_path / "again.csv")
    for remedy in (Remedy.RETAKE, Remedy.STIFFER, Remedy.REJECT, Remedy.STIFFEN):
        reviewer.apply(remedy, seam)
        user.wait()
    now = user.project
    assert (tmp_path / "again.csv").exists() and now.solution.lam == 10 * project.solution.lam
    assert now.matches.rejected_whole.sum() == 1 and now.controls.stiffness[0] == 10
