import json

import numpy as np
import pytest

import napari_montage as nm
from napari_montage.core.errors import MontageError
from napari_montage.core.layout.slabs import plan_slabs, shares
from napari_montage.formats.renderws.tile_specs import write_render_tiles
from tests.volume.volumes import Case, corners, error, furthest, sections_of


def column(report, name):
    return np.array([row[name] for row in report["sections"]], float)


def test_sections_at_any_angle_end_near_the_truth(case, backend):
    report = case.align(backend=backend)
    assert case.error() < 0.6
    assert report["mean_area"] == pytest.approx(1, abs=1e-3)
    assert (report["trusted"], report["solver"], report["backend"]) == (True, "direct", backend)
    assert report["precision"] < 1e-10
    assert report == json.loads((case.out / "report.json").read_text())
    first = {name: at for name, at in corners(case.out).items() if name.startswith("s0")}
    assert furthest(first, {name: corners(case.tiles)[name] for name in first}) < 25


def test_sections_that_were_compressed_differently_keep_their_mean_area(tmp_path):
    report = Case(tmp_path, compression=0.12).align()
    assert report["mean_area"] == pytest.approx(1, abs=2e-4)
    assert report["trusted"] and report["residual_across_px"] < 2.2


def test_the_report_has_the_residuals_of_the_written_tiles(case):
    report = case.align(filter=False)
    project = nm.load(case.out / "tiles.json", case.matches)
    gaps = abs(project.matches.gaps(project.stage))
    across = project.tiles.z[project.matches.p_tile] != project.tiles.z[project.matches.q_tile]
    assert report["used_matches"] == len(gaps)
    assert report["residual_across_px"] == pytest.approx(gaps[across].mean(), rel=1e-3)
    assert report["residual_within_px"] == pytest.approx(gaps[~across].mean(), rel=1e-3)


@pytest.mark.parametrize("model", ["translation", "similarity", "affine", "polynomial2"])
def test_the_iterative_solver_gives_what_the_direct_one_does(case, backend, model):
    options = {"model": model, "backend": backend, "freeze_sections": "0"}
    case.align(solver="direct", **options)
    direct = corners(case.out)
    report = case.align(solver="iterative", **options)
    assert (report["solver"], report["precision"] < 1e-10) == ("iterative", True)
    assert furthest(direct, corners(case.out)) < 5e-3


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_the_rigid_model_deforms_nothing(case, solver):
    report = case.align(model="rigid", solver=solver)
    assert column(report, "worst_shear") == pytest.approx(1, abs=1e-9)
    assert case.error() < 1.5


def test_an_unconverged_solve_is_an_error_and_leaves_no_result(case):
    with pytest.raises(MontageError, match=r"not converged: after 2 iterations its precision is"):
        case.align(solver="iterative", max_iterations=2)
    assert not (case.out / "tiles.json").exists()


def test_the_solver_is_chosen_by_size(tmp_path, monkeypatch):
    monkeypatch.setattr("napari_montage.volume.tasks.joint_solve.MOST_DIRECT", 150)
    case = Case(tmp_path, sections=3, side=8)
    assert case.align()["solver"] == "iterative"
    assert case.align(z="0:1")["solver"] == "direct"


def test_slabs_leave_no_step_in_the_residuals(tmp_path):
    case = Case(tmp_path, sections=16)
    whole = case.align()
    slabs = case.align(slab_size=6, slab_overlap=3)
    assert [slab["z"] for slab in slabs["slabs"]] == [[0, 4], [2, 7], [5, 9], [7, 12], [10, 15]]
    before, after = ([p["residual_px"] for p in r["section_pairs"]] for r in (whole, slabs))
    assert after == pytest.approx(before, rel=0.03)
    assert case.error() < 0.7


def test_slabs_fit_the_memory_and_cover_every_section():
    needed = np.full(1000, 2**25)
    slabs = plan_slabs(needed, 2.0, 0, 0)
    assert 45 < max(map(len, slabs)) <= 54
    assert all(sum(shares(slabs, k).values()) == pytest.approx(1) for k in range(1000))
    assert plan_slabs(needed, 64.0, 0, 0) == [range(1000)]
    with pytest.raises(MontageError, match="too few for a slab"):
        plan_slabs(needed * 20, 1.0, 0, 0)


@pytest.mark.parametrize("more", [{}, {"slab_size": 4, "slab_overlap": 2}, {"seamless": True}])
def test_frozen_sections_stay_bit_for_bit_and_set_the_frame(case, more):
    report = case.align(freeze_sections="3", **more)
    found, given = corners(case.out), corners(case.tiles)
    assert all((found[name] == given[name]).all() for name in given if name.startswith("s3"))
    assert report["sections"][3]["state"] == "frozen"
    assert column(report, "residual_across_px").max() < 12


def test_residuals_that_are_large_everywhere_are_not_trusted(case):
    report = case.align(freeze_sections="0:5")
    assert not report["trusted"] and all(row["warnings"] for row in report["sections"])


def test_stiffness_by_section_and_weights_have_their_effect(case):
    usual = case.align(lam=1e4, weight_across=(1.0,))
    stiff = case.align(lam=1e4, weight_across=(1.0,), stiffen_sections=(("2:3", 1e6),))
    ratio = column(stiff, "area_deviation") / column(usual, "area_deviation")
    assert (ratio[[2, 3]] < 0.01).all() and (ratio[[0, 1, 4, 5]] > 0.3).all()
    for options in ({"weight_across": (0.01,)}, {"weight_across": (1.0,), "weight_within": 100}):
        tight = case.align(lam=1e4, **options)
        assert tight["residual_within_px"] < 0.9 * usual["residual_within_px"]
        assert tight["residual_across_px"] > usual["residual_across_px"]
    assert case.align()["weights_across"][0] == pytest.approx((0.3 / 1.5) ** 2, rel=0.35)


