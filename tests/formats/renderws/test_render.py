import json
import math
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import napari_montage as nm
from napari_montage.formats.renderws.transforms import flatten, lens_of
from napari_montage.images.files.locate import path_of
from tests.helpers import corners, dump, leaf, section, solved, spec, write_inputs

SPLINE = (
    "ThinPlateSplineR2LogR 2 2 @AAAAAAAAAAA/uZmZmZmZmgAAAAAAAAAAAAAAAAAAAABAFAAAAAAAAMAIAAAAAAAA "
    "eJxjYEAFDiqofPuWqofu60Sq0ZQx2E+BiAMAi7gHuQ=="
)
SHIFT_3 = leaf("1 3 2 0 0 4 0.13 0.2 10 20 0 2 4 1 64 32 ", "NonLinearCoordinateTransform")
LENS = leaf("1.01 0 0 0.99 0 0", id="lensA", metaData={"labels": ["lens"]})
REF = {"type": "ref", "refId": "lensA"}
POINTS = {"p": [[185, 190, 195], [10, 50, 90]], "q": [[5, 10, 15], [10, 50, 90]], "w": [1, 1, 0.5]}
PAIR = {"pGroupId": "7.0", "pId": "t0", "qGroupId": "7.0", "qId": "t1", "matches": POINTS}


def two_tiles(*leading):
    extra = {
        "layout": {"sectionId": "7.0", "stageX": 5.0},
        "mine": {"deep": [1, "é", 2**70]},
        "minX": -1,
    }
    return [
        spec(f"t{k}", *leading, leaf(f"1 0 0 1 {170 * k} 0", id=f"own{k}"), **extra)
        for k in range(2)
    ]


def resolved(specs, **shared):
    return {
        "transformIdToSpecMap": shared,
        "tileIdToSpecMap": {s["tileId"]: s for s in specs},
        "note": 1,
    }


def round_trip(tmp_path, content, **options):
    project = nm.load(
        dump(tmp_path / "t.json", content), dump(tmp_path / "m.json", [PAIR]), **options
    )
    nm.save(project := nm.solve(project), tmp_path / "out.json")
    return project, json.loads((tmp_path / "out.json").read_text())


@pytest.mark.parametrize(
    ("node", "point", "image"),
    [
        (leaf("2 3 5 7 11 13"), (1, 10), (63, 86)),
        (leaf("4 -2", "TranslationModel2D"), (1, 10), (5, 8)),
        (leaf(f"{math.pi / 2} 5 0", "RigidModel2D"), (1, 10), (-5, 1)),
        (leaf("0 2 5 0", "SimilarityModel2D"), (1, 10), (-15, 2)),
        (leaf("1 2 0 0 1 0 0 0 1 0 0 3", "PolynomialTransform2D"), (2, 3), (11, 30)),
        (SHIFT_3, (7, 9), (10, 9)),
        (leaf(SPLINE, "ThinPlateSplineTransform"), (3, 4), (8.80235948, 3.71335173)),
        (
            {"type": "interpolated", "a": leaf("1 0 0 1 0 0"), "b": SHIFT_3, "lambda": 0.25},
            (0, 1),
            (0.75, 1),
        ),
        (
            {"type": "list", "specList": [leaf("2 0 0 2 0 0"), {"specList": [SHIFT_3]}]},
            (1, 1),
            (5, 2),
        ),
    ],
)
def test_transform_classes(node, point, image):
    assert_allclose(lens_of(flatten(node, {}))(np.array([point], float)), [image], atol=1e-8)


