import os
import tracemalloc
from dataclasses import replace

import cv2
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal

import napari_montage as nm
from napari_montage.cli.main import main
from napari_montage.core.errors import Cancelled
from napari_montage.core.geometry.lenses import Lens, Polynomial
from napari_montage.core.geometry.local_warps import DisplacementGrid
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.simulate.tissue import tissue
from napari_montage.workflow.outputs.exporting import export
from tests.helpers import staged

PICTURE = tissue((1160, 1440), np.random.default_rng(0)).clip(10, 255).astype(np.uint8)
KINDS = {
    "uint8": PICTURE,
    "uint16": PICTURE.astype(np.uint16) * 200 + 7,
    "int16": PICTURE.astype(np.int16) * 4 - 501,
    "float32": PICTURE.astype(np.float32) / 7,
    "colour": np.dstack([PICTURE, PICTURE[::-1], PICTURE // 2]),
}


def cut(folder, picture=PICTURE, develop=lambda tile, k: tile):
    """Cut 3 × 3 tiles of 560 × 440 px, overlapping by 120 and 80, and list their true places."""
    (folder / "tiles").mkdir()
    lines = ["file,x,y"]
    for k, (row, column) in enumerate(np.ndindex(3, 3)):
        x, y, name = 440 * column, 360 * row, f"tiles/tile_{row}_{column}.tif"
        tifffile.imwrite(folder / name, develop(picture[y : y + 440, x : x + 560], k))
        lines.append(f"{name},{x},{y}")
    (folder / "tiles.csv").write_text("\n".join(lines))
    return nm.load(folder / "tiles.csv", pixel_size=4.0)


def rendered(project, folder, **options):
    nm.render(project, folder / "out.ome.tif", **options)
    return tifffile.imread(folder / "out.ome.tif")


@pytest.mark.parametrize("blend", ["feather", "hard", "seam"])
@pytest.mark.parametrize("kind", KINDS)
def test_tiles_in_their_places_give_the_image_back_in_its_bit_depth(tmp_path, kind, blend):
    picture = rendered(cut(tmp_path, KINDS[kind]), tmp_path, blend=blend)
    assert picture.dtype == KINDS[kind].dtype
    np.testing.assert_allclose(picture, KINDS[kind], rtol=1e-6)


def test_a_folder_of_tiles_in_and_the_image_out(tmp_path, capsys):
    cut(tmp_path)
    assert main(["render", str(tmp_path / "tiles"), "-o", str(tmp_path / "tiles/mosaic.png")]) == 0
    picture = cv2.imread(str(tmp_path / "tiles/mosaic.png"), cv2.IMREAD_UNCHANGED)
    assert picture.shape == PICTURE.shape
    assert abs(picture.astype(int) - PICTURE).mean() < 0.3
    assert "mosaic.png" in nm.load(tmp_path / "tiles").provenance.notes[0]


def test_stage_positions_are_drawn_with_a_hint_and_stitched_on_request(tmp_path, capsys):
    cut(tmp_path)
    listing, out = tmp_path / "tiles.csv", tmp_path / "out.png"
    listing.write_text(listing.read_text().replace("440,360", "449,351"))
    errors, hints = [], []
    for flags in ([], ["--stitch"]):
        assert main(["render", str(listing), "-o", str(out), *flags]) == 0
        picture = cv2.imread(str(out), cv2.IMREAD_UNCHANGED)
        errors.append(abs(picture[:1100, :1400].astype(int) - PICTURE[:1100, :1400]).mean())
        hints.append("add --stitch" in capsys.readouterr().out)
    assert hints == [True, False]
    assert errors[1] < 0.5 < 2 < errors[0]


@pytest.mark.parametrize("kind", ["uint16", "colour"])
def test_independent_readers_open_the_pyramids_with_their_pixel_size(tmp_path, kind):
    from ome_zarr.io import parse_url
    from ome_zarr.reader import Reader

    project, picture = cut(tmp_path, KINDS[kind]), KINDS[kind]
    for name in ("m.ome.tif", "m.ome.zarr", "m.ome.zarr", "m.png"):
        nm.render(project, tmp_path / name)
    half = cv2.resize(picture, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    with tifffile.TiffFile(tmp_path / "m.ome.tif") as tiff:
        assert tiff.is_ome and tiff.is_bigtiff and tiff.pages[0].is_tiled
        pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
        assert (pixels["PhysicalSizeX"], pixels["PhysicalSizeXUnit"]) == (4, "nm")
        assert_array_equal(tiff.series[0].levels[1].asarray(), half)
    node = next(Reader(parse_url(str(tmp_path / "m.ome.zarr")))())
    for level, wanted in zip(node.data, (picture, half), strict=True):
        assert_array_equal(level, np.moveaxis(wanted, -1, 0) if kind == "colour" else wanted)
    assert node.metadata["coordinateTransformations"][1][0]["scale"][-2:] == [8, 8]
    png = cv2.imread(str(tmp_path / "m.png"), cv2.IMREAD_UNCHANGED)
    assert_array_equal(png[..., ::-1] if kind == "colour" else png, picture)


def test_region_and_scale(tmp_path):
    project = cut(tmp_path)
    assert_array_equal(
        rendered(project, tmp_path, region=(400, 300, 700, 90)), PICTURE[300:390, 400:1100]
    )
    small = cv2.resize(PICTURE, None, fx=0.25, fy=0.25, interpolation=cv2.INTER_AREA)
    assert abs(rendered(project, tmp_path, scale=0.25).astype(int) - small).max() <= 1
    with pytest.raises(nm.MontageError, match="no image to draw"):
        rendered(project, tmp_path, region=(9000, 0, 5, 5))


def test_an_elastic_tile_is_drawn_straight(tmp_path):
    project = cut(tmp_path)
    shifts = np.zeros((9, 9, 2))
    shifts[1::2, 1::2] = (6.0, -5.0)  # No node of a grid of 5 × 5 moves.
    field = DisplacementGrid(corner=np.zeros(2), spacing=np.array([70.0, 55.0]), shifts=shifts)
    raw = np.dstack(np.meshgrid(np.arange(560.0), np.arange(440.0)))
    world = project.stage.apply(4, field(raw)).astype(np.float32)
    tifffile.imwrite(project.tiles.images[4].path, cv2.remap(PICTURE, world, None, cv2.INTER_CUBIC))
    elastic = tuple(field if row == 4 else None for row in range(9))
    mended = replace(project, tiles=replace(project.tiles, elastic=elastic))

    def likeness(picture):
        return cv2.matchTemplate(picture, PICTURE[450:710, 570:870], cv2.TM_CCOEFF_NORMED).max()

    assert likeness(rendered(project, tmp_path)) < 0.95
    assert likeness(rendered(mended, tmp_path, overwrite=True)) > 0.995


def test_lens_polynomial_and_mask_are_honoured(tmp_path):
    project = cut(tmp_path)
    lens = Lens(
        steps=[Polynomial(np.array([[0, 0], [1, 0], [0, 1], [2e-5, 0], [0, -3e-5], [4e-5, 0]]))]
    )
    bent = project.stage.padded(6)
    bent[:, 3:] = [[0, 2e-5], [-3e-5, 0], [0, 1e-5]]
    bent, raw = Transforms(bent), np.dstack(np.meshgrid(np.arange(560.0), np.arange(440.0)))
    mask = np.full((440, 560), 255, np.uint8)
    mask[200:230, 30:60] = 0
    cv2.imwrite(str(tmp_path / "mask.png"), mask)
    for row, image in enumerate(project.tiles.images):
        world = bent.apply(row, lens(raw)).astype(np.float32)
        tifffile.imwrite(
            image.path,
            cv2.remap(PICTURE, world, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT) | ~mask,
        )
    images = tuple(
        replace(image, mask=str(tmp_path / "mask.png")) for image in project.tiles.images
    )
    picture = rendered(
        staged(replace(project, tiles=replace(project.tiles, lenses=(lens,), images=images)), bent),
        tmp_path,
    )
    _, _, (x, y), _ = cv2.minMaxLoc(
        cv2.matchTemplate(picture[:200, :200], PICTURE[50:150, 50:150], cv2.TM_SQDIFF)
    )
    difference = abs(picture[y:, x:][:1000, 100:1300].astype(int) - PICTURE[50:1050, 150:1350])
    assert difference.mean() < 3  # The two lie a fraction of a pixel apart.
    assert difference.max() < 45


def test_feathering_fades_and_hard_seams_cut(tmp_path):
    project = cut(tmp_path, develop=lambda tile, k: np.full_like(tile, 100 + 60 * (k % 2)))
    hard, soft = (
        rendered(project, tmp_path, blend=b)[180, 400:600].astype(int) for b in ("hard", "feather")
    )
    assert np.flatnonzero(np.diff(hard)).tolist() == pytest.approx([99], abs=3)
    assert (soft[0], soft[-1]) == (100, 160)
    assert abs(np.diff(soft)).max() <= 2


def test_flat_field_and_brightness_matching(tmp_path):
    y, x = np.indices((440, 560)) / np.array([440, 560])[:, None, None] - 0.5
    gains = np.random.default_rng(0).uniform(0.7, 1, 9)
    project = cut(
        tmp_path,
        develop=lambda tile, k: (tile * gains[k] * (1 - x**2 - y**2 + 0.1 * x)).astype(np.float32),
    )

    def unevenness(**options):
        ratio = rendered(project, tmp_path, **options) / PICTURE
        return ratio.std() / ratio.mean()

    plain, flat = unevenness(), unevenness(flat_field=True)
    both = unevenness(flat_field=True, match_brightness=True)
    assert plain > flat > 2 * both
    assert both < 0.04


def test_inverting_and_cropping(tmp_path):
    cut(tmp_path)
    picture = rendered(nm.load(tmp_path / "tiles.csv", invert=True, crop=(0, 0, 0, 30)), tmp_path)
    assert_array_equal(picture, ~PICTURE[:-30])


def test_a_crop_moves_no_pixel_and_leaves_no_band_at_the_far_sides(tmp_path):
    cut(tmp_path)
    picture = rendered(nm.load(tmp_path / "tiles.csv", crop=(5, 7, 11, 30)), tmp_path)
    assert_array_equal(picture[7:, 5:], PICTURE[7:-30, 5:-11])


@pytest.mark.parametrize("name", ["far.ome.tif", "far.ome.zarr"])
def test_four_tiles_in_a_vast_square_take_little_memory(tmp_path, name):
    tifffile.imwrite(tmp_path / "a.tif", PICTURE[:256, :256])
    (tmp_path / "t.csv").write_text(
        "id,file,x,y\n"
        + "".join(f"{x}{y},a.tif,{59744 * x},{59744 * y}\n" for x, y in np.ndindex(2, 2))
    )
    tracemalloc.start()
    try:
        assert nm.render(nm.load(tmp_path / "t.csv"), tmp_path / name) == [
            "The mosaic is 60,000 × 60,000 px of uint8."
        ]
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    if name.endswith("zarr"):
        assert_array_equal(
            zarr.open_group(tmp_path / name, mode="r")["0"][-256:, -256:], PICTURE[:256, :256]
        )
    with pytest.raises(nm.MontageError, match="too large for a PNG"):
        nm.render(nm.load(tmp_path / "t.csv"), tmp_path / "far.png")


@pytest.mark.parametrize("name", ["m.ome.tif", "m.ome.zarr", "m.png"])
def test_an_interrupted_export_leaves_nothing(tmp_path, name):
    project = cut(tmp_path)

    def cancel(step, share):
        if share > 0:
            raise Cancelled

    with pytest.raises(Cancelled):
        export(
            replace(project, rendering=replace(project.rendering, scale=2.0)),
            tmp_path / name,
            None,
            None,
            overwrite=False,
            progress=cancel,
        )
    assert sorted(os.listdir(tmp_path)) == ["tiles", "tiles.csv"]


def test_broken_images_are_named_and_inputs_are_safe(tmp_path):
    project = cut(tmp_path)
    paths = [image.path for image in project.tiles.images]
    os.truncate(paths[4], 5000)
    tifffile.imwrite(paths[8], KINDS["uint16"][:440, :560])
    told = nm.render(project, tmp_path / "out.ome.tif")
    assert told[1] == "Left out 1 tile:"
    assert {line.split(":")[0] for line in told} & set(paths) == {paths[4], paths[8]}
    assert_array_equal(tifffile.imread(tmp_path / "out.ome.tif")[:400], PICTURE[:400])
    with pytest.raises(nm.MontageError, match="is an input"):
        nm.render(project, paths[0])
    (tmp_path / "mine.zarr").mkdir()
    (tmp_path / "mine.zarr/notes.txt").write_text("mine")
    with pytest.raises(nm.MontageError, match="no output of napari-montage"):
        nm.render(project, tmp_path / "mine.zarr")
