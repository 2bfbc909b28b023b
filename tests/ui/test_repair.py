from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtCore import QPoint, Qt

import napari_montage as nm
from napari_montage.core.records.matches import Status
from napari_montage.simulate.section import carry
from napari_montage.workflow.inputs.samples import sample_files, sample_folder
from napari_montage.workflow.session import autosave
from tests.helpers import ROOT, corners, keeping, pair_rows, seam_errors, section

SHIFT = Qt.KeyboardModifier.ShiftModifier


def match_by_hand(user, truth, names, points):
    """Click features in the tile on top, then a few pixels beside them in the other."""
    user.choose_problem("unmatched overlap", names)
    below, top = user.project.tiles.rows(names)
    for point in points:
        user.click(user.at(names[1], *point))
        assert user.hub.view.raised == below
        user.click(
            user.at(names[0], *carry(truth, top, below, np.array([point], float))[0] + (3, -2))
        )
        assert user.hub.session.undo_label == "Add match (snapped)"


def test_the_tutorial_repairs_the_section_with_problems(user, tmp_path):
    folder = sample_folder("problems")
    truth = nm.load(folder / "truth.json").stage
    user.sample("problems")
    start = user.project
    assert max(seam_errors(start, truth).values()) > 10
    user.press(user.dock.overlay.two_colour)
    user.reveal(user.dock.problems)
    user.screenshot("problems")

    user.key("N")
    assert user.hub.view.selection.tiles == (0,)
    user.click(user.at("r0_c0", 500, 215))
    assert (user.hub.view.selection.seam, user.dock.seam.isVisible()) == ((0, 1), True)
    user.screenshot("false-pair")
    user.key("J")
    assert nm.report(user.project)["rejected_pairs"] == [["r0_c0", "r0_c1"]]
    assert "Reject pair: residual" in user.dock.solve.message.text()

    user.choose_problem("unconnected tile", ["r0_c3"])
    user.press_and_pick(user.dock.edit.image, folder / "images/r0_c3_retaken.jpg")
    user.press(user.dock.overlay.two_colour)
    user.key("G")
    along = (60, 256, 450)
    match_by_hand(user, truth, ["r0_c2", "r0_c3"], [(50, y) for y in (50, 200, 350)])
    user.screenshot("matching")
    match_by_hand(user, truth, ["r0_c3", "r1_c3"], [(x + 40, 50) for x in (110, 256, 420)])
    match_by_hand(user, truth, ["r2_c2", "r2_c3"], [(50, y + 20) for y in (130, *along[1:])])
    match_by_hand(user, truth, ["r1_c3", "r2_c3"], [(x + 40, 50) for x in (110, 256, 420)])
    repaired = user.project
    errors = seam_errors(repaired, truth)
    assert len(errors) == 17
    assert max(errors.values()) < 1, errors
    assert nm.report(repaired)["trusted"]

    user.press_and_pick(user.dock.save.project, tmp_path / "repaired.montage")
    for _ in range(14):
        user.key("Ctrl+Z")
    assert user.project.same_as(start)
    assert user.hub.session.undo_label is None
    assert_array_equal(corners(user.project), corners(start))
    user.key("Ctrl+Shift+Z")
    assert user.hub.session.undo_label == "Reject pair"

    user.press_and_pick(user.dock.load.tiles, tmp_path / "repaired.montage")
    user.answer("Discard edits")
    assert_array_equal(corners(user.project), corners(repaired))
    assert_array_equal(corners(nm.solve(nm.load(tmp_path / "repaired.montage"))), corners(repaired))
    assert user.project.tiles.images[3].path.endswith("retaken.jpg")
    user.press(user.dock.overlay.two_colour)
    user.reveal(user.dock.problems)
    user.screenshot("repaired")


def test_the_sample_opens_solved(user):
    user.sample("section")
    assert nm.report(user.project)["trusted"]
    assert (
        max(
            seam_errors(
                user.project, nm.load(sample_folder("section") / "truth.json").stage
            ).values()
        )
        < 1.5
    )
    user.screenshot("section")


def test_selecting_by_click_shift_click_and_box(user):
    user.open(section()[0])
    view, centre = user.hub.view, user.viewer.scene.camera.center
    user.key("Q")
    user.click(user.at("r0_c0"))
    user.click(user.at("r2_c2"), SHIFT)
    assert view.selection.tiles == (0, 8)
    user.click(user.at("r0_c0"), SHIFT)
    assert view.selection.tiles == (8,)
    user.drag(user.at("r0_c0", 200, 200), user.at("r1_c1", 300, 300))
    assert view.selection.tiles == (0, 1, 3, 4)
    user.drag(user.at("r1_c0", 400, 130), user.at("r1_c0", 510, 380))
    assert view.selection.matches
    assert set(view.selection.matches) < set(pair_rows(user.project, "r1_c0", "r1_c1"))
    user.key("J")
    assert tuple(np.flatnonzero(~user.project.solution.used)) == view.selection.matches
    user.key("K")
    assert user.project.solution.used.all()
    assert user.viewer.scene.camera.center == centre
    user.key("H")
    user.drag(user.at("r1_c1"), user.at("r1_c2"))
    assert user.viewer.scene.camera.center != centre


