import gc
import weakref
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from napari_montage.core.geometry.affines import carried
from napari_montage.core.geometry.lenses import grid
from napari_montage.core.geometry.local_warps import DisplacementGrid, GridStack
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.geometry.sampling import BEND_MARGIN
from napari_montage.core.geometry.tile_maps import CoordinateFrame, TileMaps, from_tile_frame
from napari_montage.core.geometry.tile_warps import warps_of
from tests.distortions import corrected, made_up_field, made_up_lens
from tests.helpers import section

ROWS = np.arange(9)[:, None]
RAW = grid(np.full(2, 512.0), 41)


def bent_maps(scan=6.0):
    project, truth = section(3, 3)
    tiles = corrected(project.tiles, made_up_lens(512, 12.0, scan), rms=1.0)
    return TileMaps(tiles=tiles, transforms=truth)


def test_a_stack_maps_as_its_grids_do_also_beyond_them():
    rng = np.random.default_rng(0)
    linear = DisplacementGrid(
        corner=np.array([3.0, -9.0]), spacing=np.array([90.0, 70.0]), shifts=rng.random((2, 15, 2))
    )
    grids = [made_up_field(rng, 512), None, linear, made_up_field(rng, (300, 500), cells=4)]
    points = rng.uniform(-600, 1400, (4, 500, 2))
    wanted = [own if each is None else each(own) for each, own in zip(grids, points, strict=True)]
    assert_allclose(GridStack(grids)(np.arange(4)[:, None], points), wanted, rtol=0, atol=1e-9)


@pytest.mark.parametrize("scan", [-7.5, 7.5])
def test_the_inverse_holds_on_a_steep_rim_and_beyond_it(scan):
    maps, raw = bent_maps(scan), grid(np.full(2, 552.0), 70) - 20
    assert abs(maps.jacobian(0, np.array([0.0, 256.0]))[0] - 1) > 0.3
    assert abs(maps.inverse(ROWS, maps.forward(ROWS, raw)) - raw).max() < 1e-3
    far = np.array([[-300.0, 200.0], [900.0, 900.0], [200.0, -5000.0]])
    assert abs(maps.inverse(ROWS, maps.forward(ROWS, far)) - far).max() < 100


@pytest.mark.parametrize("in_lens", [False, True])
@pytest.mark.parametrize("terms", [3, 6])
def test_no_map_departs_from_its_affine_by_more_than_is_said(in_lens, terms):
    maps = bent_maps()
    tiles, coefficients = maps.tiles, 1.5 * maps.transforms.padded(terms)
    coefficients[:, 3:] = 3e-5
    if in_lens:
        lenses = tuple(tiles.lens(0).then(field) for field in tiles.elastic)
        tiles = replace(tiles, lenses=lenses, lens_index=np.arange(9), elastic=())
    maps = TileMaps(tiles=tiles, transforms=Transforms(coefficients))
    straight = [carried(affine, RAW) for affine in maps.nearest.affines]
    found = np.linalg.norm(maps.forward(ROWS, RAW) - straight, axis=2).max(1)
    assert (found < BEND_MARGIN * maps.nearest.bend_px).all()
    assert (found > 0.4 * maps.nearest.bend_px).all()


def test_the_warps_are_not_evaluated_again_for_new_transforms(monkeypatch):
    maps = bent_maps()
    first = maps.nearest.affines
    monkeypatch.setattr("napari_montage.core.geometry.local_warps._between_nodes", None)
    moved = replace(maps, transforms=maps.transforms.moved(1, 5))
    assert_allclose(moved.nearest.affines[:, 0], first[:, 0] + (5, 0))
    assert_allclose(moved.corners(ROWS[:, 0]), maps.corners(ROWS[:, 0]) + (5, 0))


def test_a_shared_lens_is_evaluated_once_for_all_its_tiles():
    calls, maps = [], bent_maps()
    tiles = corrected(maps.tiles, lambda points: calls.append(1) or points + 1)
    inside = replace(maps, tiles=tiles).forward(ROWS, RAW)
    assert len(calls) == 1
    from_tile_frame(tiles, ROWS, inside, CoordinateFrame.RAW)
    assert len(calls) < len(tiles)


def test_what_is_kept_goes_with_the_tiles():
    tiles = bent_maps().tiles
    kept = weakref.ref(warps_of(tiles))
    assert kept() is warps_of(tiles)
    del tiles
    gc.collect()
    assert kept() is None
