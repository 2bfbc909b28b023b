import numpy as np
import pytest

import napari_montage as nm
from napari_montage.simulate.section import Grid
from napari_montage.simulate.stack import Stack, write_stack
from napari_montage.volume.repairing import section_project, solve_between
from napari_montage.volume.runner.manifest import read_volume
from napari_montage.volume.runner.store import Store
from tests.volume.volumes import aligned, corners, error

LINE = [(0, 150), (9, 150)]


def test_cut_tiles_are_aligned_and_a_repair_may_paint_but_not_cut(tmp_path):
    recipe = Stack(sections=3, grid=Grid(rows=2, columns=2, size=(320, 320)))
    write_stack(tmp_path, recipe, np.random.default_rng(0))
    project, out = nm.load(tmp_path / "tiles.json"), tmp_path / "out"
    name = project.tiles.ids[4]
    parted = nm.cut(project, name, LINE, width=6)
    nm.save(parted, tmp_path / "cut.montage")
    assert aligned(tmp_path / "cut.montage", None, out, depth=1)["trusted"]
    truth = corners(tmp_path / "truth.json")
    truth[f"{name}#1"] = truth[f"{name}#2"] = truth.pop(name)
    assert error(corners(out), truth) < 2
    back = nm.load(out / "tiles.json", images=tmp_path).tiles
    assert back.only(back.rows(parted.tiles.ids)).images == parted.tiles.images

    section = section_project(Store(out), read_volume(out), 1)
    other = section.tiles.ids[1]
    with pytest.raises(nm.MontageError, match="A repair cannot cut or join"):
        solve_between(Store(out), 1.0, nm.cut(section, other, LINE))
    solve_between(Store(out), 1.0, nm.mask(section, other, [(99, 99), (199, 99), (99, 199)]))
    back = nm.load(out / "tiles.json").tiles
    assert back.images[back.row_of[other]].paint.area == pytest.approx(5000, rel=0.02)
