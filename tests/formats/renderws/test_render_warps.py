"""Warp fields and moving least squares, against their definitions."""

import base64
import zlib
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import napari_montage as nm
from napari_montage.core.geometry.lenses import Polynomial, ThinPlateSpline, grid
from napari_montage.drawing.scene import Scene
from napari_montage.formats.renderws.section_field import field_leaves
from napari_montage.formats.renderws.tile_specs import SHARED, TILES, as_stated
from napari_montage.formats.renderws.transforms import flatten, lens_of
from tests.helpers import dump, leaf, spec

FACTORY = "net.imglib2.interpolation.randomaccess.{}InterpolatorFactory"
LINEAR, NEAREST = FACTORY.format("NLinear"), FACTORY.format("NearestNeighbor")
# Of 2 × 3 cells, the lower right one has x' = x + 0.1 y + 12, y' = 1.5 y - 6.
CELLS = np.column_stack([*[(1, 0, 0, 1, 0, 0)] * 5, (1, 0, 0.1, 1.5, 12, -6)]).ravel()
PLAIN = "none " + " ".join(map(str, CELLS))
PACKED = "base64 " + base64.b64encode(zlib.compress(CELLS.astype(">f8").tobytes())).decode()


def as_scene(tiles, stage):
    tiles, transforms = as_stated(tiles, stage)
    return Scene(tiles=tiles, transforms=transforms, rows=np.arange(len(tiles)))


def field(data):
    return {**leaf(data), "className": "org.janelia.alignment.transform.AffineWarpFieldTransform"}


def moving(model, alpha, table):
    numbers = " ".join(map(str, np.ravel(table)))
    return leaf(f"{model} 2 {alpha} {numbers}", "MovingLeastSquaresTransform2")


def warp(node):
    return lens_of(flatten(node, {}))


def landmarks():
    rng = np.random.default_rng(0)
    sources = rng.uniform(0, (200, 100), (12, 2))
    targets = sources @ [[1.1, 0.2], [-0.1, 0.9]] + 5e4 + rng.normal(0, 1, sources.shape)
    return np.column_stack([sources, targets, rng.uniform(0.5, 2, 12)])


@pytest.mark.parametrize(
    "data",
    [
        f"0 0 300 100 2 3 {LINEAR} {PLAIN}",
        f"0 0 300 100 2 3 {LINEAR} {PACKED}",
        f"300.0 100.0 2 3 {LINEAR} {PLAIN}",
        f"300 100 2 3 {PLAIN}",
    ],
)
def test_a_field_blends_the_affines_between_the_centres_of_its_cells(data):
    points = np.array([[50, 25], [250, 75], [200, 50], [400, 200]], float)
    images = [[50, 25], [269.5, 106.5], [204.25, 54.75], [432, 294]]
    assert_allclose(warp(field(data))(points), images)


def test_a_field_may_begin_anywhere_and_take_the_nearest_cell():
    points = np.array([[1201.0, 51.0], [1199.0, 51.0]])
    mapped = warp(field(f"1000 0 300 100 2 3 {NEAREST} {PLAIN}"))(points)
    assert_allclose(mapped, [[1218.1, 70.5], [1199, 51]])


def fitted_at(point, model, alpha, table):
    """Fit the model to the weighted landmarks with general solvers, and apply it."""
    p, q = table[:, :2], table[:, 2:4]
    w = table[:, 4] / ((p - point) ** 2).sum(1) ** alpha
    p_centre, q_centre = np.average(p, 0, w), np.average(q, 0, w)
    p, q = (p - p_centre) * np.sqrt(w)[:, None], (q - q_centre) * np.sqrt(w)[:, None]
    u, singular, vt = np.linalg.svd(p.T @ q)
    matrix = {
        "translation": np.eye(2),
        "rigid": u @ vt,
        "similarity": u @ vt * singular.sum() / (p**2).sum(),
        "affine": np.linalg.lstsq(p, q, rcond=None)[0],
    }[model]
    return (point - p_centre) @ matrix + q_centre


