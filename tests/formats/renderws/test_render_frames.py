"""Where Render takes matches to lie, in reading and in writing."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import napari_montage as nm
from napari_montage.core.geometry.frames import frame_doubts, frame_notes
from napari_montage.formats.matches.point_matches import write_render_matches
from tests.helpers import corners, dump, leaf, section, solved, spec, write_inputs

POINTS = {"p": [[10, 190], [5, 95]], "q": [[20, 30], [50, 60]], "w": [1, 1]}
PAIR = {"pGroupId": "7.0", "pId": "a", "qGroupId": "7.0", "qId": "b", "matches": POINTS}


def shift(x, *labels):
    return leaf(f"1 0 0 1 {x} 0", metaData={"labels": list(labels)})


def loaded(tmp_path, transforms, frame, pair=PAIR):
    tiles = dump(tmp_path / "t.json", [spec(name, *transforms) for name in "ab"])
    return nm.load(tiles, dump(tmp_path / "m.json", [pair]), frame=frame)


@pytest.mark.parametrize(
    ("transforms", "rest"),
    [
        ([], 0),
        ([shift(1)], 0),
        ([shift(1), shift(2), shift(4)], 0),
        ([shift(1), shift(2), shift(4), shift(8)], 4),
        ([shift(1), shift(2), shift(4), shift(8), shift(16)], 12),
        ([{"type": "list", "specList": [shift(1), shift(2), shift(4)]}, shift(8)], 4),
        ([shift(1, "lens"), shift(2), shift(4), shift(8)], 6),
        ([shift(1), shift(2), shift(4, "lens"), shift(8)], 0),
        ([shift(1), shift(2, "lens")], 0),
        ([shift(1, "lens"), shift(2), shift(4, "match"), shift(8)], 4),
        ([shift(1), shift(2), shift(4), shift(8, "match")], 0),
        ([leaf("1 3 2 0 0 4 0.13 0.2 10 20 0 2 4 1 64 32", "NonLinearCoordinateTransform")], 3),
    ],
)
def test_renders_rule_says_which_transforms_the_matches_still_need(tmp_path, transforms, rest):
    project = loaded(tmp_path, transforms, "render")
    assert_allclose(project.matches.p[:, 0], np.add(POINTS["p"][0], rest))
    assert frame_notes(project.tiles, "render") == []
    assert ["--frame render" in note for note in frame_notes(project.tiles, "last")] == (
        [True] if rest else []
    )


def test_a_frame_that_is_renders_by_another_name_gets_no_note(tmp_path):
    tiles = loaded(tmp_path, [shift(1, "lens"), shift(2), shift(4)], "last").tiles
    assert frame_notes(tiles, "lens") == []
    assert (
        "2 of 2 tiles, Render does not take matches to lie in raw" in frame_notes(tiles, "raw")[0]
    )


def test_matches_are_saved_where_they_were_though_that_is_far_from_the_tile(tmp_path):
    bend = leaf("0 1 0 1e-6 0 0 0 0 1 0 2e-6 0", "PolynomialTransform2D")
    far = {**POINTS, **{end: np.add(POINTS[end], [[50_000], [0]]).tolist() for end in "pq"}}
    transforms = [shift(1), shift(50_000), bend, shift(8)]
    project = loaded(tmp_path, transforms, "render", {**PAIR, "matches": far})
    nm.save(project, tmp_path / "p.montage")
    nm.save_matches(nm.load(tmp_path / "p.montage"), tmp_path / "out.json")
    saved = json.loads((tmp_path / "out.json").read_text())[0]["matches"]
    assert_allclose([saved["p"], saved["q"]], [far["p"], far["q"]], atol=2e-3)


def test_tiles_of_four_transforms_are_solved_as_those_of_one(tmp_path):
    tiles, matches = write_inputs(section()[0], tmp_path)
    wanted, specs = solved(nm.load(tiles, matches)), json.loads(tiles.read_text())
    for each in specs:
        (stage,) = each["transforms"]["specList"]
        each["transforms"]["specList"] = [shift(7), shift(-7), stage, shift(0)]
    four = dump(tmp_path / "four.json", specs)
    project = solved(nm.load(four, matches, frame="render"))
    nm.save(project, tmp_path / "out.json")
    again = nm.load(tmp_path / "out.json", matches, frame="render")
    for each, transforms in ((project, None), (again, again.stage)):
        error = corners(each, transforms) - corners(wanted)
        assert abs(error - error.mean()).max() < 0.5
    assert frame_doubts(project) == []
    assert "Try --frame render" in frame_doubts(nm.load(four, matches))[0]
    everything = np.ones(len(project.matches), bool)
    write_render_matches(tmp_path / "last.json", project.tiles, project.matches, everything)
    assert frame_doubts(nm.load(four, tmp_path / "last.json")) == []
