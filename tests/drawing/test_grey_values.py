import threading
from dataclasses import replace

import cv2
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import napari_montage as nm
from napari_montage.core.errors import silent
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.settings import Rendering
from napari_montage.drawing.live import LiveMosaic
from napari_montage.drawing.mosaic import Mosaic, whole_window
from napari_montage.drawing.scene import Scene
from napari_montage.images import plane as plane_module
from napari_montage.images.contrast import to_bytes
from napari_montage.images.store import ImageStore
from napari_montage.simulate.tissue import tissue

SIDE, STEP = 256, 192
SCENE = tissue((832, 832), np.random.default_rng(0)).clip(10, 255).astype(np.uint8)
Y, X = np.indices((SIDE, SIDE)) / SIDE - 0.5
VIGNETTE = (1 - X**2 - Y**2 + 0.1 * X) / (1 - X**2 - Y**2).mean()


def cut(folder, develop=lambda tile, k: tile, scene=SCENE, invert=False, **images):
    """Cut 4 × 4 tiles. Each further keyword gives a field of `TileImage` for a tile's number."""
    lines = ["file,x,y"]
    for k, (y, x) in enumerate(STEP * np.array(list(np.ndindex(4, 4)))):
        tifffile.imwrite(folder / f"{k}.tif", develop(scene[y : y + SIDE, x : x + SIDE], k))
        lines.append(f"{k}.tif,{x},{y}")
    (folder / "tiles.csv").write_text("\n".join(lines))
    project = nm.load(folder / "tiles.csv", invert=invert)
    changed = tuple(
        replace(image, **{name: value(k) for name, value in images.items()})
        for k, image in enumerate(project.tiles.images)
    )
    return Scene(
        tiles=replace(project.tiles, images=changed), transforms=project.stage, rows=np.arange(16)
    )


def drawn(scene, greys=None, **options):
    window = whole_window(scene)
    mosaic = Mosaic(scene, window, Rendering(**options), silent, greys)
    return mosaic.draw(window), mosaic


def on_screen(scene):
    framed = threading.Event()
    live = LiveMosaic(framed.set, lambda: None)
    store, window = ImageStore(scene.tiles), whole_window(scene)
    try:
        live.show(store, scene)
        live.look_at(window)
        while not live.is_idle:
            framed.wait(0.01)
        return to_bytes(live.picture(window), live.look.limits).astype(int), store
    finally:
        live.close()


def entries(store):
    return {row: omission.kind for row, omission in store.omissions.items()}


DEPTHS = {
    "16 bits": lambda tile: tile.astype(np.uint16) * 257,
    "12 bits": lambda tile: (tile * (4095 / 255)).round().astype(np.uint16),
    "bytes in 16 bits": lambda tile: tile.astype(np.uint16),
    "floats up to 1": lambda tile: tile.astype(np.float32) / 255,
}


@pytest.mark.parametrize("odd", [0, 5])
@pytest.mark.parametrize("depth", DEPTHS)
def test_one_deep_tile_among_bytes_is_drawn_like_them_and_named(tmp_path, depth, odd):
    scene = cut(tmp_path, lambda tile, k: DEPTHS[depth](tile) if k == odd else tile)
    picture, mosaic = drawn(scene)
    assert picture.dtype == np.uint8
    assert_array_equal(picture, SCENE)
    assert entries(mosaic.store) == {odd: "channel"}
    assert f"{odd}.tif" in mosaic.store.omissions[odd].text
    assert_array_equal(on_screen(scene)[0], SCENE)


def test_bytes_among_deep_tiles_are_raised_before_brightness_is_matched(tmp_path):
    scene = cut(tmp_path, lambda tile, k: DEPTHS["16 bits"](tile) if k else tile)
    assert_allclose(drawn(scene, match_brightness=True)[0], SCENE * 257.0, atol=1)


