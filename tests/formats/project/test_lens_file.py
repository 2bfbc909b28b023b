import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import napari_montage as nm
from napari_montage.core.geometry.lenses import Lens
from napari_montage.core.geometry.warp_kinds import same_warp
from napari_montage.core.records.cameras import Camera
from napari_montage.formats.ours import is_ours
from napari_montage.formats.project.lens_file import ANY_CAMERA, read_lenses, write_lenses
from napari_montage.workflow.outputs.saving import save_lens
from tests.distortions import made_up_lens
from tests.helpers import FIXTURES, dump, leaf, section, spec

POINT = np.array([[10.0, 20.0]])
SHIFT, DOUBLE = leaf("1 0 0 1 3 4"), leaf("2 0 0 2 0 0")


def test_the_correction_of_each_camera_comes_back_exactly(tmp_path):
    project, _ = section(2, 2)
    left, right = made_up_lens(512, cells=8), made_up_lens(512, -9.0, cells=5)
    given = Lens(steps=(made_up_lens(512, 3.0, cells=2),))
    tiles = replace(
        project.tiles,
        cameras=("left", "right", "left", "spare"),
        lenses=(given.corrected(left), Lens().corrected(right), given),
        lens_index=np.array([0, 1, 0, 2]),
    )
    save_lens(replace(project, tiles=tiles), tmp_path / "lens.json")
    lenses = read_lenses(tmp_path / "lens.json")
    assert list(lenses) == [Camera(name=name, width=512, height=512) for name in ("left", "right")]
    assert is_ours(tmp_path / "lens.json")
    assert same_warp(list(lenses.values()), [left, right])


def test_a_project_without_a_correction_has_no_lens_to_save(tmp_path):
    with pytest.raises(nm.MontageError, match=r"lens\.json: there is no lens to save"):
        save_lens(section(2, 2)[0], tmp_path / "lens.json")
    assert not list(tmp_path.iterdir())


def test_a_file_of_format_1_is_read():
    lens = read_lenses(FIXTURES / "lens-1.json")[Camera(name="left", width=200, height=100)]
    assert_allclose(lens(POINT), [[10.1, 19.6]])


@pytest.mark.parametrize(
    "content",
    [
        leaf("2 0 0 2 6 8", id="lens"),
        [leaf("2 0 0 2 6 8", id="lens")],
        [SHIFT, DOUBLE],
        {"type": "list", "specList": [SHIFT, DOUBLE]},
    ],
)
def test_a_render_transform_is_a_lens_for_every_camera(tmp_path, content):
    lenses = read_lenses(dump(tmp_path / "lens.json", content))
    assert_allclose(lenses[ANY_CAMERA](POINT), [[26, 48]])
    write_lenses(tmp_path / "again.json", lenses)
    assert same_warp(read_lenses(tmp_path / "again.json")[ANY_CAMERA], lenses[ANY_CAMERA])


STORED = json.loads((FIXTURES / "lens-1.json").read_text())


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"solver": {}}, "not a lens file"),
        ([spec("a", SHIFT)], "holds tiles"),
        ([], "holds no transform"),
        ([SHIFT | {"id": "a"}, DOUBLE | {"id": "b"}], "several shared transforms"),
        (leaf("1 2", "Strange"), "Strange cannot be evaluated"),
        (leaf("1 2"), "has 2 numbers"),
        (STORED | {"version": 2}, "a newer napari-montage"),
        (STORED | {"cameras": []}, "lists no camera"),
        (STORED | {"cameras": STORED["cameras"] * 2}, "camera 2 has the name and the size"),
        (STORED | {"cameras": [STORED["cameras"][0] | {"width": -1}]}, "the size -1 × 100"),
        (STORED | {"cameras": [{"name": "a"}]}, "width"),
        (STORED | {"numbers": [float("nan")] * len(STORED["numbers"])}, "NaN"),
        (STORED | {"numbers": STORED["numbers"][:-1]}, "cannot be used"),
        (STORED | {"warps": [{"kind": "other"}]}, "damaged"),
    ],
)
def test_a_file_that_is_no_lens_is_named_with_the_cause(tmp_path, content, cause):
    with pytest.raises(nm.MontageError, match=rf"lens\.json: .*{cause}"):
        read_lenses(dump(tmp_path / "lens.json", content))
