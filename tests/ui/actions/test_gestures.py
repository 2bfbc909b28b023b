"""Selecting and moving with the mouse."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtCore import Qt

import napari_montage as nm
from napari_montage.core.records.matches import Status
from napari_montage.simulate.section import carry
from napari_montage.workflow.inputs.samples import sample_files, sample_folder
from tests.helpers import (
    corners,
    keeping,
    pair_rows,
    section,
)

SHIFT = Qt.KeyboardModifier.ShiftModifier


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
    # The far tiles stay where they were solved without this one, at another λ.
    assert abs(corners(user.project) - before).max() < 2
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
