import cv2
import numpy as np
import pytest
from scipy import ndimage

from napari_montage.matching.signal.correlate import band_pass, find_peak, masked_correlation
from napari_montage.matching.signal.patches import locate_patches, patch_band


@pytest.mark.parametrize(
    ("dy", "dx"), [((-3, 4), (-2, 3)), ((-17, -9), (8, 14)), ((12, 22), (-20, 0))]
)
def test_no_other_shift_wraps_around_onto_the_wanted_ones(dy, dx):
    rng, dy, dx = np.random.default_rng(0), np.arange(*dy), np.arange(*dx)
    a, b = (rng.normal(size=shape).astype(np.float32) for shape in ((20, 27), (25, 18)))
    a_valid, b_valid = (np.uint8(255) * (rng.random(each.shape) < 0.9) for each in (a, b))
    surface, number = masked_correlation(a, a_valid, b, b_valid, dy=dy, dx=dx)
    wide, wide_valid = np.pad(b, 50), np.pad(b_valid, 50)
    for i, j in np.ndindex(len(dy), len(dx)):
        under = np.s_[50 + dy[i] : 70 + dy[i], 50 + dx[j] : 77 + dx[j]]
        both = (a_valid & wide_valid[under]) > 0
        p, q = a[both], wide[under][both]
        assert number[i, j] == pytest.approx(both.sum(), abs=0.01)
        assert surface[i, j] == pytest.approx(p @ q / np.sqrt((p @ p) * (q @ q)), abs=1e-3)


def tissue(shape, seed=0):
    noise = np.random.default_rng(seed).normal(size=shape)
    return (100 + 200 * ndimage.gaussian_filter(noise, 1.5)).astype(np.float32)


def test_a_long_overlap_is_correlated_as_exactly_as_a_short_one():
    scene, valid = tissue((640, 90)) - 100, np.full((601, 70), 255, np.uint8)
    a, b, dy, dx = scene[20:621, :70], scene[3:604, 20:], np.arange(-61, 60), np.arange(-55, 9)
    valid[:45, :30] = 0
    surface, number = masked_correlation(a, valid, b, valid, dy=dy, dx=dx)
    peak = find_peak(surface, 5)
    assert peak.at + (dx[0], dy[0]) == pytest.approx((-20, 17), abs=0.02)
    assert peak.height == pytest.approx(1, abs=0.01)
    assert number[61 + 17, 55 - 20] == pytest.approx(
        (valid[:-17, 20:] & valid[17:, :-20]).sum() / 255, rel=0.005
    )


def test_the_quick_band_follows_the_exact_one_whatever_lies_under_the_mask():
    pixels, valid = tissue((301, 150)), np.full((301, 150), 255, np.uint8)
    pixels += np.arange(150, dtype=np.float32) / 5 + 30_000
    valid[100:131, :57] = pixels[100:131, :57] = 0
    exact = band_pass(pixels, valid, 1.2, 12)
    assert np.corrcoef(patch_band(valid, 1.2)(pixels).ravel(), exact.ravel())[0, 1] > 0.995


@pytest.mark.parametrize("shape", [(64, 64), (135, 31), (19, 22)])
def test_patches_are_located_as_opencv_locates_each(shape):
    valid, reach, (rows, columns) = np.full((220, 200), 255, np.uint8), 13, shape
    moved = ndimage.shift(tissue(valid.shape), (-2.6, 7.3)) + 0.5 * tissue(valid.shape, 1)
    first, second = map(patch_band(valid, 1.2), (tissue(valid.shape), moved))
    corners = np.array([[20, 20], [51, 34], [90, 65]])
    found = locate_patches(first, second, corners, shape, reach)
    for (x, y), shift, height, rival in zip(corners, *found, strict=True):
        region = second[y - reach : y + rows + reach, x - reach : x + columns + reach]
        patch = first[y : y + rows, x : x + columns]
        peak = find_peak(cv2.matchTemplate(region, patch, cv2.TM_CCOEFF_NORMED), 5)
        assert shift == pytest.approx(peak.at - reach, abs=1e-3)
        assert height == pytest.approx(peak.height, abs=1e-4)
        assert rival == pytest.approx(peak.rival, abs=0.03)
    assert not locate_patches(first, second, corners, shape, 7)[1].any()  # The peak is on the edge.
    assert not locate_patches(0 * first, 0 * second, corners, shape, reach)[1].any()
