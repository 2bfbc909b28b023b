"""Where each drawn pixel comes from, measured on tiles whose values are their own coordinates."""

from dataclasses import replace

import numpy as np
import pytest

from napari_montage.core.arrays import as_complex
from napari_montage.core.geometry.lenses import Lens, Polynomial
from napari_montage.core.geometry.polynomials import Transforms, cross
from napari_montage.core.geometry.sampling import edge_shares
from napari_montage.drawing.scene import Scene, Window
from napari_montage.drawing.unbending import lattice
from napari_montage.drawing.warp import patch_of, patches
from napari_montage.images.plane import Plane
from tests.distortions import corrected, made_up_lens
from tests.helpers import section

SIZE = 1024


def scene_of(*, barrel=25.0, scan=12.0, rms=1.5, degrees=0.3, curved=False, given=None):
    project, truth = section(1, 2)
    tiles = replace(project.tiles, size=np.full((2, 2), float(SIZE)), lenses=(given or Lens(),))
    tiles = corrected(tiles, made_up_lens(SIZE, barrel, scan), rms)
    coefficients = truth.moved(np.exp(1j * np.radians(degrees)), 0).padded(6 if curved else 3)
    coefficients[:, 3:] = 1e-5
    return Scene(tiles=tiles, transforms=Transforms(coefficients), rows=np.arange(2))


def misses(scene, window, row=1):
    """Give how far the map sends each pixel's source from it, and the share of the tile drawn."""
    ramps = lattice(np.zeros(2), np.ones(2), np.full(2, SIZE)).astype(np.float32)
    planes = [Plane(pixels=ramps[..., k].copy(), valid=None, step=(1.0, 1.0)) for k in (0, 1)]
    (x, valid), (y, _) = (patch_of(scene, window, row, lambda *_, p=p: p) for p in planes)
    raw = np.dstack([x, y]).astype(float)
    chosen = (valid > 0) & ((raw > 0) & (raw < SIZE - 1)).all(2)
    chosen[np.arange(window.height) % 5 > 0] = False
    nodes = np.array([window.width, window.height])
    world = lattice(np.array([window.x, window.y]), np.full(2, window.step), nodes)
    gaps = scene.maps.forward(row, raw[chosen]) - world[chosen]
    return np.linalg.norm(gaps, axis=1) / window.step, (valid > 0).sum() * window.step**2 / SIZE**2


def test_a_small_map_is_stretched_as_the_pixels_are_bent():
    scene, row = scene_of(scan=0.0), np.array([1])
    ramp = np.tile(np.arange(SIZE, dtype=np.float32), (SIZE, 1))
    plane, window = (
        Plane(pixels=ramp, valid=None, step=(1.0, 1.0)),
        Window.around(*scene.boxes[1], 1.0),
    )
    (patch,) = patches(scene, window, row, 0 * row, lambda *_: plane)
    small, drawn = ramp.reshape(32, 32, 32, 32).mean((1, 3)), patch.pixels()
    inner = (patch.valid() > 0) & (drawn > 40) & (drawn < SIZE - 40)
    assert abs(patch.stretched(small) - drawn)[inner].max() < 0.05


TURNED = Lens(steps=(Polynomial(np.array([[4, -3], [1, 0.01], [-0.01, 1], [5e-6, 0], [0, 5e-6]])),))
CASES = {
    "lens and field": {},
    "barrel": {"barrel": -25.0, "scan": -12.0},
    "lens alone": {"rms": 0.0},
    "slight": {"barrel": 0.2, "scan": 0.0, "rms": 0.0},
    "turned": {"degrees": 50.0},
    "polynomial": {"curved": True},
    "after a lens": {"given": TURNED},
}


@pytest.mark.parametrize("case", CASES)
def test_every_pixel_is_drawn_where_its_map_sends_it(case):
    scene = scene_of(**CASES[case])
    gaps, share = misses(scene, Window.around(*scene.boxes[1], 1.0))
    assert gaps.max() < 0.05
    edge = scene.maps.forward(1, SIZE * edge_shares(500) - 0.5)
    area = cross(as_complex(edge), np.roll(as_complex(edge), -1)).sum() / 2
    assert share == pytest.approx(area / SIZE**2, abs=2e-4)


@pytest.mark.parametrize(("step", "most"), [(0.25, 0.2), (1.5, 0.05), (4.0, 0.1), (30.0, 0.15)])
def test_a_part_of_the_rim_is_right_at_any_zoom(step, most):
    scene = scene_of()
    low = scene.boxes[1, 0]
    gaps, _ = misses(scene, Window.around(low, low + 300 * step, step))
    assert gaps.max() < most
