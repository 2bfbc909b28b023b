from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.ndimage import map_coordinates

import napari_montage as nm
from napari_montage.simulate.endless_tissue import tissue_window
from napari_montage.simulate.raw_maps import RawRecipe, Tear, plan_raw_section
from napari_montage.simulate.raw_score import common_points, score
from napari_montage.simulate.raw_tiles import make_raw_section, raw_image
from napari_montage.simulate.samples import RAW
from napari_montage.simulate.section import Grid
from napari_montage.workflow.inputs.samples import sample_files
from napari_montage.workflow.session.cutting import cut

GRID = Grid(rows=2, columns=2, size=(320, 256), overlap=0.25)
BENT = RawRecipe(grid=GRID, lens_px=8, scan_px=4, warp_px=1)


def scored_at_true_affines(recipe):
    project, truth = plan_raw_section(recipe)
    return score(replace(project, stage=truth.affines), truth)


def test_windows_of_tissue_agree_where_they_overlap():
    whole = tissue_window(3, -200, -150, (400, 500))
    assert abs(whole[171:300, 233:400] - tissue_window(3, 33, 21, (129, 167))).max() < 0.05


def test_tissue_repeats_neither_far_away_nor_under_another_seed():
    here = tissue_window(3, 0, 0, (256, 256)).ravel()
    for seed, left in ((4, 0), (3, 64 * 48), (3, 64 * 3), (3, 50_000)):
        assert abs(np.corrcoef(here, tissue_window(seed, left, 0, (256, 256)).ravel())[0, 1]) < 0.15


@pytest.mark.parametrize("tears", [(), (Tear(tile="r0_c1", slip_px=(3, 20)),)])
def test_common_points_show_the_same_tissue(tears):
    _, truth = plan_raw_section(replace(BENT, noise=0, vignette=0, tears=tears))
    p, q = common_points(truth, 0, 1)
    first, second = (
        map_coordinates(raw_image(truth, row).astype(float), at.T[::-1], mode="nearest")
        for row, at in ((0, p), (1, q))
    )
    assert len(p) > 700 and p[:, 0].max() > 315 and q[:, 0].min() < 3
    assert np.corrcoef(first, second)[0, 1] > 0.995


def test_true_affines_score_nothing_until_a_fault_bends_the_tiles():
    flat = scored_at_true_affines(RawRecipe(grid=GRID))
    assert max(flat.seam_p99_px, flat.shape_px) < 1e-3 and len(flat.seam_medians_px) == 6
    for fault in ("lens_px", "scan_px", "warp_px"):
        assert 2 < scored_at_true_affines(RawRecipe(grid=GRID, **{fault: 3})).seam_p99_px < 10


def test_a_tear_opens_only_the_seams_beyond_it():
    seams = scored_at_true_affines(
        RawRecipe(grid=GRID, tears=(Tear(tile="r0_c0"),))
    ).seam_medians_px
    assert seams["r0_c0", "r1_c0"] == pytest.approx(25, abs=1)
    assert seams["r0_c1", "r1_c1"] < 1e-3


def test_the_parts_of_a_cut_tile_are_scored_where_each_lies():
    project, truth = plan_raw_section(RawRecipe(grid=GRID, tears=(Tear(tile="r0_c0"),)))
    parted = cut(replace(project, stage=truth.affines), "r0_c0", [(0, 128), (320, 128)], width=4)
    slip = np.where(parted.tiles.named(["r0_c0#2"]), 25.0, 0.0)
    assert score(parted, truth).seam_p99_px > 24
    mended = score(replace(parted, stage=parted.stage.moved(1, slip)), truth)
    assert mended.seam_p99_px < 0.3 and len(mended.seam_medians_px) == 6


def test_the_score_is_blind_to_a_similarity_of_the_whole():
    project, truth = plan_raw_section(BENT)
    here, there = (
        score(replace(project, stage=truth.affines.moved(turn, 40j)), truth) for turn in (1, 0.5j)
    )
    assert there.seam_median_px == pytest.approx(here.seam_median_px)
    assert there.shape_px == pytest.approx(here.shape_px)


def test_cameras_follow_their_own_seed():
    first, other_section, other_camera = (
        plan_raw_section(replace(BENT, cameras=2, **seed))[1]
        for seed in ({}, {"seed": 1}, {"camera_seed": 1})
    )
    assert first.optics == other_section.optics != other_camera.optics
    assert first.optics[0] == first.optics[3] != first.optics[1]
    assert (first.wave_heights == other_camera.wave_heights).all()


def test_a_folder_and_arrays_stitch_alike(tmp_path):
    recipe = RawRecipe(grid=GRID)
    in_memory, truth = make_raw_section(recipe)
    make_raw_section(recipe, tmp_path)
    held, read = (
        score(nm.solve(nm.find_matches(project)), truth)
        for project in (in_memory, nm.load(tmp_path / "tiles.json"))
    )
    assert held.seam_median_px < 0.15 < 3 < score(in_memory, truth).seam_median_px
    assert read.seam_median_px == pytest.approx(held.seam_median_px, abs=0.01)


def test_the_raw_sample_is_what_its_recipe_makes():
    project = nm.load(*sample_files("raw"))
    planned, truth = plan_raw_section(RAW)
    assert (project.stage.coefficients == planned.stage.coefficients).all()
    kept = cv2.imread(project.tiles.images[5].path, cv2.IMREAD_GRAYSCALE)
    assert np.corrcoef(kept.ravel(), raw_image(truth, 5).ravel())[0, 1] > 0.98
