from dataclasses import replace

import numpy as np
import pytest

import napari_montage as nm
from napari_montage.core.layout import graph
from napari_montage.core.records.matches import Status
from napari_montage.simulate.section import carry
from napari_montage.workflow.session import edits
from tests.helpers import (
    falsified,
    in_sections,
    keeping,
    pair_rows,
    problems,
    section,
    solved,
    touching,
    truth_error,
    unstaged,
)


def rejected(project):
    return nm.report(project)["rejected_pairs"]


def test_strays_are_marked_and_nothing_is_deleted():
    project, truth = section(6, 6)
    rng, m = np.random.default_rng(0), project.matches
    wrong = rng.random(len(m)) < 0.2
    q = m.q + wrong[:, None] * rng.uniform(10, 80, m.q.shape) * rng.choice([-1, 1], m.q.shape)
    dirty = solved(replace(project, matches=replace(m, q=q)))
    assert (dirty.solution.verdict.outlier == wrong).all()
    assert len(dirty.matches) == len(m)
    assert truth_error(dirty, truth) < truth_error(solved(project), truth) + 1
    assert solved(dirty, filter=False).solution.used.all()


@pytest.mark.parametrize("offset", [(8, -6), (40, 30), (900, -2500)])
@pytest.mark.parametrize("pair", [("r0_c1", "r0_c2"), ("r2_c2", "r3_c2")])
def test_a_false_pair_is_rejected(offset, pair):
    project, truth = section(5, 5)
    project = solved(unstaged(falsified(project, *pair, offset)))
    assert rejected(project) == [list(pair)]
    assert truth_error(project, truth) < 4
    assert problems(project, "undecided tile") == []


@pytest.mark.parametrize("factor", [np.exp(0.15j), 1j, -1, 1.6, "noise"])
def test_a_pair_of_the_wrong_shape_is_rejected(factor):
    project, truth = section(5, 5)
    rows, q = pair_rows(project, "r2_c1", "r2_c2"), project.matches.q.copy()
    z = q[rows].view(complex)
    q[rows] = (
        np.random.default_rng(0).uniform(0, 512, (12, 2))
        if factor == "noise"
        else ((z - z.mean()) * factor + z.mean()).view(float)
    )
    project = solved(replace(project, matches=replace(project.matches, q=q)))
    assert rejected(project) == [["r2_c1", "r2_c2"]]
    assert truth_error(project, truth) < 4


@pytest.mark.parametrize("stage", [lambda project: project, unstaged])
@pytest.mark.parametrize("false", ["r0_c1", "r1_c0"])
def test_a_corner_between_two_pairs_takes_the_expected_place_and_is_flagged(stage, false):
    project = solved(
        stage(falsified(section(4, 4, stage_error_px=3.0)[0], "r0_c0", false, (35, 25)))
    )
    assert rejected(project) == [["r0_c0", false]]
    assert problems(project, "undecided tile") == [["r0_c0"]]
    assert not nm.report(project)["trusted"]


def test_a_single_loop_is_settled_by_the_stage():
    project = solved(falsified(section(2, 2, stage_error_px=3.0)[0], "r0_c1", "r1_c1", (-40, 20)))
    assert rejected(project) == [["r0_c1", "r1_c1"]]
    assert problems(project, "undecided tile")


def test_a_pair_on_no_loop_is_kept_and_said_to_be_unchecked():
    project = solved(falsified(section(1, 4)[0], "r0_c1", "r0_c2", (30, 30)))
    assert rejected(project) == []
    assert problems(project, "unchecked pair") == [["r0_c1", "r0_c2"]]
    assert [tiles[0] for tiles in problems(project, "held by one pair")] == ["r0_c0", "r0_c3"]


def test_the_filter_never_overrides_a_decision_by_hand():
    project = falsified(section(4, 4)[0], "r1_c1", "r1_c2", (40, 0))
    false, good = pair_rows(project, "r1_c1", "r1_c2"), pair_rows(project, "r2_c1", "r2_c2")
    project = edits.set_status(edits.set_status(project, false, Status.KEPT), good, Status.REJECTED)
    used = solved(project).solution.used
    assert used[false].all()
    assert not used[good].any()


def test_a_match_added_by_hand_outvotes_a_false_pair_on_no_loop():
    project, truth = section(1, 2)
    p = np.array([[460.0, 100.0], [460.0, 400.0]])
    project = falsified(project, "r0_c0", "r0_c1", (0, 30))
    project = solved(edits.add_matches(project, (0, 1), p, carry(truth, 0, 1, p), project.stage))
    assert project.solution.used.tolist() == [False] * 12 + [True] * 2


def test_matches_across_sections_are_judged_by_their_own_noise():
    project = in_sections(section(6, 6, noise_px=0.1)[0], np.arange(36) // 12)
    m = project.matches
    across = project.tiles.z[m.p_tile] != project.tiles.z[m.q_tile]
    q = m.q + across[:, None] * np.random.default_rng(0).normal(0, 4, m.q.shape)
    q[0] += 6
    outlier = solved(replace(project, matches=replace(m, q=q))).solution.verdict.outlier
    assert np.flatnonzero(outlier).tolist() == [0]


def test_problems_come_worst_first():
    project = falsified(section(5, 5)[0], "r2_c1", "r2_c2", (25, 0))
    project = keeping(project, ~touching(project, "r4_c4"))
    report = nm.report(solved(project, filter=False, lam=1e7))
    assert report["problems"][0]["tiles"] == ["r2_c1", "r2_c2"]
    assert report["problems"][0]["kind"] == "high residual"
    kinds = [problem["kind"] for problem in report["problems"]]
    assert (kinds.count("unmatched overlap"), kinds.count("unconnected tile")) == (2, 1)
    assert all(problem["what"] and problem["try"] for problem in report["problems"])


def test_deformed_and_folded_tiles_are_listed():
    project, _ = section()
    m = project.matches

    def with_middle_scaled(factor):
        p, q = (
            np.where((t == 4)[:, None], (v - 256) * [factor, 1] + 256, v)
            for v, t in ((m.p, m.p_tile), (m.q, m.q_tile))
        )
        return solved(
            nm.stiffen(replace(project, matches=replace(m, p=p, q=q)), ["r1_c1"], 1e-6),
            filter=False,
            lam=1e6,
            prior="input",
        )

    assert problems(with_middle_scaled(0.93), "deformed tile") == [["r1_c1"]]
    assert problems(with_middle_scaled(-1), "folded tile") == [["r1_c1"]]


@pytest.mark.parametrize("seed", range(5))
def test_bridges_are_the_edges_whose_loss_splits_a_group(seed):
    edges = np.random.default_rng(seed).integers(0, 30, (34, 2))
    edges = edges[edges[:, 0] != edges[:, 1]]
    groups = graph.components(30, edges).max()
    splits = [
        graph.components(30, np.delete(edges, k, 0)).max() > groups for k in range(len(edges))
    ]
    assert graph.bridges(30, edges).tolist() == splits
