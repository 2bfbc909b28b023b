"""Channels, planes and time points, from every kind of input to the export."""

import shutil
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal
from scipy.ndimage import gaussian_filter

import napari_montage as nm
from napari_montage.core.errors import WouldReplace
from napari_montage.images.layers import at_layer, layers_of
from napari_montage.images.store import ImageStore
from napari_montage.simulate.tissue import tissue
from napari_montage.workflow.inputs.arrays import from_arrays
from napari_montage.workflow.inputs.layering import with_own_layers
from napari_montage.workflow.inputs.options import recipe_of, with_recipe
from napari_montage.workflow.inputs.picture import with_settled_picture
from tests.helpers import ROOT

NAMES = ("BSE", "DAPI", "GFP")
COLOURS = ((255, 0, 0), (0, 0, 255), (0, 255, 0))
SIDE = 256
TRUE = np.array([(0, 0), (194, 3), (2, 187), (189, 195)])
STAGE = np.array([(0, 0), (190, 0), (0, 190), (190, 190)])
PLACES = ("r0_c0", "r0_c1", "r1_c0", "r1_c1")


def specimen():
    """``(c, z, y, x)``: a blur, tissue that is sharp in plane 3, and loud noise."""
    rng = np.random.default_rng(0)
    sharp = tissue((460, 460), rng).clip(10, 255).astype(float)
    blur = [gaussian_filter(np.roll(sharp, 9 * z, 0), 12) * 200 for z in range(5)]
    focus = [gaussian_filter(sharp, 1.5 * abs(z - 3)) * 20 + z for z in range(5)]
    noise = rng.integers(1000, 60000, (5, 460, 460))
    return np.array([blur, focus, noise]).astype(np.uint16)


SCENE = specimen()
TILES = [SCENE[..., y : y + SIDE, x : x + SIDE] for x, y in TRUE]


def fiji(folder, rows, dim=2):
    lines = [f"{name}; ; ({', '.join(map(str, at))})" for name, at in rows]
    (folder / "TileConfiguration.txt").write_text("\n".join([f"dim = {dim}", *lines]))


def ome_metadata(at=None):
    packed = [int.from_bytes(bytes([*c, 255]), "big", signed=True) for c in COLOURS]
    metadata = {"axes": "CZYX", "Channel": {"Name": NAMES, "Color": packed}}
    metadata |= {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2}
    if at is not None:
        metadata["Plane"] = {"PositionX": [at[0] / 2] * 15, "PositionY": [at[1] / 2] * 15}
    return metadata


def ome_series(folder):
    with tifffile.TiffWriter(folder / "all.ome.tif") as file:
        for tile, at in zip(TILES, STAGE, strict=True):
            file.write(tile, metadata=ome_metadata(at))
    return folder / "all.ome.tif"


def ome_series_by_fiji(folder):
    ome_series(folder)
    rows = [f"all.ome.tif; {k}; ({x}, {y})" for k, (x, y) in enumerate(STAGE)]
    (folder / "list.txt").write_text("\n".join(["dim = 2", "multiseries = true", *rows]))
    return folder / "list.txt"


def ome_without_positions(folder):
    for tile, place in zip(TILES, PLACES, strict=True):
        tifffile.imwrite(folder / f"{place}.ome.tif", tile, metadata=ome_metadata())
    fiji(folder, [(f"{place}.ome.tif", at) for place, at in zip(PLACES, STAGE, strict=True)])


def hyperstacks(folder, **options):
    tables = [np.outer(colour, np.arange(256) / 255).astype(np.uint8) for colour in COLOURS]
    metadata = {"axes": "ZCYX", "Labels": [*NAMES] * 5, "LUTs": tables, "unit": "um", "spacing": 2}
    for tile, place in zip(TILES, PLACES, strict=True):
        pixels, file = tile.swapaxes(0, 1), folder / f"{place}.tif"
        tifffile.imwrite(file, pixels, imagej=True, resolution=(2, 2), metadata=metadata, **options)
    fiji(folder, [(f"{p}.tif", (*at, 0)) for p, at in zip(PLACES, STAGE, strict=True)], dim=3)


def hyperstacks_of_one_directory(folder):
    hyperstacks(folder, truncate=True, byteorder=">")


def a_stack_for_each_channel(folder):
    rows = []
    for tile, place, at in zip(TILES, PLACES, STAGE, strict=True):
        for planes, name in zip(tile, NAMES, strict=True):
            with tifffile.TiffWriter(folder / f"{place}_{name}.tif") as file:
                for plane in planes:
                    file.write(plane)
            rows.append((f"{place}_{name}.tif", at))
    fiji(folder, rows)