def test_dragging_nudging_and_rotating_are_one_step_each(user):
    user.open(section()[0])
    before, pixel = corners(user.project), user.dock.layers.camera.pixel
    user.key("W")
    user.drag(user.at("r0_c2"), user.at("r0_c2") + (-60, 40))
    dragged = corners(user.project)
    assert_allclose(dragged[2], before[2] - 60 + 40j, atol=1.5 * pixel)
    assert abs(np.delete(dragged - before, 2, 0)).max() < 1
    for key in ("Right", "Right", "Up"):
        user.key(f"Ctrl+Shift+{key}")
    assert_allclose(corners(user.project)[2], dragged[2] + 2 - 1j)
    user.drag(user.at("r0_c2") + (150, 0), user.at("r0_c2") + (0, 150), SHIFT)
    user.key(".")
    side = np.diff(corners(user.project)[2, :2]) / np.diff(before[2, :2])
    assert np.angle(side, deg=True) == pytest.approx(90.1, abs=2)
    placed = corners(user.project)[2]
    user.key("PgDown", user.dock.lam.slider)
    assert_array_equal(corners(user.project)[2], placed)
    user.key("Shift+R")
    assert abs(corners(user.project) - before).max() < 1
    for _ in range(8):
        user.key("Ctrl+Z")
    assert user.hub.session.undo_label is None


def test_an_island_moves_as_one(user):
    project, _ = section(2, 4)
    right = np.arange(8) % 4 >= 2
    user.open(keeping(project, right[project.matches.p_tile] == right[project.matches.q_tile]))
    before = corners(user.project)
    user.click(user.at("r0_c3"))
    user.key("Shift+G")
    user.key("W")
    user.drag(user.at("r0_c3"), user.at("r0_c3") + (0, 80))
    moved = corners(user.project) - before
    assert_allclose(moved[right], moved[3, 0], atol=1e-6)
    assert abs(moved[3, 0] - 80j) < 5
    assert abs(moved[~right]).max() < 0.2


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


def test_a_wrong_match_is_dragged_to_its_place(user):
    project = nm.load(*sample_files("section"))
    q = project.matches.q.copy()
    q[7] += (0, 60)
    user.open(replace(project, matches=replace(project.matches, q=q)))
    assert not user.project.solution.used[7]
    user.click(user.at("r0_c0", 510, 100))
    user.key("G")
    user.drag(user.at("r0_c1", *q[7]), user.at("r0_c1", *project.matches.q[7] + 4))
    truth = nm.load(sample_folder("section") / "truth.json").stage
    assert_allclose(
        user.project.matches.q[[7]], carry(truth, 0, 1, project.matches.p[[7]]), atol=0.3
    )
    assert (user.project.matches.status[7], user.project.solution.used[7]) == (Status.KEPT, True)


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
    assert (panel.isVisible(), user.dock.lam.isVisible()) == (False, True)


def test_matches_stay_selected_only_while_their_rows_mean_the_same(user):
    user.open(section()[0])
    user.key("Q")
    user.drag(user.at("r1_c0", 400, 130), user.at("r1_c0", 510, 380))
    user.key("J")
    assert user.hub.view.selection.matches
    others = section(seed=1)[0].matches
    assert len(others) == len(user.project.matches)
    user.hub.edit("Load matches", lambda project: replace(project, matches=others))
    assert user.hub.view.selection.matches == ()


def test_unsaved_edits_are_offered_again_and_never_dropped_unasked(user, tmp_path):
    user.sample("problems")
    user.click(user.at("r1_c1"))
    user.key("Shift+F")
    user.qtbot.waitUntil(
        lambda: bool(list(autosave.autosave_folder().glob("*.montage"))), timeout=20_000
    )
    user.press_and_pick(user.dock.load.tiles, sample_folder("section") / "tiles.json")
    user.answer("Cancel")
    assert user.project.controls.frozen[5]
    user.key("Shift+K")
    user.viewer.window.remove_dock_widget(user.dock)

    user.open_dock()
    user.qtbot.waitUntil(user.dock.recovery.isVisible)
    user.press(user.dock.recovery.recover)
    assert (user.project.controls.frozen[5], user.project.controls.stiffness[5]) == (True, 10)
    assert user.hub.session.has_edits
    user.press_and_pick(user.dock.save.project, tmp_path / "p")
    assert nm.load(tmp_path / "p.montage").controls.frozen[5]
    assert list(autosave.autosave_folder().iterdir()) == []


def test_shortcuts_clash_with_none_of_naparis_and_are_in_the_docs(user):
    from napari.utils.key_bindings import coerce_keybinding
    from napari.utils.shortcuts import default_shortcuts
    from qtpy.QtWidgets import QMenu

    taken = {str(key) for keys in default_shortcuts.values() for key in keys}
    taken |= {str(key) for key in user.viewer.class_keymap}
    taken |= {
        a.shortcut().toString()
        for menu in user.dock.window().findChildren(QMenu)
        for a in menu.actions()
    }
    commands = user.dock.commands.by_name.values()
    ours = [str(coerce_keybinding(command.key)) for command in commands]
    assert len(set(ours)) == len(ours)
    assert not taken & set(ours)
    guide = (ROOT / "docs/viewer.md").read_text(encoding="utf-8")
    assert [command.shortcut for command in commands if f"`{command.shortcut}`" not in guide] == []
