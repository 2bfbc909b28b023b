"""The stand-in, checked with render-python as its client."""

import json

import pytest
import renderapi
import requests
from numpy.testing import assert_allclose
from renderapi import pointmatch, resolvedtiles, stack
from renderapi.errors import RenderError
from renderapi.tilespec import TileSpec
from renderapi.transform import AffineModel, ReferenceTransform

import napari_montage as nm
from tests.helpers import section, write_inputs


@pytest.fixture
def at(server):
    with requests.Session() as session:
        session.trust_env = False
        place = {"host": "http://127.0.0.1", "port": server.port, "session": session}
        yield {**place, "owner": "lab", "project": "brain"}


def put(at, name, *ids, z=1.0, **more):
    transforms = [ReferenceTransform(refId="lens"), AffineModel(B0=5)]
    specs = [
        TileSpec(tileId=id, z=z, width=20, height=10, sectionId=str(z), tforms=transforms)
        for id in ids
    ]
    shared = more.pop("shared", [AffineModel(M00=2, transformId="lens")])
    return resolvedtiles.put_tilespecs(
        name, tilespecs=specs, shared_transforms=shared, **more, **at
    )


def ids_in(at, name, z):
    return [t.tileId for t in resolvedtiles.get_resolved_tiles_from_z(name, z, **at).tilespecs]


def test_a_stack_is_made_filled_and_read(at):
    assert stack.create_stack("s", stackResolutionZ=40, **at).status_code == 201
    assert put(at, "s", "a", "b").status_code == put(at, "s", "c", z=2.5).status_code == 201
    stack.set_stack_state("s", "COMPLETE", **at)
    assert stack.get_z_values_for_stack("s", **at) == [1.0, 2.5]
    assert stack.get_stack_metadata("s", **at).stackResolutionZ == 40
    read = resolvedtiles.get_resolved_tiles_from_z("s", 2.5, **at)
    assert read.tilespecs[0].tforms[0].refId == read.transforms[0].transformId == "lens"
    with pytest.raises(RenderError, match="404.*no tile"):
        ids_in(at, "s", 9)
    with pytest.raises(RenderError, match="404.*does not exist"):
        stack.get_z_values_for_stack("other", **at)


def test_tiles_and_their_bounds_are_looked_up(at, server):
    stack.create_stack("s", **at)
    put(at, "s", "b", "a")
    assert stack.get_stack_tileIds("s", **at) == ["a", "b"]
    assert renderapi.tilespec.get_tile_spec_raw("s", "a", **at).z == 1
    bounds = stack.get_tilebounds_for_z("s", 1.0, **at)
    assert [(each["tileId"], each["maxX"]) for each in bounds] == [("b", 25), ("a", 25)]
    put(at, "s", "a", z=2.0)
    assert (ids_in(at, "s", 1), ids_in(at, "s", 2)) == (["b"], ["a"])
    server.most_tiles = 0
    with pytest.raises(RenderError, match="400.*too broad"):
        ids_in(at, "s", 1)


def test_it_has_the_traps_of_render(at, server):
    with pytest.raises(RenderError, match="400"):
        stack.create_stack("no-hyphen", **at)
    stack.create_stack("s", **at)
    with pytest.raises(RenderError, match="400.*bounding box"):
        put(at, "s", "a", deriveData=False)
    with pytest.raises(RenderError, match="400.*unresolved"):
        put(at, "s", "a", shared=[])
    with pytest.raises(RenderError, match="cannot become READ_ONLY"):
        stack.set_stack_state("s", "READ_ONLY", **at)
    put(at, "s", "a", "b")
    stack.set_stack_state("s", "COMPLETE", **at)
    with pytest.raises(RenderError, match="500.*must be LOADING"):
        put(at, "s", "a")
    with pytest.raises(RenderError, match="400.*must be LOADING"):
        stack.delete_section("s", 1.0, **at)

    stack.create_stack("s", stackResolutionX=4, **at)
    put(at, "s", "a")
    assert stack.get_full_stack_metadata("s", **at)["currentVersionNumber"] == 1
    assert ids_in(at, "s", 1) == ["a", "b"]
    stack.delete_tile("s", "b", **at)
    put(at, "s", "c", z=2.0)
    stack.delete_section("s", 2.0, **at)
    assert list(server.stack("s").tiles) == ["a"]
    stack.set_stack_state("s", "COMPLETE", **at)
    stack.set_stack_state("s", "OFFLINE", **at)
    assert stack.get_z_values_for_stack("s", **at) == []


def test_matches_are_ordered_replaced_and_found_by_group(at):
    def pair(p_group, p, q_group, q, x=1):
        points = {"p": [[x], [2]], "q": [[3], [4]], "w": [1]}
        return {"pGroupId": p_group, "pId": p, "qGroupId": q_group, "qId": q, "matches": points}

    pairs = [pair("1.0", "t2", "1.0", "t10"), pair("2.0", "u", "1.0", "t2")]
    pointmatch.import_matches("m", [*pairs, pair("2.0", "u", "3.0", "v")], **at)
    pointmatch.import_matches("m", [pair("1.0", "t2", "1.0", "t10", x=9)], **at)
    (inner,) = pointmatch.get_matches_within_group("m", "1.0", **at)
    assert (inner["pId"], inner["matches"]["q"]) == ("t10", [[9], [2]])
    assert pointmatch.get_matches_within_group("m", "1", **at) == []
    assert [p["pId"] for p in pointmatch.get_matches_outside_group("m", "2.0", **at)] == ["t2", "u"]
    assert len(pointmatch.get_matches_from_group_to_group("m", "2.0", "1.0", **at)) == 1
    assert pointmatch.get_match_groupIds("m", **at) == ["1.0", "2.0", "3.0"]
    with pytest.raises(RenderError, match="404"):
        pointmatch.get_matches_within_group("other", "1.0", **at)


def test_render_python_feeds_a_solve_and_reads_its_result(at, server, tmp_path):
    tiles, matches = (json.loads(f.read_text()) for f in write_inputs(section()[0], tmp_path))
    stack.create_stack("raw", stackResolutionX=4, **at)
    specs = [TileSpec(json={"mipmapLevels": {}, **spec}) for spec in tiles]
    resolvedtiles.put_tilespecs("raw", tilespecs=specs, **at)
    pointmatch.import_matches("m", matches, **at)
    project = nm.solve(nm.load(server.stack_url("raw"), server.collection_url("m")))
    nm.save(project, server.stack_url("solved"))
    assert renderapi.stack.get_stack_metadata("solved", **at).stackResolutionX == 4
    read = resolvedtiles.get_resolved_tiles_from_z("solved", specs[0].z, **at).tilespecs
    assert len(read) == 9
    for spec in read:
        row = project.tiles.row_of[spec.tileId]
        points = project.tiles.corners[row]
        assert_allclose(
            spec.tforms[-1].tform(points), project.solution.transforms.apply(row, points), atol=1e-6
        )
