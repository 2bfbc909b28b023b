"""Made-up lenses and elastic fields, of the kinds and sizes that a correction gives."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import BSpline

from napari_montage.core.arrays import as_complex, as_points
from napari_montage.core.geometry.lenses import grid
from napari_montage.core.geometry.local_warps import DisplacementGrid


def spline_of(shift, size, cells):
    """Fit a cubic grid over a tile to a function from points to their shifts."""
    size, samples = np.broadcast_to(np.asarray(size, float), 2), 4 * cells + 1
    basis = BSpline.design_matrix(np.linspace(0, cells, samples), np.arange(-3.0, cells + 4), 3)
    fit = np.linalg.pinv(basis.toarray())
    wanted = shift(grid(size, samples)).reshape(samples, samples, 2)
    shifts = np.einsum("ia,jb,abk->ijk", fit, fit, wanted, optimize=True)
    return DisplacementGrid(corner=-size / cells, spacing=size / cells, shifts=shifts, order=3)


def made_up_lens(size=1024, barrel=25.0, scan=12.0, cells=64):
    """Make a pincushion with a spiral, and a stretch at the start of each line."""

    def shift(points):
        shares = points / size
        z = (as_complex(2 * shares - 1) - (0.1 - 0.05j)) / 2**0.5
        bend = barrel * z * abs(z) ** 2 * (0.8 + 0.3j + 0.2 * abs(z) ** 2)
        return as_points(bend + scan * np.exp(-shares[..., 0] / 0.04))

    return spline_of(shift, size, cells)


def made_up_field(rng, size=1024, rms=1.0, cells=10):
    """Make a sum of waves, of which up to one and a half fit into a tile."""
    waves = as_points(rng.uniform(4, 10, 6) * np.exp(2j * np.pi * rng.random(6)))
    phases, pulls = rng.uniform(0, 2 * np.pi, 6), rng.normal(0, rms / 6**0.5, (6, 2))
    return spline_of(lambda points: np.sin(points / size @ waves.T + phases) @ pulls, size, cells)


def corrected(tiles, lens=None, rms=0.0, seed=0):
    """Give all tiles one correction of their lens, and each an elastic field."""
    rng = np.random.default_rng(seed)
    if lens is not None:
        tiles = replace(tiles, lenses=tuple(each.corrected(lens) for each in tiles.lenses))
    if rms:
        tiles = replace(tiles, elastic=tuple(made_up_field(rng, size, rms) for size in tiles.size))
    return tiles
