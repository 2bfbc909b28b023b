"""Edits in a session are repaired locally."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_montage as nm
from napari_montage.core.quality.problems import find_problems
from napari_montage.core.quality.reviewing import are_checked, with_checked
from napari_montage.core.records.matches import Status
from napari_montage.workflow.inputs.samples import sample_folder
from napari_montage.workflow.session import edits, repairs
from napari_montage.workflow.session.history import Session
from napari_montage.workflow.session.movement import why_solve_all
from tests.helpers import (
    FIXTURES,
    corners,
    falsified,
    keeping,
    pair_rows,
    problems,
    section,
    staged,
    touching,
    truth_error,
)


@pytest.fixture(scope="module")
def five_by_five():
    project, truth = section(5, 5)
    return nm.solve(project), truth


def repaired(before, after):
    return nm.solve(repairs.following(before, after))


def matched_by_hand(project, truth, a, b, points, error=(0, 0)):
    rows, p = project.tiles.rows([a, b]), np.array(points, float)
    q = truth.undo_tangent(rows[1], truth.apply(rows[0], p), p) + error
    return edits.add_matches(project, tuple(rows), p, q, project.solution.transforms)


def moved(before, after):
    number = len(before.tiles)
    far = abs(corners(after)[:number] - corners(before)).max(1) > 0
    return {before.tiles.ids[row] for row in np.flatnonzero(far)}


def pairs_in_use(project):
    matches = project.matches
    used = project.solution.used & (matches.status == Status.AUTOMATIC)
    return {tuple(pair) for pair in matches.pairs[matches.pairs_with(used)].tolist()}


MIDDLE, PLUS = np.array([12]), {"r2_c2", "r1_c2", "r3_c2", "r2_c1", "r2_c3"}
EDITS = {
    "exclude": lambda p: edits.set_excluded(p, MIDDLE, excluded=True),
    "stiffen": lambda p: edits.scale_stiffness(p, MIDDLE, 100),
    "place": lambda p: edits.place(p, MIDDLE, p.solution.transforms, 1, 30),
    "reject all": lambda p: edits.set_status(p, touching(p, "r2_c2"), Status.REJECTED),
    "paint": lambda p: nm.mask(p, "r2_c2", [(400, 0), (511, 0), (511, 300), (400, 300)]),
    "cut": lambda p: nm.cut(p, "r2_c2", [(0, 250), (511, 260)]),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_of_a_tile_moves_only_it_and_its_neighbours(five_by_five, edit, tmp_path):
    before, _ = five_by_five
    after = repaired(before, EDITS[edit](before))
    assert moved(before, after) == PLUS
    assert after.settings.lam == after.pinned_lam == after.solution.lam == before.solution.lam
    assert {pair for pair in pairs_in_use(before) if 12 not in pair} <= pairs_in_use(after)
    nm.save(after, tmp_path / "p.montage")
    assert_allclose(corners(nm.solve(nm.load(tmp_path / "p.montage"))), corners(after), atol=1e-9)
    assert len(moved(before, nm.solve(after, full=True))) == 25


@pytest.mark.parametrize("error_px", [0, 30])
def test_a_match_by_hand_keeps_lambda_and_every_healthy_pair(five_by_five, error_px):
    before, truth = five_by_five
    edited = matched_by_hand(before, truth, "r2_c2", "r2_c3", [(480, 40)], (error_px, 0))
    after = repaired(before, edited)
    assert moved(before, after) == PLUS | {"r1_c3", "r3_c3", "r2_c4"}
    assert pairs_in_use(after) == pairs_in_use(before)
    assert after.solution.lam == before.solution.lam
    if not error_px:
        assert abs(corners(after) - corners(before)).max() < 0.5 and not why_solve_all(after)


def test_a_repair_goes_most_of_the_way_that_a_full_solve_does():
    project, truth = section(5, 5)
    before = nm.solve(falsified(project, "r2_c2", "r2_c3", [6, 0]), nm.Settings(filter=False))
    rows = pair_rows(before, "r2_c2", "r2_c3")
    after = repaired(before, edits.set_status(before, rows, Status.REJECTED))
    full = nm.solve(after, full=True).solution.quality.mean_residual_px
    assert after.solution.quality.mean_residual_px < 1.1 * full
    assert truth_error(after, truth, [12, 13]) < truth_error(before, truth, [12, 13]) / 2


def test_a_false_pair_that_alone_held_a_tile_gives_way_to_two_right_ones():
    project, truth = section(3, 3)
    others = touching(project, "r1_c1") & ~touching(project, "r0_c1")
    now = nm.solve(falsified(keeping(project, ~others), "r0_c1", "r1_c1", [40, 0]))
    for other, x in (("r1_c0", 20), ("r1_c2", 490)):
        now = repaired(now, matched_by_hand(now, truth, "r1_c1", other, [(x, 50), (x, 450)]))
    assert problems(now, "rejected pair") == [["r0_c1", "r1_c1"]]
    assert now.solution.used[pair_rows(now, "r1_c1", "r1_c0")].all()
    assert truth_error(nm.solve(now, full=True), truth) < 3


def test_a_repair_that_strains_its_rim_says_so(five_by_five):
    before, shown = five_by_five[0], five_by_five[0].solution.transforms
    pushed = edits.set_frozen(before, MIDDLE, shown.moved(1, 25.0 * (np.arange(25) == 12)))
    assert "A seam to the tiles beyond opened" in why_solve_all(repaired(before, pushed))


def test_a_tile_without_matches_is_excluded_placed_and_released_alone():
    project, _ = section()
    before = nm.solve(keeping(project, ~touching(project, "r1_c1")))
    row, shown = np.array([4]), before.solution.transforms
    assert moved(before, repaired(before, edits.set_excluded(before, row, excluded=True))) <= {
        "r1_c1"
    }
    placed = repaired(before, edits.place(before, row, shown, 1, 30))
    assert moved(before, placed) == {"r1_c1"}
    assert_allclose(
        corners(repaired(placed, edits.release(placed, row))), corners(before), atol=1e-6
    )


def test_joining_two_islands_waits_for_a_full_solve():
    project, truth = section(2, 8)
    is_right = np.arange(16) % 8 > 3
    apart = keeping(project, is_right[project.matches.p_tile] == is_right[project.matches.q_tile])
    before = nm.solve(staged(apart, project.stage.moved(1, 60.0 * is_right)))
    after = repaired(
        before, matched_by_hand(before, truth, "r0_c3", "r0_c4", [(490, 30), (490, 480)])
    )
    assert abs(corners(after) - corners(before)).max() < 0.5
    assert "Solve all" in why_solve_all(after) and not nm.report(after)["trusted"]
    elsewhere = repaired(after, edits.scale_stiffness(after, np.array([0]), 10))
    assert problems(elsewhere, "waiting pair") == [["r0_c3", "r0_c4"]]
    joined = nm.solve(elsewhere, full=True)
    assert nm.report(joined)["groups"] == 1 and joined.solution.lam == before.solution.lam

    # Groups that meet as they lie are joined at once.
    rows = pair_rows(joined, "r0_c3", "r0_c4")
    weighed = repaired(joined, edits.set_pair_weight(joined, rows, 2.0))
    assert weighed.solution.used[rows].all() and not why_solve_all(weighed)


def test_edits_add_up_until_they_are_solved_and_settings_ask_for_a_full_solve(five_by_five):
    before, session = five_by_five[0], Session()
    session.open(before)
    for row in (0, 24):
        session.commit("Stiffen", edits.scale_stiffness(session.project, np.array([row]), 100))
    twice = session.project
    assert moved(before, nm.solve(twice)) == {"r0_c0", "r0_c1", "r1_c0", "r4_c4", "r4_c3", "r3_c4"}
    session.commit("Tolerance", edits.with_settings(twice, tolerance=1.0))
    assert session.project.repair is twice.repair
    session.commit("Model", edits.with_settings(twice, model="similarity"))
    assert (session.project.repair, session.project.pinned_lam) == (None, twice.pinned_lam)
    session.commit("Auto", edits.with_settings(twice, lam=None))
    assert (session.project.repair, session.project.pinned_lam) == (None, None)
    session.go_to(2)
    assert session.project is twice
    assert session.steps == (["Stiffen", "Stiffen"], ["Tolerance", "Model", "Auto"])
    session.commit("Stitch", replace(twice, matches=replace(twice.matches)), whole=True)
    assert (session.project.repair, session.project.settings.lam) == (None, None)


def test_a_mark_lasts_while_its_problem_is_no_worse_and_changes_no_verdict():
    project = nm.solve(
        nm.load(*(sample_folder("problems") / f"{n}.json" for n in ("tiles", "matches")))
    )
    worst = find_problems(project, project.solution)[0]
    marked = with_checked(project, worst, checked=True)
    report = nm.report(nm.solve(marked))
    assert [each["checked"] for each in report["problems"]][:2] == [True, False]
    assert report["warnings"] == nm.report(project)["warnings"] != []
    others = [replace(worst, size=2 * worst.size + 1), replace(worst, tiles=(0, 1))]
    assert are_checked(marked, others) == [False, False]
    assert with_checked(marked, worst, checked=False).checked == ()


def test_format_4_opens_whole():
    project = nm.load(FIXTURES / "format-4.montage")
    assert (project.behind, project.pinned_lam) == (("r0_c1",), project.solution.lam)
    assert np.flatnonzero(project.repair.free).tolist() == [0, 1, 2, 4, 5]
    listed = [(each["kind"], each["checked"]) for each in nm.report(project)["problems"]]
    assert ("rejected pair", True) in listed
    again = nm.solve(project)
    assert_allclose(corners(again), corners(project), atol=1e-5)
    assert_array_equal(corners(again)[3], corners(project, project.repair.start)[3])
