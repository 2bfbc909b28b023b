"""Large sections, the resolution, and what a stack or a collection holds besides."""

import json

import pytest
from renderapi.tilespec import TileSpec
from renderapi.transform import AffineModel

import napari_montage as nm
from napari_montage.formats.renderws.resolution import nanometres_per_z
from napari_montage.formats.renderws.service import Collection, write_stack
from tests.helpers import dump, leaf, section, spec, write_inputs
from tests.render_server import SHARED, TILES

RESOLUTION = {"stackResolutionX": 4.0, "stackResolutionY": 4.0, "stackResolutionZ": 40.0}
REF = {"type": "ref", "refId": "lens"}


def grid_of(side, z=1.0, step=1):
    specs = [
        spec(f"{z}-{x}-{y}", REF, leaf(f"1 0 0 1 {180 * x * step} {90 * y * step}"), z=z)
        for x in range(side)
        for y in range(side)
    ]
    return {SHARED: {"lens": leaf("1 0 0 1 0 0")}, TILES: {s["tileId"]: s for s in specs}}


def sized(tmp_path, pixelsize):
    """Give the specs of a section as render-python spells them, and the file of its matches."""
    tiles, matches = write_inputs(section(2, 2)[0], tmp_path)
    specs = [TileSpec(json={"mipmapLevels": {}, **s}) for s in json.loads(tiles.read_text())]
    for each in specs:
        each.layout.pixelsize = pixelsize
    return [each.to_dict() for each in specs], matches


def pixel_size(source):
    return nm.load(source).tiles.imaging.pixel_size_nm


def test_a_section_of_too_many_tiles_is_read_by_boxes(server):
    content = grid_of(9)
    content[TILES] |= grid_of(2, z=2.0)[TILES]
    url = server.add_stack("raw", content)
    whole = nm.load(url, z=1)
    server.most_tiles = 20
    boxed = nm.load(url, z=1)
    assert boxed.tiles.ids == whole.tiles.ids
    assert (boxed.stage.coefficients == whole.stage.coefficients).all()
    assert boxed.tiles.origin.shared == content[SHARED]
    assert server.asked("GET", r"resolvedTiles\?minZ=1&maxZ=1&") > 4
    assert all(omission.asked for omission in boxed.provenance.omissions)
    write_stack(url, [grid_of(2)], [], overwrite=True)
    assert len(server.stack("raw").tiles) == 8


def test_a_tile_that_no_box_holds_is_entered(server):
    content = grid_of(6)
    content[TILES]["1.0-2-2"] |= dict.fromkeys(("minX", "minY", "maxX", "maxY"))
    server.most_tiles = 20
    project = nm.load(server.add_stack("raw", content))
    (omission,) = project.provenance.omissions
    assert (len(project.tiles), omission.names, omission.asked) == (35, ("1.0-2-2",), False)


def test_too_many_tiles_in_one_place_are_named(server):
    server.most_tiles = 20
    with pytest.raises(nm.MontageError, match=r"lie on one another at \(100, 50\)"):
        nm.load(server.add_stack("raw", grid_of(6, step=0)))


def test_sections_that_were_not_chosen_are_entered_as_asked(server):
    url = server.add_stack("raw", [spec(f"t{z}", leaf("1 0 0 1 0 0"), z=z) for z in (1, 2, 3.5)])
    (omission,) = nm.load(url, z=2).provenance.omissions
    assert (omission.kind, omission.names, omission.asked) == ("section", ("1", "3.5"), True)
    assert nm.load(url).provenance.omissions == ()


def test_groups_whose_matches_are_not_read_are_entered(server):
    points = {"p": [[1], [2]], "q": [[3], [4]], "w": [1]}
    pairs = [
        {"pGroupId": group, "pId": "a", "qGroupId": group, "qId": "b", "matches": points}
        for group in ("1.0", "2", "9.0", "other")
    ]
    collection = Collection(server.add_matches("m", pairs))
    entries = collection.left_out(["1.0", "2.0"])
    assert [(e.names, e.asked) for e in entries] == [(("9.0", "other"), True), (("2",), False)]
    assert collection.left_out(["1.0", "2", "9.0", "other"]) == []


