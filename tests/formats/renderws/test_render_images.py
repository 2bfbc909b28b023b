import json
import struct
import zipfile

import cv2
import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import napari_montage as nm
from napari_montage.formats.renderws.tile_specs import write_render_tiles
from napari_montage.images.masking.masks import read_mask
from napari_montage.images.sources.opening import source_of
from napari_montage.images.store import ImageStore
from tests.helpers import dump, leaf, spec

FRAMES = np.random.default_rng(0).integers(1, 256, (3, 100, 200), np.uint8)
BOX = np.zeros((100, 200), bool)
BOX[8:96, 16:152] = True
STACK = "IMAGEJ_TIFF_STACK"


@pytest.fixture
def folder(tmp_path):
    tifffile.imwrite(tmp_path / "m.tif", FRAMES, photometric="minisblack")
    mrcfile.write(tmp_path / "m.mrc", FRAMES.astype(np.int16))
    cv2.imwrite(str(tmp_path / "a.png"), FRAMES[0])
    return tmp_path


def tile(name, url="a.png", more=None, **level):
    pyramid = {"0": {"imageUrl": url, **level}}
    return spec(name, leaf("1 0 0 1 0 0"), mipmapLevels=pyramid, **(more or {}))


def load(folder, *specs):
    return nm.load(dump(folder / "tiles.json", specs))


def pages(project):
    return [image.page for image in project.tiles.images]


def saved_levels(project, path):
    write_render_tiles(path, project.tiles, project.stage, np.arange(len(project.tiles)))
    return [each["mipmapLevels"]["0"] for each in json.loads(path.read_text())]


def first_release_spec(name, page):
    level = {"imageUrl": f"file:///old/{name}"}
    level |= {"imageLoaderType": STACK, "imageSliceNumber": page} if page else {}
    return {
        "tileId": f"m_{page}",
        "z": 0.0,
        "layout": {"sectionId": "0.0"},
        "mipmapLevels": {"0": level},
        "transforms": {"type": "list", "specList": [leaf(f"1 0 0 1 {180 * page} 0")]},
        "width": 200.0,
        "height": 100.0,
    }


def test_slices_count_from_one(folder):
    specs = [tile(f"m_{k}", "m.tif", imageLoaderType=STACK, imageSliceNumber=k) for k in (1, 2, 3)]
    project = load(folder, *specs)
    assert_array_equal([source_of(image).read() for image in project.tiles.images], FRAMES)
    assert project.provenance.omissions == project.provenance.notes == ()
    assert pages(load(folder, tile("first", "m.tif"), *specs[1:])) == [0, 1, 2]


@pytest.mark.parametrize(("name", "loader"), [("m.tif", STACK), ("m.mrc", None)])
def test_slices_are_written_from_one_and_mrc_is_no_tiff_stack(folder, name, loader):
    pieces = (f"[ZValue = {k}]\nPieceCoordinates = {180 * k} 0 0\n" for k in range(3))
    (folder / f"{name}.mdoc").write_text("".join(pieces))
    levels = saved_levels(nm.load(folder / f"{name}.mdoc"), folder / "out.json")
    assert [level["imageSliceNumber"] for level in levels] == [1, 2, 3]
    assert {level.get("imageLoaderType") for level in levels} == {loader}
    assert pages(nm.load(folder / "out.json")) == [0, 1, 2]


def test_a_stack_whose_name_ends_in_one_is_read_back_at_its_first_page(folder):
    (folder / "m.tif").rename(folder / "m_1.tif")
    (folder / "t.csv").write_text("file,x,y\nm_1.tif,0,0\na.png,180,0\n")
    saved_levels(nm.load(folder / "t.csv"), folder / "out.json")
    assert pages(nm.load(folder / "out.json")) == [0, 0]


