from dataclasses import replace

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_montage as nm
from napari_montage.core.arrays import as_complex
from napari_montage.core.geometry import affines
from napari_montage.core.geometry.frames import from_frame, to_frame
from napari_montage.core.geometry.lenses import Blend, Lens, Polynomial, ThinPlateSpline, grid
from napari_montage.core.geometry.local_warps import (
    AffineField,
    DisplacementGrid,
    MovingLeastSquares,
)
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.geometry.sampling import edge_shares
from napari_montage.core.geometry.tile_maps import CoordinateFrame, TileMaps
from napari_montage.core.geometry.warp_kinds import WARP_KINDS
from napari_montage.core.quality.measures import deformation
from napari_montage.core.records.settings import FRAMES
from napari_montage.drawing.scene import Scene
from napari_montage.formats.renderws.tile_specs import as_stated, write_render_tiles
from tests.helpers import dump, leaf, section, spec

RNG = np.random.default_rng(0)
ROWS = np.arange(4)
RAW = RNG.uniform(0, 512, (4, 30, 2))
BARREL = Polynomial(np.array([[1, 2], [1, 0], [0, 1], [2e-5, 0], [0, -3e-5], [4e-5, 0.0]]))
SHEAR = Polynomial(np.array([[3.0, 0.0], [1.0, 0.02], [0.0, 1.0]]))
ELASTIC = DisplacementGrid(
    corner=np.array([-8.0, 4.0]),
    spacing=np.array([90.0, 120.0]),
    shifts=RNG.normal(0, 2, (5, 7, 2)),
)
MARKS = grid(np.full(2, 900.0), 3)
SPLINE = ThinPlateSpline(affine=SHEAR, landmarks=MARKS, weights=RNG.normal(0, 1e-6, (9, 2)))
EVERY_KIND = {
    "polynomial": Polynomial(BARREL.coefficients[:5]),
    "thin_plate_spline": SPLINE,
    "blend": Blend(a=Lens(steps=(BARREL,)), b=SHEAR, share=0.3),
    "affine_field": AffineField(
        corner=np.array([5.0, 9.0]),
        cell=np.array([200.0, 300.0]),
        affines=affines.IDENTITY[..., None, None] + RNG.normal(0, 0.01, (3, 2, 2, 3)),
        order=0,
    ),
    "moving_least_squares": MovingLeastSquares(
        model="rigid", alpha=1.0, sources=MARKS, targets=BARREL(MARKS), weights=np.ones(9)
    ),
    "displacement_grid": ELASTIC,
    "lens": Lens(steps=(SHEAR, BARREL)),
}


def maps_with(*links):
    """Make four tiles. The last has no elastic field, and the first no section field."""
    project, transforms = section(2, 2)
    tiles = project.tiles
    if "lens" in links:
        rest = Lens(steps=(SHEAR,))
        tiles = replace(
            tiles,
            lenses=(Lens(steps=(BARREL, SHEAR), unknown=(), after_label=rest, after_render=rest),),
        )
    if "elastic" in links:
        tiles = replace(tiles, elastic=(ELASTIC, ELASTIC, ELASTIC, None))
    if "polynomial" in links:
        bent = transforms.padded(6)
        bent[:, 3:] = [[0, 2e-5], [-3e-5, 0], [0, 1e-5]]
        transforms = Transforms(bent)
    if "field" in links:
        index = np.array([-1, 0, 0, 0])
        tiles = replace(tiles, section_fields=(SPLINE,), section_field_index=index)
    return TileMaps(tiles=tiles, transforms=transforms)


ALL = ("lens", "elastic", "polynomial", "field")
CHAINS = pytest.mark.parametrize("links", [(), *((link,) for link in ALL), ALL], ids="+".join)


def written_and_read(maps, path):
    write_render_tiles(path, maps.tiles, maps.transforms, np.arange(len(maps.tiles)))
    project = nm.load(path)
    tiles, transforms = as_stated(project.tiles, project.stage)
    return TileMaps(tiles=tiles, transforms=transforms)


def test_the_links_apply_in_their_order():
    maps = maps_with(*ALL)
    world, polynomial = maps.forward(ROWS[:, None], RAW), maps.transforms.apply
    assert_allclose(world[0], polynomial(0, ELASTIC(SHEAR(BARREL(RAW[0])))))
    assert_allclose(world[1], SPLINE(polynomial(1, ELASTIC(SHEAR(BARREL(RAW[1]))))))
    assert_allclose(world[3], SPLINE(polynomial(3, SHEAR(BARREL(RAW[3])))))
    assert_allclose(maps.forward(1, BARREL(RAW[1]), CoordinateFrame.LENS), world[1])


@CHAINS
@pytest.mark.parametrize("frame", CoordinateFrame)
def test_the_inverse_undoes_the_map(links, frame):
    maps = maps_with(*links)
    if frame is CoordinateFrame.LENS and "lens" not in links:
        with pytest.raises(nm.MontageError, match="no transform labelled 'lens'"):
            maps.inverse(0, RAW[0], frame)
        return
    world = maps.forward(ROWS[:, None], RAW, frame)
    assert_allclose(maps.inverse(ROWS[:, None], world, frame), RAW, atol=1e-3)


def test_every_frame_of_the_option_is_in_the_enum():
    assert set(FRAMES) == set(CoordinateFrame)


