import csv
import json

import numpy as np
import pytest

from napari_montage.core.errors import MontageError
from napari_montage.core.quality.problems import Problem, Severity
from napari_montage.core.records.matches import Status
from napari_montage.volume.repairing import section_project, solve_between
from napari_montage.volume.runner.manifest import read_volume
from napari_montage.volume.runner.store import Store
from napari_montage.workflow.outputs import saving
from napari_montage.workflow.session import edits
from tests import helpers
from tests.volume.volumes import computed, corners, furthest


def opened(case, z):
    return section_project(Store(case.out), read_volume(case.out), z)


def specs_outside(case, z):
    content = json.loads((case.out / "tiles.json").read_text())
    if isinstance(content, list):
        return [spec for spec in content if spec["z"] != z]
    fields = {k: v for k, v in content["transformIdToSpecMap"].items() if k[-1] != str(z)}
    return fields, [spec for spec in content["tileIdToSpecMap"].values() if spec["z"] != z]


@pytest.mark.parametrize("more", [{}, {"seamless": True}, {"slab_size": 4}])
def test_a_repair_changes_no_other_section_and_survives_a_rerun(case, more):
    case.spoil("s3_r1_c1", "s3_r1_c2")
    before = case.align(filter=False, **more)
    assert before["worst_sections"][0] == 3 and not before["trusted"]
    others, project = specs_outside(case, 3), opened(case, 3)
    rows = helpers.pair_rows(project, "s3_r1_c1", "s3_r1_c2")
    solve_between(Store(case.out), 3.0, edits.set_status(project, rows, Status.REJECTED))
    after = json.loads((case.out / "report.json").read_text())
    assert specs_outside(case, 3) == others
    assert after["sections"][3]["state"] == "repaired"
    assert after["sections"][3]["residual_within_px"] < 0.45
    assert after["sections"][2]["residual_across_px"] < before["sections"][2]["residual_across_px"]
    assert (opened(case, 3).matches.status[rows] == Status.REJECTED).all()

    again = case.align(filter=False, **more)
    assert again["trusted"] and "Montages" not in computed(again)
    assert again["notes"] == ["Section 3 is taken from repairs/3.montage."]
    assert case.error() < 1


def test_an_unedited_section_stays_where_it_is(case):
    case.align()
    before, project = corners(case.out), opened(case, 2)
    assert (helpers.corners(project) == [before[name] for name in project.tiles.ids]).all()
    solve_between(Store(case.out), 2.0, project)
    assert furthest(before, corners(case.out)) < 0.1


def test_placed_tiles_stay_and_excluded_ones_go(case):
    case.align()
    project = opened(case, 2)
    project = edits.place(project, np.array([0]), project.solution.transforms, 1, 30 + 10j)
    project = edits.set_excluded(project, np.array([8]), excluded=True)
    before = corners(case.out)
    solve_between(Store(case.out), 2.0, project)
    for _ in range(2):
        after = corners(case.out)
        assert "s2_r2_c2" not in after
        assert after["s2_r0_c0"] - before["s2_r0_c0"] == pytest.approx([30 + 10j] * 4, abs=2)
        assert abs(after["s2_r1_c1"] - before["s2_r1_c1"]).max() < 1.5
        case.align()


def test_an_unmatched_section_stays_where_it_is_put_by_hand(case):
    case.drop(lambda a, b, _: a != b and 2 in (a, b))
    case.align()
    project, before = opened(case, 2), corners(case.out)
    solve_between(
        Store(case.out),
        2.0,
        edits.place(project, np.arange(9), project.solution.transforms, 1j, 50),
    )
    for _ in range(2):
        assert corners(case.out)["s2_r0_c1"] == pytest.approx(before["s2_r0_c1"] * 1j + 50)
        report = case.align()
    assert report["unmatched_sections"] == []


def test_problems_are_exported_with_the_true_stage_positions(case):
    case.align()
    problem = Problem(kind="deformed tile", severity=Severity.WARNING, tiles=(4,), text="")
    saving.save_problems(opened(case, 3), [problem], case.folder / "p.csv")
    (row,) = csv.DictReader((case.folder / "p.csv").read_text("utf-8-sig").splitlines())
    assert (float(row["stage_x_px"]), float(row["stage_y_px"])) == pytest.approx((410, 410))


def test_frozen_sections_and_strange_tiles_are_refused(case):
    case.align(freeze_sections="1")
    with pytest.raises(MontageError, match="Section 1 is frozen"):
        solve_between(Store(case.out), 1.0, opened(case, 1))
    with pytest.raises(MontageError, match="not the tiles"):
        solve_between(Store(case.out), 2.0, opened(case, 3))
    solve_between(Store(case.out), 2.0, opened(case, 2))
    case.specs = [spec for spec in case.specs if spec["tileId"] != "s2_r0_c0"]
    case.write()
    with pytest.raises(MontageError, match=r"2\.montage: this repair is .* of other tiles"):
        case.align()