@pytest.mark.parametrize(
    "container",
    [
        lambda specs: specs,
        resolved,
        lambda specs: {"x": 0, "tileSpecs": specs},
        lambda specs: [
            {"tileId": s["tileId"], "transform": s["transforms"]["specList"][0]} for s in specs
        ],
    ],
)
def test_every_container_reads_and_writes(tmp_path, container):
    project, _ = round_trip(tmp_path, container(two_tiles()))
    again = nm.load(tmp_path / "out.json")
    assert again.tiles.ids == ("t0", "t1")
    assert (again.stage.coefficients == project.solution.transforms.coefficients).all()
    assert_allclose(
        again.stage.apply(1, np.array([[5.0, 10]])),
        again.stage.apply(0, np.array([[185.0, 10]])),
        atol=1e-6,
    )


def test_only_the_last_transform_and_the_box_change(tmp_path):
    unknown = leaf("who knows", "MovingLeastSquaresTransform2")
    content = resolved(two_tiles(REF), lensA=LENS, unused=unknown)
    project, written = round_trip(tmp_path, content)
    for row, (name, after) in enumerate(written["tileIdToSpecMap"].items()):
        box = [after.pop(key) for key in ("minX", "minY", "maxX", "maxY")]
        edge = corners(project)[row]
        assert_allclose(box, [edge.real.min(), edge.imag.min(), edge.real.max(), edge.imag.max()])
        assert box[2] - box[0] == pytest.approx(202, abs=0.01)
        before = content["tileIdToSpecMap"][name]
        del before["minX"]
        strings = [each["transforms"]["specList"][-1].pop("dataString") for each in (before, after)]
        assert strings[0] != strings[1]
    assert written == content


def test_an_unknown_lens_is_kept_and_named(tmp_path):
    unknown = leaf("who knows", "MovingLeastSquaresTransform2")
    project, written = round_trip(tmp_path, two_tiles(unknown))
    assert written[0]["transforms"]["specList"][0] == unknown
    assert "minX" not in written[0]
    (omission,) = project.provenance.omissions
    assert (omission.kind, omission.number, omission.asked) == ("transform", 2, False)
    assert "MovingLeastSquaresTransform2" in omission.text


def test_a_lens_that_comes_last_is_not_replaced(tmp_path):
    _, written = round_trip(tmp_path, [spec(name, SHIFT_3) for name in ("t0", "t1")])
    assert written[1]["transforms"]["specList"][0] == SHIFT_3
    assert written[1]["transforms"]["specList"][1]["className"].endswith("AffineModel2D")


def test_a_shared_last_transform_is_not_changed_for_others(tmp_path):
    shared = {"lensA": {"type": "list", "id": "lensA", "specList": [SHIFT_3, leaf("1 0 0 1 0 0")]}}
    project, written = round_trip(
        tmp_path, resolved([spec(name, REF) for name in ("t0", "t1")], **shared)
    )
    assert written["transformIdToSpecMap"] == shared
    again = nm.load(tmp_path / "out.json")
    assert_allclose(corners(again, again.stage), corners(project))


@pytest.mark.parametrize(
    ("frame", "x"), [("last", 185), ("lens", 370), ("raw", 373.7), ("render", 370)]
)
def test_the_frame_of_the_matches_is_stated_and_can_be_chosen(tmp_path, frame, x):
    project, _ = round_trip(tmp_path, two_tiles(LENS, leaf("2 0 0 2 0 0")), frame=frame)
    assert project.matches.p[0, 0] == pytest.approx(x)
    notes = " ".join(nm.report(project)["notes"])
    assert frame in notes.split("The matches are taken to lie")[1].lower()
    nm.save_matches(project, tmp_path / "edited.json")
    assert_allclose(
        json.loads((tmp_path / "edited.json").read_text())[0]["matches"]["p"], POINTS["p"]
    )


def test_polynomials_round_trip(tmp_path):
    project = solved(nm.load(*write_inputs(section()[0], tmp_path)), model="polynomial3")
    nm.save(project, tmp_path / "out.json")
    assert (
        nm.load(tmp_path / "out.json").stage.coefficients
        == project.solution.transforms.coefficients
    ).all()
    assert (
        solved(nm.load(tmp_path / "out.json", tmp_path / "matches.json")).solution.transforms.terms
        == 3
    )