def test_the_jacobian_follows_the_chain_rule():
    maps = maps_with("polynomial")
    tiles = replace(maps.tiles, lenses=(Lens(steps=(SHEAR,)),))
    tiles = tiles.with_section_field(Polynomial(2 * affines.IDENTITY))
    along_x, along_y = replace(maps, tiles=tiles).jacobian(2, RAW[2])
    own_x, own_y = maps.transforms.axes(2, SHEAR(RAW[2]))
    assert_allclose([along_x, along_y], [2 * (own_x + 0.02 * own_y), 2 * own_y], atol=1e-8)
    plain = maps_with()
    scaled = plain.tiles.with_section_field(tiles.section_fields[0])
    before, after = (
        deformation(each, plain.transforms, np.ones(4), np.ones(4, bool)).area
        for each in (plain.tiles, scaled)
    )
    assert_allclose(after, 4 * before)


@CHAINS
@pytest.mark.parametrize("tolerance_px", [1.0, 0.02])
def test_bounds_keep_their_tolerance(links, tolerance_px):
    maps = maps_with(*links)
    edges = maps.forward(ROWS[:, None], 512 * edge_shares(2000))
    true = np.stack([edges.min(1), edges.max(1)], axis=1)
    assert_allclose(maps.bounds(tolerance_px), true, rtol=0, atol=tolerance_px)


@pytest.mark.parametrize("gridded", [True, False])
def test_a_bend_between_the_first_samples_is_found(gridded):
    shifts = np.zeros((9, 9, 2))
    shifts[0, 1] = (0, -9)
    bump = DisplacementGrid(corner=np.zeros(2), spacing=np.full(2, 64.0), shifts=shifts)
    maps = maps_with()
    tiles = replace(maps.tiles, lenses=(Lens(steps=(bump if gridded else bump.__call__,)),))
    scene = Scene(tiles=tiles, transforms=maps.transforms, rows=ROWS)
    assert_allclose(scene.maps.nearest.bend_px, 9, rtol=0.15)
    assert (scene.boxes[:, 0] <= scene.maps.forward(ROWS, np.array([64.0, 0.0]))).all()


def test_matches_are_carried_through_the_elastic_field():
    tiles, raw = maps_with("elastic").tiles, section(2, 2)[0].matches
    inside = from_frame(tiles, raw, "raw")
    assert_allclose(inside.q, np.where(raw.q_tile[:, None] == 3, raw.q, ELASTIC(raw.q)))
    assert_allclose(to_frame(tiles, inside, "raw").q, raw.q, atol=1e-3)


def test_some_tiles_keep_their_links():
    maps = maps_with(*ALL)
    for rows in (np.array([3, 0, 1]), np.array([0])):
        transforms = Transforms(maps.transforms.coefficients[rows])
        part = TileMaps(tiles=maps.tiles.only(rows), transforms=transforms)
        found = part.forward(np.arange(len(rows))[:, None], RAW[rows])
        assert_allclose(found, maps.forward(rows[:, None], RAW[rows]))
    assert part.tiles.section_fields == ()


@pytest.mark.parametrize("kind", WARP_KINDS)
def test_a_lens_made_in_memory_comes_back_from_tile_specs(tmp_path, kind):
    maps = maps_with()
    lens = Lens(steps=(SHEAR, SHEAR, EVERY_KIND[kind]))
    maps = replace(maps, tiles=replace(maps.tiles, lenses=(lens,)))
    again = written_and_read(maps, tmp_path / "t.json")
    assert_allclose(again.tiles.lens(0)(RAW), lens(RAW), rtol=0, atol=1e-9)
    assert_array_equal(again.transforms.coefficients, maps.transforms.coefficients)
    assert not again.tiles.lens(0).after_render


@CHAINS
def test_the_whole_map_comes_back_from_tile_specs(tmp_path, links):
    maps = maps_with(*links)
    again = written_and_read(maps, tmp_path / "t.json")
    frames = [CoordinateFrame.RAW, CoordinateFrame.RENDER] if "lens" in links else ["raw"]
    for frame in map(CoordinateFrame, frames):
        found, wanted = (each.forward(ROWS[:, None], RAW, frame) for each in (again, maps))
        assert abs(as_complex(found - wanted)).max() < 1e-9


@pytest.mark.parametrize("steps", [(), (BARREL,)])
def test_a_new_lens_replaces_that_of_the_record(tmp_path, steps):
    specs = [spec("a", leaf("2 0 0 2 0 0"), leaf("1 0 0 1 30 0"))]
    project = nm.load(dump(tmp_path / "old.json", specs))
    tiles = replace(project.tiles, lenses=(Lens(steps=steps),))
    again = written_and_read(TileMaps(tiles=tiles, transforms=project.stage), tmp_path / "t.json")
    assert_allclose(again.forward(0, RAW), Lens(steps=steps)(RAW) + (30, 0))


def test_a_warp_that_render_lacks_is_refused(tmp_path):
    maps = maps_with()
    maps = replace(maps, tiles=replace(maps.tiles, lenses=(Lens(steps=(np.sqrt,)),)))
    with pytest.raises(nm.MontageError, match="cannot be written for Render"):
        written_and_read(maps, tmp_path / "t.json")
    assert not list(tmp_path.iterdir())


def test_affines_agree_with_opencv():
    affine = np.array([[5.0, -7.0], [0.9, 0.3], [-0.2, 1.1]])
    matrix = affines.to_matrix(affine)
    assert_allclose(cv2.transform(RAW, matrix), affines.carried(affine, RAW))
    assert_allclose(affines.from_matrix(cv2.invertAffineTransform(matrix)), affines.undone(affine))
    both = affines.chained(affine, SHEAR.coefficients)
    assert_allclose(affines.carried(both, RAW), SHEAR(affines.carried(affine, RAW)))
