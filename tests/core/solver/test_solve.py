from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_montage as nm
from napari_montage.core.arrays import as_complex
from napari_montage.core.geometry.polynomials import Transforms, monomials
from napari_montage.core.linalg import backends
from napari_montage.core.linalg.helper_process import HelperProcess
from napari_montage.core.records.settings import MODELS
from napari_montage.core.solver.sweep import Sweep, lam_grid
from napari_montage.core.solver.tile_solver import Solver
from napari_montage.workflow.session import edits
from tests.helpers import (
    corners,
    falsified,
    pair_rows,
    section,
    solved,
    staged,
    truth_error,
    unstaged,
)

PAPER = {"keep_scale": False, "filter": False}


def weighted(project):
    weight = np.random.default_rng(1).uniform(0.2, 3, len(project.matches))
    return replace(project, matches=replace(project.matches, weight=weight))


def dense_solve(project, prior, penalty, fixed=()):
    """Minimise Σ w |T_a(p) − T_b(q)|² + (x − d)ᵀ Λ (x − d) as one dense least-squares problem."""
    m, (n, k) = project.matches, penalty.shape
    a = np.zeros((len(m), n, k))
    a[np.arange(len(m)), m.p_tile] += monomials(m.p, k)
    a[np.arange(len(m)), m.q_tile] -= monomials(m.q, k)
    a = a.reshape(len(m), -1) * np.sqrt(m.weight)[:, None]
    d = prior.padded(k).reshape(-1, 2)
    free = ~np.isin(np.arange(n), fixed).repeat(k)
    system = np.vstack([a, np.diag(np.sqrt(penalty.ravel()))])[:, free]
    step = np.linalg.lstsq(system, np.vstack([-a @ d, np.zeros_like(d)]), rcond=None)[0]
    d[free] += step
    return Transforms(d.reshape(n, k, 2))


@pytest.mark.parametrize("lam", [1.0, 1e3, 1e7])
def test_without_scale_keeping_it_is_the_papers_estimator(backend, lam):
    project = solved(weighted(section(3, 4, noise_px=1.0)[0]), backend, lam=lam, **PAPER)
    dense = dense_solve(project, project.solution.prior, np.tile([0, lam, lam], (12, 1)))
    found, wanted = corners(project), corners(project, dense)
    assert_allclose(found - found.mean(), wanted - wanted.mean(), atol=1e-5)
    assert project.solution.precision < 1e-10
    assert project.solution.backend == backend


def test_stiffness_by_parameter_and_tile_and_frozen_tiles_match_a_dense_solve(backend):
    project = nm.stiffen(nm.freeze(weighted(section()[0]), ["r1_c1"]), ["r0_c0"], 50)
    project = solved(project, backend, lam=300.0, stiffness_x=10.0, stiffness_y=0.1, **PAPER)
    penalty = np.tile([0, 3000.0, 30.0], (9, 1))
    penalty[0] *= 50
    dense = dense_solve(project, project.solution.prior, penalty, fixed=[4])
    assert_allclose(corners(project), corners(project, dense), atol=1e-6)
    assert_array_equal(project.solution.transforms.coefficients[4], project.stage.coefficients[4])


def test_the_unregularised_solve_fixes_one_tile_and_shrinks_the_far_ones(backend):
    project = solved(section(8, 8, noise_px=1.5)[0], backend, regularise=False, filter=False)
    dense = dense_solve(project, project.solution.prior, np.zeros((64, 3)), fixed=[0])
    assert_allclose(corners(project), corners(project, dense), atol=0.01)
    area = project.solution.quality.deformation.area
    assert area[0] == pytest.approx(1)
    assert area[-1] < 0.5
    assert project.solution.lam is None


def test_stiff_translation_holds_tiles_at_the_input():
    project = solved(section()[0], prior="input", lam=1e9, stiffness_translation=1.0, filter=False)
    assert_allclose(corners(project), corners(project, project.stage), atol=0.02)


