"""Raw tiles, from their images to corrected maps and an honest verdict."""

import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.core.geometry.lenses import Polynomial, grid
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.geometry.tile_maps import TileMaps
from napari_montage.images.store import ImageStore
from napari_montage.simulate.raw_maps import RawRecipe, Tear
from napari_montage.simulate.raw_score import score
from napari_montage.simulate.raw_tiles import make_raw_section
from napari_montage.simulate.section import Grid
from napari_montage.workflow import correcting
from napari_montage.workflow.session import edits
from tests.helpers import section, tool

GRID = Grid(rows=3, columns=3, size=(384, 384), overlap=0.25)
LENS = RawRecipe(grid=GRID, lens_px=8, scan_px=3)
RAW = replace(LENS, warp_px=0.7)


def matched(recipe, folder=None):
    project, truth = make_raw_section(recipe, folder)
    return nm.find_matches(project), truth


@pytest.fixture(scope="module")
def raw():
    return matched(RAW)


@pytest.fixture(scope="module")
def mended(raw):
    return nm.solve(raw[0], correct="auto")


def landed(project, samples=5):
    maps = TileMaps(tiles=project.tiles, transforms=project.solution.transforms)
    return maps.forward(np.arange(len(project.tiles))[:, None], grid(project.tiles.size, samples))


def test_auto_closes_the_seams_and_keeps_the_area(raw, mended):
    found, report = score(mended, raw[1]), nm.report(mended)
    assert (found.seam_median_px < 0.06, found.seam_p99_px < 0.4) == (True, True)
    assert (report["trusted"], report["problems"]) == (True, [])
    assert (report["correction"]["lens"], report["correction"]["field"]) == ("estimated", "elastic")
    raw_points = np.column_stack([np.ones(17**2), grid(mended.tiles.size[0], 17)])
    nearest = np.linalg.pinv(raw_points) @ landed(mended, 17)
    assert np.linalg.det(nearest[:, 1:]).mean() == pytest.approx(1, abs=0.001)


@pytest.mark.parametrize("correct", ["none", "lens", "auto"])
def test_the_report_says_what_the_truth_says(raw, mended, correct):
    project = mended if correct == "auto" else nm.solve(raw[0], correct=correct)
    true, report = score(project, raw[1]), nm.report(project)
    assert report["seam_median_px"] == pytest.approx(true.seam_median_px, abs=0.05, rel=0.2)
    assert report["trusted"] == (true.seam_p99_px < 3)
    assert report["seams"][0]["worst_px"] == max(seam["worst_px"] for seam in report["seams"])


def test_each_distortion_is_one_row_that_says_what_a_correction_would_mend(raw):
    lens_error, bent = nm.report(nm.solve(raw[0]))["problems"]
    assert "the same error in every tile: correct the lens" in lens_error["what"]
    assert bent["kind"] == "bent tiles"


def test_a_correction_reads_no_image_that_matching_has_just_read(monkeypatch):
    project = make_raw_section(replace(LENS, grid=replace(GRID, rows=1, columns=2)), None)[0]
    project = replace(project, settings=nm.Settings(correct="lens"))
    rows, read = [], ImageStore._read
    monkeypatch.setattr(ImageStore, "_read", lambda *v: rows.append(v[1]) or read(*v))
    found = nm.find_matches(project)
    first = nm.solve(found)
    assert sorted(rows) == [0, 1]
    assert_array_equal(landed(nm.solve(found)), landed(first))  # This time it reads them itself.
    assert len(rows) == 4


def test_the_tolerance_is_the_users(raw, mended):
    assert nm.report(nm.solve(raw[0], tolerance=30))["trusted"]
    assert not nm.report(nm.solve(mended, tolerance=0.01))["trusted"]


def test_without_pixels_the_seams_are_unchecked():
    report = nm.report(nm.solve(section()[0]))
    assert [report[key] for key in ("seams", "seam_median_px", "seam_p99_px")] == [None] * 3


def test_without_images_the_matches_alone_are_used_and_that_is_said():
    project, _ = section(4, 4)
    report = nm.report(nm.solve(project, correct="auto"))
    assert (report["correction"]["lens"], report["correction"]["field"]) == ("none", "none")
    assert any("no image was found" in note for note in report["notes"])


