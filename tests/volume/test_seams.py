"""The pixels judge a volume: its seams, its faulty tiles, and tiles that came without places."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

import napari_montage as nm
from napari_montage.simulate.section import write_image
from napari_montage.volume.outputs.reporting import summary
from napari_montage.volume.tasks.pixels import MOST_RETAKES, WORST_SEAMS, Findings, summed
from tests.volume.raw_stacks import BENT, SIDE, RawStack, maps_in
from tests.volume.volumes import aligned, computed

SOUND = replace(BENT, lens_px=0, warp_px=0)


def test_bent_tiles_are_untrusted_and_one_section_shows_what_would_mend_them(tmp_path):
    stack = RawStack(tmp_path)
    report = aligned(stack.tiles, None, tmp_path / "out", depth=1)
    true_px = np.median(stack.gaps(maps_in(tmp_path / "out"), across=False))
    assert report["seam_median_px"] == pytest.approx(true_px, rel=0.15)
    assert not report["trusted"] and "seams open by" in report["sections"][0]["warnings"][0]
    assert report["outlook"]["lens"] < true_px / 2 and computed(report)["Outlook"] == 1
    assert any("correct the lens" in line for line in summary(report))
    widths = [seam["worst_px"] for seam in report["seams"] if seam["worst_px"]]
    assert widths == sorted(widths, reverse=True) and widths[0] > 3


def test_seams_that_the_joint_solve_opens_are_faults_until_they_are_closed(tmp_path):
    stack = RawStack(tmp_path, [SOUND, replace(SOUND, lens_px=10)])
    options = {"weight_across": (100.0,), "tolerance": 0.6}
    first = aligned(stack.tiles, None, tmp_path / "out", **options)["sections"][0]
    assert first["montage_seam_median_px"] < 0.1 < first["seam_median_px"]
    assert any("try --seamless" in warning for warning in first["warnings"])
    first = aligned(stack.tiles, None, tmp_path / "out", seamless=True, **options)["sections"][0]
    assert first["seam_median_px"] < 0.1 and not first["warnings"]


def test_matches_alone_leave_the_seams_unchecked_at_no_cost(case):
    report = case.align()
    assert [report[key] for key in ("seam_median_px", "seam_p99_px", "seams")] == [None] * 3
    assert not {"Checking images", "Gathering", "Judging seams"} & report["tasks"].keys()
    assert report["trusted"] and "The seams are unchecked" in summary(report)[-3]
    assert computed(case.align(tolerance=1.0)) == {}


def test_blank_and_duplicated_tiles_are_listed_to_image_again(tmp_path):
    stack = RawStack(tmp_path, [SOUND] * 3)
    write_image(tmp_path / "images/z0_r0_c0.png", np.full((SIDE, SIDE), 128, np.uint8))
    shutil.copy(tmp_path / "images/z2_r0_c1.png", tmp_path / "images/z2_r0_c2.png")
    report = aligned(stack.tiles, None, tmp_path / "out", depth=1)
    listed = [(row["tile"], row["cause"]) for row in report["retake"] if row["tile"]]
    assert listed == [("z0_r0_c0", "blank tile"), ("z2_r0_c2", "duplicated tile")]
    assert not report["trusted"] and "1 duplicated tile." in report["sections"][2]["warnings"]
    assert not report["sections"][1]["warnings"]


def test_the_sum_of_many_sections_stays_small_and_keeps_the_worst():
    def section(z):
        seam = {"z": z, "state": "torn" if z == 7 else "good", "worst_px": z / 1000}
        lists = {"seams": [seam], "retake": [{"z": z}], "places_to_retake": 1}
        return Findings(sections=1, gaps={z // 3: 1}, states={seam["state"]: 1}, **lists)

    total = summed(map(section, range(3000)))
    assert (len(total.seams), len(total.retake)) == (WORST_SEAMS, MOST_RETAKES)
    assert [seam["z"] for seam in total.seams[:2]] == [7, 2999]
    assert total.places_to_retake == 3000 and total.states == {"good": 2999, "torn": 1}
    assert total.quantile_px(0.5) == pytest.approx(1e-4 * 1.01**500, rel=0.01)


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    return RawStack(tmp_path_factory.mktemp("sound"), [SOUND] * 2).folder / "images"


def nameless(images, folder, pattern):
    for z in (0, 1):
        for path, word in zip(
            sorted(images.glob(f"z{z}_*")), ["oak", "elm", "yew", "ash", "fir", "box"], strict=True
        ):
            (target := folder / pattern.format(z=z, word=word)).parent.mkdir(
                parents=True, exist_ok=True
            )
            shutil.copy(path, target)
    return folder


@pytest.mark.parametrize(
    "pattern", ["s{z}/{word}.png", "run/s{z}/{word}.png", "s{z}/tiles/{word}.png"]
)
def test_folders_whose_names_give_no_layout_are_aligned(images, tmp_path, pattern):
    report = aligned(nameless(images, tmp_path / "in", pattern), None, tmp_path / "out")
    assert report["trusted"] and (report["tiles"], len(report["sections"])) == (12, 2)
    assert report["seam_median_px"] < 0.15 and report["residual_across_px"] < 0.5
    assert any("The layout of 2 sections" in note for note in report["notes"])


def test_tiles_without_a_layout_are_placed_by_given_matches_but_never_frozen(images, tmp_path):
    folder = nameless(images, tmp_path / "in", "s{z}/{word}.png")
    aligned(folder, None, tmp_path / "out")
    report = aligned(folder, tmp_path / "out/found-matches", tmp_path / "two")
    assert report["trusted"] and report["residual_within_px"] < 0.2
    assert len(json.loads((tmp_path / "two/tiles.json").read_text())) == 12
    for options in ({"freeze_sections": "0"}, {"stages": ("montage", "fine")}):
        with pytest.raises(nm.MontageError, match="Nothing says where the tiles of section 0"):
            aligned(folder, None, tmp_path / "out", **options)
