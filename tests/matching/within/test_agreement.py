import numpy as np
from numpy.testing import assert_array_equal

from napari_montage.core.geometry.affines import IDENTITY
from napari_montage.matching.within.agreement import along_a_bend, on_a_shift, on_a_similarity

P = np.mgrid[32:300:64, 32:1000:64].reshape(2, -1).T.astype(float)
BEND = np.column_stack([10 * (P[:, 1] / 500 - 1) ** 2, 0.03 * P[:, 0]])


def test_a_bent_overlap_keeps_all_its_patches_but_a_stray_one():
    q, height = P + BEND, np.full(len(P), 0.6)
    q[20] += (9, -9)

    assert on_a_similarity(P, q, height, IDENTITY, laid=len(P)) is None
    found, _ = along_a_bend(P, q, height, IDENTITY, laid=len(P))

    assert_array_equal(found.p, np.delete(P, 20, axis=0))


def test_a_bend_over_little_of_the_overlap_needs_clear_peaks():
    p, q = P[:8], (P + BEND)[:8]

    assert along_a_bend(p, q, np.full(8, 0.6), IDENTITY, laid=len(P)) is None
    assert along_a_bend(p, q, np.full(8, 0.9), IDENTITY, laid=len(P)) is not None


def test_scattered_shifts_are_no_bend():
    q = P + np.random.default_rng(0).uniform(-12, 12, P.shape)

    assert along_a_bend(P, q, np.full(len(P), 0.5), IDENTITY, laid=len(P)) is None


def test_four_weak_patches_prove_a_small_overlap_but_not_a_wide_one():
    p, height = P[[0, 3, 20, 40]], np.full(4, 0.3)

    assert on_a_similarity(p, p + 2, height, IDENTITY, laid=6) is not None
    assert on_a_similarity(p, p + 2, height, IDENTITY, laid=40) is None


def test_three_faint_patches_prove_a_corner_if_they_shift_alike():
    p, height = P[[0, 1, 16]], np.full(3, 0.3)
    alike, turned = p + [(4, 1), (5, 2), (3, 0)], p + [(0, 0), (-4, 0), (0, 4)]

    assert on_a_shift(p, alike, height, IDENTITY, laid=6) is not None
    assert on_a_shift(p, alike, height, IDENTITY, laid=8) is None
    assert on_a_shift(p, turned, height, IDENTITY, laid=6) is None
