from dataclasses import replace

import numpy as np

import napari_montage as nm
from napari_montage.core.errors import silent
from napari_montage.images.store import ImageStore
from napari_montage.matching.signal.camera_pattern import camera_pattern

RNG = np.random.default_rng(0)
TISSUE = RNG.normal(100, 10, (4, 96, 96)).astype(np.float32)
DUST = RNG.normal(0, 10, (96, 96)).astype(np.float32)


def pattern_of_alike_sections(images):
    tiles = nm.from_arrays([*images] * 4, [(80 * k, 0) for k in range(4)] * 4).tiles
    tiles = replace(tiles, z=np.arange(4.0).repeat(4))
    return camera_pattern(ImageStore(tiles, grey=True), np.arange(16), silent)


def test_tissue_that_sections_share_is_not_the_camera_s():
    assert pattern_of_alike_sections(TISSUE) is None


def test_dust_is_found_in_a_series_of_sections():
    found = pattern_of_alike_sections(TISSUE + DUST)
    assert np.corrcoef(found.ravel(), DUST.ravel())[0, 1] > 0.8