def test_colour_among_grey_is_named_only_if_it_is_lost(tmp_path):
    def develop(tile, k):
        return np.dstack([tile, tile, tile // (k + 1)]) if k < 2 else tile

    picture, mosaic = drawn(cut(tmp_path, develop))
    assert_array_equal(picture[:, :STEP], SCENE[:, :STEP])
    assert entries(mosaic.store) == {1: "channel"}


def test_a_section_can_take_the_type_and_range_of_another(tmp_path):
    _, first = drawn(cut(tmp_path, scene=SCENE.astype(np.uint16), limits=lambda k: (0, 1000)))
    second = cut(tmp_path, scene=SCENE * np.uint16(2), limits=lambda k: (0, 2000))
    assert_array_equal(drawn(second, first.greys)[0], SCENE)


@pytest.mark.parametrize("invert", [False, True])
def test_each_tile_is_stretched_between_its_own_limits(tmp_path, invert):
    scene = cut(
        tmp_path,
        lambda tile, k: tile.astype(np.uint16) * (k + 1) + 100 * k,
        invert=invert,
        limits=lambda k: (100.0 * k, 100.0 * k + 255 * (k + 1)),
    )
    picture, white = drawn(scene)[0], 1500 + 255 * 16
    assert_allclose(~picture if invert else picture, SCENE * (white / 255), atol=1)
    assert_allclose(on_screen(scene)[0], ~SCENE if invert else SCENE, atol=1)


def test_bytes_with_different_limits_come_out_as_render_draws_them(tmp_path):
    scene = cut(tmp_path, limits=lambda k: (0, 255) if k else (50, 150))
    picture = drawn(scene)[0]
    stretched = ((SCENE - 50.0) * 2.55).clip(0, 255)
    assert_allclose(picture[:STEP, :STEP], stretched[:STEP, :STEP], atol=0.51)
    assert_array_equal(picture[SIDE:], SCENE[SIDE:])


@pytest.mark.parametrize("limits", [(0, 255), (50, 150), (7, 7)])
@pytest.mark.parametrize("factor", [np.uint8(1), np.uint16(200)])
def test_one_range_for_all_tiles_changes_no_value(tmp_path, limits, factor):
    scene = cut(tmp_path, scene=SCENE * factor, limits=lambda k: limits)
    assert_array_equal(drawn(scene)[0], SCENE * factor)


def test_a_tile_whose_mask_fails_is_drawn_without_it(tmp_path):
    (tmp_path / "3.png").write_bytes(b"no image")
    scene = cut(tmp_path, mask=lambda k: str(tmp_path / f"{k}.png") if k in (3, 4) else "")
    picture, mosaic = drawn(scene)
    assert_array_equal(picture, SCENE)
    assert entries(mosaic.store) == {3: "mask", 4: "mask"}
    for _ in range(2):  # The second store could be served by a thumbnail.
        store = ImageStore(scene.tiles, thumbnails=True)
        assert store.get(4, 3) is not None
        assert "4.png" in store.omissions[4].text


def test_every_tile_that_is_not_drawn_is_entered(tmp_path):
    def develop(tile, k):
        return np.where(k == 2, np.nan, tile).astype(np.float32)

    scene = cut(tmp_path, develop, found=lambda k: k != 1)
    (tmp_path / "0.tif").write_bytes(b"")
    flat = scene.transforms.coefficients.copy()
    flat[5, 1:] = 0
    _, mosaic = drawn(replace(scene, transforms=Transforms(flat)))
    assert entries(mosaic.store) == dict.fromkeys((0, 1, 2, 5), "tile")


@pytest.mark.parametrize("error", [ZeroDivisionError, MemoryError])
def test_a_decoder_that_raises_anything_costs_only_its_tiles(tmp_path, monkeypatch, error):
    scene, picture_of = cut(tmp_path), plane_module.picture_of

    def fragile(image, imaging):
        if image in scene.tiles.images[:8]:
            raise error
        return picture_of(image, imaging)

    monkeypatch.setattr(plane_module, "picture_of", fragile)
    picture, store = on_screen(scene)
    assert_array_equal(picture[2 * STEP :], SCENE[2 * STEP :])
    assert store.faults[0] == f"{scene.tiles.images[0].path}: cannot be read: {error.__name__}."
    assert entries(drawn(scene)[1].store) == dict.fromkeys(range(8), "tile")


def error_of(picture, wanted):
    return np.sqrt(np.mean((picture - wanted.astype(float)) ** 2)) / wanted.std()


LEVELS = {"mean of 0": 0.0, "barely positive": 3.0, "negative": -500.0}


@pytest.mark.parametrize("level", LEVELS)
def test_corrections_leave_even_signed_tiles_as_they_are(tmp_path, level):
    wanted = (SCENE - SCENE.mean() + LEVELS[level]).astype(np.float32)
    scene = cut(tmp_path, scene=wanted)
    assert error_of(drawn(scene, flat_field=True)[0], wanted) < 0.05
    assert error_of(drawn(scene, match_brightness=True)[0], wanted) < 0.001


@pytest.mark.parametrize("offset", [SCENE.mean(), 1000])
def test_vignetting_is_undone_after_an_offset_was_taken_off(tmp_path, offset):
    scene = cut(tmp_path, lambda tile, k: (tile * VIGNETTE - offset).astype(np.float32))
    plain, flat = (error_of(drawn(scene, flat_field=f)[0], SCENE - float(offset)) for f in (0, 1))
    assert flat < plain / 2


def test_vignetting_is_undone_in_inverted_tiles(tmp_path):
    scene = cut(tmp_path, lambda tile, k: (tile * VIGNETTE * 0.8).astype(np.uint8), invert=True)
    plain, flat = (error_of(drawn(scene, flat_field=f)[0], 255 - SCENE * 0.8) for f in (0, 1))
    assert flat < plain / 2


def test_signed_tiles_are_matched_in_contrast_and_level(tmp_path):
    wanted, rng = SCENE - SCENE.mean(), np.random.default_rng(0)
    gains, offsets = rng.uniform(0.7, 1.3, 16), rng.uniform(-20, 20, 16)
    scene = cut(tmp_path, lambda tile, k: np.float32(tile * gains[k] + offsets[k]), wanted)
    picture = drawn(scene, match_brightness=True)[0]
    assert np.corrcoef(picture.ravel(), wanted.ravel())[0, 1] > 0.999
    assert picture.std() == pytest.approx(wanted.std(), rel=0.1)


@pytest.mark.parametrize("background", [0, 2])
def test_corrections_leave_grains_on_black_as_they_are(tmp_path, background):
    noise = cv2.GaussianBlur(np.random.default_rng(1).normal(size=SCENE.shape), (0, 0), 20)
    wanted = np.where(noise > np.median(noise), SCENE, np.uint8(background))
    picture, _ = drawn(cut(tmp_path, scene=wanted), flat_field=True, match_brightness=True)
    assert error_of(picture, wanted) < 0.05
