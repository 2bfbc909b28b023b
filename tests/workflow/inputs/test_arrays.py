from dataclasses import replace

import cv2
import dask.array
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal

import napari_montage as nm
from napari_montage.core.errors import WouldReplace
from napari_montage.core.records.tile_images import HeldArray
from napari_montage.drawing.live import LiveMosaic
from napari_montage.drawing.mosaic import whole_window
from napari_montage.drawing.scene import Scene
from napari_montage.images.store import ImageStore
from napari_montage.simulate.tissue import tissue
from napari_montage.workflow.inputs.arrays import from_arrays
from napari_montage.workflow.outputs.unnamed_images import unnamed_images
from napari_montage.workflow.session.edits import replace_image

SPECIMEN = tissue((720, 720), np.random.default_rng(0)).clip(10, 255).astype(np.uint8)
TRUE = np.array([(0, 0), (304, 3), (2, 297), (299, 305)])
STAGE = np.array([(0, 0), (300, 0), (0, 300), (300, 300)])
IDS = ["a", "b", "c", "d"]
TILES = [SPECIMEN[y : y + 400, x : x + 400] for x, y in TRUE]
KINDS = {
    "numpy": lambda tile: tile,
    "dask": lambda tile: dask.array.from_array(tile, chunks=256),
    "zarr": lambda tile: zarr.array(tile, chunks=(256, 256)),
}


def of_arrays(images=TILES):
    return from_arrays(images, STAGE, ids=IDS)


def stitched(project, path):
    project = nm.solve(nm.find_matches(project))
    lines = nm.render(project, path, match_brightness=True)
    return project, lines, tifffile.imread(path)


@pytest.fixture(scope="module")
def from_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tiles")
    rows = ["file,x,y"]
    for name, tile, (x, y) in zip(IDS, TILES, STAGE, strict=True):
        cv2.imwrite(str(folder / f"{name}.png"), tile)
        rows.append(f"{name}.png,{x},{y}")
    (folder / "tiles.csv").write_text("\n".join(rows))
    return stitched(nm.load(folder / "tiles.csv"), folder / "a.ome.tif")


@pytest.mark.parametrize("kind", KINDS)
def test_arrays_are_matched_solved_and_drawn_like_the_same_tiles_in_files(
    tmp_path, from_files, kind
):
    arrays = of_arrays([KINDS[kind](tile) for tile in TILES])
    project, lines, mosaic = stitched(arrays, tmp_path / "a.ome.tif")
    files, their_lines, their_mosaic = from_files
    found = project.solution.transforms.coefficients
    assert abs(found[:, 0] - found[0, 0] - TRUE).max() < 0.2
    assert_array_equal(project.matches.p, files.matches.p)
    assert_array_equal(found, files.solution.transforms.coefficients)
    assert_array_equal(mosaic, their_mosaic, strict=True)
    assert lines == their_lines
    assert nm.report(project)["trusted"]


def on_screen(project):
    scene = Scene(tiles=project.tiles, transforms=project.stage, rows=np.arange(4))
    window = replace(whole_window(scene), step=8.0, width=88, height=88)
    live = LiveMosaic(lambda: None, lambda: None)
    try:
        live.show(ImageStore(project.tiles, thumbnails=True), scene)
        return live.exact(window)
    finally:
        live.close()


def test_the_live_view_shows_arrays_like_files_and_keeps_none_on_disk(
    tmp_path, monkeypatch, from_files
):
    monkeypatch.setenv("NAPARI_MONTAGE_CACHE", str(tmp_path / "thumbnails"))
    picture = on_screen(of_arrays())
    assert not (tmp_path / "thumbnails").exists()
    assert_array_equal(picture, on_screen(from_files[0]))
    assert (tmp_path / "thumbnails").exists()


def test_an_array_that_fails_is_named_by_its_tile_and_the_rest_is_drawn(tmp_path):
    def fail(block):
        raise RuntimeError

    broken = dask.array.from_array(TILES[1]).map_blocks(fail, meta=TILES[1][:0, :0])
    lines = nm.render(of_arrays([TILES[0], broken, *TILES[2:]]), tmp_path / "a.png")
    assert lines[1] == "Left out 1 tile:"
    assert lines[2].startswith("Tile b, its array: cannot be read")
    assert lines[-1].startswith("Do not trust")


def test_the_channels_that_only_one_tile_has_are_in_the_ledger(tmp_path):
    images = [np.stack([tile] * (3 if tile is TILES[0] else 2)) for tile in TILES]
    project = from_arrays(images, STAGE, ids=IDS, channel_axis=0)
    (omission,) = project.omissions
    assert (omission.kind, omission.number, omission.names) == ("channel", 1, ("a",))
    assert nm.render(project, tmp_path / "a.ome.tif")[-1].startswith("Do not trust")


