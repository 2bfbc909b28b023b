"""Volumes of raw tiles: one lens for each camera, and all stages in the corrected frames."""

import json
import runpy
import shutil
from dataclasses import replace

import numpy as np
import pytest
import zarr

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.core.layout.sections import part_of
from napari_montage.formats.project.lens_file import read_lenses
from napari_montage.simulate.section import write_image
from napari_montage.volume.repairing import section_project, solve_between
from napari_montage.volume.runner.manifest import read_volume
from napari_montage.volume.runner.store import Store
from tests.render_server import RenderServer
from tests.volume.raw_stacks import BENT, SIDE, RawStack, maps_in
from tests.volume.volumes import aligned, computed, corners, furthest

pytestmark = pytest.mark.usefixtures("without_cluster")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    stack = RawStack(tmp_path_factory.mktemp("raw"))
    return stack, aligned(stack.tiles, None, stack.folder / "out", depth=1, correct="auto")


@pytest.fixture
def volume(original, tmp_path):
    """The stack, and a copy of its alignment."""
    return original[0], shutil.copytree(original[0].folder / "out", tmp_path / "out")


def assert_closed(stack, maps, within_px=0.12, across_px=0.35):
    assert np.median(stack.gaps(maps, across=False)) < within_px
    assert np.median(stack.gaps(maps, across=True)) < across_px


def lenses_of(folder):
    shared = json.loads((folder / "tiles.json").read_text())["transformIdToSpecMap"]
    return [name for name in shared if name.startswith("lens")]


def test_one_lens_serves_all_sections_and_the_report_is_true(original):
    stack, report = original
    maps = maps_in(stack.folder / "out")
    assert_closed(stack, maps)
    assert len(lenses_of(stack.folder / "out")) == 1
    assert report["trusted"] and report["mean_area"] == pytest.approx(1, abs=1e-3)
    true_px = np.median(stack.gaps(maps, across=False))
    assert report["seam_median_px"] == pytest.approx(true_px, abs=0.04)
    done = report["correction"]
    assert (done["lens"], done["lens_sections"]) == ("estimated", [0, 1, 2])
    assert sum(done["fields"].values()) == 3 and report["outlook"] is None


def test_render_python_reads_the_maps_of_a_seamless_volume_and_a_stack_gets_them(volume, shared):
    stack, out = volume
    with RenderServer() as server:
        options = {"correct": "auto", "seamless": True, "stack": server.stack_url("aligned")}
        aligned(stack.tiles, None, out, depth=1, **options)
        written = json.loads((out / "tiles.json").read_text())
        assert server.stack("aligned").tiles == written["tileIdToSpecMap"]
        assert server.stack("aligned").shared.keys() == written["transformIdToSpecMap"].keys()
    read_maps = runpy.run_path(str(shared / "tools/judge_tiles.py"))["read_maps"]
    assert_closed(stack, read_maps(out / "tiles.json"), within_px=0.06)


def test_given_matches_are_carried_through_the_correction(volume, tmp_path):
    stack, out = volume
    report = aligned(stack.tiles, out / "found-matches", tmp_path / "two", depth=1, correct="auto")
    assert not {"Matching within", "Matching across"} & computed(report).keys()
    assert report["trusted"] and report["residual_across_px"] < 0.35
    assert_closed(stack, maps_in(tmp_path / "two"))


def test_matches_alone_give_a_lens_and_leave_the_seams_unchecked(volume, tmp_path):
    stack, out = volume
    tiles = tmp_path / "moved.json"
    tiles.write_text(stack.tiles.read_text().replace("images/", "gone/"))
    report = aligned(tiles, out / "found-matches", tmp_path / "two", correct="lens")
    assert report["seams"] is None and any("no image was found" in n for n in report["notes"])
    assert_closed(stack, maps_in(tmp_path / "two"), within_px=0.5, across_px=0.5)


def test_a_change_redoes_only_what_it_must(volume):
    stack, out = volume

    def redone(**options):
        report = aligned(stack.tiles, None, out, depth=1, **{"correct": "auto"} | options)
        return report, computed(report).keys() - {"Checking images", "Writing found matches"}

    assert redone()[1] == set()
    report, tasks = redone(tolerance=0.05)
    assert tasks == {"Judging seams", "Summing up seams"} and not report["trusted"]
    assert not redone(lam=1000)[1] & {"Matching within", "Lenses", "Correcting"}
    report, tasks = redone(correct="none")
    assert "Montages" in tasks and "Matching within" not in tasks
    assert report["seam_median_px"] > 1 and report["correction"]["lens"] == "none"


def test_a_saved_lens_corrects_another_volume_and_a_changed_file_counts(volume, tmp_path):
    stack, out = volume
    lens = tmp_path / "lens.json"
    nm.align(stack.tiles, output=out, depth=1, correct="auto", save_lens=lens)
    options = {"output": tmp_path / "two", "stages": "montage", "lens": lens}
    report = nm.align(stack.tiles, **options)
    assert report["correction"]["lens"] == "given" and report["seam_median_px"] < 0.4
    assert lenses_of(tmp_path / "two") == lenses_of(out)
    with pytest.raises(nm.MontageError, match="is an input"):
        nm.align(stack.tiles, **options, save_lens=lens)
    lens.write_text(lens.read_text().replace('"camera0"', '"other"'))
    with pytest.raises(nm.MontageError, match=r"Section 0: .*lens\.json: there is no lens for"):
        nm.align(stack.tiles, **options)


