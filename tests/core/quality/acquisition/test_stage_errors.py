import numpy as np
import pytest

import napari_montage as nm
from tests.helpers import problems, section, solved, staged


def with_stage_off(project, row, shift):
    return staged(project, project.stage.moved(1, shift * (np.arange(len(project.tiles)) == row)))


@pytest.mark.parametrize(("rows", "columns", "row"), [(4, 4, 5), (3, 3, 0), (2, 2, 3), (1, 6, 1)])
def test_a_well_matched_tile_far_from_its_stage_position_is_listed_and_trusted(rows, columns, row):
    project = solved(with_stage_off(section(rows, columns)[0], row, 80 - 70j))
    report = nm.report(project)
    (far,) = (each for each in report["problems"] if each["kind"] == "far from stage")
    assert far["tiles"] == [project.tiles.ids[row]]
    assert far["size"] == pytest.approx(106, abs=25)
    assert report["trusted"]


@pytest.mark.parametrize(("rows", "columns"), [(1, 2), (2, 2), (1, 5), (3, 3), (8, 8)])
def test_the_usual_errors_of_a_stage_are_not_listed(rows, columns):
    for seed in range(10):
        project, _ = section(rows, columns, seed, stage_error_px=1.0 + seed)
        assert problems(solved(project), "far from stage") == []


def test_a_displaced_tile_is_listed_once():
    project = solved(with_stage_off(section()[0], 8, 300))
    assert [each["kind"] for each in nm.report(project)["problems"]] == ["displaced tile"]
