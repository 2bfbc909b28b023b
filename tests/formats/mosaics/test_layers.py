"""Exports keep the axes, names, colours, sizes and place of the tiles' pixels."""

import os
import tracemalloc
from dataclasses import replace

import cv2
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader

import napari_montage as nm
from napari_montage.core.records.layers import Layers
from napari_montage.formats.mosaics.reading import read_mosaic
from napari_montage.formats.ours import is_ours
from napari_montage.simulate.tissue import tissue
from napari_montage.workflow.inputs.arrays import from_arrays
from tests.formats.positions.test_stacks_and_series import write_ome
from tests.helpers import in_sections
from tests.layered import COLOURS, NAMES, ORIGIN, layered, truth

KINDS = [("m.ome.tif", "0.4"), ("m.ome.zarr", "0.4"), ("m.ome.zarr", "0.5")]


def ome_pixels(path):
    with tifffile.TiffFile(path) as tiff:
        return tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]


def ome_zarr_node(path):
    return next(Reader(parse_url(str(path)))())


def test_tifffile_reads_the_axes_names_colours_and_sizes(tmp_path):
    picture, path = truth(times=2), tmp_path / "m.ome.tif"
    told = nm.render(layered(picture, pixel_aspect=1.5), path)
    assert told == [
        "The mosaic is 1,101 × 141 px of uint16 in 5 planes and 3 channels and 2 time points."
    ]
    with tifffile.TiffFile(path) as tiff:
        assert tiff.series[0].axes == "TCZYX"
        assert_array_equal(tiff.asarray(), picture, strict=True)
        assert tiff.series[0].levels[1].shape == (2, 3, 5, 71, 551)
    pixels = ome_pixels(path)
    assert [pixels[f"PhysicalSize{axis}"] for axis in "XYZ"] == [4, 6, 300]
    assert pixels["TimeIncrement"] == 2.5
    assert tuple(channel["Name"] for channel in pixels["Channel"]) == NAMES
    assert [channel["Color"] for channel in pixels["Channel"]] == [65535, 16711935, -8388353]
    assert (pixels["Plane"][7]["PositionX"], pixels["Plane"][7]["PositionY"]) == (-1200, 4200)


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_py_reads_the_axes_names_colours_and_sizes(tmp_path, version):
    picture, path = truth(times=2), tmp_path / "m.ome.zarr"
    nm.render(layered(picture, pixel_aspect=1.5), path, zarr_version=version)
    node = ome_zarr_node(path)
    assert_array_equal(node.data[0].compute(), picture, strict=True)
    assert [axis["name"] for axis in node.metadata["axes"]] == list("tczyx")
    assert tuple(node.metadata["channel_names"]) == NAMES
    assert_allclose([255 * np.array(each[1]) for each in node.metadata["colormap"]], COLOURS)
    (scale, shift), (coarse, moved) = node.metadata["coordinateTransformations"]
    assert (scale["scale"], coarse["scale"]) == ([2.5, 1, 300, 6, 4], [2.5, 1, 300, 12, 8])
    assert shift["translation"] == [0, 0, 0, 4200, -1200]
    assert moved["translation"] == [0, 0, 0, 4203, -1198]


@pytest.mark.parametrize(("name", "version"), KINDS)
@pytest.mark.parametrize("shape", [(1, 3, 2), (2, 1, 1), (1, 1, 3), (1, 1, 1)])
def test_we_open_our_exports_lazily_with_their_channels_and_place(tmp_path, name, version, shape):
    picture, path = truth(*shape), tmp_path / name
    nm.render(layered(picture), path, region=(30, 20, 1060, 100), zarr_version=version)
    mosaic = read_mosaic(path)
    assert mosaic.axes == "".join(axis for axis, n in zip("tcz", shape, strict=True) if n > 1)
    assert (mosaic.names, mosaic.colours) == (NAMES[: shape[1]], COLOURS[: shape[1]])
    assert (mosaic.origin, mosaic.rgb) == (tuple(ORIGIN[::-1] + (20, 30)), False)
    fine, coarse = (level.compute() for level in mosaic.channel(shape[1] - 1).levels)
    assert_array_equal(fine, picture[:, -1, :, 20:120, 30:1090].squeeze(), strict=True)
    assert_allclose(coarse, fine.reshape(*fine.shape[:-2], 50, 2, 530, 2).mean((-1, -3)), atol=0.5)
    assert is_ours(path)


