import cv2
import numpy as np
import pytest
from scipy import ndimage

from napari_montage.matching.seams.cells import measure_cells

SIDE, PAD = 32, 48


def texture(seed=0):
    noise = np.random.default_rng(seed).normal(size=(128 + 2 * PAD, 320 + 2 * PAD))
    return 400 * ndimage.gaussian_filter(noise, 2)


def shifted(picture, x, y):
    return np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(picture), (y, x))).real


def flow(first, second, noise=3.0, valid=None):
    rng = np.random.default_rng(1)
    noisy = [(v + rng.normal(100, noise, v.shape)).astype(np.float32) for v in (first, second)]
    masks = [np.full(first.shape, 255, np.uint8) if valid is None else valid] * 2
    masks[1] = np.full(first.shape, 255, np.uint8)

    def draw(margin):
        part = (slice(PAD - margin, margin - PAD),) * 2
        return tuple((v[part].copy(), m[part].copy()) for v, m in zip(noisy, masks, strict=True))

    return measure_cells(draw, SIDE, 0.0)


@pytest.mark.parametrize("shift", [(0, 0), (0.3, -0.45), (2.5, 1.2), (-25.4, 13.0)])
def test_a_shift_is_measured_without_bias(shift):
    found = flow(texture(), shifted(texture(), *shift))
    assert found.weight.shape == (4, 10)
    assert found.weight.all()
    assert found.shift.mean((0, 1)) == pytest.approx(shift, abs=0.02)


@pytest.mark.parametrize("noise", [10, 40])
def test_the_weights_say_how_noisy_the_shifts_are(noise):
    found = flow(texture(), shifted(texture(), 0.3, 0), noise)
    in_standard_errors = (found.shift - (0.3, 0)) * np.sqrt(found.weight)[..., None]
    assert 0.6 < in_standard_errors.std() < 1.6


def test_a_cell_that_hangs_over_the_rim_is_measured_where_its_pixels_are():
    valid = np.full(texture().shape, 255, np.uint8)
    valid[:, : PAD + 18] = 0
    shaded = texture() + cv2.blur(texture(1), (25, 25)) * 8
    found = flow(shaded, shaded, valid=valid)
    assert (found.at[:, 0, 0] > 22).all()
    assert found.weight[:, 0].all()
    assert abs(found.shift[:, 0].mean(0)).max() < 0.04


def test_other_tissue_has_texture_and_noise_has_none():
    torn, resin = flow(texture(), texture(1)), flow(0 * texture(), 0 * texture())
    assert (torn.weight > 0).mean() < 0.1
    assert torn.energy.all()
    assert not resin.weight.any()
    assert not resin.energy.any()


def test_a_row_of_small_cells_is_not_sought_afar_since_chance_could_explain_any_find():
    margins = []

    def draw(margin):
        margins.append(margin)
        part = np.s_[PAD - margin : PAD + 16 + margin, PAD - margin : margin - PAD]
        pictures = (texture(seed)[part].astype(np.float32) for seed in (0, 1))
        return tuple((each, np.full(each.shape, 255, np.uint8)) for each in pictures)

    found = measure_cells(draw, 16, 0.0)
    assert len(margins) == 1
    assert found.energy.all()
    assert not found.weight.any()
