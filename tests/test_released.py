"""What release 91b5048 offered still works, and what it wrote still opens."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.formats.mosaics.reading import read_mosaic
from napari_montage.formats.ours import is_ours
from napari_montage.formats.project.settings_file import read_settings
from napari_montage.volume.outputs.reporting import report_of
from napari_montage.volume.runner.manifest import read_volume
from tests import surface
from tests.helpers import FIXTURES, corners

RELEASED = json.loads((FIXTURES / "surface-91b5048.json").read_text())
OUTPUTS = (
    *("solved.json", "matches.json", "layout.txt", "TileConfiguration.txt", "project.montage"),
    *("settings.json", "report.json", "problems.csv", "sweep.csv"),
    *("mosaic.ome.tif", "mosaic.ome.zarr", "volume/tiles.json", "volume/report.json"),
)


@pytest.fixture
def written(tmp_path, monkeypatch):
    with zipfile.ZipFile(FIXTURES / "outputs-91b5048.zip") as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_a_function_takes_what_it_took_and_requires_no_more(name):
    old, new = RELEASED["signatures"][name], surface.signatures()[name]
    positional = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
    assert new[: len(positional)] == positional
    assert [p for p in old if p not in new] == []
    assert [p for p in new if p not in old and p[2] == "required"] == []


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_command_takes_what_it_took_and_requires_no_more(command):
    old, new = RELEASED["flags"][command], surface.flags()[command]
    for flag, (values, choices, required) in old.items():
        assert (new[flag][0], new[flag][2]) == (values, required), flag
        assert set(choices) <= set(new[flag][1]), flag
    assert [flag for flag in new.keys() - old if new[flag][2]] == []


def test_the_reports_keep_their_keys(written):
    assert main(["solve", "project.montage", "-o", "new.json", "--report", "report.json"]) == 0
    assert set(RELEASED["report"]) <= set(surface.keys(json.loads(Path("report.json").read_text())))
    volume = report_of(read_volume(Path("volume")))
    assert set(RELEASED["volume_report"]) <= set(surface.keys(volume))
    assert volume["trusted"]


def test_its_project_and_settings_open_whole(written):
    project = nm.load("project.montage")
    assert project.provenance.reading.crop == (1, 2, 3, 4)
    assert project.controls.stiffness.tolist() == [1, 4, 1]
    assert [image.found for image in project.tiles.images] == [True] * 3
    assert_allclose(corners(nm.solve(project)), corners(project), atol=1e-6)
    assert nm.report(project)["trusted"]
    assert read_settings(Path("settings.json")).reading == project.provenance.reading


def test_its_transforms_keep_their_meaning(written):
    solved = nm.solve(nm.load("tiles.json", "matches.json", images="images"))
    for name, within in (("solved.json", 1e-6), ("layout.txt", 1e-6), ("TileConfiguration.txt", 1)):
        stage = nm.load(name, images="images").stage
        assert_allclose(corners(solved, stage), corners(solved), atol=within)


def test_its_mosaics_open_and_are_drawn_alike(written):
    old = tifffile.imread("mosaic.ome.tif")
    for name in ("mosaic.ome.tif", "mosaic.ome.zarr"):
        assert_array_equal(np.asarray(read_mosaic(Path(name)).levels[0]), old)
    nm.render(nm.load("solved.json", images="images"), "mosaic.ome.tif")
    assert_allclose(tifffile.imread("mosaic.ome.tif"), old, atol=1)


def test_its_outputs_are_known_as_ours(written):
    assert [name for name in OUTPUTS if not is_ours(Path(name))] == []