@pytest.mark.parametrize("alpha", [1.0, 2.0])
@pytest.mark.parametrize("model", ["translation", "rigid", "similarity", "affine"])
def test_moving_least_squares_fits_its_model_at_each_point(model, alpha):
    table, points = landmarks(), grid(np.array([260.0, 130.0]), 5) - 20
    mapping = warp(moving(model, alpha, table))
    wanted = [fitted_at(point, model, alpha, table) for point in points]
    assert_allclose(mapping(points), wanted, rtol=0, atol=1e-6)
    for nudge in (0, 1e-9, 1e-5):
        assert_allclose(mapping(table[:, :2] + nudge), table[:, 2:4], rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "node",
    [
        field(f"0 0 300 100 2 3 {FACTORY.format('Lanczos')} {PLAIN}"),
        field(f"0 0 300 100 3 3 {LINEAR} {PLAIN}"),
        field(f"0 0 0 100 2 3 {LINEAR} {PLAIN}"),
        field(f"0 0 300 100 2 3 {LINEAR} {PACKED[:-9]}"),
        field("none"),
        moving("affine", 1, [[k, k, k, k, 1] for k in range(4)]),
        moving("affine", "NaN", landmarks()),
        moving("rigid", 1, []),
        moving("projective", 1, landmarks()),
        leaf("1,2,3,0", "ExponentialFunctionOffsetTransform"),
        {"type": "ref", "refId": "elsewhere"},
    ],
)
def test_what_cannot_be_evaluated_is_entered(tmp_path, node):
    project = nm.load(dump(tmp_path / "t.json", [spec("a", node, leaf("1 0 0 1 0 0"))]))
    (omission,) = project.provenance.omissions
    assert (omission.kind, omission.number, omission.asked) == ("transform", 1, False)
    assert ("--transforms" in omission.text) == (node["type"] == "ref")


@pytest.mark.parametrize("comes_last", [False, True])
@pytest.mark.parametrize(
    "node", [field(f"0 0 300 100 2 3 {LINEAR} {PLAIN}"), moving("affine", 1, landmarks())]
)
def test_a_tile_is_drawn_through_its_warp(tmp_path, node, comes_last):
    plain, still = leaf("1 0 0 1 30 0"), [] if comes_last else [leaf("1 0 0 1 0 0")]
    specs = [spec("a", plain, node, *still), spec("b", plain)]
    project = nm.load(dump(tmp_path / "t.json", specs))
    scene = as_scene(project.tiles, project.stage)
    raw = grid(np.array([200.0, 100.0]), 9)
    world = warp(node)(raw + (30, 0))
    assert_allclose(scene.maps.forward(0, raw), world)
    assert_allclose(scene.maps.inverse(0, world), raw, atol=0.01)
    assert_allclose(scene.maps.forward(1, raw), raw + (30, 0))
    assert project.provenance.omissions == ()


def test_the_spline_of_a_section_is_drawn_unless_the_tile_was_moved(tmp_path):
    same = Polynomial(np.eye(3, 2, -1))
    spline = ThinPlateSpline(
        affine=same, landmarks=np.array([[90.0, 40.0]]), weights=np.array([[1e-4, 0.0]])
    )
    (shared,) = field_leaves([spline], 7.0).values()
    tile = spec("a", leaf("1 0 0 1 30 0"), {"type": "ref", "refId": shared["id"]})
    content = {SHARED: {shared["id"]: shared}, TILES: {"a": tile}}
    project, raw = nm.load(dump(tmp_path / "t.json", content)), grid(np.array([200.0, 100.0]), 3)
    moved = replace(project.stage, coefficients=project.stage.coefficients * 2)
    for stage, world in ((project.stage, spline(raw + (30, 0))), (moved, 2 * (raw + (30, 0)))):
        assert_allclose(as_scene(project.tiles, stage).maps.forward(0, raw), world)
