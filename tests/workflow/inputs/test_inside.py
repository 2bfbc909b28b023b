"""What is found inside a folder, what is chosen, and what is said about the rest."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

import napari_montage as nm
from napari_montage.core.records.ledger import unasked
from napari_montage.volume.inputs.intake import Inputs, take_in
from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.store import Store
from napari_montage.workflow.inputs.inside import tree
from tests.formats.microscopes import acquisitions
from tests.formats.microscopes.acquisitions import write
from tests.helpers import corners, imaged

MATCH = "p_id,q_id,px,py,qx,qy\na,b,{0},2,1,2\na,b,{0},9,1,9\n"


def pictures(folder, *names):
    folder.mkdir(parents=True, exist_ok=True)
    for name in names or "ab":
        Image.new("L", (16, 16), 99).save(folder / f"{name}.png")


def fiji(path, step, names="ab"):
    rows = (f"{name}.png; ; ({step * k}.0, 0.0)\n" for k, name in enumerate(names))
    write(path, "dim = 2\n" + "".join(rows))


def xs(project):
    return project.stage.coefficients[:, 0, 0].round(3).tolist()


def said(project):
    return " ".join(project.provenance.notes)


@pytest.fixture
def taken_in(tmp_path_factory):
    def take(folder, matches=None, **reading):
        (store := Store(tmp_path_factory.mktemp("out"))).prepare()
        return take_in(Engine(store), Inputs.of(folder, matches), reading)

    return take


@pytest.mark.parametrize(
    ("files", "images"), [(".", "."), (".", "img"), ("meta", "."), ("run/meta", "run/data/tiles")]
)
def test_the_acquisitions_file_is_chosen_wherever_it_and_the_images_lie(
    tmp_path, taken_in, files, images
):
    pictures(tmp_path / images)
    pictures(tmp_path / "a_thumbnails")
    fiji(tmp_path / files / "TileConfiguration.txt", 12)
    fiji(tmp_path / files / "TileConfiguration.registered.txt", 13)
    write(tmp_path / "particles.csv", "name,x,y\ngrain1,3,4\ngrain2,5,6\n")
    project = nm.load(tmp_path)
    assert xs(project) == [0, 12] and not project.omissions
    assert project.tiles.images[0].path == str(tmp_path / images / "a.png")
    assert project.provenance.notes[0].endswith("TileConfiguration.txt.")
    assert "TileConfiguration.registered.txt" in said(project).partition("Not used: ")[2]
    (tmp_path / "particles.csv").unlink()
    assert [(cut.tiles, cut.has_images) for cut in taken_in(tmp_path).sections] == [(2, True)]


def test_columns_a_pattern_and_given_matches_win(tmp_path, taken_in):
    folder = tmp_path / "in"
    pictures(folder / "img")
    fiji(folder / "TileConfiguration.txt", 12)
    write(folder / "matches.csv", MATCH.format(13))
    write(tmp_path / "mine.csv", MATCH.format(14))
    assert nm.load(folder).matches.p[0, 0] == 13
    assert nm.load(folder, tmp_path / "mine.csv").matches.p[0, 0] == 14
    assert xs(nm.load(folder, columns=2)) == [0, 14.4]
    assert nm.load(folder, pattern="*.png").provenance.layout == "unknown"
    assert taken_in(folder).sections[0].has_matches
    assert not taken_in(folder, tmp_path / "mine.csv").sections[0].has_matches


def test_matches_of_other_tiles_are_passed_over(tmp_path):
    pictures(tmp_path, "c", "d")
    fiji(tmp_path / "TileConfiguration.txt", 12, "cd")
    write(tmp_path / "matches.csv", MATCH.format(13))
    project = nm.load(tmp_path)
    assert not len(project.matches) and "the tile ids are unknown" in said(project)


def test_our_own_outputs_are_never_taken(tmp_path):
    pictures(tmp_path)
    fiji(tmp_path / "positions.txt", 12)
    write(tmp_path / "m.csv", MATCH.format(14))
    solved = nm.solve(nm.load(tmp_path), nm.Settings(model="translation"))
    (tmp_path / "m.csv").unlink()
    nm.save(solved, tmp_path / "a.json")
    nm.save_matches(solved, tmp_path / "b.json")
    again = nm.load(tmp_path)
    assert xs(again) == [0, 12] and not len(again.matches)
    for name in ("a.png", "b.png", "positions.txt"):
        (tmp_path / name).unlink()
    with pytest.raises(nm.MontageError, match=r"no position file.*name it: a\.json"):
        nm.load(tmp_path)


def test_names_that_give_a_grid_yield_only_to_a_file_of_the_same_tiles(tmp_path):
    names = ["r0_c0", "r0_c1", "r0_c2"]
    pictures(tmp_path, *names)
    fiji(tmp_path / "TileConfiguration.txt", 12, names)
    assert xs(nm.load(tmp_path)) == [0, 12, 24]
    assert xs(nm.load(tmp_path, overlap=50)) == [0, 8, 16]
    fiji(tmp_path / "TileConfiguration.txt", 12, names[:2])
    assert xs(project := nm.load(tmp_path)) == [0, 14.4, 28.8]
    assert "Not used: TileConfiguration.txt" in said(project)


def test_a_damaged_position_file_is_named_and_an_unlisted_image_is_an_omission(tmp_path):
    pictures(tmp_path, "t1", "t2", "t3", "overview")
    fiji(file := tmp_path / "TileConfiguration.txt", 12, ["t1", "t2"])
    assert [omission.names for omission in nm.load(tmp_path).omissions] == [("t3.png",)]
    write(file, file.read_text() + "t3.png; ; (24.0, oops)\n")
    with pytest.raises(nm.MontageError, match=r"TileConfiguration\.txt, line 4"):
        nm.load(tmp_path)
    write(file, "")
    assert "1 empty file: TileConfiguration.txt" in said(nm.load(tmp_path))


@pytest.mark.parametrize(
    ("file", "images"),
    [
        ("s{}/TileConfiguration.txt", "s{}"),
        ("run/s{}/TileConfiguration.txt", "run/s{}/img"),
        ("s{}/TileConfiguration.txt", "s{}/img"),
        ("lists/cut{}.txt", "images/s{:03}"),
    ],
)
def test_a_series_is_numbered_by_its_names(tmp_path, taken_in, file, images):
    for z in (9, 10, 12):
        pictures(tmp_path / images.format(z))
        fiji(tmp_path / file.format(z), z)
    project = nm.load(tmp_path)
    assert project.tiles.z.tolist() == [9, 9, 10, 10, 12, 12] and xs(project)[1::2] == [9, 10, 12]
    assert project.tiles.images[2].path == str(tmp_path / images.format(10) / "a.png")
    assert project.tiles.ids[:2] == ("a.9.0", "b.9.0") and not project.omissions
    intake = taken_in(tmp_path)
    assert [(cut.z, cut.has_images) for cut in intake.sections] == [(z, True) for z in (9, 10, 12)]
    assert not intake.omissions
    pictures(tmp_path / images.format(13))
    assert images.format(13) in unasked(nm.load(tmp_path).omissions)[0]


def test_each_section_gets_its_own_matches_or_none_gets_any(tmp_path):
    for z in (3, 4):
        pictures(tmp_path / f"s{z}")
        fiji(tmp_path / f"s{z}/TileConfiguration.txt", 12)
        write(tmp_path / f"s{z}/matches.csv", MATCH.format(10 + z))
    matches = nm.load(tmp_path).matches
    assert (matches.pairs.tolist(), matches.p[::2, 0].tolist()) == ([[0, 1], [2, 3]], [13, 14])
    assert nm.load(tmp_path, z=4).matches.p[0, 0] == 14
    (tmp_path / "s4/matches.csv").unlink()
    assert "some sections have none" in said(nm.load(tmp_path))


def test_tile_files_keep_their_own_sections_and_find_the_matches_beside_them(tmp_path, taken_in):
    for k, (z, a, b) in enumerate([(70, "a", "b"), (50, "c", "d")]):
        write(tmp_path / f"part{k}.csv", f"file,x,y,z\n{a}.png,0,0,{z}\n{b}.png,12,0,{z}\n")
    write(tmp_path / "matches.csv", MATCH.format(13) + "c,d,13,2,1,2\n")
    assert nm.load(tmp_path).tiles.z.tolist() == [70, 70, 50, 50]
    assert taken_in(tmp_path).pieces.keys() == {(0, 0), (1, 1)}


def test_folders_of_images_are_sections_unless_their_names_say_otherwise(tmp_path):
    for z in (1, 2):
        pictures(tmp_path / f"cut{z}", "r0_c0", "r0_c1")
    pictures(tmp_path, "overview")
    project = nm.load(tmp_path)
    assert (project.tiles.z.tolist(), xs(project)) == ([1, 1, 2, 2], [0, 14.4] * 2)
    for z in (1, 2):
        (tmp_path / f"cut{z}").rename(tmp_path / f"row{z}")
    with pytest.raises(nm.MontageError, match="seem to be rows.*--pattern"):
        nm.load(tmp_path)


@pytest.mark.parametrize(
    "name", ["sbemimage", "maps", "atlas", "multisem", "fastem", "mist", "imod"]
)
def test_the_folder_of_each_microscope_gives_both_sections(tmp_path, taken_in, name):
    made = getattr(acquisitions, name)(tmp_path)
    project = nm.load(tmp_path)
    assert len(project.tiles) == 12 and len(np.unique(project.tiles.z)) == 2
    assert len(set(acquisitions.shots_of(project, made))) == 12
    assert project.provenance.layout == "given" and not unasked(project.omissions)
    intake = taken_in(tmp_path)
    assert [(cut.tiles, cut.has_images) for cut in intake.sections] == [(6, True)] * 2
    assert not unasked(intake.omissions)


def test_the_look_is_bounded_and_says_so(tmp_path, monkeypatch):
    pictures(deep := tmp_path / "a/b/c/d/e")
    with pytest.raises(nm.MontageError, match="Only 4 levels"):
        nm.load(tmp_path)
    shutil.move(deep, tmp_path / "a/e")
    assert len(nm.load(tmp_path).tiles) == 2
    monkeypatch.setattr(tree, "MOST_FOLDERS", 2)
    with pytest.raises(nm.MontageError, match="name a folder nearer to the tiles"):
        nm.load(tmp_path)


@pytest.mark.parametrize(("suffix", "name"), [("czi", "CZI"), ("nd2", "ND2"), ("LIF", "LIF")])
def test_formats_that_are_not_read_are_named_with_the_way_round(tmp_path, suffix, name):
    (file := tmp_path / f"scan.{suffix}").write_bytes(b"\0\1\2")
    for path in (file, tmp_path):
        with pytest.raises(nm.MontageError, match=f"{name} file.*Open it in napari.*layers"):
            nm.load(path)


@pytest.mark.parametrize(
    ("folder", "chosen", "other", "has_matches"),
    [
        ("fafb-section", "layout_acquire.txt", "layout_montage.txt", True),
        ("confocal-fiji", "TileConfiguration.txt", "TileConfiguration.registered.txt", False),
    ],
)
def test_real_folders(shared, folder, chosen, other, has_matches):
    project = nm.load(shared / "data" / folder)
    assert xs(project) == xs(nm.load(shared / "data" / folder / chosen))
    assert f"Not used: {other}" in said(project) and bool(len(project.matches)) == has_matches
    assert all(image.found for image in project.tiles.images) and not project.omissions


def test_given_matches_alone_place_tiles_whose_names_say_nothing(tmp_path):
    project, truth = imaged(tmp_path / "tiles", 2, 3, size=(256, 256))
    names = ("k", "c", "w", "a", "m", "f")
    for image, name in zip(project.tiles.images, names, strict=True):
        shutil.move(image.path, tmp_path / f"tiles/{name}.png")
    nm.save_matches(replace(project, tiles=replace(project.tiles, ids=names)), tmp_path / "m.json")
    solved = nm.solve(nm.load(tmp_path / "tiles", tmp_path / "m.json"))
    assert nm.report(solved)["warnings"] == []
    at = corners(solved)[solved.tiles.rows(names), 0]
    wanted = corners(project, truth)[:, 0]
    assert abs(abs(at - at[0]) - abs(wanted - wanted[0])).max() < 3
