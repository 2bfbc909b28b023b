import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose

from napari_montage.core.quality.acquisition.looks import CELLS, LOOK_LENGTH, NO_DATA, Looks
from napari_montage.images.plane import Plane
from napari_montage.matching.seams.looks import look_of


def look(pixels, valid=None):
    values = look_of(Plane(pixels=pixels, valid=valid, step=(1.0, 1.0)))
    assert values.shape == (LOOK_LENGTH,)
    assert np.isfinite(values).all()
    return Looks.of(values[None])


def texture(seed=0):
    noise = np.random.default_rng(seed).standard_normal((500, 630), np.float32)
    return cv2.normalize(cv2.GaussianBlur(noise, (0, 0), 3), None, 5, 250, cv2.NORM_MINMAX, 0)


def test_noise_is_measured_and_is_no_detail():
    found = look(np.random.default_rng(0).normal(1000, 10, (512, 512)).astype(np.float32))
    assert_allclose(found.noise, 100, rtol=0.03)
    assert abs(found.fine.mean()) < 0.05 * 100 / 4
    assert abs(found.coarse.mean()) < 0.1 * 100 / 64


@pytest.mark.parametrize(
    ("dtype", "gain", "offset"), [("u2", 16, 30000), ("i2", 16, -2000), ("f4", 1e-3, 0.5)]
)
def test_any_depth_gives_the_same_look_in_its_own_units(dtype, gain, offset):
    plain, other = look(texture()), look((texture() * float(gain) + offset).astype(dtype))
    assert_allclose(other.coarse / gain**2, plain.coarse, rtol=0.05)
    assert_allclose(other.spread / gain**2, plain.spread, rtol=0.05)
    assert (other.fingerprint * plain.fingerprint).sum() > 0.99


def test_masked_pixels_have_no_say():
    pixels, valid = texture(), np.full((500, 630), 255, np.uint8)
    valid[:, :200] = 0
    plain, masked = look(pixels, valid), look(np.where(valid, pixels, np.uint8(255)), valid)
    assert_allclose(masked.values(), plain.values(), rtol=1e-3)
    assert (masked.fine.reshape(CELLS, CELLS)[:, :5] == NO_DATA).all()
    assert (masked.fine.reshape(CELLS, CELLS)[:, 6:] > 0).all()


def test_clipping_is_seen_at_any_level():
    pixels = texture().astype(np.uint16) * 32
    assert_allclose(look(pixels.clip(0, 4095)).brightest, np.mean(pixels >= 4095), atol=0.01)


def test_other_fields_have_other_fingerprints():
    assert abs((look(texture(0)).fingerprint * look(texture(1)).fingerprint).sum()) < 0.3


@pytest.mark.parametrize("shape", [(1, 1), (5, 900), (24, 24), (33, 700)])
def test_tiny_and_wholly_masked_images_give_finite_looks(shape):
    pixels = np.random.default_rng(0).integers(0, 255, shape, np.uint8)
    assert look(pixels).brightest > 0
    assert look(pixels, np.zeros(shape, np.uint8)).brightest == 0


def test_values_whose_squares_overflow_count_as_no_data():
    pixels = texture().astype(np.float32)
    pixels[:20, :20] = -3e38
    assert look(pixels).coarse[0, 0] == NO_DATA
