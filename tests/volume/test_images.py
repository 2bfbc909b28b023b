import os
import shutil

import numpy as np
import pytest
import zarr
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.formats.positions.image_folder import (
    Whereabouts,
    image_folders,
    remember_whereabouts,
)
from napari_montage.simulate.section import Grid
from napari_montage.simulate.stack import Stack, write_stack
from napari_montage.volume.outputs.exporting import scene_of
from napari_montage.volume.runner.manifest import read_volume
from napari_montage.volume.runner.records import Placement
from napari_montage.volume.runner.store import Store
from tests.volume.volumes import aligned, computed, corners, error


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stack")
    recipe = Stack(sections=8, grid=Grid(rows=2, columns=2, size=(320, 320)), blank=(2,), lost=(5,))
    write_stack(folder, recipe, np.random.default_rng(0))
    return folder, aligned(folder / "tiles.json", None, folder / "out", depth=1, pixel_size=4.0)


def likeness(a, b):
    both = (a > 0) & (b > 0)
    return np.corrcoef(a[both], b[both])[0, 1]


def test_images_alone_are_aligned_over_a_blank_and_a_lost_section(stack):
    folder, report = stack
    truth = {k: v for k, v in corners(folder / "truth.json").items() if not k.startswith("z2")}
    assert error(corners(folder / "out"), truth) < 2
    assert (report["unmatched_sections"], report["lost_between"]) == ([2], [[4, 6]])
    assert [pair["z"] for pair in report["section_pairs"]] == [
        [0, 1],
        [1, 3],
        [3, 4],
        [4, 6],
        [6, 7],
    ]


def test_the_aligned_tile_specs_find_their_images_from_the_output_folder(stack):
    folder, _ = stack
    given, written = (nm.load(each / "tiles.json").tiles for each in (folder, folder / "out"))
    assert all(image.found for image in written.images)
    assert {image.path for image in written.images} == {image.path for image in given.images}
    assert (folder / "out" / "tiles.json.images").is_file()


def test_no_folder_is_noted_for_sections_that_name_their_images_alike(tmp_path):
    parts = [
        Whereabouts(str(home), [("a.tif", str(home / "a.tif"))])
        for home in (tmp_path / "raw", tmp_path / "raw" / "second")
    ]
    assert remember_whereabouts(tmp_path / "tiles.json", parts[:1]) == []
    assert image_folders(tmp_path / "tiles.json")[0] == tmp_path / "raw"
    assert remember_whereabouts(tmp_path / "tiles.json", parts) == []
    assert image_folders(tmp_path / "tiles.json") == []


def test_found_matches_can_be_given_and_only_missing_ones_are_sought(stack, tmp_path):
    folder, _ = stack
    shutil.copytree(folder / "out" / "found-matches", tmp_path / "matches")
    (tmp_path / "matches" / "6.json").unlink()
    report = aligned(folder / "tiles.json", tmp_path / "matches", tmp_path / "out", z="3:", depth=1)
    assert [pair["found"] for pair in report["section_pairs"]] == [False, False, True]
    assert [computed(report)[k] for k in ("Matching within", "Matching across")] == [1, 1]
    assert error(corners(folder / "out"), corners(tmp_path / "out")) < 2.5


def test_folders_of_images_are_sections_and_a_changed_image_is_matched_again(stack, tmp_path):
    folder, _ = stack
    for path in (folder / "images").glob("z[34]_*"):
        (tmp_path / "cuts" / f"cut{path.name[1]}").mkdir(parents=True, exist_ok=True)
        shutil.copy(path, tmp_path / "cuts" / f"cut{path.name[1]}" / path.name[3:])
    assert aligned(tmp_path / "cuts", None, tmp_path / "out", overlap=20)["trusted"]
    found = {f"z{name[6]}_{name[:5]}": at for name, at in corners(tmp_path / "out").items()}
    assert error(corners(folder / "truth.json"), found) < 4
    os.utime(tmp_path / "cuts" / "cut4" / "r0_c0.png")
    redone = computed(aligned(tmp_path / "cuts", None, tmp_path / "out", overlap=20))
    assert (redone["Matching within"], redone["Overviews"]) == (1, 1) and "Slabs" not in redone