def test_a_layout_is_refused_where_it_would_lose_something(tmp_path):
    with_lens, _ = round_trip(tmp_path, two_tiles(LENS))
    for project, lost in (
        (with_lens, "lens"),
        (solved(section()[0], model="polynomial2"), "polynomial"),
    ):
        with pytest.raises(nm.MontageError, match=f"would lose the {lost}"):
            nm.save(project, tmp_path / "out.txt")
    assert not (tmp_path / "out.txt").exists()


def test_matches_in_either_order_with_consensus_sets_and_other_tiles(tmp_path):
    swapped = {
        "pId": "t1",
        "qId": "t0",
        "matches": {"p": [[1, 2], [3, 4]], "q": [[181, 182], [3, 4]]},
    }
    consensus = {
        **PAIR,
        "pId": "t0_set_1",
        "consensusSetData": {"originalPId": "t0", "originalQId": "t1"},
    }
    content = [swapped, consensus, {**PAIR, "qId": "elsewhere"}]
    project = nm.load(dump(tmp_path / "t.json", two_tiles()), dump(tmp_path / "m.json", content))
    assert project.matches.p.tolist() == [[181, 3], [182, 4], [185, 10], [190, 50], [195, 90]]
    assert project.matches.weight.tolist() == [1, 1, 1, 1, 0.5]
    assert nm.report(nm.solve(project))["skipped_matches"] == 3


def test_exported_pairs_are_in_renders_order(tmp_path):
    project, _ = section(1, 2)
    project = replace(project, tiles=replace(project.tiles, ids=("t2", "t10")))
    nm.save_matches(project, tmp_path / "m.json")
    (pair,) = json.loads((tmp_path / "m.json").read_text())
    assert (pair["pId"], pair["qId"], pair["matchCount"]) == ("t10", "t2", 12)
    assert pair["matches"]["p"] == project.matches.q.T.tolist()


@pytest.mark.parametrize(
    ("url", "path"),
    [
        ("file:/a/b%20c.tif", "/a/b c.tif"),
        ("file:///a.tif", "/a.tif"),
        ("file:///C:/a.tif", "C:/a.tif"),
        ("50%20.tif", "50%20.tif"),
    ],
)
def test_image_urls(url, path):
    assert path_of(url) == path


def test_real_specs_with_refs_and_splines(shared):
    folder = shared / "data/format-samples"
    tiles = nm.load(folder / "render_refs_tiles.json").tiles
    assert (len(tiles), len(tiles.lenses), tiles.lenses[0].unknown) == (37, 1, ())
    assert 1 < abs(tiles.corners[0] - [[0, 0], [3840, 0], [3840, 3840], [0, 3840]]).max() < 100
    assert nm.load(folder / "render_refs_tiles.json").provenance.other_inputs == (
        str(folder / "render_refs_transforms.json"),
    )
    assert "non-linear" in nm.load(folder / "render_resolved.json").provenance.notes[0]


def test_nan_outside_the_transforms_survives(tmp_path):
    specs = two_tiles()
    specs[0]["layout"]["stageX"] = math.nan
    assert math.isnan(round_trip(tmp_path, specs)[1][0]["layout"]["stageX"])


