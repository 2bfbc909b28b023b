"""A picture that looks like neuropil under the electron microscope."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

Grey = NDArray[np.float32]


def clouds(shape: tuple[int, int], size_px: float, rng: np.random.Generator) -> Grey:
    """Make smooth noise of about unit variance."""
    coarse = rng.standard_normal((int(shape[0] / size_px) + 3, int(shape[1] / size_px) + 3))
    return cv2.resize(coarse, shape[::-1], interpolation=cv2.INTER_CUBIC).astype(np.float32)


def tissue(shape: tuple[int, int], rng: np.random.Generator) -> Grey:
    """Draw cells with dark membranes, mitochondria and vesicles, in grey values near 0 to 255."""
    rows, columns = shape
    seeds = rng.uniform(0, (columns, rows), (max(rows * columns // 1500, 8), 2))
    crowding = clouds(shape, 160, rng)[seeds[:, 1].astype(int), seeds[:, 0].astype(int)]
    seeds = seeds[(rng.random(len(seeds)) < 0.45 + 0.35 * crowding) | (np.arange(len(seeds)) < 4)]
    y, x = np.indices(shape, dtype=np.float32)
    x, y = (v + 7 * clouds(shape, 44, rng) + 1.2 * clouds(shape, 12, rng) for v in (x, y))
    distance, nearest = KDTree(seeds).query(np.dstack([x, y]), k=2)
    cell = nearest[..., 0]
    spacing = np.linalg.norm(seeds[cell] - seeds[nearest[..., 1]], axis=2)
    to_membrane = (distance[..., 1] ** 2 - distance[..., 0] ** 2) / (2 * spacing + 1e-6)
    image = rng.normal(178, 17, len(seeds))[cell].astype(np.float32)

    for centre in seeds[rng.random(len(seeds)) < 0.3]:  # Clusters of vesicles.
        for spot in rng.normal(centre, 11, (rng.integers(4, 22), 2)):
            cv2.circle(image, (int(spot[0]), int(spot[1])), int(rng.integers(2, 4)), (95.0,), 1)
    radius = np.where(rng.random(len(seeds)) < 0.18, rng.uniform(9, 20, len(seeds)), 0)[cell]
    inside = np.minimum(radius - distance[..., 0], to_membrane - 5)
    folds = np.exp(1j * rng.uniform(0, np.pi, len(seeds)))[cell]
    cristae = 92 + 26 * np.sin((x * folds.real + y * folds.imag) * 1.1)
    image = np.where(inside > 1.5, cristae, np.where(inside > 0, 55, image))
    image = image * (1 - 0.72 * np.exp(-((to_membrane / 1.9) ** 2)))
    image += 9 * clouds(shape, 3, rng) + 6 * clouds(shape, 9, rng)
    return cv2.GaussianBlur(image.astype(np.float32), (0, 0), 0.8)
