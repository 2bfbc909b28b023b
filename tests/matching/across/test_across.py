from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_montage as nm
from napari_montage.core.geometry.lenses import Lens, Polynomial
from napari_montage.core.geometry.polynomials import Transforms, monomials
from napari_montage.core.records.matches import Matches
from napari_montage.drawing.scene import Scene
from napari_montage.matching.across.flow import Flow
from napari_montage.matching.across.overview import overview_of
from napari_montage.matching.across.relating import match_overviews
from napari_montage.matching.across.tiles import match_across
from tests.helpers import truth_error
from tests.matching.across.stacks import cuts, dusty

OFF = np.array([[19.0, -14.0], [0.01, 0.01], [-0.01, 0.0]])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("stack")


@pytest.fixture(scope="module")
def stack(folder):
    return cuts(folder, sections=4, blank=(3,))


def matched(a, b, scene=None):
    return match_across(a.scene, scene or b.scene, a.relation(b) + OFF)


def assert_true(a, b, found, least=12):
    """Every tile of a has its matches, and they lie within the tiles and on the same tissue."""
    a_rows, b_rows, p, q, weight = found
    gaps = abs(
        a.in_tissue(a.scene.transforms.apply(a_rows, p))
        - b.in_tissue(b.scene.transforms.apply(b_rows, q))
    )
    assert np.median(gaps) < 1.3
    assert gaps.max() < 6
    assert min((a_rows == row).sum() for row in a.scene.rows) >= least
    assert np.isin(b_rows, b.scene.rows).all()
    assert abs(np.vstack([p, q]) - 144).max() < 144
    assert ((weight > 0) & (weight < 1)).all()


def test_every_tile_is_matched_from_a_poor_relation(stack):
    a, b = stack[:2]
    a_rows, b_rows, p, _, weight = found = matched(a, b)
    assert_true(a, b, found)
    assert min((b_rows == row).sum() for row in b.scene.rows) >= 12
    assert min(np.ptp(p[a_rows == row], axis=0).min() for row in a.scene.rows) > 288 * 0.45
    assert matched(a, stack[2])[4].mean() < weight.mean()


def test_a_smooth_warp_is_followed(stack):
    a, b = stack[:2]
    bent = b.scene.transforms.padded(6)
    bent[:, 3:] += [[0, 1e-4], [0, 0], [-1e-4, 0]]
    assert_true(a, b, matched(a, b, replace(b.scene, transforms=Transforms(bent))))


def test_the_ends_lie_after_the_lens(tmp_path, stack):
    a, b = stack[:2]
    lens = Polynomial(np.array([[9, 7], [0.95, 0], [0, 0.93], [0, 9e-5], [0, 0], [-1e-4, 0]]))
    seen = lens(np.indices((288, 288))[::-1].transpose(1, 2, 0).astype(float)).astype(np.float32)
    a, b = (
        cut.developed(
            tmp_path, lambda image, _: cv2.remap(image, seen, None, cv2.INTER_CUBIC)
        ).with_tiles(lenses=(Lens(steps=(lens,)),))
        for cut in (a, b)
    )
    assert_true(a, b, matched(a, b))


@pytest.mark.parametrize("develop", [dusty, lambda image, _: image.astype(np.uint16) * 3 + 30_000])
def test_other_cameras(tmp_path, stack, develop):
    a, b = stack[0], stack[1].developed(tmp_path, develop)
    assert_true(a, b, matched(a, b))


def test_masked_blank_and_unreadable_tiles_get_no_match(tmp_path, stack):
    rng, b = np.random.default_rng(0), stack[1]
    a = stack[0].developed(
        tmp_path,
        lambda image, k: rng.normal(180, 4, image.shape).astype(np.uint8) if k == 1 else image,
    )
    a = a.broken(tmp_path, [2])
    cv2.imwrite(
        mask := str(tmp_path / "mask.png"), np.uint8(255) * (np.indices((288, 288))[1] > 100)
    )
    first, *others = a.scene.tiles.images
    a = a.with_tiles(images=(replace(first, mask=mask), *others))
    a_rows, _, p, _, _ = found = matched(a, b)
    assert_true(a.only([0, 3]), b, found)
    assert set(a_rows) == {0, 3}
    assert p[a_rows == 0, 0].min() > 100
    assert 2 not in matched(b, a)[1]


def test_sections_of_one_tile(stack):
    a = stack[0].only([0])
    b = stack[1].only([np.bincount(matched(a, stack[1])[1]).argmax() - 4])
    assert_true(a, b, matched(a, b))


def test_nothing_in_common_gives_empty_arrays(tmp_path, stack):
    a, (other,) = stack[0], cuts(tmp_path, seed=1, sections=1)
    apart = a.relation(stack[1]) + [[5000, 0], [0, 0], [0, 0]]
    for found in (
        matched(a, stack[3]),
        matched(a, other),
        match_across(a.scene, stack[1].scene, apart),
    ):
        assert [column.shape for column in found] == [(0,), (0,), (0, 2), (0, 2), (0,)]


def test_the_bits_depend_on_neither_threads_nor_memory(stack, monkeypatch):
    def matched_on(threads):
        pools = []

        def pool(workers, *arguments):
            pools.append(workers)
            return ThreadPoolExecutor(workers, *arguments)

        monkeypatch.setattr("napari_montage.images.pool.cores", lambda: threads)
        monkeypatch.setattr("napari_montage.images.pool.ThreadPoolExecutor", pool)
        found = matched(*stack[:2])
        assert max(pools, default=1) == threads
        return found

    alone = matched_on(1)
    assert len(alone[0]) > 0
    monkeypatch.setattr("napari_montage.matching.across.levelled._MEMORY_MB", 0.3)
    for one, other in zip(alone, matched_on(4), strict=True):
        assert_array_equal(one, other)


def test_shifts_that_disagree_with_their_neighbours_are_found():
    points = np.indices((8, 8)).reshape(2, -1).T * 50.0
    true = 0.03 * points[:, ::-1] + 3 * np.sin(points / 200)
    wrong = np.isin(np.arange(64), [0, 18, 19, 44, 63])
    flow = Flow(points, true + np.outer(wrong, [7, -6]), 2.0)
    assert_array_equal(flow.agreeing(), ~wrong)
    assert_allclose(flow.at(points)[0], true, atol=1.0)


def test_a_stack_is_aligned_from_its_images(folder, stack):
    project = nm.solve(nm.find_matches(nm.load(folder / "tiles.json", axes="keep")))
    scenes = [
        Scene(tiles=project.tiles, transforms=project.solution.transforms, rows=c.scene.rows)
        for c in stack[:3]
    ]
    overviews, own = [overview_of(scene) for scene in scenes], project.matches
    parts = [(own.p_tile, own.q_tile, own.p, own.q, own.weight)]
    for i, j in [(0, 1), (1, 2), (0, 2)]:
        p, q = match_overviews(overviews[i], overviews[j])
        relation = np.linalg.lstsq(monomials(p, 3), q, rcond=None)[0]
        *ends, weight = match_across(scenes[i], scenes[j], relation)
        parts.append((*ends, weight * 0.5 / (j - i + 1)))
    matches = Matches.grouped(*map(np.concatenate, zip(*parts, strict=True)))
    truth = nm.load(folder / "truth.json").stage
    assert truth_error(project, truth, slice(12)) > 100
    solved = nm.solve(replace(project, matches=matches))
    assert truth_error(solved, truth, slice(12)) < 3  # The worst corner, with few cells to go by.