def test_the_pixel_size_is_the_stacks_and_outlives_saving(server, tmp_path):
    specs, matches = sized(tmp_path, 0.1)
    project = nm.solve(nm.load(server.add_stack("raw", specs, RESOLUTION), matches))
    assert (project.tiles.imaging.pixel_size_nm, project.provenance.notes) == (4, ())
    nm.save(project, tmp_path / "out.json")
    assert pixel_size(tmp_path / "out.json") == 4
    assert nanometres_per_z(nm.load(tmp_path / "out.json").tiles.origin) == 40
    nm.save(nm.solve(nm.load(tmp_path / "out.json", matches)), server.stack_url("out"))
    assert server.stack("out").version == RESOLUTION


@pytest.mark.parametrize(
    ("resolution", "size", "note"),
    [
        ((), None, "layout.pixelsize has no fixed unit"),
        ((0, "NaN", None), None, "layout.pixelsize has no fixed unit"),
        ((1.0, 1.0, 1.0), None, "1 × 1 × 1"),
        ((4, "6", 40), 4, "4 × 6 nm"),
    ],
)
def test_a_doubtful_resolution_is_pointed_out(server, tmp_path, resolution, size, note):
    version = dict(zip(RESOLUTION, resolution, strict=False))
    project = nm.load(server.add_stack("raw", sized(tmp_path, 0.1)[0], version))
    assert project.tiles.imaging.pixel_size_nm == size
    assert note in project.provenance.notes[0]


@pytest.mark.parametrize("pixelsize", [None, 0.004, 4.0])
def test_the_pixelsize_of_another_program_is_not_taken_for_nanometres(tmp_path, pixelsize):
    made = TileSpec(tileId="a", z=1.0, width=9, height=9, sectionId="1.0", pixelsize=pixelsize)
    made.tforms = [AffineModel()]
    assert "pixelsize" in made.to_dict()["layout"]
    assert pixel_size(dump(tmp_path / "t.json", [made.to_dict()])) is None


def test_the_pixel_size_of_a_file_without_a_unit_from_this_program_is_kept(tmp_path):
    (tmp_path / "t.json").write_text(
        '[\n{"tileId":"a","z":0.0,"layout":{"sectionId":"0.0","pixelsize":4.5},"transforms":'
        '{"type":"list","specList":[{"type":"leaf","className":"mpicbg.trakem2.transform.'
        'AffineModel2D","dataString":"1.0 0.0 0.0 1.0 0.0 0.0"}]},"width":9.0,"height":9.0,'
        '"minX":0.0,"minY":0.0,"maxX":9.0,"maxY":9.0}\n]\n'
    )
    assert pixel_size(tmp_path / "t.json") == 4.5


def test_a_given_pixel_size_reaches_a_file_and_a_new_stack(server, tmp_path):
    _, matches = write_inputs(made := section(2, 2)[0], tmp_path)
    rows = [f"{name},{name}.png,0,0" for name in made.tiles.ids]
    (tmp_path / "t.csv").write_text("\n".join(["id,file,x,y", *rows]))
    project = nm.solve(nm.load(tmp_path / "t.csv", matches, pixel_size=0.1))
    nm.save(project, tmp_path / "out.json")
    reordered = json.dumps(json.loads((tmp_path / "out.json").read_text()), sort_keys=True)
    (tmp_path / "out.json").write_text(reordered)
    assert pixel_size(tmp_path / "out.json") == 0.1
    nm.save(project, server.stack_url("out"))
    assert server.stack("out").version == {"stackResolutionX": 0.1, "stackResolutionY": 0.1}


def test_a_derived_stack_takes_the_resolution_and_the_mipmaps_only(server, tmp_path):
    wanted = {**RESOLUTION, "mipmapPathBuilder": {"rootPath": "/mips/", "numberOfLevels": 3}}
    version = {
        **wanted,
        "materializedBoxRootPath": "/boxes",
        "createTimestamp": "2020-01-01T00:00:00.000Z",
        "versionNotes": "as acquired",
        "cycleNumber": 3,
    }
    specs, matches = sized(tmp_path, 0.1)
    project = nm.solve(nm.load(server.add_stack("raw", specs, version), matches))
    nm.save(project, server.stack_url("out"))
    assert server.stack("out").version == wanted
