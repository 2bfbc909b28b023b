import pytest
import tifffile
from numpy.testing import assert_array_equal

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.workflow.brightness import is_brightness_due
from tests.drawing.blending.sections import SIDE, shaded


@pytest.fixture
def tiles(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    project, lines = shaded(2), ["file,x,y"]
    for k, (x, y) in enumerate(project.stage.coefficients[:, 0]):
        tifffile.imwrite(f"{k}.tif", project.tiles.images[k].array.values)
        lines.append(f"{k}.tif,{x},{y}")
    (tmp_path / "tiles.csv").write_text("\n".join(lines))
    return nm.load("tiles.csv").tiles


def test_solve_keeps_the_brightness_in_a_project_only(tiles, capsys):
    assert main(["solve", "tiles.csv", "-o", "a.montage", "--flat-field"]) == 0
    project = nm.load("a.montage")
    assert len(project.brightness) == 1 and not is_brightness_due(project)
    assert main(["solve", "tiles.csv", "-o", "a.json", "--flat-field"]) == 1
    assert ".montage" in capsys.readouterr().err


def test_the_first_tile_named_is_the_topmost(tiles, capsys):
    flags = ["--on-top", tiles.ids[0], "--on-top", tiles.ids[3]]
    assert main(["render", "tiles.csv", "-o", "m.ome.tif", *flags]) == 0
    picture = tifffile.imread("m.ome.tif")
    assert_array_equal(picture[:SIDE, :SIDE], tifffile.imread("0.tif"))
    assert_array_equal(picture[SIDE:, -SIDE:], tifffile.imread("3.tif")[48:])
    assert "--flat-field" in capsys.readouterr().out
    assert main(["render", "tiles.csv", "-o", "m.ome.tif", "--on-top", "none"]) == 1
