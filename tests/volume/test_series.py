"""Which entries of a folder become sections, and what is said about the others."""

import shutil

import numpy as np
import pytest
from PIL import Image

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.core.errors import MontageError
from napari_montage.simulate.section import Grid
from napari_montage.simulate.stack import Stack, write_stack
from napari_montage.volume.inputs.intake import Inputs, take_in
from napari_montage.volume.runner.engine import Engine
from napari_montage.volume.runner.store import Store
from tests.volume.volumes import aligned


def picture(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.new("L", (16, 16), 99).save(path)


@pytest.fixture
def series(tmp_path):
    for z, column in np.ndindex(10, 2):
        picture(tmp_path / "series" / f"s{z:02}" / f"r0_c{column}.png")
    return tmp_path / "series"


def read(tiles, matches=None, images=None):
    (store := Store(tiles.parent / "out")).prepare()
    return take_in(Engine(store), Inputs.of(tiles, matches, images), {})


def table(path, folder):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"file,x,y\n{folder}/r0_c0.png,0,0\n{folder}/r0_c1.png,14,0\n")


@pytest.mark.parametrize(("z", "name"), [(0, "s00.montage"), (4, "s04.montage"), (7, "my.montage")])
def test_a_saved_project_stands_for_its_folder_among_the_others(series, z, name):
    nm.save(nm.load(series / f"s{z:02}", invert=True), series / name)
    intake = read(series)
    assert [cut.z for cut in intake.sections] == list(range(10))
    assert [cut.z for cut in intake.sections if cut.recipe.reading.invert] == [z]
    assert not intake.omissions


def test_overviews_and_results_beside_the_folders_are_named_and_take_no_section_away(series):
    for name in ("overview.png", "map.png", "s03.png"):
        picture(series / name)
    table(series / "s02.csv", "elsewhere")
    (series / "notes.txt").write_text("Cut on a Monday.")
    intake = read(series)
    assert [cut.has_images for cut in intake.sections] == [True] * 10
    assert not intake.omissions
    assert intake.notes[0].startswith("Not used: map.png, overview.png, s02.csv, in ")


@pytest.mark.parametrize("stray", ["s10.tif", "s10/deeper/r0_c0.png", "retake/deeper/r0_c0.png"])
def test_what_may_be_a_section_and_is_not_taken_is_an_omission(series, stray):
    picture(series / stray)
    (omission,) = read(series).omissions
    assert (omission.names, omission.asked) == ((stray.split("/")[0],), False)


def test_folders_that_tile_files_use_are_no_sections_but_one_without_a_file_is(series):
    for z in range(9):
        table(series / f"s{z:02}.csv", f"s{z:02}")
    picture(series / "extra" / "a.png")
    intake = read(series)
    assert [cut.z for cut in intake.sections] == list(range(10))
    assert [omission.names for omission in intake.omissions] == [("extra",)]


def test_matches_in_a_folder_below_are_an_omission(case):
    matches = case.split("matches", case.pairs, lambda pair: 0)
    (matches / "more").mkdir()
    shutil.copy(case.matches, matches / "more")
    assert [omission.names for omission in read(case.tiles, matches).omissions] == [("more",)]


def test_two_tables_do_not_get_the_images_of_one(series):
    for z in (1, 2):
        table(series.parent / "per" / f"s{z}.csv", f"D:/scope/s{z:02}")
    with pytest.raises(MontageError, match=r"s1\.csv and .*s2\.csv would get the same images"):
        read(series.parent / "per", images=series / "s01")
    assert all(cut.has_images for cut in read(series.parent / "per", images=series).sections)


@pytest.fixture(scope="module")
def imaged(tmp_path_factory):
    folder = tmp_path_factory.mktemp("imaged")
    recipe = Stack(sections=3, grid=Grid(rows=2, columns=2, size=(256, 256)))
    write_stack(folder, recipe, np.random.default_rng(0))
    for path in (folder / "images").iterdir():
        (folder / "series" / f"s{path.name[1]}").mkdir(parents=True, exist_ok=True)
        shutil.copy(path, folder / "series" / f"s{path.name[1]}" / path.name[3:])
    return folder / "series"


def test_the_ledger_reaches_the_report_and_the_export(imaged, tmp_path, capsys):
    series, out = shutil.copytree(imaged, tmp_path / "series"), tmp_path / "out"
    nm.save(nm.solve(nm.find_matches(nm.load(series / "s0", overlap=20))), series / "s0.montage")

    def rendered():
        assert main(["render", str(out), "-o", str(tmp_path / "v.zarr"), "--scale", "0.2"]) == 0
        return capsys.readouterr().out.splitlines()[-1]

    report = aligned(series, None, out, overlap=20, depth=1)
    assert report["trusted"] and len(report["sections"]) == 3
    assert rendered() == "Nothing speaks against this result."
    picture(series / "s3.png")
    report = aligned(series, None, out, overlap=20, depth=1)
    assert [o["names"] for o in report["omissions"] if not o["asked"]] == [["s3.png"]]
    assert not report["trusted"] and "s3.png" in report["warnings"][0]
    (series / "s1" / "r0_c0.png").write_bytes(b"")
    last = rendered()
    assert last.startswith("Do not trust") and "s3.png" in last and "could not be drawn" in last


def test_an_image_that_fails_while_sections_are_matched_is_an_omission(imaged, tmp_path):
    series = shutil.copytree(imaged, tmp_path / "series")
    nm.save(nm.find_matches(nm.load(series / "s1", overlap=20)), series / "s1.montage")
    (series / "s1" / "r0_c0.png").write_bytes(b"")
    report = aligned(series, None, tmp_path / "out", "1:2", overlap=20)
    (lost,) = (omission for omission in report["omissions"] if not omission["asked"])
    assert lost["text"].startswith("Section 1: ") and "r0_c0.png" in lost["text"]
    assert not report["trusted"]


def test_an_export_spares_the_images_of_every_section(imaged, tmp_path, capsys):
    aligned(imaged, None, tmp_path, "0:1", overlap=20, stages=("montage",))
    for section in ("s1", "s2"):  # One that the export leaves out, and one that the volume does.
        before = (image := imaged / section / "r0_c0.png").read_bytes()
        assert main(["render", str(tmp_path), "--z", "0", "-o", str(image)]) == 1
        assert "is an input" in capsys.readouterr().err and image.read_bytes() == before


def test_old_found_matches_go_but_given_ones_and_a_strangers_stay(imaged, tmp_path):
    found, options = tmp_path / "found-matches", {"overlap": 20, "stages": ("montage",)}

    def files():
        return {path.name: path.read_bytes() for path in found.iterdir()}

    aligned(imaged, None, tmp_path, **options)
    assert files().keys() == {"0.json", "1.json", "2.json"}
    aligned(imaged, None, tmp_path, "0:1", **options)
    assert (given := files()).keys() == {"0.json", "1.json"}
    aligned(imaged, found, tmp_path, "0:1", overlap=20)
    assert files().items() > given.items() and "0_2.json" in files()
    for name in ("1.json", "9.json"):
        (found / name).write_text("mine")
    aligned(imaged, None, tmp_path, "1", **options)
    assert files() == {"1.json": b"mine", "9.json": b"mine", "1_2.json": given["1.json"]}