def test_lambda_and_edits_do_not_correct_again(mended, monkeypatch):
    monkeypatch.setattr(correcting, "corrected", None)
    frozen = nm.freeze(mended, ["r1_c1"])
    stiff = nm.solve(frozen, replace(mended.settings, lam=1e12))
    assert stiff.tiles is mended.tiles
    assert_array_equal(landed(stiff)[4], landed(mended)[4])
    assert nm.report(stiff)["seam_median_px"] > 2 * nm.report(mended)["seam_median_px"]


def test_held_tiles_keep_their_whole_maps_through_a_new_correction(mended):
    local = edits.solve_only(mended, np.array([4]), mended.solution.transforms)
    again = nm.solve(local, replace(mended.settings, correct="elastic", elastic_stiffness=3))
    assert_array_equal(np.delete(landed(again), 4, 0), np.delete(landed(mended), 4, 0))
    assert again.tiles.elastic[4] is not mended.tiles.elastic[4]
    assert nm.report(again)["seam_median_px"] < 0.1


def test_a_tile_that_was_frozen_first_anchors_a_corrected_section(raw):
    project = nm.solve(nm.freeze(raw[0], ["r0_c0"]), correct="auto")
    assert_array_equal(project.solution.transforms.coefficients[0], raw[0].stage.coefficients[0])
    assert score(project, raw[1]).seam_median_px < 0.1


def test_a_correction_comes_off_again(raw, mended):
    plain = nm.solve(mended, correct="none")
    assert not plain.tiles.has_warps
    before = nm.report(nm.solve(raw[0]))["seam_median_px"]
    assert nm.report(plain)["seam_median_px"] == pytest.approx(before, rel=0.25)


def test_a_saved_project_keeps_its_maps_and_its_evidence(tmp_path):
    project = nm.solve(matched(RAW, tmp_path)[0], correct="auto")
    nm.save(project, tmp_path / "p.montage")
    opened = nm.load(tmp_path / "p.montage")
    assert_allclose(landed(opened), landed(project), atol=1e-9)
    assert nm.report(opened)["seams"] == nm.report(project)["seams"]
    assert not opened.is_correction_due


def test_a_lens_carries_to_another_section_of_its_camera(tmp_path):
    nm.save_lens(nm.solve(matched(LENS)[0], correct="lens"), tmp_path / "lens.json")
    other, truth = matched(replace(LENS, seed=1))
    project = nm.solve(other, lens=tmp_path / "lens.json")
    assert score(project, truth).seam_median_px < 0.1
    assert (nm.report(project)["correction"]["lens"], project.tiles.elastic) == ("given", ())
    with pytest.raises(nm.MontageError, match=r"lens.json: there is no lens for .*only for 384"):
        nm.solve(section()[0], lens=tmp_path / "lens.json")


def test_sound_tiles_are_left_alone_and_their_lens_is_the_identity(tmp_path):
    project = nm.solve(matched(RawRecipe(grid=GRID))[0], correct="auto")
    assert not project.tiles.has_warps
    nm.save_lens(project, tmp_path / "lens.json")
    again = nm.solve(project, lens=tmp_path / "lens.json")
    assert_allclose(landed(again), landed(project), atol=0.1)


@pytest.mark.parametrize("cameras", [2, 5])
def test_each_camera_gets_its_own_lens(cameras):
    recipe = replace(LENS, grid=replace(GRID, rows=4, columns=4), cameras=cameras)
    project, truth = matched(recipe)
    project = nm.solve(project, correct="lens")
    assert len({lens.correction for lens in project.tiles.lenses}) == cameras
    assert score(project, truth).seam_median_px < 0.1


def test_the_lens_follows_one_that_the_input_has():
    project, truth = make_raw_section(LENS)
    wrong = Polynomial(np.array([[0, 0], [1, 0], [0, 1], [2e-5, 0], [0, 2e-5], [0, 0]]))
    lens = replace(project.tiles.lens(0), steps=(wrong,))
    project = replace(project, tiles=replace(project.tiles, lenses=(lens,)))
    project = nm.solve(nm.find_matches(project), correct="lens")
    assert project.tiles.lens(0).steps[0] is wrong
    assert score(project, truth).seam_median_px < 0.1


