"""A picture that looks like neuropil under the electron microscope."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from napari_montage.core.arrays import Floats

Grey = NDArray[np.float32]

RESIN = 200.0
"""The grey value where there is no tissue."""
CYTOPLASM = 178
"""The mean grey value inside a cell."""
_MEMBRANE_DEPTH, _MEMBRANE_PX = 0.72, 1.9
"""The share of the light that a membrane takes, and its half width."""
_PIXELS_A_SEED = 1500
"""Cells grow from seeds that are strewn this densely, and then thinned unevenly."""


def clouds(shape: tuple[int, int], size_px: float, rng: np.random.Generator) -> Grey:
    """Make ``(rows, columns)`` smooth noise of about unit variance, with blobs of some size."""
    coarse = rng.standard_normal((int(shape[0] / size_px) + 3, int(shape[1] / size_px) + 3))
    return cv2.resize(coarse, shape[::-1], interpolation=cv2.INTER_CUBIC).astype(np.float32)


def membrane_shade(to_membrane_px: NDArray[np.floating]) -> NDArray[np.floating]:
    """Give the factor by which a membrane darkens pixels at some distance from it."""
    return 1 - _MEMBRANE_DEPTH * np.exp(-((to_membrane_px / _MEMBRANE_PX) ** 2))


def grain(shape: tuple[int, int], rng: np.random.Generator) -> tuple[Grey, Grey]:
    """Make the fine and the coarse grain of the stain, in grey values."""
    return 9 * clouds(shape, 3, rng), 6 * clouds(shape, 9, rng)


def tissue(shape: tuple[int, int], rng: np.random.Generator) -> Grey:
    """Draw cells with dark membranes, mitochondria and vesicles, in grey values near 0 to 255.

    The cells are the Voronoi regions of random seeds, seen through a ripple that bends their walls.
    """
    seeds = _seeds(shape, rng)
    y, x = np.indices(shape, dtype=np.float32)
    x = x + 7 * clouds(shape, 44, rng) + 1.2 * clouds(shape, 12, rng)
    y = y + 7 * clouds(shape, 44, rng) + 1.2 * clouds(shape, 12, rng)
    distance, nearest = KDTree(seeds).query(np.dstack([x, y]), k=2)
    cell, to_seed = nearest[..., 0], distance[..., 0]
    # The membrane is the line halfway between the two nearest seeds.
    spacing = np.linalg.norm(seeds[cell] - seeds[nearest[..., 1]], axis=2)
    to_membrane = (distance[..., 1] ** 2 - to_seed**2) / (2 * spacing + 1e-6)
    image = rng.normal(CYTOPLASM, 17, len(seeds))[cell].astype(np.float32)
    _draw_vesicles(image, seeds, rng)

    # A mitochondrion is a striped disc about the seed, with a dark rim, clear of the membrane.
    has_mitochondrion = rng.random(len(seeds)) < 0.18
    radius = np.where(has_mitochondrion, rng.uniform(9, 20, len(seeds)), 0)[cell]
    depth_inside = np.minimum(radius - to_seed, to_membrane - 5)
    direction = np.exp(1j * rng.uniform(0, np.pi, len(seeds)))[cell]
    cristae = 92 + 26 * np.sin((x * direction.real + y * direction.imag) * 1.1)
    image = np.where(depth_inside > 0, 55, image)
    image = np.where(depth_inside > 1.5, cristae, image)

    fine, coarse = grain(shape, rng)
    shaded = image * membrane_shade(to_membrane) + (fine + coarse)
    return cv2.GaussianBlur(shaded.astype(np.float32), (0, 0), 0.8)


def _seeds(shape: tuple[int, int], rng: np.random.Generator) -> Floats:
    """Strew the ``(n, 2)`` centres of at least four cells, more densely in some parts."""
    rows, columns = shape
    number = max(rows * columns // _PIXELS_A_SEED, 8)
    seeds = rng.uniform(0, (columns, rows), (number, 2))
    x, y = seeds.astype(int).T
    crowding = clouds(shape, 160, rng)[y, x]
    kept = rng.random(number) < 0.45 + 0.35 * crowding
    kept[:4] = True
    return seeds[kept]


def _draw_vesicles(image: Grey, seeds: Floats, rng: np.random.Generator) -> None:
    """Draw a cluster of small dark rings about some of the seeds."""
    for centre in seeds[rng.random(len(seeds)) < 0.3]:
        number = rng.integers(4, 22)
        for x, y in rng.normal(centre, 11, (number, 2)):
            radius = int(rng.integers(2, 4))
            cv2.circle(image, (int(x), int(y)), radius, color=(95.0,), thickness=1)