def test_images_that_come_later_are_noticed(stack, tmp_path):
    shutil.copy(stack[0] / "tiles.json", tmp_path)
    shutil.copytree(stack[0] / "images", tmp_path / "images", ignore=shutil.ignore_patterns("z1*"))
    inputs = (tmp_path / "tiles.json", None, tmp_path / "out", "0:1")
    assert "No image was found" in " ".join(aligned(*inputs)["sections"][1]["warnings"])
    shutil.copytree(stack[0] / "images", tmp_path / "images", dirs_exist_ok=True)
    assert aligned(*inputs)["trusted"]
    assert "Reading tiles" not in computed(aligned(*inputs))


def test_render_exports_the_volume_as_3d_ome_zarr(stack, tmp_path, capsys):
    out, target = stack[0] / "out", tmp_path / "volume.ome.zarr"
    assert main(["render", str(out), "-o", str(target), "--thickness", "40", "--scale", "2"]) == 0
    assert "in 8 planes" in capsys.readouterr().out
    (image,) = Reader(parse_url(str(target)))()
    assert [(a["name"], a["unit"]) for a in image.metadata["axes"]] == [
        (n, "nanometer") for n in "zyx"
    ]
    assert image.metadata["coordinateTransformations"][1][0]["scale"] == [40, 4, 4]
    pixels = np.asarray(image.data[1])
    assert pixels.dtype == np.uint8 and not pixels[5].any()
    assert zarr.open_group(target, mode="r").attrs["sections"] == [0, 1, 2, 3, 4, None, 6, 7]
    assert (
        likeness(pixels[0], pixels[1]) > 0.4 > 0.15 > likeness(pixels[0], np.roll(pixels[1], 40, 0))
    )

    assert main(["render", str(out), "-o", str(tmp_path / "all.png")]) == 1
    flags = ["--z", "3", "--scale", "2", "--region", "200", "100", "300", "250"]
    assert main(["render", str(out), "-o", str(tmp_path / "part.zarr"), *flags]) == 0
    part = zarr.open_group(tmp_path / "part.zarr", mode="r")["0"][:]
    assert abs(part - np.asarray(image.data[0][3, 200:700, 400:1000], int)).max() <= 1


def test_a_tile_file_with_several_sections_is_exported_in_3d_too(stack, tmp_path):
    nm.render(nm.load(stack[0] / "truth.json", z="0:1"), tmp_path / "truth.ome.zarr")
    assert likeness(*zarr.open_group(tmp_path / "truth.ome.zarr", mode="r")["0"][:]) > 0.4


@pytest.mark.parametrize("close_px", [0.0, 10.0])
def test_a_seamless_volume_is_drawn_through_its_field(stack, tmp_path, monkeypatch, close_px):
    monkeypatch.setattr("napari_montage.volume.tasks.exporting._CLOSE_PX", close_px)
    folder, store = stack[0], Store(tmp_path)
    matches = folder / "out" / "found-matches"
    aligned(folder / "tiles.json", matches, tmp_path, z="0:1", seamless=True, weight_across=(9.0,))
    section, points = read_volume(tmp_path).sections[1], np.array([[5.0, 5.0], [160, 300]])
    wanted = Placement.read(store, section.placement).apply(2, points)
    maps = scene_of(store, section).maps
    assert abs(maps.forward(2, points) - wanted).max() < (0.1 if close_px else 1e-9)
    assert bool(maps.tiles.section_fields) == (not close_px) and not any(maps.tiles.lenses)
    line = ["render", str(tmp_path / "tiles.json"), "-o", str(tmp_path / "v.zarr")]
    assert main(line) == 0
    assert likeness(*zarr.open_group(tmp_path / "v.zarr", mode="r")["0"][:]) > 0.4
    with (tmp_path / "tiles.json").open("a") as file:
        file.write(" ")
    assert main(line) == 0  # An edited file stands for itself, and its image paths are relative.
    (tmp_path / "tiles.json.images").unlink()
    assert main(line) == 1
