from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import napari_montage as nm
from napari_montage.workflow.inputs.arrays import from_arrays
from tests.helpers import corners, falsified, imaged, section


def frames(project):
    return pd.DataFrame(nm.tiles_table(project)), pd.DataFrame(nm.seams_table(project))


def test_the_tables_agree_with_the_report(tmp_path):
    project = nm.check(nm.solve(imaged(tmp_path, 2, 3, size=(256, 256))[0]))
    (tiles, seams), report = frames(project), nm.report(project)
    assert tuple(tiles.id) == project.tiles.ids
    assert_allclose(tiles.x + 1j * tiles.y, corners(project)[:, 0])
    top_edge = corners(project)[:, 1] - corners(project)[:, 0]
    assert_allclose(tiles.rotation_deg, np.degrees(np.angle(top_edge)), atol=1e-9)
    assert tiles.area.mean() == pytest.approx(report["mean_area"])
    assert tiles.seam_px.min() <= report["seam_median_px"] <= tiles.seam_px.max()
    assert (seams.matches.sum(), seams.used.sum()) == (report["matches"], report["used_matches"])
    mean = (seams.residual_px * seams.used).sum() / seams.used.sum()
    assert mean == pytest.approx(report["mean_residual_px"])
    by_pair = seams.set_index(["first", "second"])
    assert len(report["seams"]) >= 7
    for seam in report["seams"]:
        row = by_pair.loc[tuple(seam["tiles"])]
        assert (row.state, [row.worst_x, row.worst_y]) == (seam["state"], seam["worst_at"])
        assert row.median_px == pytest.approx(seam["median_px"] or np.nan, nan_ok=True)


def test_what_is_not_known_is_nan_and_the_columns_stay():
    project, _ = section(2, 2)
    (tiles, seams), (solved_tiles, solved_seams) = frames(project), frames(nm.solve(project))
    assert tiles.dtypes.equals(solved_tiles.dtypes) and seams.dtypes.equals(solved_seams.dtypes)
    assert_allclose(tiles[["stage_x", "stage_y"]], project.stage.coefficients[:, 0])
    assert tiles[["x", "area", "residual_px", "seam_px"]].isna().all(axis=None)
    assert (seams.matches > 0).all() and not seams.used.any() and seams.residual_px.isna().all()
    assert solved_seams.residual_px.notna().all() and solved_seams.median_px.isna().all()
    assert set(solved_seams.state) == {"unchecked"}


def test_without_matches_there_are_no_seams():
    tiles, seams = frames(from_arrays(np.ones((1, 8, 8)), [(3, 4)]))
    assert tiles[["image", "stage_x", "stage_y"]].to_numpy().tolist() == [["", 3, 4]]
    assert seams.empty and "median_px" in seams


def test_flags_and_problems_name_their_tiles():
    project = nm.freeze(falsified(section(4, 4)[0], "r1_c1", "r1_c2", (40, 30)), ["r0_c0"])
    controls = replace(project.controls, excluded=project.tiles.named(["r3_c3"]))
    tiles, seams = frames(nm.solve(replace(project, controls=controls)))
    assert tiles.id[tiles.frozen].tolist() == ["r0_c0"]
    assert tiles.id[tiles.excluded & tiles.x.isna()].tolist() == ["r3_c3"]
    assert tiles.id[tiles.problems.str.contains("rejected pair")].tolist() == ["r1_c1", "r1_c2"]
    assert seams.set_index(["first", "second"]).used["r1_c1", "r1_c2"] == 0