def test_each_stage_alone_takes_up_where_the_last_one_stopped(case):
    tiles, errors = case.tiles, []
    for stage in ("montage", "rough", "fine", "seamless"):
        report = case.align(tiles=tiles, out=case.folder / stage, stages=(stage,))
        tiles = case.folder / stage / "tiles.json"
        errors.append(case.error(tiles))
        assert (report["stages"], report["trusted"]) == ([stage], True)
    assert errors[0] > 100 and errors[2] < errors[1] < 1.5
    assert report["residual_within_px"] < 1.02 * report["montage_residual_px"]


def test_ones_own_rough_alignment_sets_the_frame(case):
    case.align(stages=("montage", "rough"))
    rough, own = nm.load(case.out / "tiles.json"), case.folder / "own.json"
    write_render_tiles(own, rough.tiles, rough.stage.moved(1j, 9000), np.arange(len(rough.tiles)))
    case.align(rough=own)
    assert furthest(corners(own), corners(case.out)) < 4
    assert case.error() < 0.6
    case.align(tiles=own, out=case.folder / "again", stages=("montage", "fine"))
    assert error(corners(case.folder / "again"), corners(case.out)) < 0.1
    case.align(out=case.folder / "few", z="0:2")
    with pytest.raises(MontageError, match="The rough alignment has no section 3"):
        case.align(rough=case.folder / "few" / "tiles.json")


def test_lost_and_unmatched_sections_are_bridged_and_reported(tmp_path):
    case = Case(tmp_path, sections=9)
    case.specs = [each for each in case.specs if each["z"] != 2]
    case.drop(lambda a, b, _: a != b and 6 in (a, b))
    report = case.align()
    assert (report["lost_between"], report["unmatched_sections"]) == ([[1, 3]], [6])
    assert (report["breaks"], report["trusted"], report["worst_sections"][0]) == ([], False, 6)
    assert case.error(without=(2, 6)) < 0.8
    middles = [np.mean([v for k, v in corners(case.out).items() if k[1] == z]) for z in "56"]
    assert abs(np.diff(middles)) < 30


@pytest.mark.parametrize("more", [{}, {"slab_size": 3, "slab_overlap": 1}, {"solver": "iterative"}])
def test_a_break_is_reported_and_both_parts_are_aligned(case, more):
    case.drop(lambda a, b, _: a <= 2 < b)
    report = case.align(**more)
    assert (report["breaks"], report["trusted"]) == ([[2, 3]], False)
    assert max(case.error(without=(0, 1, 2)), case.error(without=(3, 4, 5))) < 1


def test_what_has_fallen_off_a_montage_is_held_by_its_neighbours(case):
    case.drop(lambda a, b, pair: a == b == 2 and "r1_c1" in pair["pId"] + pair["qId"])
    case.drop(lambda a, b, pair: a == b == 4)
    assert case.align()["trusted"]
    assert case.error() < 0.8


def test_the_neighbours_settle_a_dispute_that_the_montage_cannot(case):
    for a, b in (("s2_r0_c0", "s2_r0_c1"), ("s3_r0_c0", "s3_r1_c0"), ("s4_r2_c1", "s4_r2_c2")):
        case.spoil(a, b, 9)
    assert "undecided tile" in case.align()["sections"][2]["warnings"][0]
    assert case.error() < 1


def test_pairs_of_three_matches_still_give_weights(case):
    for points in (pair["matches"] for pair in case.pairs if len(set(sections_of(pair))) == 2):
        points |= {"p": [v[:3] for v in points["p"]], "q": [v[:3] for v in points["q"]], "w": None}
    case.write()
    assert case.align()["weights_across"][0] == pytest.approx((0.3 / 1.5) ** 2, rel=0.5)


def test_false_matches_across_sections_are_rejected(tmp_path):
    case, rng = Case(tmp_path, side=4), np.random.default_rng(0)
    across = [pair["matches"] for pair in case.pairs if len(set(sections_of(pair))) == 2]
    for points in across[::25]:
        points["q"] = (np.array(points["q"]) + [[60], [-45]]).tolist()
    for points in across[1::3]:
        points["q"][0][2] += rng.uniform(40, 200)
    case.write()
    planted = sum(len(points["w"]) for points in across[::25]) + len(across[1::3])
    assert case.align()["rejected_matches_across"] == pytest.approx(planted, rel=0.05)
    assert case.error() < 0.6


def test_a_pair_of_sections_matched_wrongly_as_a_whole_is_rejected(tmp_path):
    case = Case(tmp_path, sections=8)
    for pair in case.pairs:
        if sections_of(pair) == (3, 4):
            pair["matches"]["q"] = (np.array(pair["matches"]["q"]) + 90).tolist()
    case.write()
    assert case.align()["rejected_section_pairs"] == [[3, 4]]
    assert case.error() < 0.8


def test_one_section_and_sections_of_one_tile(tmp_path):
    case = Case(tmp_path / "a", sections=1)
    assert case.align(seamless=True)["trusted"]
    assert case.error() < 1
    case = Case(tmp_path / "b", sections=5, side=1)
    assert case.align(seamless=True)["trusted"]
    assert case.error() < 1.5