@pytest.mark.parametrize(("name", "version"), KINDS)
def test_planes_of_rgb_stay_rgb(tmp_path, name, version):
    picture = np.random.default_rng(0).integers(1, 255, (2, 60, 1100, 3), np.uint8)
    project = in_sections(from_arrays(picture, [(0, 0), (0, 0)]), [0, 1])
    is_volume = name.endswith("zarr")
    nm.render(project, tmp_path / name, zarr_version=version, z=None if is_volume else 1)
    mosaic = read_mosaic(tmp_path / name)
    assert mosaic.rgb
    assert_array_equal(mosaic.levels[0], picture if is_volume else picture[1])


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_a_volume_has_its_sections_along_z_and_keeps_its_channels(tmp_path, version):
    picture, path = truth(planes=1), tmp_path / "v.ome.zarr"
    project = in_sections(layered(picture, sections=3), np.repeat([4, 5, 7], 4))
    told = nm.render(project, path, zarr_version=version)
    assert told == ["The volume is 1,101 × 141 px of uint16 in 4 planes and 3 channels."]
    group, first = zarr.open_group(path, mode="r"), picture[0, :, 0]
    assert_array_equal(group["0"], np.stack([first, first + 1000, 0 * first, first + 2000], 1))
    assert group.attrs["sections"] == [4, 5, None, 7]


def test_a_volume_takes_one_plane_of_each_section_and_says_so(tmp_path):
    picture = truth(channels=1)
    told = nm.render(layered(picture, sections=2, plane=3), tmp_path / "v.ome.zarr")
    assert "It has plane 3 of each" in told[1]
    assert told[-1].startswith("Do not trust")
    assert_array_equal(read_mosaic(tmp_path / "v.ome.zarr").levels[0][0], picture[0, 0, 3])


def test_a_png_has_the_matched_picture_and_says_what_it_lacks(tmp_path):
    picture = truth()
    told = nm.render(layered(picture, channel=2, plane=1), tmp_path / "m.png")
    assert "3 channels and 5 planes, but a PNG holds one picture" in told[-1]
    assert_array_equal(cv2.imread(str(tmp_path / "m.png"), cv2.IMREAD_UNCHANGED), picture[0, 2, 1])


def test_a_tile_that_is_lost_in_every_layer_is_named_once(tmp_path):
    project = layered(truth(planes=2))
    images = (replace(project.tiles.images[0], found=False), *project.tiles.images[1:])
    project = replace(project, tiles=replace(project.tiles, images=images))
    assert nm.render(project, tmp_path / "m.ome.tif")[1:3] == [
        "Left out 1 tile:",
        "0: the image was not found.",
    ]


def test_each_channel_is_levelled_by_its_own_overlaps(tmp_path):
    picture = truth(channels=2, planes=2)
    project = layered(picture)
    project.tiles.images[1].array.values[:, 1] //= 2
    nm.render(project, tmp_path / "m.ome.tif", match_brightness=True, blend="hard")
    drawn = tifffile.imread(tmp_path / "m.ome.tif")
    assert_allclose(drawn[0], picture[0, 0], atol=0.01 * np.ptp(picture))
    for plane in range(2):
        assert np.corrcoef(drawn[1, plane].ravel(), picture[0, 1, plane].ravel())[0, 1] > 0.995


