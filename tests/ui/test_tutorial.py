"""The tutorial's chapters on repair and on raw tiles."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_montage as nm
from napari_montage.simulate.section import carry
from napari_montage.workflow.inputs.samples import sample_folder
from tests.helpers import (
    corners,
    seam_errors,
)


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

    user.key("N")
    assert user.hub.view.selection.tiles == (0,)
    user.click(user.at("r0_c0", 500, 215))
    assert (user.hub.view.selection.seam, user.dock.seam.isVisible()) == ((0, 1), True)
    user.screenshot("false-pair")
    user.key("J")
    assert nm.report(user.project)["rejected_pairs"] == [["r0_c0", "r0_c1"]]
    assert "Reject pair: 4 of 12 tiles moved" in user.dock.activity.message.text()

    user.choose_problem("unconnected tile", ["r0_c3"])
    user.press_and_pick(user.dock.edit.image, folder / "images/r0_c3_retaken.jpg")
    user.press(user.dock.overlay.two_colour)
    user.key("G")
    along = (60, 256, 450)
    match_by_hand(user, truth, ["r0_c2", "r0_c3"], [(50, y) for y in (50, 200, 350)])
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

    user.press_and_pick(user.dock.load.open, tmp_path / "repaired.montage")
    user.answer("Discard edits")
    assert_array_equal(corners(user.project), corners(repaired))
    assert_array_equal(corners(nm.solve(nm.load(tmp_path / "repaired.montage"))), corners(repaired))
    assert user.project.tiles.images[3].path.endswith("retaken.jpg")


@pytest.mark.parametrize("default_correction", [None])
def test_the_tutorial_corrects_the_raw_tiles(user):
    user.sample("raw")
    correct = user.dock.settings.distortion.widgets["correct"].native
    assert correct.currentText() == "auto"
    user.key("Home", correct)
    user.press(user.dock.overlay.two_colour)
    user.dock.layers.show("Residuals", False)
    user.press(user.dock.solve.find)
    assert "lens" in " ".join(user.hub.doubts)
    user.click(user.at("r1_c1", 400, 224))
    user.hub.fly_to(user.at("r1_c1", 200, -60), user.at("r1_c1", 600, 500))
    user.reveal(user.dock.problems)
    user.screenshot("raw-before")
    user.key("End", correct)
    user.screenshot("raw-after")
    found = nm.report(user.project)
    assert (found["trusted"], found["correction"]["field"]) == (True, "elastic")
    assert found["seam_median_px"] < 0.05
