import numpy as np
import pytest

from napari_montage.matching.signal.correlate import masked_correlation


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
