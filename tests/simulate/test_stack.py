import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

import napari_montage as nm
from napari_montage.core.arrays import as_complex
from napari_montage.drawing.scene import Scene, Window
from napari_montage.matching.across.levelled import Levelled
from napari_montage.matching.signal.correlate import band_pass
from napari_montage.simulate.section import Grid
from napari_montage.simulate.stack import Stack, write_stack

GRID = Grid(rows=2, columns=2, size=(256, 256))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stack")
    write_stack(
        folder, Stack(sections=6, grid=GRID, lost=(3,), blank=(4,)), np.random.default_rng(0)
    )
    return folder


def test_the_files_hold_upright_stages_and_turned_truths(folder, tmp_path):
    moved = shutil.copytree(folder, tmp_path / "moved")
    project, truth = nm.load(moved / "tiles.json"), nm.load(moved / "truth.json")
    assert project.tiles.ids == truth.tiles.ids
    assert project.tiles.z.tolist() == np.repeat([0, 1, 2, 4, 5], 4).tolist()
    assert all(image.found and str(moved) in image.path for image in project.tiles.images)
    assert (project.stage.coefficients[:, 1:] == np.eye(2)).all()
    turns = as_complex(truth.stage.coefficients[:, 1]).reshape(5, 4)
    assert abs(turns - turns[:, :1]).max() < 0.04
    assert abs(turns.mean()) < 0.8
    areas = np.linalg.det(truth.stage.coefficients[truth.tiles.z != 4, 1:])
    assert_allclose(areas.mean(), 1, atol=0.003)


def test_the_tissue_changes_along_z(folder):
    truth, pictures = nm.load(folder / "truth.json"), []
    for z in (0, 1, 2, 5, 4):
        rows = np.flatnonzero(truth.tiles.z == z)
        store = Levelled(Scene(tiles=truth.tiles, transforms=truth.stage, rows=rows))
        pictures.append(
            band_pass(
                *store.draw(Window(x=-200, y=-200, step=2, width=200, height=200), rows), 1.2, 12
            )
        )
    one, two, five, _ = np.corrcoef(np.reshape(pictures, (5, -1)))[0, 1:]
    assert 0.45 < one < 0.7
    assert 0.15 < two < 0.45
    assert abs(five) < 0.12
    assert pictures[-1].std() < 0.1 * pictures[0].std()


def test_a_seed_gives_one_stack(tmp_path):
    written = []
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        write_stack(tmp_path / name, Stack(sections=1, grid=GRID), np.random.default_rng(seed))
        written.append([path.read_bytes() for path in sorted((tmp_path / name).rglob("*.*"))])
    assert written[0] == written[1] != written[2]