@pytest.mark.parametrize(
    ("shape", "axis", "layers"),
    [
        ((40, 50, 3), None, (1, 1, 1)),
        ((40, 50, 3), -1, (1, 3, 1)),
        ((3, 40, 50), None, (1, 1, 3)),
        ((5, 2, 40, 50), 1, (1, 2, 5)),
        ((4, 5, 40, 50), None, (4, 1, 5)),
        ((4, 5, 40, 50, 2), 4, (4, 2, 5)),
    ],
)
def test_the_axes_of_a_tile(shape, axis, layers):
    tiles = from_arrays([np.ones(shape)], [(0, 0)], channel_axis=axis).tiles
    assert (tiles.imaging.layers.shape, tiles.size.tolist()) == (layers, [[50, 40]])


def test_no_pixel_is_read_or_copied():
    def fail(block):
        raise AssertionError

    lazy = dask.array.zeros((4, 2, 400, 400)).map_blocks(fail, meta=np.zeros((0,) * 4))
    assert from_arrays(lazy, STAGE, channel_axis=0).tiles.imaging.channel == "auto"
    assert of_arrays().tiles.images[0].array.values is TILES[0]
    stored = from_arrays(zarr.array(np.stack(TILES)), STAGE)
    assert not isinstance(stored.tiles.images[0].array.values, np.ndarray)


def test_without_positions_the_layout_is_found():
    order = [2, 0, 3, 1]
    project = nm.solve(nm.find_matches(from_arrays([TILES[k] for k in order], None)))
    found = project.solution.transforms.coefficients[:, 0]
    assert abs(found - found[1] - TRUE[order]).max() < 0.3


def test_the_guard_lets_an_export_replace_its_like_but_nothing_else(tmp_path):
    assert nm.render(of_arrays(), tmp_path / "a.png") == nm.render(of_arrays(), tmp_path / "a.png")
    cv2.imwrite(str(tmp_path / "b.png"), TILES[0])
    with pytest.raises(WouldReplace):
        nm.render(of_arrays(), tmp_path / "b.png")


def test_a_mask_in_memory_and_a_chosen_channel_are_said_to_go_unnamed(from_files):
    project = from_files[0]
    assert unnamed_images(project) == []
    a, b, *rest = project.tiles.images
    images = (replace(a, mask_array=HeldArray(values=TILES[0])), replace(b, channel=0), *rest)
    mask, channel = unnamed_images(replace(project, tiles=replace(project.tiles, images=images)))
    assert "no mask for 1 tile: a." in mask
    assert "no channel for 1 tile: b." in channel


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"images": []}, "no images"),
        ({"images": [*TILES[:3], "d.png"]}, "Tile d: .*not an array"),
        ({"images": [*TILES[:3], TILES[3][0]]}, r"Tile d: .*shape is \(400,\)"),
        ({"images": [*TILES[:3], np.stack(TILES)]}, "Tile d has 1 channel × 4 planes"),
        ({"images": [np.dstack(TILES)] * 4}, "Tile a: .*Say which axis counts the channels"),
        ({"images": "tiles"}, "list of arrays"),
        ({"channel_axis": 0}, r"Tile a: its shape is \(400, 400\)"),
        ({"images": [np.stack(TILES)] * 4, "channel_axis": 3}, "no channel_axis 3"),
        ({"pixel_size": (4, -1)}, "pixel_size is"),
        ({"channel": "GFP"}, "no channel 'GFP'"),
        ({"images": [*TILES[:3], np.zeros((2, 40_000))]}, "Tile d: .*over 32,000"),
        ({"positions": STAGE[:3]}, r"4 images, but their shape is \(3, 2\)"),
        ({"positions": [(0, 0), (1,)]}, "not a table of numbers"),
        ({"positions": [*STAGE[:3], (0, np.nan)]}, "Tile d: its position is NaN"),
        ({"ids": ["a", "b"]}, "2 ids for 4 images"),
        ({"ids": ["a", "b", "b", "d"]}, "'b' is given to 2 tiles"),
    ],
)
def test_bad_input_is_named(change, cause):
    with pytest.raises(nm.MontageError, match=cause):
        from_arrays(**{"images": TILES, "positions": STAGE, "ids": IDS} | change)


def test_a_saved_result_says_that_it_names_no_image(tmp_path, from_files):
    project = nm.solve(replace(of_arrays(), matches=from_files[0].matches))
    for name in ("tiles.json", "layout.txt"):
        (note,) = nm.save(project, tmp_path / name)
        assert "names no image for 4 tiles: a, b, c and 1 more." in note
        assert not any(image.path for image in nm.load(tmp_path / name).tiles.images)
    with pytest.raises(nm.MontageError, match="tile 'a' has no image name"):
        nm.save(project, tmp_path / "TileConfiguration.txt")


def test_a_file_takes_the_place_of_an_array(from_files):
    project = replace_image(of_arrays(), 0, from_files[0].tiles.images[3].path)
    assert_array_equal(ImageStore(project.tiles).get(0, 0).pixels, TILES[3])