def ome_zarr(folder):
    for tile, place, (x, y) in zip(TILES, PLACES, STAGE.tolist(), strict=True):
        group = zarr.open_group(folder / f"{place}.zarr", mode="w", zarr_format=2)
        group.create_array("0", data=np.array(tile[None]))
        steps = [
            {"type": "scale", "scale": [1, 1, 2, 0.5, 0.5]},
            {"type": "translation", "translation": [0, 0, 0, y / 2, x / 2]},
        ]
        axes = [{"name": "t"}, {"name": "c"}, *({"name": a, "unit": "micrometer"} for a in "zyx")]
        datasets = [{"path": "0", "coordinateTransformations": steps}]
        group.attrs["multiscales"] = [{"axes": axes, "datasets": datasets}]
        looks = zip(NAMES, COLOURS, strict=True)
        group.attrs["omero"] = {
            "channels": [{"label": n, "color": bytes(c).hex()} for n, c in looks]
        }


DESCRIBED = [
    ome_series,
    ome_series_by_fiji,
    ome_without_positions,
    hyperstacks,
    hyperstacks_of_one_directory,
    ome_zarr,
]


def layer(project, row, time=0, channel=0, plane=0):
    tiles = at_layer(project.tiles, time=time, channel=channel, plane=plane)
    return ImageStore(tiles).get(row, 0)


def assert_whole(project):
    assert layers_of(project.tiles).shape == (1, 3, 5)
    for time, channel, plane in layers_of(project.tiles).each():
        assert_array_equal(layer(project, 2, time, channel, plane).pixels, TILES[2][channel, plane])


@pytest.mark.parametrize("write", [*DESCRIBED, a_stack_for_each_channel])
def test_each_kind_of_file_gives_all_layers_and_keeps_them_in_a_moved_project(tmp_path, write):
    (folder := tmp_path / "a").mkdir()
    project = nm.load(write(folder) or folder)
    assert_whole(project)
    imaging = project.tiles.imaging
    assert (imaging.layers.names, imaging.channel, imaging.plane) == (NAMES, 1, 3)
    assert project.omissions == []
    assert "channel 1 (DAPI), plane 3" in project.provenance.notes[-1]
    if write in DESCRIBED:
        facts = imaging.layers.colours, imaging.layers.plane_step_nm, imaging.pixel_size_nm
        assert facts == (COLOURS, 2000, 500)
    nm.save(project, folder / "p.montage")
    again = nm.load(folder.rename(tmp_path / "b") / "p.montage")
    assert (again.tiles.imaging, again.provenance.notes) == (imaging, project.provenance.notes)
    assert_whole(again)


@pytest.mark.parametrize("write", [hyperstacks, a_stack_for_each_channel, None])
def test_three_channels_of_16_bits_and_five_planes_come_back(tmp_path, write):
    project = nm.load(write(tmp_path) or tmp_path) if write else None
    project = project or from_arrays(TILES, STAGE, channel_axis=0)
    project = nm.solve(nm.find_matches(nm.freeze(project, project.tiles.ids[:1])))
    assert nm.report(project)["trusted"]
    assert not any("trust" in line for line in nm.render(project, tmp_path / "m.ome.tif"))
    with tifffile.TiffFile(tmp_path / "m.ome.tif") as file:
        mosaic, axes = file.asarray(), file.series[0].axes
    mosaic = mosaic if axes == "CZYX" else mosaic.swapaxes(0, 1)
    assert (mosaic.shape[:2], mosaic.dtype) == ((3, 5), np.uint16)
    truth = SCENE[..., 10:430, 10:430].astype(float)
    shifts = [mosaic[..., y : y + 420, x : x + 420] for y in (10, 11) for x in (10, 11)]
    error = min((abs(each - truth).mean((2, 3)) for each in shifts), key=np.sum)
    assert (error < 0.08 * truth.std((2, 3))).all()


