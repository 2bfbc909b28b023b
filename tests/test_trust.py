"""A result is near the truth or untrusted; and a right one is trusted."""

import json
import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.core.records.matches import Status
from napari_montage.simulate.section import specimen, with_images
from napari_montage.workflow.session import edits
from tests.corruptions import CORRUPTIONS, MISREAD, SPOILT_IMAGES, spoilt, torn, two_tiles_swapped
from tests.helpers import (
    imaged,
    in_sections,
    keeping,
    pair_rows,
    problems,
    section,
    solved,
    staged,
    tool,
    truth_error,
    unstaged,
)

GRIDS = [(5, 5), (3, 4), (2, 2), (1, 4), (6, 3)]


def assert_near_or_untrusted(project, truth, steps=nm.solve):
    """Near is within 1% of the section's width, at the worst corner."""
    try:
        project = steps(project)
    except nm.MontageError:
        return
    width = np.ptp(truth.apply_each(project.tiles.corners), axis=(0, 1)).max()
    assert truth_error(project, truth) < 0.01 * width or not nm.report(project)["trusted"]


def stitched(project):
    return nm.solve(nm.find_matches(project))


@pytest.mark.parametrize("name", CORRUPTIONS)
def test_corrupt_matches_give_the_truth_or_a_doubt(name):
    for seed in range(10):
        rows, columns = GRIDS[seed % 5]
        if "false pair" in name and rows * columns < 12:
            continue  # The stage's usual error cannot be told from so few seams.
        if name == "y from the bottom" and rows == 1:
            continue  # A single row lies on the stage just like its mirror image.
        project, truth = section(rows, columns, seed, size=(512, 432), overlap=0.1 + 0.02 * seed)
        assert_near_or_untrusted(CORRUPTIONS[name](project, np.random.default_rng(seed)), truth)


@pytest.mark.parametrize("name", MISREAD)
def test_the_likely_cause_is_named(shared, tmp_path, name):
    tool(shared, "make_case.py", tmp_path, "--rows", 5, "--cols", 5)
    corrupt, words = MISREAD[name]
    project = corrupt(nm.load(tmp_path / "tiles.json", tmp_path / "matches.json"), None)
    assert words in nm.report(nm.solve(project))["warnings"][0]


def test_points_outside_their_tiles_are_evidence_without_a_stage():
    project = MISREAD["doubled"][0](unstaged(section()[0]), None)
    assert "lie outside their tiles" in nm.report(nm.solve(project))["warnings"][0]


@pytest.mark.parametrize("seed", range(4))
def test_renamed_files_give_the_truth_or_a_doubt(tmp_path, seed):
    project, truth = imaged(tmp_path, 2, 3, seed, size=(256, 256), overlap=0.25)
    a, b = np.random.default_rng(seed).choice(
        [image.path for image in project.tiles.images], 2, False
    )
    for source, target in ((a, tmp_path / "held"), (b, a), (tmp_path / "held", b)):
        shutil.move(source, target)
    assert not nm.report(stitched(keeping(project, np.zeros(len(project.matches), bool))))[
        "trusted"
    ]


@pytest.fixture(scope="module")
def photographed(tmp_path_factory):
    return imaged(tmp_path_factory.mktemp("tiles"), size=(384, 384), overlap=0.25)


@pytest.mark.parametrize("name", SPOILT_IMAGES)
def test_a_spoilt_image_is_one_row_and_gives_the_truth_or_a_doubt(photographed, name):
    (project, truth), (spoil, kind) = photographed, SPOILT_IMAGES[name]
    for row in (4, 2):
        result = stitched(spoilt(project, row, spoil, np.random.default_rng(row)))
        report = nm.report(result)
        rows = [(each["kind"], each["tiles"][0]) for each in report["problems"]]
        assert rows == [(kind, project.tiles.ids[row])]
        assert not (report["trusted"] and kind in ("blank tile", "duplicated tile"))
        assert_near_or_untrusted(result, truth, lambda project: project)


