from dataclasses import replace

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose

import napari_montage as nm
from napari_montage.core.records.tile_images import HeldArray
from napari_montage.simulate.raw_maps import RawRecipe
from napari_montage.simulate.raw_tiles import make_raw_section
from napari_montage.simulate.section import Grid
from napari_montage.workflow.brightness import with_brightness
from tests.drawing.blending.sections import (
    BOTH,
    SPECIMEN,
    STEP,
    VIGNETTE,
    X,
    asking,
    drawn,
    imaged,
    in_bytes,
    mosaic_of,
    shaded,
    worst_step,
)

RECORDS = {
    "8 bits": lambda tile, k: in_bytes(tile),
    "16 bits": lambda tile, k: (tile * 200).astype(np.uint16),
    "on a pedestal": lambda tile, k: (tile * 20 + 20_000).astype(np.uint16),
    "an offset each": lambda tile, k: in_bytes(tile + 10 * np.sin(3 * k)),
    "signed": lambda tile, k: (tile * 30 - 3000).astype(np.int16),
    "colour": lambda tile, k: in_bytes(np.dstack([tile, tile / 2, tile])),
}


def levelled(project, **options):
    return with_brightness(asking(project, **(options or BOTH)))


@pytest.mark.parametrize("side", [2, 3, 5])
@pytest.mark.parametrize("record", RECORDS)
def test_no_seam_steps_by_a_hundredth_of_the_range(record, side):
    project = shaded(side, RECORDS[record])
    assert worst_step(project) > 0.05
    assert worst_step(levelled(project)) < 0.01


def test_bent_tiles_of_two_cameras_are_levelled_through_their_maps():
    recipe = RawRecipe(grid=Grid(size=(384, 384)), lens_px=6, vignette=0.3, cameras=2, noise=2)
    project, _ = make_raw_section(recipe)
    gains = np.random.default_rng(0).uniform(0.9, 1.1, 9)
    images = tuple(
        replace(image, array=HeldArray(values=(image.array.values * 200.0 * gain).astype("u2")))
        for image, gain in zip(project.tiles.images, gains, strict=True)
    )
    project = replace(project, tiles=replace(project.tiles, images=images))
    project = levelled(nm.solve(nm.find_matches(project), nm.Settings(correct="lens")))
    assert len(project.brightness[0].shading) == 2
    assert worst_step(project, box=48) < 0.01


def test_resin_with_tissue_in_the_middle_shows_no_grid():
    specimen = np.full(SPECIMEN.shape, 200.0)
    specimen[150:500, 150:500] = SPECIMEN[150:500, 150:500]
    picture = drawn(levelled(shaded(3, specimen=specimen)))
    along = picture[:140].mean(0)  # Nine tiles cannot tell a ramp of gains from a tilt.
    x = np.arange(len(along))
    assert abs(along / np.polyval(np.polyfit(x, along, 1), x) - 1).max() < 0.01


@pytest.mark.parametrize("fault", ["dirt", "glare", "blank", "dark"])
def test_one_spoilt_tile_does_not_sway_the_others(fault):
    def record(tile, k):
        tile, noise = in_bytes(tile), np.random.default_rng(0).normal(size=tile.shape)
        if k == 5 and fault in ("dirt", "glare"):
            return cv2.circle(tile, (235, 120), 70, 255 if fault == "glare" else 12, -1)
        return in_bytes(noise + (128 if fault == "blank" else 4)) if k == 5 else tile

    clean, spoilt = (levelled(p).brightness[0] for p in (shaded(4), shaded(4, record)))
    assert_allclose(spoilt.shading[0, 2:], clean.shading[0, 2:], atol=0.003)
    assert np.ptp(np.delete(spoilt.gain / clean.gain, 5)) < 0.03
    assert 0.85 < spoilt.gain[5] < 1.2


def test_a_black_background_stays_black():
    grains = cv2.GaussianBlur(np.random.default_rng(1).normal(size=SPECIMEN.shape), (0, 0), 12) > 0
    project = shaded(
        3, lambda tile, k: np.uint8(tile + 9 * (tile > 0) * (k % 3)), SPECIMEN * grains
    )
    imaging = replace(project.tiles.imaging, padding="none")
    picture = drawn(levelled(replace(project, tiles=replace(project.tiles, imaging=imaging))))
    assert picture[~grains[: len(picture), : len(picture)]].mean() < 1


def test_a_flat_field_alone_keeps_the_exposure_of_each_tile():
    gains = np.where(np.arange(9) == 4, 0.8, 1.0)
    project = imaged(3, lambda tile, k: np.float32(tile * VIGNETTE * gains[k]))
    ratio = drawn(levelled(project, flat_field=True), blend="hard") / SPECIMEN[:672, :672]
    assert ratio[:STEP].std() < 0.01
    assert ratio[260:410, 260:410].mean() / ratio[:STEP].mean() == pytest.approx(0.8, abs=0.01)


def test_gains_alone_do_not_turn_a_tilted_shading_into_a_steep_ramp():
    specimen = np.tile(SPECIMEN, (3, 3))
    project = imaged(10, lambda tile, k: in_bytes(tile * (1 + 0.2 * X)), specimen)
    known = levelled(project, match_brightness=True).brightness[0]
    assert known.shading.size == 0
    assert abs(np.log(known.gain)).max() < 0.25  # Closing every seam would take 0.75.


def test_one_tile_is_left_as_it_is():
    project = shaded(1)
    assert_allclose(drawn(levelled(project)), drawn(project))


def test_the_corrections_are_suggested_only_where_seams_step():
    assert mosaic_of(shaded(3)).advice().endswith("add --flat-field --match-brightness.")
    uneven = imaged(3, lambda tile, k: in_bytes(tile * VIGNETTE * (1, 0.8)[k % 2]))
    assert mosaic_of(uneven, flat_field=True).advice().endswith("add --match-brightness.")
    assert mosaic_of(imaged(3, lambda tile, k: in_bytes(tile))).advice() is None
    assert mosaic_of(shaded(1)).advice() is None