def test_the_input_as_prior_keeps_its_scale_and_the_rigid_prior_does_not():
    project, _ = section()
    project = staged(project, project.stage.moved(0.93, 0))
    assert nm.report(solved(project, prior="input"))["mean_area"] == pytest.approx(
        0.93**2, abs=1e-3
    )
    assert nm.report(solved(project))["mean_area"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("model", MODELS)
def test_backends_agree_and_runs_repeat(cholmod, model):
    project, _ = section(5, 6)
    first, again, other = (solved(project, b, model=model) for b in ("cholmod", "cholmod", "scipy"))
    assert_array_equal(
        first.solution.transforms.coefficients, again.solution.transforms.coefficients
    )
    assert first.solution.lam == other.solution.lam
    assert_allclose(corners(first), corners(other), atol=1e-6)


def test_each_model_has_its_own_freedom():
    project, _ = section(4, 4, strain=0.004, noise_px=0.1)
    found = {model: solved(project, model=model, lam=100.0).solution for model in MODELS}
    residuals = [found[model].quality.mean_residual_px for model in MODELS]
    assert residuals == sorted(residuals, reverse=True)
    assert_allclose(
        found["translation"].transforms.coefficients[:, 1:], [np.eye(2)] * 16, atol=1e-12
    )
    assert_allclose(found["rigid"].quality.deformation.area, 1)
    assert found["similarity"].quality.deformation.worst_shear == pytest.approx(1)
    assert np.ptp(found["similarity"].quality.deformation.area) > 1e-3
    assert [found[m].transforms.terms for m in MODELS[3:]] == [3, 6, 10]


@pytest.mark.parametrize(("model", "power"), [("polynomial2", 2), ("polynomial3", 3)])
def test_a_polynomial_takes_up_a_bend_that_an_affine_cannot(model, power):
    project, _ = section(noise_px=0.02, points=30)
    m = project.matches
    p, q = (
        v + 3 * ((v[:, ::-1] - 256) / 256) ** power * (t == 4)[:, None]
        for v, t in ((m.p, m.p_tile), (m.q, m.q_tile))
    )
    project = replace(project, matches=replace(m, p=p, q=q))
    curved, flat = (
        nm.report(solved(project, model=kind, filter=False)) for kind in (model, "affine")
    )
    assert curved["mean_residual_px"] < 0.04 < flat["mean_residual_px"] / 2
    assert curved["mean_area"] == pytest.approx(1, abs=1e-3)


def test_the_rigid_prior_needs_neither_positions_nor_orientation(backend):
    project, truth = section(4, 4, turn_deg=100.0, strain=0.0, noise_px=0.0)
    assert truth_error(solved(unstaged(project), backend, model="rigid"), truth) < 1e-5


@pytest.mark.parametrize("lam", [0.1, 100.0, 1e9])
def test_scale_is_kept_at_any_lambda(lam):
    project = solved(section(10, 10, noise_px=1.0)[0], lam=lam)
    assert nm.report(project)["mean_area"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("noise", "strain"), [(0.3, 0.002), (1.0, 0.002), (0.1, 0.008)])
def test_the_automatic_lambda_is_noise_over_strain_squared(noise, strain):
    project = solved(section(12, 12, noise_px=noise, strain=strain, size=(2000, 2000))[0])
    assert project.solution.lam == pytest.approx((noise / strain) ** 2, rel=0.4)


def test_giving_the_automatic_lambda_gives_the_same_result():
    automatic = solved(section(5, 5)[0])
    assert_array_equal(corners(solved(automatic, lam=automatic.solution.lam)), corners(automatic))


def test_without_scale_keeping_the_automatic_lambda_still_keeps_the_area():
    project, _ = section(6, 6, noise_px=1.5, strain=0.01, points=80)
    kept, paper = solved(project), solved(project, keep_scale=False)
    assert paper.solution.lam > kept.solution.lam
    assert nm.report(paper)["mean_area"] >= 0.999


def test_a_small_weight_silences_a_wrong_pair():
    project, truth = section()
    project = falsified(project, "r1_c1", "r1_c2", (20, 0))
    quiet = edits.set_pair_weight(project, pair_rows(project, "r1_c1", "r1_c2"), 1e-6)
    errors = [truth_error(solved(each, filter=False, lam=2e4), truth) for each in (quiet, project)]
    assert errors[0] < 2 < errors[1] / 3


def test_least_and_most_matches_a_pair():
    project, _ = section(points=12)
    used = solved(project, max_matches=5).solution.used
    assert set(np.bincount(project.matches.pair, used)) == {5}
    assert np.flatnonzero(used[:12])[-1] >= 9
    with pytest.raises(nm.MontageError, match="no pair has the 13 matches"):
        solved(project, min_matches=13)


def test_the_result_stays_in_the_users_frame():
    project, _ = section(4, 5)
    project = solved(staged(project, project.stage.moved(np.exp(2.5j), 1e6 - 3e5j)))
    assert corners(project).mean() == pytest.approx(
        corners(project, project.stage).mean(), abs=1e-5
    )
    turn = project.solution.transforms.pose(project.tiles.centres)[0].sum()
    assert np.angle(turn) == pytest.approx(2.5, abs=1e-4)


@pytest.mark.parametrize("model", MODELS)
def test_a_mirrored_input_stays_mirrored(model):
    project, _ = section()
    mirrored = solved(
        staged(project, Transforms(project.stage.coefficients * [1, -1])), model=model
    )
    assert_allclose(corners(mirrored), corners(solved(project, model=model)).conj(), atol=1e-5)
    assert not mirrored.solution.quality.deformation.folded.any()


def test_a_clearly_different_magnification_is_kept_and_reported():
    project, _ = section()
    m, size = project.matches, project.tiles.size.copy()
    p, q = (np.where((t == 4)[:, None], v / 2, v) for v, t in ((m.p, m.p_tile), (m.q, m.q_tile)))
    size[4] /= 2
    project = solved(
        replace(project, matches=replace(m, p=p, q=q), tiles=replace(project.tiles, size=size))
    )
    scale = abs(as_complex(project.solution.transforms.coefficients[:, 1]))
    assert_allclose(scale, [1, 1, 1, 1, 2, 1, 1, 1, 1], rtol=0.01)
    assert "magnification of 1 tile" in nm.report(project)["notes"][0]
    assert nm.report(project)["trusted"]


def test_the_sweep_interpolates_within_a_twentieth_of_a_pixel():
    project, _ = section(8, 8)
    solver = Solver(project, backends.choose_backend())
    sweep = Sweep(solver, keep_scale=True, grid=lam_grid(solver))
    next(sweep.steps())  # Left, as by a cancel, and taken up again.
    list(sweep.steps())
    for lam in (7.0, 5e3, 2e5, 6e6):
        (transforms, quality), exact = sweep.preview(lam), solver.solve(lam, keep_scale=True)
        assert_allclose(corners(project, transforms), corners(project, exact.transforms), atol=0.05)
        assert quality.mean_residual_px == pytest.approx(exact.quality.mean_residual_px, rel=0.02)


def test_the_pattern_is_analysed_once_for_every_lambda_and_weight():
    analysed, scipy = [], backends.choose_backend("scipy")
    backend = backends.Backend(
        "scipy", lambda m, block: analysed.append(block) or scipy.analyse(m, block)
    )
    project, _ = section()
    first = Solver(project, backend)
    first.solve(None, keep_scale=True)
    edited = nm.freeze(edits.set_pair_weight(project, np.arange(12), 5.0), ["r0_c0"])
    Solver(edited, backend, earlier=first).solve(3.0, keep_scale=False)
    assert sorted(analysed) == [1, 1, 3]  # Rotations (complex), translations, and three unknowns.


def test_the_helper_process_gives_the_same_numbers_and_its_death_is_an_error(cholmod):
    project, _ = section(40, 40, points=4)
    helper = HelperProcess()
    try:
        solver = Solver(project, helper.backend)
        assert_array_equal(
            corners(project, solver.solve(None, keep_scale=True).transforms),
            corners(solved(project)),
        )
        helper._process.kill()
        with pytest.raises(nm.MontageError, match="solver process ended"):
            solver.solve(5.0, keep_scale=True)
    finally:
        helper.close()


def test_scipy_serves_where_scikit_sparse_is_missing(monkeypatch):
    monkeypatch.setattr(backends, "_cholmod", lambda: None)
    assert solved(section()[0]).solution.backend == "scipy"
    with pytest.raises(nm.MontageError, match="needs scikit-sparse"):
        solved(section()[0], "cholmod")


@pytest.mark.parametrize(
    "wrong",
    [
        {"lam": 0},
        {"lam": float("nan")},
        {"model": "elastic"},
        {"min_matches": 0},
        {"stiffness_x": -1.0},
    ],
)
def test_wrong_settings_are_refused(wrong):
    with pytest.raises(nm.MontageError):
        nm.Settings(**wrong)