@pytest.mark.parametrize(
    ("name", "kept", "resorted"),
    [("m.tif", [0, 1, 2], True), ("m.tif", [1, 2], False), ("m.mrc", [1, 2], True)],
)
def test_specs_of_the_first_release_keep_their_frames(folder, name, kept, resorted):
    specs = [first_release_spec(name, page) for page in kept]
    project = load(folder, *json.loads(json.dumps(specs, sort_keys=resorted)))
    assert pages(project) == kept
    levels = saved_levels(project, folder / "out.json")
    assert [level["imageSliceNumber"] - 1 for level in levels] == kept
    assert pages(nm.load(folder / "out.json")) == kept


def test_a_stack_with_a_slice_zero_counts_from_zero(folder):
    project = load(folder, *(tile(f"t{k}", "m.tif", imageSliceNumber=k) for k in range(3)))
    assert pages(project) == [0, 1, 2]
    assert "counted from 0" in project.provenance.notes[0]


@pytest.mark.parametrize(
    ("level", "cause"),
    [
        ({"imageSliceNumber": -1}, "imageSliceNumber is -1"),
        ({"maskUrl": "m.tif", "maskSliceNumber": 0}, "maskSliceNumber is 0"),
        ({"imageLoaderType": "H5_SLICE"}, "dataSet="),
    ],
)
def test_an_unusable_address_names_its_tile(folder, level, cause):
    with pytest.raises(nm.MontageError, match=f"tiles.json, tile 't'.*{cause}"):
        load(folder, tile("t", **level))