@pytest.mark.parametrize(
    ("pattern", "shape", "names"),
    [
        ("cells_t{n}_r{r}_c{c}", (3, 1, 1), None),
        ("r{r}_c{c}_c{n}", (1, 3, 1), ("c1", "c2", "c3")),
        ("c{n}_r{r}_c{c}", (1, 3, 1), ("c1", "c2", "c3")),
        ("tile{k}_ch0{n}", (1, 3, 1), ("ch01", "ch02", "ch03")),
        ("plate_w{n}_s{k}", (1, 3, 1), ("w1", "w2", "w3")),
        ("r{r}_c{c}_{dye}", (1, 3, 1), ("Cy3", "Cy5", "DAPI")),
        ("sem {k} {detector}", (1, 3, 1), ("BSE", "InLens", "SE2")),
        ("Tile_00{r}-00{c}-000_{n}-000", (1, 3, 1), ("ch1", "ch2", "ch3")),
    ],
)
@pytest.mark.parametrize("lacking", [False, True])
def test_names_that_show_channels_or_times(tmp_path, pattern, shape, names, lacking):
    for n, dye, detector in ((1, "Cy3", "BSE"), (2, "Cy5", "InLens"), (3, "DAPI", "SE2")):
        for k in range(lacking and n == 1, 6):
            name = pattern.format(n=n, k=k, r=k // 3, c=k % 3, dye=dye, detector=detector)
            tifffile.imwrite(tmp_path / f"{name}.tif", np.full((20, 30), 10 * k + n, np.uint8))
    project = nm.load(tmp_path, columns=3 * ("{k}" in pattern))
    layers = layers_of(project.tiles)
    assert (len(project.tiles), layers.shape, layers.names) == (6, shape, names)
    assert [each.number for each in project.omissions] == [1] * lacking
    for row, (x, y) in enumerate(project.stage.coefficients[:, 0]):
        k = round(x / 27) + 3 * round(y / 18)
        assert layer(project, row, shape[0] - 1, shape[1] - 1).pixels[0, 0] == 10 * k + 3


def test_every_file_of_a_tile_is_an_input_and_a_lost_one_is_named(tmp_path):
    a_stack_for_each_channel(tmp_path)
    with pytest.raises(WouldReplace, match="is an input"):
        nm.render(nm.load(tmp_path), tmp_path / "r1_c1_GFP.tif")
    (tmp_path / "r1_c1_GFP.tif").unlink()
    (omission,) = nm.load(tmp_path / "TileConfiguration.txt").omissions
    assert (omission.names, omission.asked) == (("r1_c1_BSE",), False)


def test_tiles_that_disagree_are_named(tmp_path):
    ome_without_positions(tmp_path)
    file = tmp_path / "r0_c1.ome.tif"
    tifffile.imwrite(file, TILES[1][:, :2], metadata=ome_metadata())
    project = nm.load(tmp_path)
    assert "missing, and stay empty, in 1 tile: r0_c1" in project.omissions[0].text
    assert layer(project, 1, plane=1) is not None and layer(project, 1, plane=2) is None
    with pytest.raises(nm.MontageError, match="2 planes, but the tiles have"):
        with_own_layers(project.tiles.images[1], layers_of(project.tiles))
    tifffile.imwrite(file, TILES[1], metadata=ome_metadata() | {"Channel": {"Name": NAMES[::-1]}})
    with pytest.raises(nm.MontageError, match=r"r0_c1\.ome has the channels GFP, DAPI, BSE, but"):
        nm.load(tmp_path)


def test_the_files_of_one_tile_must_be_alike(tmp_path):
    a_stack_for_each_channel(tmp_path)
    tifffile.imwrite(tmp_path / "r0_c1_GFP.tif", TILES[1][2, 0])
    with pytest.raises(nm.MontageError, match=r"r0_c1_GFP\.tif: it has 1 channel, but"):
        nm.load(tmp_path)


def test_fiji_staggers_stacks_by_their_z(tmp_path):
    for k, planes in enumerate([TILES[0][1, :4], TILES[1][1, 1:]]):
        tifffile.imwrite(tmp_path / f"{k}.tif", planes, photometric="minisblack")
    fiji(tmp_path, [("0.tif", (0, 0, -0.1)), ("1.tif", (190, 0, 1.1))], dim=3)
    project = nm.load(tmp_path)
    assert (layers_of(project.tiles).planes, project.omissions) == (5, [])
    assert_array_equal(layer(project, 1, plane=3).pixels, TILES[1][1, 3])
    assert not any("trust" in line for line in nm.render(project, tmp_path / "m.ome.tif"))
    mosaic = tifffile.imread(tmp_path / "m.ome.tif")
    assert not mosaic[0, :, 260:].any() and not mosaic[4, :, :180].any()


def test_a_stack_in_rgb_stays_rgb(tmp_path):
    pixels = np.moveaxis(TILES[0] >> 8, 0, -1).astype(np.uint8)
    for place in PLACES:
        tifffile.imwrite(tmp_path / f"{place}.tif", pixels, photometric="rgb")
    project = nm.load(tmp_path)
    assert (layers_of(project.tiles).shape, layers_of(project.tiles).is_rgb) == ((1, 1, 5), True)
    assert_array_equal(layer(project, 0, plane=4).pixels, pixels[4])


def with_reading(project, **reading):
    recipe = recipe_of(project)
    return with_recipe(project, replace(recipe, reading=replace(recipe.reading, **reading)))


@pytest.mark.parametrize(
    ("channel", "plane", "expected"),
    [
        ("gfp", "0", TILES[0][2, 0]),
        ("0", "max", TILES[0][0].max(0)),
        ("mean", "2", TILES[0][:, 2].mean(0)),
        ("max", "mean", TILES[0].mean(1).max(0)),
        ("auto", "4", TILES[0][1, 4]),
    ],
)
def test_the_picture_follows_the_options_in_an_open_project(tmp_path, channel, plane, expected):
    hyperstacks(tmp_path)
    project = with_reading(nm.load(tmp_path), channel=channel, plane=plane)
    assert not any("most textured" in note for note in project.provenance.notes)
    pixels = ImageStore(project.tiles).get(0, 0).pixels
    assert pixels.dtype == np.uint16 and abs(pixels - expected.astype(float)).max() <= 0.51


def test_another_picture_forgets_what_the_seams_showed():
    project = nm.find_matches(from_arrays(TILES, STAGE, channel_axis=0))
    assert len(project.seams.pairs) and not len(with_reading(project, channel="0").seams.pairs)


def test_a_wrong_name_lists_the_right_ones(tmp_path):
    hyperstacks(tmp_path)
    with pytest.raises(nm.MontageError, match="'BSE', 'DAPI', 'GFP', a number from 0 to 2, mean"):
        nm.load(tmp_path, channel="RFP")
    with pytest.raises(nm.MontageError, match="no plane '5'"):
        nm.load(tmp_path, plane="5")


def test_arrays_are_saved_with_their_axes_and_their_oblong_pixels(tmp_path):
    last = [np.moveaxis(tile, 0, -1) for tile in TILES]
    project = with_settled_picture(from_arrays(last, STAGE, channel_axis=-1, pixel_size=(4, 6)))
    nm.save(project, tmp_path / "p.montage")
    again = nm.load(tmp_path / "p.montage")
    assert_whole(again)
    assert again.tiles.imaging == project.tiles.imaging
    nm.render(again, tmp_path / "m.ome.tif")
    with tifffile.TiffFile(tmp_path / "m.ome.tif") as file:
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    assert pixels["PhysicalSizeY"] / pixels["PhysicalSizeX"] == pytest.approx(1.5)


def test_padding_is_what_all_layers_have_black():
    padded = np.pad(TILES[0][:2, :2], ((0, 0), (0, 0), (20, 20), (20, 20)))
    padded[0, :, :60] = padded[0, :, :, :60] = padded[0, 1] = 0
    project = from_arrays([padded], [(0, 0)], channel_axis=0)
    masks = [layer(project, 0, *each).valid for each in layers_of(project.tiles).each()]
    assert masks[0][30:-30, 30:-30].all() and not masks[0][:20].any()
    assert all(np.array_equal(masks[0], mask) for mask in masks)
    padded[1] = 7
    assert layer(from_arrays([padded], [(0, 0)], channel_axis=0), 0).valid is None


def test_ten_times_the_planes_need_no_more_memory(tmp_path):
    def peak(planes):
        tifffile.imwrite(tmp_path / "a.tif", np.repeat(SCENE[1, :1], planes, 0))
        fiji(tmp_path, [("a.tif", (0, 0))])
        store = ImageStore(nm.load(tmp_path / "TileConfiguration.txt", plane="mean").tiles)
        tracemalloc.start()
        store.get(0, 0)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(60) < 1.1 * peak(6)


def test_given_matches_are_solved_without_a_choice_of_channel(tmp_path):
    hyperstacks(tmp_path)
    nm.save_matches(nm.find_matches(nm.load(tmp_path)), tmp_path / "m.json")
    script = (
        "import sys, napari_montage as nm\n"
        "project = nm.solve(nm.load('TileConfiguration.txt', 'm.json'))\n"
        "print(project.tiles.imaging.channel, 'cv2' in sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert run.stdout.split() == [b"auto", b"False"]


def test_specs_that_are_saved_elsewhere_keep_their_paths_and_find_their_images(tmp_path):
    source = shutil.copytree(ROOT / "sample_data/section", tmp_path / "a/in")
    (out := tmp_path / "a/out").mkdir()
    project = nm.solve(nm.load(source / "tiles.json", source / "matches.json"))
    assert nm.save(project, out / "t.json") == nm.save(project, source / "t.json") == []
    assert (out / "t.json").read_bytes() == (source / "t.json").read_bytes()
    assert not (source / "t.json.images").exists()
    moved = (tmp_path / "a").rename(tmp_path / "b")
    assert all(image.found for image in nm.load(moved / "out/t.json").tiles.images)
    (moved / "out/u.json.images").write_text("mine")
    (note,) = nm.save(
        nm.solve(nm.load(moved / "out/t.json", moved / "in/matches.json")), moved / "out/u.json"
    )
    assert "--images" in note and (moved / "out/u.json.images").read_text() == "mine"
