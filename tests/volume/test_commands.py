"""The flags of ``align`` that write more files, and ``check`` of an aligned volume."""

import csv
import json
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from napari_montage.cli.main import main
from napari_montage.formats.project.lens_file import read_lenses
from napari_montage.simulate.section import write_image
from tests.volume.raw_stacks import BENT, SIDE, RawStack
from tests.volume.volumes import aligned

pytestmark = pytest.mark.usefixtures("without_cluster")


def run(*words):
    return main(list(map(str, words)))


@pytest.fixture(scope="module")
def volume(tmp_path_factory):
    stack = RawStack(tmp_path_factory.mktemp("raw"), [BENT] * 2)
    out = stack.folder / "out"
    return out, aligned(stack.tiles, None, out, correct="auto", seamless=True)


def test_align_writes_the_lens_and_the_list_to_image_again(tmp_path):
    stack, out = RawStack(tmp_path, [replace(BENT, warp_px=0)] * 2), tmp_path / "out"
    write_image(tmp_path / "images/z1_r0_c0.png", np.full((SIDE, SIDE), 128, np.uint8))
    line = ["align", stack.tiles, "-o", out, "--stages", "montage"]
    extras = ["--save-lens", out / "lens.json", "--retake", out / "retake.csv"]
    assert run(*line, "--correct", "lens", *extras) == 0
    assert len(read_lenses(out / "lens.json")) == 1
    assert next(csv.DictReader((out / "retake.csv").read_text().splitlines()))["tile"] == "z1_r0_c0"
    assert run(*line, "--lens", out / "lens.json") == 0
    assert json.loads((out / "report.json").read_text())["seam_median_px"] < 0.2


@pytest.mark.parametrize("name", ["", "tiles.json"])
def test_check_measures_a_volume_as_it_is_written(volume, tmp_path, capsys, name):
    out, report = volume
    manifest = (out / "volume.json").read_bytes()
    assert run("check", out / name, "--report", tmp_path / "r.json") == 0
    checked = json.loads((tmp_path / "r.json").read_text())
    assert checked["seam_median_px"] == pytest.approx(report["seam_median_px"], abs=0.02)
    assert checked["trusted"] and checked["checked_sections"] == 2
    assert run("check", out / name, "--tolerance", 0.02) == 0
    assert "seams open by" in capsys.readouterr().out
    assert (out / "volume.json").read_bytes() == manifest


def test_one_section_is_checked_like_any_montage(volume, tmp_path, capsys):
    out, report = volume
    assert run("check", out, "--report", tmp_path / "r.html") == 1
    assert "Choose it (--z)" in capsys.readouterr().err
    assert run("check", out / "tiles.json", "--z", 1, "--report", tmp_path / "r.html") == 0
    assert run("check", out, "--z", 1, "--report", tmp_path / "r.json") == 0
    checked = json.loads((tmp_path / "r.json").read_text())
    assert checked["trusted"] and checked["tiles"] == 6
    own_px = report["sections"][1]["seam_median_px"]
    assert checked["seam_median_px"] == pytest.approx(own_px, abs=0.02)
    for flags in ([], ["--z", 1]):
        assert run("check", out, *flags, "--report", out / "report.json") == 1
        assert "is an input" in capsys.readouterr().err


def test_check_reads_the_pixels_that_given_matches_spared(volume, tmp_path, capsys):
    folder = volume[0].parent
    tiles = shutil.copy(folder / "tiles.json", tmp_path)
    assert aligned(tiles, volume[0] / "found-matches", tmp_path / "out")["seams"] is None
    assert run("check", tmp_path / "out") == 1
    assert "--images" in capsys.readouterr().err
    assert run("check", tmp_path / "out", "--images", folder / "images", "--tolerance", 1) == 0
    assert "seams open by" in capsys.readouterr().out


def test_a_volume_of_format_1_without_images_is_refused_clearly(tmp_path, capsys):
    with zipfile.ZipFile(Path(__file__).parents[1] / "fixtures/volume-1.zip") as archive:
        archive.extractall(tmp_path)
    assert run("check", tmp_path) == 1
    assert "none was found" in capsys.readouterr().err
