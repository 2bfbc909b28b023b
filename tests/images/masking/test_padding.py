from dataclasses import replace

import cv2
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import napari_montage as nm
from napari_montage.images.store import ImageStore
from napari_montage.simulate.tissue import tissue

SIDE, STEP = 256, 192
WHOLE = SIDE + 2 * STEP
TISSUE = tissue((WHOLE, WHOLE), np.random.default_rng(0)).clip(10, 255).astype(np.uint8)
V, U = np.indices(TISSUE.shape) / WHOLE - 0.5
Y, X = np.indices((SIDE, SIDE)) / (SIDE - 1) - 0.5


def clouds(sigma, share_black, seed=1):
    noise = cv2.GaussianBlur(np.random.default_rng(seed).normal(size=TISSUE.shape), (0, 0), sigma)
    return noise > np.quantile(noise, share_black)


def turned(angle):
    at = (X + 1j * Y) * np.exp(1j * angle)
    return np.maximum(abs(at.real), abs(at.imag)) < 0.5 / (np.cos(angle) + abs(np.sin(angle)))


SPECIMENS = {
    "clipped tissue": np.quantile(TISSUE, 0.25) < TISSUE,
    "clipped noise": clouds(0.5, 0.6),
    "pores": clouds(8, 0.25),
    "lakes": clouds(30, 0.25),
    "grains": clouds(12, 0.7),
    "dark field": clouds(3, 0.45) & ~clouds(3, 0.55),
    "a round section": np.hypot(U, V) < 0.46,
    "a straight edge": U + 0.1 * V > -0.38,
    "a turned square": np.maximum(abs(U + 0.1 * V), abs(V - 0.1 * U)) < 0.42,
}
PADDINGS = {
    "slanted on two sides": lambda k: abs(X + 0.04 * Y) < 0.45,
    "slanted on one side": lambda k: X + 0.06 * Y > -0.42,
    "thin": lambda k: X > -0.495,
    "aperture": lambda k: np.hypot(X, Y) < 0.56,
    "pincushion": lambda k: (abs(X) < 0.46 + 0.16 * Y**2) & (abs(Y) < 0.46 + 0.16 * X**2),
    "two cameras": lambda k: (X if k % 2 else Y) + 0.06 * (Y if k % 2 else X) < 0.43,
    "each turned": lambda k: turned(0.04 + 0.01 * k),
    "each shifted": lambda k: (-0.49 + 0.01 * k < X) & (0.41 + 0.008 * k > Y),
    "one broken scan": lambda k: (Y < 0.35) | (k != 4),
}


def places():
    return [np.s_[STEP * r :, STEP * c :] for r, c in np.ndindex(3, 3)]


def cut(folder, scene, data=lambda k: True, suffix="tif", **imaging):
    lines = ["file,x,y"]
    for k, place in enumerate(places()):
        cv2.imwrite(str(folder / f"{k}.{suffix}"), scene[place][:SIDE, :SIDE] * data(k))
        lines.append(f"{k}.{suffix},{place[1].start},{place[0].start}")
    (folder / "tiles.csv").write_text("\n".join(lines))
    project = nm.load(folder / "tiles.csv")
    tiles = replace(project.tiles, imaging=replace(project.tiles.imaging, **imaging))
    return replace(project, tiles=tiles)


def seen(data):
    """Mark the part of the scene that some tile shows."""
    covered = np.zeros(TISSUE.shape, bool)
    for k, place in enumerate(places()):
        covered[place][:SIDE, :SIDE] |= data(k)
    return covered


def padded(project, level=0):
    store = ImageStore(project.tiles)
    for row in range(len(project.tiles)):
        assert store.get(row, level) is not None
    return store.padded


def exported(project, folder, **options):
    nm.render(project, folder / "out.ome.tif", **options)
    return tifffile.imread(folder / "out.ome.tif")


@pytest.mark.parametrize("specimen", SPECIMENS)
def test_the_black_around_a_specimen_is_data(tmp_path, specimen):
    scene = TISSUE * SPECIMENS[specimen]
    project = cut(tmp_path, scene, invert=True)
    assert padded(project) == set()
    assert_array_equal(exported(project, tmp_path), ~scene)