@pytest.mark.parametrize("is_frozen", [False, True])
def test_a_tear_heads_the_list(photographed, is_frozen):
    project = spoilt(photographed[0], 4, torn, None)
    report = nm.report(stitched(nm.freeze(project, ["r1_c1"]) if is_frozen else project))
    worst = report["problems"][0]
    assert worst["kind"] in ("misplaced tile", "open seam", "torn seam")
    assert "r1_c1" in worst["tiles"]
    assert not report["trusted"]


@pytest.mark.parametrize(("row", "shift"), [(4, 160), (0, 160j), (5, 25), (7, -113 - 113j)])
def test_a_dragged_tile_is_the_one_fault(photographed, row, shift):
    project = stitched(photographed[0])
    dragged = edits.place(project, np.array([row]), project.solution.transforms, 1, shift)
    worst, *others = nm.report(nm.solve(dragged))["problems"]
    assert (worst["kind"], worst["severity"]) == ("misplaced tile", "fault")
    assert worst["tiles"] == [project.tiles.ids[row]]
    assert worst["size"] == pytest.approx(abs(shift), abs=2)
    assert others == []


def on_a_grating(folder, seed, share, period, lines_only=False):
    project, truth = section(3, 3, seed, overlap=0.1, turn_deg=0.05, stage_error_px=4.0)
    rng = np.random.default_rng(seed)
    tissue = specimen(project, rng).astype(np.float32)
    y, x = np.indices(tissue.shape) * 2 * np.pi / period
    grating = 128 + 50 * (np.sin(x) + (0 if lines_only else np.sin(y)))
    scene = cv2.convertScaleAbs(share * grating + (1 - share) * tissue)
    return with_images(project, truth, scene, folder, rng), truth


@pytest.mark.parametrize("lines_only", [False, True])
def test_the_tissue_under_a_grating_decides(tmp_path, lines_only):
    project, truth = on_a_grating(tmp_path, 0, 0.7, 37, lines_only)
    project = stitched(project)
    assert truth_error(project, truth) < 3
    assert nm.report(project)["trusted"]


@pytest.mark.parametrize(
    ("seed", "share", "period"), [(1, 0.9, 23), (2, 0.5, 90), (3, 0.97, 51), (4, 1.0, 60)]
)
def test_a_periodic_texture_gives_the_truth_or_a_doubt(tmp_path, seed, share, period):
    assert_near_or_untrusted(*on_a_grating(tmp_path, seed, share, period), stitched)


def test_a_bare_grating_follows_the_stage_and_stays_in_doubt_until_the_user_has_looked(tmp_path):
    project, truth = on_a_grating(tmp_path, 4, 1.0, 37)
    nm.save(project := stitched(project), tmp_path / "p.montage")
    assert truth_error(project, truth) < 10
    assert len(problems(nm.load(tmp_path / "p.montage"), "ambiguous seam")) >= 8
    kept = edits.set_status(project, np.flatnonzero(project.solution.used), Status.KEPT)
    assert problems(nm.solve(kept), "ambiguous seam") == []


def test_no_match_is_never_trusted():
    project = in_sections(section()[0], range(9))
    report = nm.report(nm.solve(keeping(project, np.zeros(len(project.matches), bool))))
    assert "No match is in use" in report["warnings"][0]


@pytest.mark.parametrize("gap_px", [0, 3])
def test_a_hinge_does_not_hold_a_tile(gap_px):
    project, _ = section(1, 3)
    rows, m = pair_rows(project, "r0_c1", "r0_c2"), project.matches
    p, q = m.p.copy(), m.q.copy()
    p[rows], q[rows] = (v[rows[0]] + np.linspace(0, gap_px, len(rows))[:, None] for v in (p, q))
    project = replace(project, matches=replace(m, p=p, q=q))
    assert problems(solved(project), "loose tile") == [["r0_c2"]]
    assert nm.report(solved(project, model="translation"))["trusted"]


def test_two_single_matches_on_two_sides_hold_a_tile():
    project, _ = section()
    mask = project.matches.p_tile != 0
    mask[[pair_rows(project, "r0_c0", other)[0] for other in ("r0_c1", "r1_c0")]] = True
    assert nm.report(solved(keeping(project, mask)))["trusted"]


