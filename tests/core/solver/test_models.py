import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import napari_montage as nm
from napari_montage.core.geometry.polynomials import exponents
from napari_montage.core.models import MODEL_BY_NAME, Model
from napari_montage.core.solver.basis import Basis
from tests.helpers import section

WITH_A_STEP = [name for name, model in MODEL_BY_NAME.items() if model.has_step]


def test_the_models_import_without_numpy():
    code = "import sys, napari_montage.core.models; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("name", MODEL_BY_NAME)
def test_each_model_keeps_the_rules_of_the_table(name):
    model = MODEL_BY_NAME[name]
    assert list(model.powers[:3]) == exponents(3)[: len(model.powers)]
    for i, j in model.powers:
        assert {(max(i - 1, 0), j), (i, max(j - 1, 0))} <= set(model.powers)
    assert not MODEL_BY_NAME[model.whole_section].is_curved


@pytest.mark.parametrize("name", WITH_A_STEP)
def test_a_step_moves_points_as_its_columns_say(name):
    project, _ = section(1, 2)
    rng, rows = np.random.default_rng(0), np.arange(2).repeat(10)
    basis = Basis(project.tiles, np.array([False, True]), nm.Settings(model=name), np.ones(2))
    step = rng.normal(size=(2, basis.size)) + 1j * rng.normal(size=(2, basis.size))
    points = rng.uniform(0, 500, (20, 2))

    moved = basis.add(project.stage, step).apply(rows, points) - project.stage.apply(rows, points)

    assert_allclose(moved @ [1, 1j], (basis.columns(rows, points) * step[rows]).sum(1), atol=1e-9)


def test_a_model_uses_only_the_monomials_of_its_entry(monkeypatch):
    bilinear = Model(powers=((0, 0), (1, 0), (0, 1), (1, 1)))
    monkeypatch.setitem(MODEL_BY_NAME, "polynomial2", bilinear)

    solved = nm.solve(section(3, 3)[0], nm.Settings(model="polynomial2", lam=100.0))

    x_squared, xy, y_squared = abs(solved.solution.transforms.coefficients[:, 3:]).max((0, 2))
    assert x_squared == y_squared == 0
    assert xy > 0