@pytest.mark.parametrize(
    "level",
    [
        {
            "maskUrl": "mask://outside-box?minX=16&minY=8&maxX=152&maxY=96&width=200&height=100",
            "maskLoaderType": "DYNAMIC_MASK",
        },
        {
            "maskUrl": "mask://outside-boxes?width=200&height=100&count=2"
            "&boxes=16,8,36,88,52,8,100,88",
            "maskLoaderType": "MULTI_BOX_DYNAMIC_MASK",
        },
        {"maskUrl": "masks.tif", "maskLoaderType": STACK, "maskSliceNumber": 2},
        {"maskUrl": "file:/old/mask.zip"},
        {"maskUrl": "mask.h5?dataSet=/m&z=1", "maskLoaderType": "H5_SLICE"},
    ],
    ids=["box", "boxes", "slice", "zip", "hdf5"],
)
def test_every_kind_of_mask_is_read_and_kept_in_a_project(folder, level):
    masks = np.array([~BOX, BOX], np.uint8) * 255
    tifffile.imwrite(folder / "masks.tif", masks)
    tifffile.imwrite(folder / "one.tif", masks[1])
    with zipfile.ZipFile(folder / "mask.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(folder / "one.tif", "mask.tif")
    with h5py.File(folder / "mask.h5", "w") as file:
        file["m"] = masks
    project = load(folder, tile("t", **level))
    assert_array_equal(ImageStore(project.tiles).get(0, 0).valid > 0, BOX)
    assert project.provenance.omissions == ()
    nm.save(project, folder / "p.montage")
    assert nm.load(folder / "p.montage").tiles.images == project.tiles.images


def test_the_ripples_of_a_jpeg_mask_are_not_data(folder):
    box = np.roll(BOX, 3, (0, 1))
    cv2.imwrite(str(folder / "mask.jpg"), box * np.uint8(255), [cv2.IMWRITE_JPEG_QUALITY, 75])
    (image,) = load(folder, tile("t", maskUrl="mask.jpg")).tiles.images
    assert_array_equal(read_mask(image, (200, 100)), box)


@pytest.mark.parametrize("url", ["/old/gone.png", "/old/masks/a.png", "mask://inside-circle?r=3"])
def test_a_mask_that_cannot_be_had_is_in_the_ledger(folder, url):
    project = load(folder, tile("t", maskUrl=url))
    (entry,) = project.provenance.omissions
    assert (entry.kind, entry.names, entry.asked) == ("mask", (url,), False)
    with pytest.raises(nm.MontageError, match="mask"):
        read_mask(project.tiles.images[0], (200, 100))


def test_masks_are_not_missed_where_there_are_no_images(folder):
    assert load(folder, tile("t", "gone.png", maskUrl="mask.png")).provenance.omissions == ()


def test_channels_win_and_the_further_ones_are_in_the_ledger(folder):
    channels = [
        {"name": name, "maxIntensity": 90, "mipmapLevels": {"0": {"imageUrl": url}}}
        for name, url in (("DAPI", "a.png"), ("GFP", "b.png"))
    ]
    project = load(folder, tile("t", "m.tif", {"minIntensity": 5, "channels": channels}))
    (image,), (entry,) = project.tiles.images, project.provenance.omissions
    assert (image.path, image.limits) == (str(folder / "a.png"), (0, 90))
    assert (entry.kind, entry.names, entry.asked) == ("channel", ("GFP",), False)


def test_an_intensity_that_is_not_stated_is_renders_default(folder):
    stated = [{"minIntensity": 20}, {"maxIntensity": 99}, {"channels": []}]
    project = load(folder, *(tile(f"t{k}", more=more) for k, more in enumerate(stated)))
    assert [image.limits for image in project.tiles.images] == [(20, 255), (0, 99), (0, 255)]
    assert load(folder, tile("t")).tiles.images[0].limits is None


def write_n5(dataset, volume):
    """Write one raw block: its mode, rank and size, then the values with x running fastest."""
    size = volume.shape[::-1]
    (dataset / "0/0").mkdir(parents=True)
    (dataset / "0/0/0").write_bytes(struct.pack(">2H3I", 0, 3, *size) + volume.tobytes())
    attributes = {"dimensions": size, "blockSize": size, "dataType": "uint8"}
    dump(dataset / "attributes.json", attributes | {"compression": {"type": "raw"}})


@pytest.fixture
def volume(folder):
    values = np.pad(FRAMES, ((0, 0), (7, 2), (30, 5)))
    write_n5(folder / "v.n5/raw/s0", values)
    with h5py.File(folder / "v 1.h5", "w") as file:
        file.create_dataset("raw/s0", data=values, compression="gzip")
        file["0-0-0/mipmap.0"], file["flat"] = FRAMES[2:], FRAMES[2]
        file["signal"] = (32_768 - FRAMES[2].astype(int)).astype(np.int16)
    return folder


CUTOUTS = [
    ("N5_SLICE", "file:///old/v.n5?dataSet=/raw/s0&x=30&y=7&z=2&w=200&h=100"),
    ("N5_SLICE", "n5:///old/v.n5/?dataSet=raw/s0&x=30&y=7&z=2&w=200&h=100"),
    ("H5_SLICE", "file:///old/v%201.h5?dataSet=/raw/s0&x=30&y=7&z=2&w=200&h=100"),
    ("H5_SLICE", "v 1.h5?dataSet=/0-0-0/mipmap.0&z=0"),
    ("H5_SLICE", "v 1.h5?dataSet=flat"),
    ("H5_SLICE", "v 1.h5?dataSet=signal"),
]


@pytest.mark.parametrize(("loader", "url"), CUTOUTS)
def test_hdf5_and_n5_slices_are_read_and_kept_in_a_project(volume, loader, url):
    project = load(volume, tile("t", url, imageLoaderType=loader))
    assert_array_equal(source_of(project.tiles.images[0]).read(), FRAMES[2])
    nm.save(project, volume / "p.montage")
    assert nm.load(volume / "p.montage").tiles.images == project.tiles.images


def test_hdf5_and_n5_slices_are_drawn(volume):
    specs = [tile(url, url, imageLoaderType=loader) for loader, url in CUTOUTS[:3]]
    store = ImageStore(load(volume, *specs).tiles)
    planes = [store.get(row, 0) for row in range(3)]
    assert store.faults == {}
    assert_array_equal([plane.pixels for plane in planes], [FRAMES[2]] * 3)