def test_swapped_tiles_are_named_and_the_user_can_overrule_the_stage():
    project = solved(two_tiles_swapped(section(5, 5)[0], np.random.default_rng(0)))
    named = [tiles[0] for tiles in problems(project, "displaced tile")]
    assert len(named) == 2
    assert nm.report(nm.solve(nm.freeze(project, named)))["trusted"]


def test_a_tile_that_was_placed_by_hand_and_matched_may_leave_its_stage_position():
    project, truth = section()
    project = staged(project, project.stage.moved(1, 300.0 * (np.arange(9) == 8)))
    assert problems(solved(project), "displaced tile") == [["r2_c2"]]
    project = edits.place(project, np.array([8]), project.stage, 1, -300)
    project = edits.released_by_matching(project, [8], truth)
    assert nm.report(solved(project))["trusted"]


@pytest.mark.parametrize("model", ["translation", "rigid", "affine", "polynomial2"])
def test_clean_sections_stay_trusted(model):
    for seed in range(25):
        rows, columns = GRIDS[seed % 5]
        recipe = {"overlap": 0.08 + 0.02 * seed, "stage_error_px": 1.0 + seed, "turn_deg": 0.1}
        project, _ = section(rows, columns, seed, **recipe)
        project = unstaged(project) if seed % 4 == 3 else project
        assert nm.report(solved(project, model=model))["warnings"] == [], seed


@pytest.mark.parametrize("factor", [0.9, 1.15, np.exp(0.2j), 0.004])
def test_a_stage_that_is_miscalibrated_turned_or_in_microns_is_no_contradiction(factor):
    project, _ = section(4, 4)
    at = project.stage.coefficients[:, 0] @ (1, 1j)
    assert nm.report(solved(staged(project, project.stage.moved(1, at * (factor - 1)))))["trusted"]


def report_of(tmp_path, *arguments):
    outputs = ["-o", tmp_path / "out.json", "--report", tmp_path / "report.json"]
    assert main(["solve", *map(str, [*arguments, *outputs])]) == 0
    return json.loads((tmp_path / "report.json").read_text())


@pytest.mark.parametrize(
    "line",
    [
        "allen-montage/montage_raw_tilespecs.json allen-montage/montage_pointmatches.json",
        "fafb-section/layout_acquire.txt fafb-section/matches.json",
        "fafb-section/layout_acquire.txt",
        "fafb-ten-sections/tiles.json fafb-ten-sections/matches.json --z 2",
        "confocal-fiji/TileConfiguration.txt --correct auto",
        "confocal-fiji/TileConfiguration.registered.txt --model polynomial3",
        "confocal-fiji --columns 4 --order snake --tolerance 8",
        "mussel-sem --columns 3 --correct auto",
        "maps-powder --tolerance 5",  # Parallax shifts a tall grain by 4 px.
        "zircon-bse --columns 4",
    ],
)
def test_real_sections_are_trusted(shared, tmp_path, monkeypatch, line):
    monkeypatch.chdir(shared / "data")
    assert report_of(tmp_path, *line.split())["warnings"] == []


@pytest.mark.parametrize("name", ["confocal-fiji", "mussel-sem"])
def test_real_raw_tiles_are_untrusted_until_they_are_corrected(shared, tmp_path, name):
    assert "open by up to" in " ".join(report_of(tmp_path, shared / "data" / name)["warnings"])


def test_a_bowed_section_is_untrusted(shared, tmp_path):
    tiles = shared / "data/confocal-fiji/TileConfiguration.txt"
    assert "is bowed" in " ".join(report_of(tmp_path, tiles, "--model", "polynomial2")["warnings"])


def test_undoing_a_barrel_lens_is_no_shrinking(shared, tmp_path):
    tool(shared, "make_tiles.py", tmp_path, "--lens", -20, "--rows", 3, "--cols", 3)
    flags = ("--model", "polynomial3", "--tolerance", 6)  # A cubic leaves the rims open.
    report = report_of(tmp_path, tmp_path / "tiles.json", *flags)
    assert (report["warnings"], report["mean_area"] < 0.99) == ([], True)
