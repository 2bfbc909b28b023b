"""Small inputs that break other stitchers."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_montage as nm
from napari_montage.core.arrays import as_complex
from napari_montage.core.geometry.overlaps import find_overlaps
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.settings import MODELS
from napari_montage.simulate.section import carry
from tests.helpers import (
    corners,
    in_sections,
    keeping,
    pair_rows,
    problems,
    section,
    solved,
    staged,
    touching,
    truth_error,
    unstaged,
)

EXACT = {"strain": 0.0, "turn_deg": 0.0, "noise_px": 0.05, "size": (256, 256)}


@pytest.mark.parametrize("model", MODELS)
def test_one_tile_stays_where_it_is(backend, model):
    project, _ = section(1, 1)
    project = solved(staged(project, project.stage.moved(1, 40 + 9j)), backend, model=model)
    assert_allclose(corners(project), corners(project, project.stage), atol=1e-9)
    assert nm.report(project)["trusted"]


def test_a_lone_tile_between_two_sections_stays_where_it_is(tmp_path):
    project, _ = section(2, 5)
    z = [0, 0, 1, 2, 2, 0, 0, 3, 2, 2]
    project = solved(in_sections(keeping(project, ~touching(project, "r0_c2", "r1_c2")), z))
    assert_allclose(corners(project)[2], corners(project, project.stage)[2], atol=1e-9)
    assert nm.report(project)["islands"] == []
    assert all(np.isfinite(curve.mean_area).all() for curve in nm.sweep(project))
    nm.save(project, tmp_path / "out.json")
    assert len(nm.load(tmp_path / "out.json").tiles) == 10


@pytest.mark.parametrize("shape", [(1, 5), (5, 1), (1, 2)])
def test_strips(backend, shape):
    project, truth = section(*shape, **EXACT)
    assert truth_error(solved(project, backend), truth) < 0.5


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_matches_on_one_line_do_not_collapse_a_strip(backend, model, noise):
    project, truth = section(1, 5, **EXACT)
    m = project.matches
    p = np.column_stack([np.full(len(m), 230.0), m.p[:, 1]])
    q = carry(truth, m.p_tile, m.q_tile, p) + np.random.default_rng(0).normal(0, noise, p.shape)
    project = solved(replace(project, matches=replace(m, p=p, q=q)), backend, model=model)
    assert truth_error(project, truth) < 0.5


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("shape", [(1, 3), (4, 4)])
def test_one_match_a_pair(backend, model, shape):
    project, truth = section(*shape, points=1, **EXACT)
    assert truth_error(solved(project, backend, model=model), truth) < 2


def test_matches_all_on_one_spot_do_not_spin_a_tile():
    project, truth = section(1, 2, **EXACT)
    m, jitter = project.matches, np.random.default_rng(0).normal(0, 0.1, (2, 12, 2))
    project = replace(project, matches=replace(m, p=m.p[0] + jitter[0], q=m.q[0] + jitter[1]))
    assert truth_error(solved(project), truth) < 1


def test_two_islands_stay_at_their_stage_positions_and_blank_tiles_follow():
    project, truth = section(3, 5, **EXACT)
    blank = ["r0_c2", "r1_c2", "r2_c2"]
    project = solved(keeping(project, ~touching(project, *blank)))
    for columns in ([0, 1], [3, 4]):
        rows = np.isin(np.arange(15) % 5, columns)
        assert truth_error(project, truth, rows) < 0.5
        assert corners(project)[rows].mean() == pytest.approx(
            corners(project, project.stage)[rows].mean()
        )
    assert abs(corners(project) - corners(project, project.stage))[2::5].max() < 12
    report = nm.report(project)
    assert (report["unconnected_tiles"], report["groups"], len(report["islands"])) == (blank, 2, 1)
    assert not report["trusted"]


def test_distant_blocks_keep_their_distance():
    project, _ = section(2, 4)
    right = np.arange(8) % 4 >= 2
    project = keeping(project, right[project.matches.p_tile] == right[project.matches.q_tile])
    project = solved(staged(project, project.stage.moved(1, 2000.0 * right)))
    distances = [
        c[right].mean() - c[~right].mean()
        for c in (corners(project), corners(project, project.stage))
    ]
    assert distances[0] == pytest.approx(distances[1])


def test_a_tile_without_matches_takes_on_its_neighbours_correction():
    project, _ = section(5, 5, stage_error_px=0.0, **EXACT)
    wanted, at = corners(project, project.stage), as_complex(project.stage.coefficients[:, 0])
    drifting = staged(project, project.stage.moved(1, 0.1 * (at - at.mean())))
    project = solved(keeping(drifting, ~touching(project, "r1_c1")))
    assert abs(corners(project)[6] - corners(project)[7] - (wanted[6] - wanted[7])).max() < 1


def test_groups_without_positions_lie_side_by_side():
    project, _ = section(3, 5)
    project = solved(unstaged(keeping(project, ~touching(project, "r0_c2", "r1_c2", "r2_c2"))))
    pairs = find_overlaps(project.tiles, project.solution.transforms, np.ones(15, bool)).pairs
    group = project.solution.group[pairs]
    assert (group[:, 0] == group[:, 1]).all()
    assert (group >= 0).all()


def test_turned_start_positions_keep_the_area_and_the_papers_estimator_warns():
    project, _ = section(10, 10, noise_px=1.0, size=(256, 256))
    at = as_complex(project.stage.coefficients[:, 0])
    project = staged(project, project.stage.moved(1, at * np.exp(1j * np.pi / 6) - at))
    assert nm.report(solved(project))["mean_area"] == pytest.approx(1, abs=1e-3)
    assert "shrunk" in nm.report(solved(project, keep_scale=False, lam=10.0))["warnings"][0]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("factor", [0.25, 64.0])
def test_tile_size_and_offset_do_not_matter(backend, model, factor):
    small, _ = section(2, 2, size=(256, 256), noise_px=0.1)
    m, stage = small.matches, small.stage.coefficients.copy()
    stage[:, 0] = stage[:, 0] * factor + 1e6
    tiles = replace(small.tiles, size=small.tiles.size * factor)
    large = staged(
        replace(small, tiles=tiles, matches=replace(m, p=m.p * factor, q=m.q * factor)),
        Transforms(stage),
    )
    found = [corners(solved(each, backend, model=model)) for each in (small, large)]
    assert_allclose((found[1] - 1e6 - 1e6j) / factor, found[0], atol=0.02)


def test_tiles_of_unequal_size():
    project, truth = section(**EXACT)
    size = project.tiles.size * np.array([1, 1, 4, 1, 1, 2, 3, 1, 5])[:, None]
    assert truth_error(solved(replace(project, tiles=replace(project.tiles, size=size))), truth) < 1


def test_a_pair_of_zero_weights_is_ignored_and_reported():
    project, _ = section(1, 6, stage_error_px=0.0)
    weight = project.matches.weight.copy()
    weight[pair_rows(project, "r0_c2", "r0_c3")] = 0
    first, second = (
        solved(replace(project, matches=replace(project.matches, weight=weight))) for _ in range(2)
    )
    assert_array_equal(corners(first), corners(second))
    assert problems(first, "ignored pair") == [["r0_c2", "r0_c3"]]


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_scale_of_the_weights_does_not_matter(factor):
    project, _ = section()
    scaled = replace(
        project, matches=replace(project.matches, weight=project.matches.weight * factor)
    )
    assert_allclose(corners(solved(scaled)), corners(solved(project)), atol=1e-6)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    "settings", [{}, {"filter": False}, {"lam": 1e-20}, {"regularise": False}, {"prior": "input"}]
)
def test_matches_of_pure_noise_give_finite_transforms_and_a_warning(backend, model, settings):
    project, _ = section(4, 4)
    q = np.random.default_rng(0).uniform(0, 512, project.matches.q.shape)
    project = solved(
        replace(project, matches=replace(project.matches, q=q)), backend, model=model, **settings
    )
    assert np.isfinite(corners(project)).all()
    assert not nm.report(project)["trusted"]


@pytest.mark.parametrize("model", MODELS)
def test_all_tiles_frozen(model):
    project, _ = section(2, 2)
    project = solved(nm.freeze(project, project.tiles.ids), model=model)
    assert_array_equal(corners(project), corners(project, project.stage))
