"""A project brings its own options into a volume, and only those that are given change."""

import json
from dataclasses import replace

import numpy as np
import pytest

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.core.records.settings import Matching, Rendering
from napari_montage.volume.outputs.exporting import scene_of
from napari_montage.volume.repairing import section_project, solve_between
from napari_montage.volume.runner.manifest import read_volume
from napari_montage.volume.runner.store import Store
from tests import helpers
from tests.volume.volumes import Case, corners, error

pytestmark = pytest.mark.usefixtures("without_cluster")


@pytest.fixture
def case(tmp_path):
    return Case(tmp_path, sections=3, side=2)


@pytest.fixture
def saved(case):
    project = replace(
        nm.load(case.tiles, case.matches, crop=(1, 2, 3, 4), invert=True),
        settings=nm.Settings(model="similarity", max_matches=9),
        matching=Matching(search=77),
        rendering=Rendering(blend="hard"),
    )
    nm.save(project, case.folder / "all.montage")
    return case.folder / "all.montage"


def section_in(out, k=1):
    return Store(out).project(read_volume(out).sections[k].montage.project)


@pytest.mark.parametrize("by_flags", [True, False])
def test_only_the_given_options_change(case, saved, by_flags):
    if by_flags:
        assert main(["align", str(saved), "-o", str(case.out), "--pixel-size", "4"]) == 0
    else:
        nm.align(saved, output=case.out, pixel_size=4)
    project, recipe = section_in(case.out), read_volume(case.out).recipe
    imaging = project.tiles.imaging
    assert (imaging.crop, imaging.invert, imaging.pixel_size_nm) == ((1, 2, 3, 4), True, 4)
    assert project.settings == recipe.solver == nm.Settings(model="similarity", max_matches=9)
    assert (recipe.matching.search, recipe.rendering.blend) == (77, "hard")


def test_a_default_that_is_given_overrides_the_project(case, saved):
    assert main(["align", str(saved), "-o", str(case.out), "--no-invert", "--model", "affine"]) == 0
    project = section_in(case.out)
    assert (project.tiles.imaging.invert, project.tiles.imaging.crop) == (False, (1, 2, 3, 4))
    assert project.settings == nm.Settings(max_matches=9)
    nm.align(saved, output=case.out, invert=False, settings=nm.Settings())
    project = section_in(case.out)
    assert (project.tiles.imaging.invert, project.settings) == (False, nm.Settings())


def test_sections_keep_solver_options_in_which_they_differ(case):
    (folder := case.folder / "projects").mkdir()
    for z, settings in enumerate([{}, {"model": "rigid"}, {"regularise": False}]):
        project = nm.load(case.tiles, z=z)
        nm.save(replace(project, settings=nm.Settings(**settings)), folder / f"s{z}.montage")
    report = case.align(tiles=folder)
    assert (section_in(case.out).settings.model, report["settings"]["model"]) == ("rigid", "affine")
    assert "The sections differ in model" in report["notes"][-2]
    assert "without regularisation" in report["notes"][-1]
    assert case.error() < 1.5


def test_options_of_the_pixels_reach_a_repair_and_an_export(case):
    case.align()
    store = Store(case.out)
    solve_between(store, 1.0, section_project(store, read_volume(case.out), 1))
    case.align(invert=True)
    section = read_volume(case.out).sections[1]
    assert section.repaired and scene_of(store, section).tiles.imaging.invert
    assert not scene_of(store, section, None, {"invert": False}).tiles.imaging.invert


@pytest.mark.parametrize("how", ["alone", "with a flag", "with the matches"])
def test_a_project_with_raw_matches_and_a_lens_gives_what_solve_gives(case, how):
    lens = helpers.leaf("1.05 0.02 -0.01 0.97 40 -30", metaData={"labels": ["lens"]})
    for each in case.specs:
        each["transforms"]["specList"].insert(0, lens)
    case.write()
    project, path = nm.load(case.tiles, case.matches, frame="raw"), case.folder / "raw.montage"
    nm.save(project, path)
    solved = nm.solve(project)
    wanted = dict(zip(solved.tiles.ids, helpers.corners(solved), strict=True))
    more = {"with a flag": ["--invert"], "with the matches": [str(case.matches)]}.get(how, [])
    assert main(["align", str(path), *more, "-o", str(case.out)]) == 0
    assert error(corners(case.out), wanted) < 1.5
    report = json.loads((case.out / "report.json").read_text())
    assert np.isclose(report["residual_across_px"], 1.9, atol=0.4)
