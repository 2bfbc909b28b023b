"""The accuracy targets, by the independent judges, on real data and synthetic cases."""

import json

import pytest

from napari_montage.cli.main import main
from tests.helpers import tool


@pytest.fixture
def judge(shared, tmp_path):
    def run(tiles, matches, *options, truth=None):
        out, report = tmp_path / "out.json", tmp_path / "report.json"
        assert (
            main(list(map(str, ["solve", tiles, matches, "-o", out, "--report", report, *options])))
            == 0
        )
        score = tool(shared, "judge.py", out, matches, *(["--truth", truth] if truth else []))
        return (
            json.loads(report.read_text())
            | json.loads(score)
            | {"specs": json.loads(out.read_text())}
        )

    return run


@pytest.fixture
def judge_case(shared, tmp_path, judge):
    def run(*recipe, options=()):
        tool(shared, "make_case.py", tmp_path, *recipe)
        found = judge(
            tmp_path / "tiles.json",
            tmp_path / "matches.json",
            *options,
            truth=tmp_path / "truth.json",
        )
        return found | json.loads((tmp_path / "planted.json").read_text())

    return run


def assert_clean(found):
    assert found["rejected_pairs"] == []
    assert found["rejected_matches"] < 0.05 * found["matches"]
    assert found["area_mean"] == pytest.approx(1, abs=1e-3)


def test_ten_fafb_sections(shared, judge, backend):
    files = [shared / "data/fafb-ten-sections" / name for name in ("tiles.json", "matches.json")]
    assert judge(*files, "--model", "rigid", "--backend", backend)["residual_mean"] <= 11.50
    found = judge(*files, "--backend", backend)
    assert found["residual_mean"] <= 2.12
    assert_clean(found)
    assert_clean(judge(*files, "--lambda", 100, "--backend", backend))


def test_allen_montage(shared, judge, backend):
    files = [
        shared / f"data/allen-montage/montage_{name}.json"
        for name in ("raw_tilespecs", "pointmatches")
    ]
    found = judge(*files, "--backend", backend)
    assert found["residual_mean"] <= 1.92
    assert_clean(found)
    assert_clean(judge(*files, "--lambda", 100, "--backend", backend))
    for before, after in zip(json.loads(files[0].read_text()), found["specs"], strict=True):
        assert before["transforms"]["specList"][:-1] == after["transforms"]["specList"][:-1]


def test_the_fafb_section_loses_no_pair(shared, judge):
    folder = shared / "data/fafb-section"
    found = judge(folder / "layout_acquire.txt", folder / "matches.json")
    assert_clean(found)
    assert found["trusted"]
    assert found["mean_residual_px"] == pytest.approx(found["residual_mean"], rel=0.02)


@pytest.mark.parametrize("stage", [[], ["--no-stage"]])
@pytest.mark.parametrize("size", [[], ["--rows", 78, "--cols", 77]])
def test_synthetic_sections(judge_case, size, stage):
    found = judge_case(*size, *stage)
    assert found["truth_rms"] <= 5.5
    assert_clean(found)
    assert_clean(judge_case(*size, *stage, options=["--lambda", 100]))


@pytest.mark.parametrize(
    ("recipe", "pairs"),
    [
        *[(["--seed", seed], 10) for seed in range(3)],
        *[(["--seed", seed, "--no-stage"], 10) for seed in (3, 118)],
        (["--rows", 78, "--cols", 77], 100),
    ],
)
def test_planted_faults_are_rejected(judge_case, recipe, pairs):
    clean, dirty = (
        judge_case(*recipe),
        judge_case(*recipe, "--outliers", 0.1, "--false-pairs", pairs),
    )
    planted, found = (
        {frozenset(pair) for pair in dirty[key]} for key in ("false_pairs", "rejected_pairs")
    )
    assert planted <= found
    assert len(found - planted) <= 2
    assert dirty["truth_rms"] <= clean["truth_rms"] + 1


def test_loose_tiles_are_reported(judge_case):
    found = judge_case("--loose-tiles", 4)
    assert found["unconnected_tiles"] == found["loose_tiles"]
    assert found["truth_max"] < 80


def test_the_fafb_section_from_its_images_alone(shared, tmp_path):
    folder, out = shared / "data/fafb-section", tmp_path / "out.txt"
    assert main(["solve", str(folder / "layout_acquire.txt"), "-o", str(out)]) == 0
    seams = json.loads(
        tool(shared, "seam_error.py", out, "--images", folder / "images_LC", "--json")
    )
    assert seams["seams"] == 56
    assert seams["median_px"] <= 0.28
    assert seams["worst_seam_median_px"] <= 1
    assert seams["mean_area_ratio"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("seed", "is_reversed"), [(7, False), (16, False), (3, True)])
def test_a_folded_section_is_joined_across_a_lost_one(shared, tmp_path, seed, is_reversed):
    """These need the warp to confirm a match, the overviews' matches, and a loop of faint ones."""
    (source := tmp_path / "source").mkdir()
    sections = sorted((shared / "data" / "vnc-sections").iterdir(), reverse=is_reversed)
    for z, path in enumerate(sections[:13]):
        (source / f"{z:02}{path.suffix}").symlink_to(path)
    faults = ("--warp", 6, "--fold", 30, "--lose", 9)
    tool(shared, "make_stack.py", tmp_path, "--source", source, "--seed", seed, *faults)
    out = tmp_path / "aligned"
    assert main(["align", str(tmp_path / "tiles.json"), "-o", str(out), "--dense"]) == 0
    report = json.loads((out / "report.json").read_text())
    score = json.loads(tool(shared, "judge_stack.py", out / "tiles.json", tmp_path / "truth.npz"))
    assert (report["warnings"], [fold["z"] for fold in report["folds"]]) == ([], [2, 6, 10])
    assert score["likeness"] >= 1.25
    assert score["worst_pair_likeness"] >= 1
    assert score["stretch"] <= 0.14
    assert score["shape"] <= 25
