import mrcfile
import numpy as np
import pytest
import tifffile
from PIL import Image

import napari_montage as nm
from napari_montage.core.records.tile_images import TileImage
from napari_montage.images.files.contents import unused_contents


def planes(*shape):
    return np.random.default_rng(0).integers(0, 255, (*shape, 32, 40), np.uint8)


def unused(path, *places):
    images = [TileImage(path=str(path), found=True, **place) for place in places or [{}]]
    return {each.kind: each.number for each in unused_contents(images) if not each.asked}


@pytest.mark.parametrize("flavour", [{}, {"imagej": True}, {"ome": True}, {"bigtiff": True}])
@pytest.mark.parametrize(
    ("axes", "shape", "left"),
    [
        ("YX", (), {}),
        ("CYX", (2,), {"channel": 1}),
        ("CYX", (5,), {"channel": 4}),
        ("ZYX", (6,), {"plane": 5}),
        ("TYX", (2,), {"plane": 1}),
        ("ZCYX", (5, 2), {"channel": 1, "plane": 8}),
    ],
)
def test_further_pages_of_a_tiff_are_counted(tmp_path, flavour, axes, shape, left):
    tifffile.imwrite(tmp_path / "a.tif", planes(*shape), metadata={"axes": axes}, **flavour)
    assert unused(tmp_path / "a.tif") == left


@pytest.mark.parametrize(("samples", "left"), [(2, 1), (4, 3), (5, 4)])
def test_further_samples_of_a_page_are_channels(tmp_path, samples, left):
    pixels = np.moveaxis(planes(samples), 0, -1)
    tifffile.imwrite(tmp_path / "a.tif", pixels, photometric="minisblack", planarconfig="contig")
    assert unused(tmp_path / "a.tif") == {"channel": left}


def test_a_stack_with_one_directory_is_counted(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", planes(6), imagej=True, truncate=True)
    assert sum(unused(tmp_path / "a.tif").values()) == 5


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_colour_and_an_opaque_alpha_are_no_loss_but_transparency_is(tmp_path, name):
    pixels = np.dstack([*planes(3), np.full((32, 40), 255, np.uint8)])
    for kept in (pixels[..., :3], pixels, pixels[..., 2:]):
        Image.fromarray(kept).save(tmp_path / name)
        assert unused(tmp_path / name) == {}
    pixels[0, 0, 3] = 0
    for lost in (pixels, pixels[..., 2:]):
        Image.fromarray(lost).save(tmp_path / name)
        assert unused(tmp_path / name) == {"channel": 1}


def test_pyramid_levels_and_thumbnails_are_no_loss(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        tiff.write(planes(), subifds=1)
        tiff.write(planes()[::2, ::2], subfiletype=1)
        tiff.write(planes()[:24, :30], subfiletype=1)
        tiff.write(planes()[::2, ::2])
        tiff.write(planes()[:8, :8])
    assert unused(tmp_path / "a.tif") == {}


def test_series_and_frames_that_other_tiles_use_are_no_loss(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        for plane in planes(3):
            tiff.write(plane)
    mrcfile.write(tmp_path / "a.ali", planes(3).astype(np.int16))
    for name, key in (("a.ome.tif", "series"), ("a.ome.tif", "page"), ("a.ali", "page")):
        assert unused(tmp_path / name, {}, {key: 2}) == {"plane": 1}
        assert unused(tmp_path / name, {}, {key: 1}, {key: 2}) == {}


@pytest.mark.parametrize("name", ["a.png", "a.gif"])
def test_further_frames_of_an_animation_are_counted(tmp_path, name):
    first, *rest = map(Image.fromarray, planes(3))
    first.save(tmp_path / name, save_all=True, append_images=rest)
    assert unused(tmp_path / name) == {"plane": 2}


def test_slices_that_tile_specs_pass_over_are_named_as_asked_for(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", planes(5))
    (entry,) = unused_contents(
        [TileImage(path=str(tmp_path / "a.tif"), found=True, page=2, sliced=True)]
    )
    assert (entry.kind, entry.number, entry.asked) == ("plane", 4, True)


def test_a_sample_says_that_it_is_one(tmp_path):
    images = [TileImage(path=str(tmp_path / f"{k}.tif"), found=True) for k in range(5)]
    for image in images:
        tifffile.imwrite(image.path, planes(2), metadata={"axes": "CYX"})
    (entry,) = unused_contents(images, 3)
    assert "at least 3 channels of 3 files: 0.tif, 2.tif, 4.tif" in entry.text


def test_files_that_cannot_be_read_are_passed_over(tmp_path):
    for name, data in {"a.tif": b"II*\0\xff\xff", "a.png": b"\x89PNG", "a.mrc": b""}.items():
        (tmp_path / name).write_bytes(data)
        assert unused(tmp_path / name) == {}
    assert unused(tmp_path / "absent.tif") == {}


def test_loading_enters_the_channels_that_are_left_out(tmp_path):
    tifffile.imwrite(tmp_path / "r0_c0.tif", planes(3), metadata={"axes": "CYX"}, photometric=1)
    for name in ("r0_c1.tif", "r0_c2.tif"):
        tifffile.imwrite(tmp_path / name, planes(1)[0])
    (entry,) = nm.load(tmp_path).provenance.omissions
    assert (entry.kind, entry.number, entry.asked) == ("channel", 2, False)


def test_real_images_have_nothing_unused(shared):
    files = [p for suffix in ("tif", "png", "jpg") for p in shared.glob(f"data/*/**/*.{suffix}")]
    assert files
    assert unused_contents([TileImage(path=str(path), found=True) for path in files]) == []