def test_oblong_pixels_come_back_as_they_were(tmp_path):
    picture = truth(1, 1, 1)[0, 0, 0]
    images = [
        {"pixels": picture[y : y + 81], "at": (0.0, y * 0.006), "pixel": (0.004, 0.006)}
        for y in (0, 60)
    ]
    write_ome(tmp_path / "tiles.ome.tif", images)
    nm.render(nm.load(tmp_path / "tiles.ome.tif"), tmp_path / "m.ome.tif")
    assert_array_equal(tifffile.imread(tmp_path / "m.ome.tif"), picture)
    pixels = ome_pixels(tmp_path / "m.ome.tif")
    assert (pixels["PhysicalSizeX"], pixels["PhysicalSizeY"]) == (4, 6)
    assert read_mosaic(tmp_path / "m.ome.tif").scale == (1.5, 1)


def test_a_name_that_xml_cannot_hold_does_not_spoil_a_tiff(tmp_path):
    project = layered(truth(1, 2, 1), layers=Layers(channels=2, names=("a\0b", "電子")))
    nm.render(project, tmp_path / "m.ome.tif")
    assert read_mosaic(tmp_path / "m.ome.tif").names == ("a b", "電子")


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_channels_that_somebody_has_renamed_are_not_overwritten_unasked(tmp_path, version):
    project, path = layered(truth(planes=1)), tmp_path / "m.ome.zarr"
    for _ in range(2):
        nm.render(project, path, zarr_version=version)
    file = path / (".zattrs" if version == "0.4" else "zarr.json")
    file.write_text(file.read_text().replace("DAPI", "nuclei"))
    assert read_mosaic(path).names[0] == "nuclei"
    with pytest.raises(nm.MontageError, match="no output of napari-montage"):
        nm.render(project, path)


@pytest.mark.parametrize(("name", "version"), KINDS)
def test_ten_times_the_layers_take_no_more_memory(tmp_path, name, version):
    peaks = []
    for planes in (2, 2, 20):  # The first export imports the libraries.
        project = layered(truth(1, 1, planes))
        tracemalloc.start()
        try:
            nm.render(project, tmp_path / name, zarr_version=version)
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]


@pytest.mark.parametrize("in_files", [True, False])
def test_three_channels_and_five_planes_come_back_from_a_wrong_stage(tmp_path, in_files):
    base = tissue((400, 400), np.random.default_rng(1)).clip(10, 255).astype(np.uint16)
    picture = base * np.arange(100, 250, 10, np.uint16).reshape(3, 5, 1, 1)
    starts = [(0, 0), (170, 0), (0, 170), (170, 170)]
    stacks = [picture[..., y : y + 230, x : x + 230] for x, y in starts]
    stage = np.add(starts, [(0, 0), (5, -3), (-4, 2), (3, 6)])
    if in_files:
        lines = ["file,x,y"]
        for k, (stack, (x, y)) in enumerate(zip(stacks, stage, strict=True)):
            metadata = {"axes": "CZYX", "Channel": {"Name": list(NAMES)}}
            tifffile.imwrite(
                tmp_path / f"{k}.ome.tif", stack, photometric="minisblack", metadata=metadata
            )
            lines.append(f"{k}.ome.tif,{x},{y}")
        (tmp_path / "tiles.csv").write_text("\n".join(lines))
        project = nm.load(tmp_path / "tiles.csv")
    else:
        project = from_arrays(stacks, stage, channel_axis=0)
    project = nm.solve(nm.find_matches(project), nm.Settings(model="translation"))
    assert len(nm.render(project, tmp_path / "m.ome.zarr")) == 1
    mosaic = read_mosaic(tmp_path / "m.ome.zarr")
    assert mosaic.names == (NAMES if in_files else ("",) * 3)
    assert abs(mosaic.levels[0].compute() / picture - 1).mean((2, 3)).max() < 0.005


@pytest.mark.parametrize("share", [0.3, 0.9])
def test_a_tiff_that_was_cut_short_is_refused(tmp_path, share):
    nm.render(layered(truth(planes=2)), path := tmp_path / "m.ome.tif")
    os.truncate(path, int(share * path.stat().st_size))
    with pytest.raises(nm.MontageError, match="m.ome.tif: "):
        read_mosaic(path)