@pytest.mark.parametrize("blend", ["feather", "hard"])
@pytest.mark.parametrize("padding", PADDINGS)
def test_padding_darkens_no_neighbour_and_costs_no_real_pixel(tmp_path, padding, blend):
    data = PADDINGS[padding]
    project = cut(tmp_path, TISSUE, data)
    assert padded(project) == {k for k in range(9) if not data(k).all()}
    assert_array_equal(exported(project, tmp_path, blend=blend), TISSUE * seen(data))


@pytest.mark.parametrize("specimen", ["clipped tissue", "clipped noise", "pores", "grains"])
def test_padding_around_a_specimen_on_black_is_known_by_its_shape(tmp_path, specimen):
    scene, data = TISSUE * SPECIMENS[specimen], PADDINGS["slanted on two sides"]
    project = cut(tmp_path, scene, data)
    assert_array_equal(exported(project, tmp_path), scene * seen(data))
    assert ImageStore(project.tiles).get(4, 0).valid[:, 32:-32].all()


@pytest.mark.parametrize("level", [0, 1, 3])
@pytest.mark.parametrize("padding", ["slanted on one side", "each turned"])
def test_padding_is_found_in_a_jpeg_at_every_level(tmp_path, padding, level):
    assert len(padded(cut(tmp_path, TISSUE, PADDINGS[padding], "jpg"), level)) == 9


@pytest.mark.parametrize("kind", ["colour", "signed", "tiny floats"])
def test_padding_is_zero_in_every_type(tmp_path, kind):
    scene = {
        "colour": np.dstack([TISSUE, 0 * TISSUE, 0 * TISSUE]),
        "signed": TISSUE.astype(np.int16) * 2 - 301,
        "tiny floats": TISSUE.astype(np.float32) * 2.0**-30,
    }[kind]
    shape = (1,) * (scene.ndim - 2)
    data = PADDINGS["aperture"]
    project = cut(tmp_path, scene, lambda k: data(k).reshape(SIDE, SIDE, *shape))
    wanted = scene * seen(data).reshape(WHOLE, WHOLE, *shape)
    picture = exported(project, tmp_path, blend="hard")
    assert_array_equal(picture[..., ::-1] if shape else picture, wanted)


def test_a_smaller_export_keeps_the_pixels_beside_padding(tmp_path):
    project = cut(tmp_path, TISSUE, lambda k: X > -0.5 + 15.5 / 255)
    half = cv2.resize(TISSUE, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    assert_array_equal(exported(project, tmp_path, scale=0.5)[:, 8:], half[:, 8:])


def test_the_option_overrides_the_choice_either_way(tmp_path):
    assert padded(cut(tmp_path, TISSUE, PADDINGS["aperture"], padding="none")) == set()
    scene = TISSUE * SPECIMENS["a straight edge"]
    project = cut(tmp_path, scene, padding="black")
    assert padded(project) == {0, 3, 6}
    assert_array_equal(exported(project, tmp_path), scene)


def test_thumbnails_remember_padding_and_follow_the_option(tmp_path):
    tiles = cut(tmp_path, TISSUE, PADDINGS["aperture"]).tiles
    plain = replace(tiles, imaging=replace(tiles.imaging, padding="none"))
    stores = [ImageStore(each, thumbnails=True) for each in (tiles, tiles, plain)]
    assert [store.get(0, 2).valid is None for store in stores] == [False, False, True]
    assert [store.padded for store in stores] == [{0}, {0}, set()]


def test_real_grains_on_black_are_matched_whole(shared):
    project = nm.load(shared / "data/zircon-bse", columns=4)
    assert padded(project) == padded(project, 3) == set()
    assert len(nm.find_matches(project).matches.pairs) == 3


def test_real_lens_corrected_tiles_are_all_padded(shared):
    project = nm.load(shared / "data/fafb-section/layout_acquire.txt")
    assert len(padded(project, 3)) == 37
