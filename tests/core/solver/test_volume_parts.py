from dataclasses import replace

import numpy as np
import pytest

import napari_montage as nm
from napari_montage.core.geometry.section_field import fit_field
from napari_montage.core.layout.sections import Sections
from napari_montage.core.linalg import conjugate_gradients
from napari_montage.core.linalg.backends import choose_backend
from napari_montage.core.linalg.conjugate_gradients import iterative_backend
from napari_montage.core.solver.tile_solver import Solver
from tests.helpers import corners, in_sections, section


def test_conjugate_gradients_reach_the_direct_solution(backend):
    project = in_sections(section(9, 9)[0], np.arange(81) // 27)
    direct = choose_backend(backend)
    iterative = iterative_backend(project.tiles, project.stage, direct, 500)
    a, b = (Solver(project, each).solve(1e4, keep_scale=True) for each in (direct, iterative))
    assert b.precision < 1e-10
    assert abs(corners(project, a.transforms) - corners(project, b.transforms)).max() < 0.01


@pytest.mark.parametrize("model", ["translation", "similarity", "affine", "polynomial2"])
def test_they_do_so_from_a_prior_far_from_the_matches_and_on_threads(backend, model, monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "_LEAST_THREADED", 0)
    project = in_sections(section(9, 9)[0], np.arange(81) // 9)
    near = replace(project, settings=nm.Settings(model=model, prior="input", filter=False))
    far = replace(near, stage=near.stage.moved(1, 900j * (np.arange(81) // 9 % 2)))
    direct = choose_backend(backend)
    iterative = iterative_backend(far.tiles, far.stage, direct, 2000)
    a, b = (
        Solver(*each).solve(1e4, keep_scale=True) for each in ((near, direct), (far, iterative))
    )
    assert b.precision < 1e-12
    assert abs(corners(near, a.transforms) - corners(far, b.transforms)).max() < 0.01


def test_a_field_follows_a_smooth_warp_far_from_the_origin():
    points = np.random.default_rng(0).uniform(0, 20_000, (60, 16, 2))

    def warp(at):
        return at @ [[0, 1.02], [-1, 0]] + 30 * np.sin(at[..., ::-1] / 5000)

    field = fit_field(points + 1e6, warp(points))
    others = np.random.default_rng(1).uniform(2000, 18_000, (200, 2))
    assert abs(field(others + 1e6) - warp(others)).max() < 0.3


@pytest.mark.parametrize(
    ("text", "chosen"),
    [("3", [3]), ("2:4", [2, 3, 4]), ("2-3", [2, 3]), ("-1, 5:", [-1, 5]), (":-1,0", [-1, 0])],
)
def test_sections_are_chosen_with_both_ends(text, chosen):
    z = np.arange(-1, 6)
    assert z[Sections.parse(text).hold(z)].tolist() == chosen


@pytest.mark.parametrize("text", ["", "a", "4:2", "1:2:3", "nan", "1,,2"])
def test_other_choices_are_refused(text):
    with pytest.raises(nm.MontageError, match="is no choice of sections"):
        Sections.parse(text)
