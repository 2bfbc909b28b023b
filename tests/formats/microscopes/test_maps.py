"""Which tile sets and images of a MAPS project make its montage."""

import shutil

import pytest

import napari_montage as nm
from napari_montage.core.records.ledger import unasked
from tests.formats.microscopes.acquisitions import (
    DATA_BAR,
    Acquisition,
    maps,
    maps_project,
    maps_set,
    shots,
    worst_error,
    write,
)


def project_of(base, sets):
    """Write plain tile sets, each given by its name, pixel size and number of tiles."""
    made = Acquisition()
    for name, _, number in sets:
        for shot in list(shots(0))[:number]:
            file = f"Tile_{shot.row + 1:03}-{shot.column + 1:03}-000000_0-000.tif"
            made.save(base / "LayersData/Layer" / name / file, shot)
    made.list_in(base / "MapsProject.xml", maps_project(*(maps_set(n, p) for n, p, _ in sets)))
    return nm.load(made.files[0])


def test_the_largest_set_is_taken_and_the_others_are_named(tmp_path):
    sets = [("Overview", 80, 2), ("Tile Set", 8, 4), ("Tile Set (2)", 8, 6), ("Later", 8, 0)]
    project = project_of(tmp_path, sets)
    assert all("Tile Set (2)" in image.path for image in project.tiles.images)
    assert {each.names: each.asked for each in project.provenance.omissions} == {
        ("Layer/Overview",): True,
        ("Layer/Tile Set",): False,
        ("Layer/Later",): True,
    }


def test_sets_that_are_named_as_sections_make_a_series(tmp_path):
    project = project_of(tmp_path, [("Section 10", 8, 6), ("Section 9", 8, 4)])
    assert project.tiles.z.tolist() == [9] * 4 + [10] * 6
    assert not project.provenance.omissions


def test_a_retake_replaces_its_tile_and_tiles_that_lack_a_channel_are_named(tmp_path):
    file = maps(tmp_path).files[0]
    first = tmp_path / "LayersData/Layer/tile set/Tile_001-001-000000_0-000.s0004_e00.tif"
    retake, channel = (first.name.replace(*c) for c in (("000000", "000077"), ("_0-", "_1-")))
    for name in (retake, channel):
        shutil.copy(first, first.with_name(name))
    project = nm.load(file)
    assert (len(project.tiles), project.tiles.ids[0] + ".tif") == (12, retake)
    left_out = {each.names: each.asked for each in project.provenance.omissions}
    assert left_out == {(first.name,): True, project.tiles.ids[1:]: False}
    assert project.tiles.images[0].files[1].endswith(channel)


def test_the_data_bar_is_cropped_and_does_not_lengthen_the_step(tmp_path):
    made = maps(tmp_path, bar=True)
    project = nm.load(made.files[0])
    assert project.tiles.imaging.crop == (0, 0, 0, DATA_BAR)
    assert worst_error(project, made, project.stage, "planned") < 1e-6


def test_stitching_data_come_before_the_plan_and_need_no_project(tmp_path):
    made = maps(tmp_path, stitching=True)
    plan = tmp_path / "MapsProject.xml"
    write(plan, plan.read_text().replace(">25<", ">5<"))
    projects = [nm.load(plan)]
    plan.unlink()
    for project in (*projects, nm.load(made.files[0])):
        assert worst_error(project, made, project.stage, "planned") < 1e-6
        assert not unasked(project.provenance.omissions)


def test_a_project_without_its_images_says_what_it_lacks(tmp_path):
    write(tmp_path / "MapsProject.xml", maps_project(maps_set("Tile Set")))
    with pytest.raises(nm.MontageError, match="no tile set.*LayersData"):
        nm.load(tmp_path / "MapsProject.xml")