def nested(depth):
    return leaf("1 0 0 1 0 0") if depth == 0 else {"type": "list", "specList": [nested(depth - 1)]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ([], "holds no tiles"),
        ([spec("a"), spec("a")], "'a' occurs twice"),
        ([spec("a", leaf("1 0 0 1 NaN 0"))], "tile 'a'.*NaN"),
        ([spec("a", leaf("1 0 0 1 0"))], "tile 'a'.*5 numbers"),
        ([spec("a", leaf("1,0 0 0 1 0 0"))], "tile 'a'.*more than numbers"),
        ([spec("a", leaf("0 0 0 0 0 0"))], "tile 'a'.*collapses"),
        ([spec("a", width=-4)], "tile 'a'.*size"),
        ([spec("a", height=None)], "tile 'a'.*height"),
        ([spec("a", z="top")], "tile 'a'.*z"),
        ([spec("a", REF)], "tile 'a'.*'lensA' is not in the file"),
        ([spec("a", 7)], "tile 'a'.*not a JSON object"),
        ([spec("a", leaf("1", "Mystery"))], "tile 'a'.*Mystery"),
        ([spec("a", leaf("1 3 2", "NonLinearCoordinateTransform"))], "tile 'a'.*degree"),
        ([spec("a", leaf(SPLINE[:-9], "ThinPlateSplineTransform"))], "tile 'a'.*damaged"),
        ([spec("a", nested(80))], "tile 'a'.*nested"),
        (resolved(two_tiles(REF)), "tile 't0'.*'lensA' is not in the file"),
        (resolved(two_tiles(REF), lensA=REF), "refers to itself"),
        ([spec("a"), 5], "entry 2 has no tileId"),
        ({"name": "package"}, "no tile specs"),
        ([PAIR], "holds point matches"),
    ],
)
def test_bad_tiles_are_named(tmp_path, content, message):
    with pytest.raises(nm.MontageError, match=rf"bad\.json.*{message}"):
        nm.load(dump(tmp_path / "bad.json", content))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"p": [[1, math.nan, 3], [1, 2, 3]]}, "pair 't0' and 't1': match 2 holds NaN"),
        ({"q": [[1, 2, math.inf], [1, 2, 3]]}, "pair 't0' and 't1': match 3 has an infinite"),
        ({"p": [[1, None, 3], [1, 2, 3]]}, "pair 't0' and 't1'.*null"),
        ({"q": [[1, 2], [1, 2]]}, "pair 't0' and 't1'.*unequal length"),
        ({"w": [1]}, "pair 't0' and 't1'.*unequal length"),
        ({"p": [[1, 2], [3, 4], [5, 6]]}, "pair 't0' and 't1'.*two rows"),
        ({"w": [1, -1, 1]}, "pair 't0' and 't1': match 2 has a negative weight"),
        ({"w": [0, 0, 0]}, "no usable match: all weights are 0"),
        ([], "no usable match: the file holds none"),
        ([{**PAIR, "pId": "x", "qId": "y"}], "ids are unknown.*'x'.*'t0'"),
        ([{**PAIR, "qId": "t0"}], "matched to itself"),
        (two_tiles(), "holds tiles"),
    ],
)
def test_bad_matches_are_named(tmp_path, change, message):
    content = change if isinstance(change, list) else [{**PAIR, "matches": POINTS | change}]
    with pytest.raises(nm.MontageError, match=rf"bad\.json.*{message}"):
        nm.load(dump(tmp_path / "t.json", two_tiles()), dump(tmp_path / "bad.json", content))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (json.dumps(two_tiles())[:-40].encode(), "line 1, column .*cut short"),
        (b"", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", "binary"),
        (b"Dear diary,\n", "line 1, column 1: not valid JSON.*must start with"),
        (b'[{"tileId": "a"},\n]', "not valid JSON.*no comma before a closing bracket"),
        (b'[\n// the first\n{"tileId": "a"}]', "line 2, column 1: .*no comments"),
        (b"[" * 100_000, "nested too deeply"),
        (b'{"tileIdToSpecMap": {"a": {}, "a": {}}}', "'a' occurs twice"),
    ],
    ids=range(8),
)
def test_damaged_files_are_named(tmp_path, data, message):
    (tmp_path / "bad.json").write_bytes(data)
    with pytest.raises(nm.MontageError, match=rf"bad\.json.*{message}"):
        nm.load(tmp_path / "bad.json")


def test_an_oversized_file_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr("napari_montage.formats.base.text.MAX_FILE_BYTES", 100)
    with pytest.raises(nm.MontageError, match="larger than"):
        nm.load(dump(tmp_path / "t.json", two_tiles()))
