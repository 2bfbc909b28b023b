"""Paint and cuts in tile specs, stacks and volumes."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from renderapi.tilespec import TileSpec

import napari_montage as nm
from napari_montage.images.files.locate import path_of
from napari_montage.simulate.spoilt import changed_image
from napari_montage.workflow.session.cutting import join
from tests.helpers import dump, imaged, write_inputs
from tests.torn import picture

DIRT = [(420, 50), (470, 50), (470, 120), (420, 120)]


def edited(project):
    painted = nm.mask(nm.mask(project, "r0_c0", DIRT), "r1_c1", DIRT)
    return nm.solve(nm.cut(painted, "r0_c0", [(0, 200), (300, 260)], width=8))


def with_own_mask(project, folder):
    tiles, matches = write_inputs(project, folder)
    specs = json.loads(tiles.read_text())
    cv2.imwrite(str(folder / "own.png"), np.array([[0, 255, 255, 255]], np.uint8))
    specs[0]["mipmapLevels"]["0"]["maskUrl"] = (folder / "own.png").as_uri()
    specs[0]["mipmapLevels"]["1"] = {"imageUrl": "file:///half.png"}
    return nm.load(dump(tiles, specs), matches)


def mask_of(path, name):
    (spec,) = (TileSpec(json=s) for s in json.loads(path.read_text()) if s["tileId"] == name)
    assert list(spec.ip.levels) == ["0"]
    return Path(path_of(spec.ip["0"].maskUrl))


@pytest.fixture
def project(tmp_path):
    project, _ = imaged(tmp_path, 2, 2)
    changed_image(project, "r1_c1", lambda pixels: pixels * (np.arange(512) < 480))
    return project


@pytest.mark.parametrize("own_mask", [False, True])
def test_tile_specs_come_back_as_the_same_parts_and_picture(project, tmp_path, own_mask):
    solved = edited(with_own_mask(project, tmp_path) if own_mask else project)
    assert nm.save(solved, tmp_path / "solved.json") == []
    written = cv2.imread(str(mask_of(tmp_path / "solved.json", "r0_c0#1")), cv2.IMREAD_UNCHANGED)
    assert written[[80, 80, 400, 80], [300, 440, 300, 9]].tolist() == [
        255,
        0,
        0,
        255 * (1 - own_mask),
    ]
    back = nm.load(tmp_path / "solved.json")
    assert (back.tiles.ids, back.tiles.images) == (solved.tiles.ids, solved.tiles.images)
    assert not back.omissions
    assert_array_equal(picture(back, tmp_path), picture(solved, tmp_path))

    clean = nm.mask(join(back, 0), "r0_c0", [[True]], erase=True)
    nm.save(nm.solve(nm.find_matches(clean)), tmp_path / "clean.json")
    first = json.loads((tmp_path / "clean.json").read_text())[0]
    assert first["tileId"] == "r0_c0"
    assert first["mipmapLevels"]["0"].get("maskUrl", "").endswith("own.png") == own_mask


def test_a_moved_folder_without_the_input_mask_draws_the_same(project, tmp_path, tmp_path_factory):
    solved = edited(with_own_mask(project, tmp_path))
    nm.save(solved, tmp_path / "solved.json")
    before = picture(solved, tmp_path)
    (tmp_path / "own.png").unlink()
    moved = shutil.move(tmp_path, tmp_path_factory.mktemp("moved") / "a b#é")
    back = nm.load(moved / "solved.json")
    assert back.tiles.images[4].part == solved.tiles.images[4].part and not back.omissions
    assert_array_equal(picture(back, moved), before)


def test_a_mask_that_the_user_has_changed_counts_and_is_spared(project, tmp_path):
    solved = edited(project)
    nm.save(solved, tmp_path / "solved.json")
    nm.save(solved, tmp_path / "solved.json")
    file = mask_of(tmp_path / "solved.json", "r0_c0#1")
    cv2.imwrite(str(file), np.pad(np.full((100, 512), 255, np.uint8), ((0, 412), (0, 0))))
    part = nm.load(tmp_path / "solved.json").tiles.images[0].part
    assert (part.whole, part.region.area) == ("r0_c0", 51_200)
    with pytest.raises(nm.MontageError, match="exists"):
        nm.save(solved, tmp_path / "solved.json")
    file.unlink()
    assert [each.kind for each in nm.load(tmp_path / "solved.json").omissions] == ["mask"]


def test_a_file_in_the_place_of_the_folder_is_refused(project, tmp_path):
    (tmp_path / "solved.masks").write_text("mine")
    with pytest.raises(nm.MontageError, match="masks cannot be written"):
        nm.save(edited(project), tmp_path / "solved.json")
    assert not (tmp_path / "solved.json").exists()


@pytest.mark.parametrize("name", ["layout.txt", "TileConfiguration.txt"])
def test_formats_without_masks_say_so(project, tmp_path, name):
    notes = nm.save(nm.solve(nm.mask(project, "r0_c0", DIRT)), tmp_path / name)
    assert any("the paint on 1 tile is lost: r0_c0" in note for note in notes)
    with pytest.raises(nm.MontageError, match="cannot hold the parts"):
        nm.save(edited(project), tmp_path / name)


def test_solving_parts_with_given_matches_needs_no_opencv(project, tmp_path):
    solved = edited(project)
    nm.save(solved, tmp_path / "solved.json")
    nm.save_matches(solved, tmp_path / "kept.json")
    script = (
        "import sys, napari_montage as nm; p = nm.solve(nm.load('solved.json', 'kept.json'));"
        "nm.save(p, 'again.json'); print(nm.report(p)['trusted'], 'cv2' in sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert run.stdout.split() == [b"True", b"False"], run.stderr
