import json

import cv2
import numpy as np
import pytest

import napari_montage as nm
from napari_montage.formats.positions.karsh_layout import read_layout, write_layout
from napari_montage.formats.positions.temca import read_temca
from napari_montage.formats.renderws.tile_specs import write_render_tiles
from tests.helpers import dump, leaf, spec


def layout(path, *cameras, more=""):
    lines = (
        f"1\t{k}\t1\t0\t{k}\t0\t1\t0\t0\t0\t{c}\t{k}.png{more}\n" for k, c in enumerate(cameras)
    )
    path.write_text("".join(lines))
    for k in range(len(cameras)):
        cv2.imwrite(str(path.with_name(f"{k}.png")), np.full((8, 8), 9, np.uint8))
    return nm.load(path)


def test_render_tells_cameras_apart_by_microscope_and_name(tmp_path):
    layouts = [{"temca": "2", "camera": "0"}, {"temca": "3", "camera": 0}, {"camera": "a"}, {}]
    specs = [spec(str(k), leaf("1 0 0 1 0 0"), layout=own) for k, own in enumerate(layouts)]
    project = nm.load(dump(tmp_path / "t.json", specs))
    assert project.tiles.cameras == ("2/0", "3/0", "a", "")
    write_layout(tmp_path / "t.txt", project.tiles, project.stage, np.arange(4))
    assert [tile.camera for tile in read_layout(tmp_path / "t.txt").tiles] == ["1", "2", "3", "0"]


@pytest.mark.parametrize(
    ("cameras", "more", "names"),
    [
        (("0", "3"), "", ("0", "3")),
        (("0", "0"), "", ()),
        (("null", "null"), "\tnull\t0\t1\turl", ()),
        (("0", "1"), "\t7\t0\t1\turl", ("7/0", "7/1")),
    ],
)
def test_the_cameras_of_a_layout_come_back_from_new_specs(tmp_path, cameras, more, names):
    project = layout(tmp_path / "t.txt", *cameras, more=more)
    write_render_tiles(tmp_path / "t.json", project.tiles, project.stage, np.arange(2))
    assert project.tiles.cameras == nm.load(tmp_path / "t.json").tiles.cameras == names
    if names:
        assert json.loads((tmp_path / "t.json").read_text())[1]["layout"]["camera"] == cameras[1]


def test_a_temca_names_itself_and_its_camera(tmp_path):
    metadata = {"temca_id": "t4", "camera_info": {"width": 9, "height": 9, "camera_id": 445}}
    place = {"stage_pos": [0, 0], "pixel_size_x_move": 4, "pixel_size_y_move": 4}
    content = [{"metadata": metadata}, {"data": [{"img_path": "a.tif", "img_meta": place}]}]
    assert read_temca(dump(tmp_path / "m.json", content)).tiles[0].camera == "t4/445"
