"""The tags and the data bars of SEM images."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageDraw

import napari_montage as nm
from napari_montage.images.sources.opening import source_of
from napari_montage.workflow.inputs.options import recipe_of, with_recipe
from tests.formats.microscopes.acquisitions import HEIGHT, WIDTH, shots

SHOTS = list(shots(4))
PLANNED = [(shot.planned.real, shot.planned.imag) for shot in SHOTS]


def fei(path, shot, degrees=0):
    text = (
        f"[Beam]\r\nScanRotation={np.radians(degrees)}\r\n[Scan]\r\nPixelWidth=8e-009\r\n"
        f"[Stage]\r\nStageX={shot.planned.real * 8e-9 + 0.01}\r\n"
        f"StageY={-shot.planned.imag * 8e-9}\r\nSpecTilt=\r\n"
        f"[Image]\r\nResolutionX={WIDTH}\r\nResolutionY={HEIGHT}\r\n"
    )
    pixels = np.pad(shot.pixels, ((0, 20), (0, 0)))
    tifffile.imwrite(path, pixels, extratags=[(34682, "s", 0, text, True)])


def zeiss(path, shot):
    """The stage's axes are swapped against the image's."""
    entries = {
        "AP_PIXEL_SIZE": f"Pixel Size = {8 * WIDTH / 1024} nm",
        "AP_STAGE_AT_X": f"Stage at X = {60 - shot.planned.imag * 8e-6:.7f} mm",
        "AP_STAGE_AT_Y": f"Stage at Y = {60 + shot.planned.real * 8e-6:.7f} mm",
    }
    text = "0\r\n" + "".join(f"{key}\r\n{value}\r\n" for key, value in entries.items())
    tifffile.imwrite(path, shot.pixels, extratags=[(34118, "B", len(text), text.encode(), True)])


def test_tags_give_places_pixel_size_and_crop_and_the_user_has_the_last_word(tmp_path):
    for k, shot in enumerate(SHOTS):
        fei(tmp_path / f"image{k}.tif", shot)
    project = nm.load(tmp_path)
    assert_allclose(project.stage.coefficients[:, 0], PLANNED, atol=1e-3)
    assert project.tiles.imaging.pixel_size_nm == pytest.approx(8)
    assert project.tiles.imaging.crop == (0, 0, 0, 20)
    assert "20 px at the bottom" in project.provenance.notes[-1]
    recipe = recipe_of(project)
    inverted = with_recipe(project, replace(recipe, reading=replace(recipe.reading, invert=True)))
    assert inverted.tiles.imaging.crop == (0, 0, 0, 20)
    for crop in ((0, 0, 0, 0), (1, 2, 3, 4)):
        edited = with_recipe(project, replace(recipe, reading=replace(recipe.reading, crop=crop)))
        for own in (nm.load(tmp_path, crop=crop), edited):
            assert own.tiles.imaging.crop == crop and "Cropped" not in own.provenance.notes[-1]
    assert nm.load(tmp_path, columns=6).stage.coefficients[:, 0, 1].max() == 0


def test_names_tell_which_way_the_stage_runs(tmp_path):
    for shot in SHOTS:
        zeiss(tmp_path / f"r{shot.row}_c{shot.column}.tif", shot)
    assert_allclose(nm.load(tmp_path).stage.coefficients[:, 0], PLANNED, atol=0.02)


@pytest.mark.parametrize(("degrees", "cause"), [(30, "turned by 30°"), (0, "on one another")])
def test_useless_positions_leave_the_layout_unknown(tmp_path, degrees, cause):
    for k, shot in enumerate(SHOTS):
        fei(tmp_path / f"image{k}.tif", shot if degrees else SHOTS[0], degrees)
    provenance = nm.load(tmp_path).provenance
    assert provenance.layout == "unknown" and cause in provenance.notes[0]


def test_tags_serve_the_tiles_of_a_table_in_microns(tmp_path):
    for k in range(2):
        fei(tmp_path / f"{k}.tif", SHOTS[0])
    (table := tmp_path / "t.csv").write_text("file,x (um),y (um)\n0.tif,0,0\n1.tif,2,0\n")
    project = nm.load(table)
    assert project.stage.coefficients[1, 0, 0] == pytest.approx(250)
    assert project.tiles.imaging.crop == (0, 0, 0, 20)


def with_bar(pixels, k, paper, ink):
    bar = Image.new("L", (WIDTH, 30), paper)
    draw = ImageDraw.Draw(bar)
    draw.text((8, 2), f"EHT = 5.00 kV   WD = 3.9 mm   Signal A = InLens   10:{17 * k:02}", ink)
    draw.rectangle((200, 19, 290, 23), ink)
    return np.vstack([pixels, bar])


def on_black(shot):
    return np.where(shot.pixels > np.quantile(shot.pixels, 0.9), 255, 0).astype(np.uint8)


def crop_of(folder, images, suffix):
    for k, pixels in enumerate(images):
        Image.fromarray(pixels).save(folder / f"{k}.{suffix}", quality=92)
    return nm.load(folder).tiles.imaging.crop


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif"])
@pytest.mark.parametrize(("paper", "ink"), [(0, 255), (255, 0), (90, 255)])
def test_a_bar_without_tags_is_found_at_either_edge(tmp_path, suffix, paper, ink):
    images = [with_bar(shot.pixels, k, paper, ink) for k, shot in enumerate(SHOTS)]
    assert crop_of(tmp_path, images, suffix) == (0, 0, 0, 30)
    assert crop_of(tmp_path, [each[::-1] for each in images[:6]], suffix) == (0, 30, 0, 0)


@pytest.mark.parametrize("number", [2, 6])
def test_specimen_on_black_is_never_cropped(tmp_path, number):
    images = [on_black(shot) for shot in SHOTS[:number]]
    assert crop_of(tmp_path, images, "png") == (0, 0, 0, 0)
    assert crop_of(tmp_path, [np.pad(each, 30) for each in images], "png") == (0, 0, 0, 0)
    barred = [with_bar(each, k, 0, 255) for k, each in enumerate(images)]
    assert 24 <= crop_of(tmp_path, barred, "png")[3] <= 30


@pytest.mark.parametrize(
    ("name", "pixel_nm", "bar"),
    [("FEI-Helios-Ebeam-8bits.tif", 3372.4, 29), ("test_tiff_Zeiss_SEM_512pix.tif", 11.65, 34)],
)
def test_real_tags(shared, tmp_path, name, pixel_nm, bar):
    for copy in ("a.tif", "b.tif"):
        shutil.copy(shared / "data/sem-tags" / name, tmp_path / copy)
        tiles = nm.load(tmp_path).tiles
        assert tiles.imaging.pixel_size_nm == pytest.approx(pixel_nm, rel=1e-3)
        assert tiles.imaging.crop == (0, 0, 0, bar) and source_of(tiles.images[0]).channels == 1


def test_real_bars(shared):
    assert 60 <= nm.load(shared / "data/zircon-bse").tiles.imaging.crop[3] <= 68
    for name in ("maps-powder", "mussel-sem", "confocal-fiji", "fafb-section", "vnc-sections"):
        assert nm.load(shared / "data" / name).tiles.imaging.crop == (0, 0, 0, 0)


@pytest.mark.parametrize("suffix", ["png", "bmp", "tif"])
def test_a_palette_of_greys_is_grey(tmp_path, suffix):
    image = Image.fromarray(SHOTS[0].pixels)
    image.putpalette(np.arange(255, -1, -1, dtype=np.uint8).repeat(3).tobytes())
    image.save(tmp_path / f"a.{suffix}")
    source = source_of(nm.load(tmp_path).tiles.images[0])
    assert source.channels == 1
    assert_array_equal(source.read(), 255 - SHOTS[0].pixels)