def test_a_lens_that_cannot_be_read_or_saved_is_refused_before_matching(original, tmp_path):
    tiles, out = original[0].tiles, tmp_path / "out"
    with pytest.raises(nm.MontageError, match=r"none\.json"):
        nm.align(tiles, output=out, lens=tmp_path / "none.json")
    assert not out.exists()
    with pytest.raises(nm.MontageError, match="add --correct lens"):
        nm.align(tiles, output=out, save_lens=tmp_path / "lens.json")
    with pytest.raises(nm.MontageError, match="two outputs"):
        nm.align(tiles, output=out, correct="lens", save_lens=out / "report.json")


def test_every_camera_gets_its_lens_or_a_note(tmp_path):
    cameras = [replace(BENT, camera_seed=seed, warp_px=0) for seed in (0, 0, 1, 2)]
    stack = RawStack(tmp_path, cameras)
    for path in tmp_path.glob("images/z3_*"):
        write_image(path, np.full((SIDE, SIDE), 128, np.uint8))
    lens, out = tmp_path / "lens.json", tmp_path / "out"
    report = nm.align(stack.tiles, output=out, stages="montage", correct="lens", save_lens=lens)
    assert sorted(camera.name for camera in read_lenses(lens)) == ["camera0", "camera1"]
    assert len(lenses_of(out)) == 2
    assert any("camera2 get no lens" in note for note in report["notes"])
    assert all(row["seam_median_px"] < 0.15 for row in report["sections"][:3])


def test_auto_leaves_sound_tiles_affine(tmp_path):
    stack = RawStack(tmp_path, [replace(BENT, lens_px=0, warp_px=0)] * 2)
    settings = nm.Settings(correct="auto")
    report = nm.align(stack.tiles, output=tmp_path / "out", stages="montage", settings=settings)
    assert report["notes"] == ["The seams prove no distortion to correct."]
    assert not nm.load(tmp_path / "out/tiles.json").tiles.has_warps
    aligned(stack.tiles, None, tmp_path / "plain", stages=("montage",))
    assert furthest(corners(tmp_path / "out"), corners(tmp_path / "plain")) < 1e-6


def test_a_frozen_section_is_not_corrected(volume):
    stack, out = volume
    options = {"stages": ("montage",), "correct": "lens", "freeze_sections": "0"}
    report = aligned(stack.tiles, None, out, **options)
    assert "Not corrected, as no montage is made of it: section 0." in report["notes"]
    tiles = nm.load(out / "tiles.json").tiles
    assert [bool(tiles.lens(row)) for row in range(len(tiles))] == (tiles.z > 0).tolist()


def test_a_rough_alignment_of_uncorrected_tiles_keeps_the_scale(volume):
    stack, out = volume
    report = aligned(stack.tiles, None, out, depth=1, correct="auto", rough=stack.tiles)
    assert report["mean_area"] == pytest.approx(1, abs=0.03)  # The stage errs by 6 px in 256.
    assert_closed(stack, maps_in(out))


def test_a_corrected_project_keeps_its_correction(original, tmp_path):
    whole = nm.load(original[0].tiles)
    project = nm.solve(nm.find_matches(part_of(whole, np.arange(6))), correct="elastic")
    nm.save(project, tmp_path / "one.montage")
    report = nm.align(tmp_path / "one.montage", output=tmp_path / "out")
    assert "Correcting" not in computed(report) and report["seam_median_px"] < 0.06
    assert report["correction"]["lens"] == "estimated"
    report = nm.align(tmp_path / "one.montage", output=tmp_path / "out", correct="none")
    assert report["seam_median_px"] > 1


def test_a_repair_keeps_the_lens_and_moves_no_other_section(volume):
    stack, out = volume
    store, lenses, before = Store(out), lenses_of(out), maps_in(out)
    project = section_project(store, read_volume(out), 1)
    assert not project.is_correction_due and nm.report(project)["seam_median_px"] < 0.15
    asked = replace(project, settings=replace(project.settings, correct="elastic"))
    repaired = solve_between(store, 1.0, asked)
    assert repaired.sections[1].montage.correction.asked.startswith("elastic")
    assert repaired.findings.sections == 3 and lenses_of(out) == lenses
    corner = np.zeros((1, 2))
    assert (maps_in(out)["z0_r0_c0"](corner) == before["z0_r0_c0"](corner)).all()
    assert_closed(stack, maps_in(out))
    report = aligned(stack.tiles, None, out, depth=1, correct="auto")
    assert not {"Lenses", "Correcting", "Montages"} & computed(report).keys()
    assert report["trusted"] and lenses_of(out) == lenses
    assert_closed(stack, maps_in(out))


def test_the_export_draws_the_corrected_tiles(volume, tmp_path):
    assert main(["render", str(volume[1]), "-o", str(tmp_path / "v.ome.zarr")]) == 0
    a, b = zarr.open(tmp_path / "v.ome.zarr")["0"][:2].astype(float)
    both = (a > 0) & (b > 0)
    assert np.corrcoef(a[both], b[both])[0, 1] > 0.96