def test_mirrored_tiles_are_corrected_alike():
    project, truth = make_raw_section(LENS)
    stage = Transforms(project.stage.coefficients * (1, -1))
    project = replace(project, stage=stage, controls=replace(project.controls, anchor=stage))
    assert score(nm.solve(nm.find_matches(project), correct="lens"), truth).seam_median_px < 0.1


def test_a_single_row_is_corrected_as_far_as_it_shows_and_says_so():
    project, truth = matched(replace(LENS, grid=replace(GRID, rows=1, columns=4)))
    project = nm.solve(project, correct="auto")
    assert score(project, truth).seam_median_px < 0.1
    assert any("3 seams, all running one way" in note for note in nm.report(project)["notes"])


@pytest.mark.parametrize("correct", ["none", "auto"])
@pytest.mark.parametrize("slip", [(25, 0), (0, 25)])
def test_a_tear_is_not_bent_shut_and_heads_the_list(correct, slip):
    project, _ = matched(replace(RAW, tears=(Tear(tile="r1_c1", slip_px=slip),)))
    report = nm.report(nm.solve(project, correct=correct))
    assert not report["trusted"]
    assert "r1_c1" in report["problems"][0]["tiles"]
    assert report["problems"][0]["kind"] in ("misplaced tile", "open seam")


def test_a_tear_that_a_field_has_closed_all_the_same_is_a_fault(monkeypatch):
    monkeypatch.setattr(correcting, "has_jump", lambda *_, is_raw: False)
    project, _ = matched(replace(RAW, tears=(Tear(tile="r1_c1", slip_px=(0, 25)),)))
    report = nm.report(nm.solve(project, correct="auto", tolerance=50))
    assert "deformed tile" in " ".join(report["warnings"])


def test_check_scores_tile_specs_without_moving_them(tmp_path, capsys):
    make_raw_section(RAW, tmp_path)
    specs, report = tmp_path / "solved.json", tmp_path / "report.json"
    assert main(["solve", str(tmp_path / "tiles.json"), "-o", str(specs), "--correct", "auto"]) == 0
    assert main(["check", str(specs), "--report", str(report)]) == 0
    assert "Checked as it stands" in capsys.readouterr().out
    good = json.loads(report.read_text())
    assert (good["trusted"], good["seam_median_px"] < 0.1) == (True, True)

    project = nm.load(specs)
    stage = project.stage.moved(1, 160j * (np.arange(9) == 4))
    checked = nm.check(replace(project, stage=stage))
    assert_array_equal(checked.solution.transforms.coefficients, stage.coefficients)
    worst = nm.report(checked)["problems"][0]
    assert (worst["severity"], worst["tiles"]) == ("fault", ["r1_c1"])


def test_check_needs_images():
    with pytest.raises(nm.MontageError, match="none was found"):
        nm.check(section()[0])


def test_render_corrects_when_it_stitches_unless_a_model_is_given(tmp_path, capsys):
    make_raw_section(LENS, tmp_path)
    command = ["render", str(tmp_path / "tiles.json"), "--stitch", "-o", str(tmp_path / "m.png")]
    for flags, is_corrected in (([], True), (["--model", "affine"], False)):
        assert main([*command, *flags]) == 0
        assert ("Corrected: the lens" in capsys.readouterr().out) == is_corrected


def test_real_tissue_is_stitched_to_a_tenth_of_a_pixel_by_the_shared_judge(shared, tmp_path):
    faults = ("--lens", 12, "--scan", 6, "--warp", 1, "--rows", 3, "--cols", 3, "--seed", 3)
    tool(shared, "make_tiles.py", tmp_path, *faults)
    solved = tmp_path / "solved.json"
    assert (
        main(["solve", str(tmp_path / "tiles.json"), "-o", str(solved), "--correct", "auto"]) == 0
    )
    found = json.loads(tool(shared, "judge_tiles.py", solved, tmp_path / "truth.npz"))
    assert found["seam_median"] < 0.1
    assert found["seam_p99"] < 0.6
    assert found["shape"] < 2.5
