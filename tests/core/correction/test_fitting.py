"""The fits, on dense matches that come straight from the true maps."""

from dataclasses import replace

import numpy as np
import pytest

import napari_montage as nm
from napari_montage.core.correction import sample
from napari_montage.core.correction.estimate import estimate
from napari_montage.core.correction.rewarping import with_corrections
from napari_montage.core.geometry.lenses import grid
from napari_montage.core.linalg.backends import choose_backend
from napari_montage.core.records.matches import Matches
from tests.helpers import section

SIZE, STEP, NOISE_PX = 1000.0, 880.0, 0.05


def unit(points):
    return (points / SIZE * 2 - 1) @ [1, 1j] / 2**0.5


def barrel(tile, points):
    return (10 + 3j) * unit(points) * abs(unit(points)) ** 2


def own_warps(tile, points):
    return np.sin(points[..., 0] / 200 + tile) + 1j * np.cos(points[..., 1] / 170 + 2 * tile)


def matched(bend, side=3, shown=(0, SIZE)):
    """Give a solved grid of tiles that a function bends, and its dense matches."""
    project = section(side, side)[0]
    rng, corner = np.random.default_rng(0), STEP * grid(np.full(2, side - 1.0), side)
    sites, rows = grid(np.full(2, SIZE), 34), []
    for a, b in zip(*np.triu_indices(side**2, 1), strict=True):
        if abs(corner[a] - corner[b]).max() > SIZE:
            continue
        q = start = sites + corner[a] - corner[b]
        for _ in range(12):
            move = bend(a, sites) - bend(b, q.clip(0, SIZE))
            q = start + np.column_stack([move.real, move.imag])
        ends = np.hstack([sites, q])
        rows += [(a, b, *each) for each in ends[((ends >= shown[0]) & (ends <= shown[1])).all(1)]]
    table = np.array(rows)
    a, b = table[:, :2].T.astype(np.intp)
    q = table[:, 4:] + rng.normal(0, NOISE_PX, (len(a), 2))
    dense = Matches.grouped(a, b, table[:, 2:4], q, np.full(len(a), NOISE_PX**-2))
    stage = project.stage.padded(3)
    stage[:, 0], stage[:, 1:] = corner, np.eye(2)
    stage = type(project.stage)(stage)
    project = replace(
        project,
        tiles=replace(project.tiles, size=np.full((side**2, 2), SIZE)),
        stage=stage,
        controls=replace(project.controls, anchor=stage),
        matches=dense,
    )
    return nm.solve(project, nm.Settings(filter=False)), dense


def corrected(project, dense, backend="auto", **settings):
    """Give the correction, and the project that is solved with it."""
    asked = replace(project, settings=nm.Settings(**{"correct": "auto", **settings}))
    found = estimate(asked, project.solution, dense, choose_backend(backend))
    matches = with_corrections(found.tiles, dense)
    return found.correction, nm.solve(replace(project, tiles=found.tiles, matches=matches))


@pytest.mark.parametrize(
    ("bend", "lens", "field"),
    [
        (lambda tile, points: 0 * unit(points), "none", "none"),
        (barrel, "estimated", "none"),
        (
            lambda t, p: barrel(t, p) + (t % 3 - t // 3) * (t - 4) * unit(p) ** 2,
            None,
            "polynomial2",
        ),
        (lambda t, p: barrel(t, p) + own_warps(t, p), "estimated", "elastic"),
    ],
    ids=["clean", "lens", "quadratics", "warps"],
)
def test_the_simplest_model_that_closes_the_seams_is_chosen(bend, lens, field, backend):
    correction, project = corrected(*matched(bend), backend)
    assert (correction.lens, correction.field) == (lens or correction.lens, field)
    assert project.solution.quality.mean_residual_px < 1.5 * NOISE_PX


def test_the_lens_is_right_in_the_middle_too_where_no_seam_shows_it():
    points = grid(np.full(2, SIZE), 9)
    found = corrected(*matched(barrel))[1].tiles.lens(0)(points) @ [1, 1j]
    columns = np.column_stack([np.ones(len(found)), found])
    true = points @ [1, 1j] + barrel(0, points)
    assert abs(columns @ np.linalg.lstsq(columns, true)[0] - true).max() < 0.3


def test_a_lens_stays_small_where_padding_hides_it():
    def ripple(tile, points):
        return 0.4 * np.exp(-(points[..., 0] - 40).clip(0) / 12) + 0j

    project = corrected(*matched(ripple, shown=(40, SIZE - 10)), correct="lens")[1]
    points = grid(np.full(2, SIZE), 21)
    assert abs(project.tiles.lens(0)(points) - points).max() < 5


def test_a_model_that_is_given_keeps_polynomials_out():
    project, dense = matched(barrel)
    tried = dict(corrected(project, dense, polynomials=False)[0].held_out_px)
    assert list(tried) == ["none", "lens", "elastic"]
    assert tried["lens"] < 2 * NOISE_PX < tried["none"]


def test_a_stiffness_that_is_given_is_used():
    project, dense = matched(own_warps)
    correction, stiff = corrected(project, dense, correct="elastic", elastic_stiffness=1e8)
    assert correction.stiffness == 1e8
    assert max(abs(field.shifts).max() for field in stiff.tiles.elastic) < 0.01


def test_blocks_and_a_sample_close_the_seams_as_one_fit_does(monkeypatch):
    project, dense = matched(lambda t, p: barrel(t, p) + own_warps(t, p), side=7)
    monkeypatch.setattr(sample, "_TILES", 16)
    monkeypatch.setattr(sample, "_BLOCK_TILES", 3)
    solved = corrected(project, dense, correct="elastic")[1]
    gaps = abs(solved.matches.gaps(solved.solution.transforms))
    by_pair = np.bincount(solved.matches.pair, gaps) / np.bincount(solved.matches.pair)
    assert by_pair.max() < 2 * NOISE_PX
