"""A block of neuropil in three dimensions, and slices through it."""

from __future__ import annotations

import cv2
import numpy as np
from scipy.spatial import KDTree

from napari_montage.core.arrays import Floats

from .tissue import Grey, clouds

_CELL_PX = 46.0
_BODY_PX = 420.0
"""The distance between cell bodies, which are far larger than the other profiles."""
_BORDER_PX = 2 * _CELL_PX
_DRAWN_STEP = 2
"""Cells are drawn at every other pixel, which is four times as fast."""


class Block:
    """Cells with membranes and mitochondria that fill a box. No direction is preferred."""

    def __init__(self, low: Floats, high: Floats, rng: np.random.Generator) -> None:
        self._low, self._extent = low - _BORDER_PX, high - low + 2 * _BORDER_PX
        seeds, bodies = (self._scatter(apart, rng) for apart in (_CELL_PX, _BODY_PX))
        outside = KDTree(bodies).query(seeds)[0] > 0.25 * _BODY_PX
        self._seeds = np.vstack([seeds[outside], bodies])
        self._tree, number = KDTree(self._seeds), len(self._seeds)
        self._grey = rng.normal(178, 13, number)
        self._radius = np.where(rng.random(number) < 0.3, rng.uniform(9, 22, number), 0)
        self._has_vesicles = rng.random(number) < 0.3
        self._clouds = {
            size: rng.standard_normal((self._extent[::-1] / size).astype(int) + 3, np.float32)
            for size in (36.0, 40.0, 150.0, 500.0)
        }

    def _scatter(self, apart: float, rng: np.random.Generator) -> Floats:
        return self._low + self._extent * rng.random((int(self._extent.prod() / apart**3) + 1, 3))

    def _cloud(self, size: float, places: Floats, depth: float) -> Grey:
        """Sample smooth noise of about unit variance."""
        layer, share = divmod((depth - self._low[2]) / size, 1)
        below, above = self._clouds[size][int(layer) : int(layer) + 2]
        mixed = np.cos(share * np.pi / 2) * below + np.sin(share * np.pi / 2) * above
        at = ((places - self._low[:2]) / size + 1).astype(np.float32)
        return np.asarray(cv2.remap(mixed.astype(np.float32), at, None, cv2.INTER_CUBIC))

    def cut(
        self, to_block: Floats, depth: float, shape: tuple[int, int], rng: np.random.Generator
    ) -> Grey:
        """Draw a slice, given the ``(3, 2)`` affine from its pixels to the block.

        Vesicles, the ripple of the membranes and the grain are drawn anew for each slice.
        """
        small = (-(-shape[0] // _DRAWN_STEP), -(-shape[1] // _DRAWN_STEP))
        pixels = (np.indices(small)[::-1].transpose(1, 2, 0) + 0.5) * _DRAWN_STEP - 0.5
        places = pixels @ to_block[1:] + to_block[0]
        bends = [
            4 * self._cloud(size, places, depth) + 1.2 * clouds(small, 5, rng)
            for size in (36.0, 40.0)
        ]
        bent = np.dstack([places + np.dstack(bends), np.full(small, depth)])
        distance, nearest = self._tree.query(bent, k=2)
        cell = nearest[..., 0]
        apart = np.linalg.norm(self._seeds[cell] - self._seeds[nearest[..., 1]], axis=2)
        to_membrane = (distance[..., 1] ** 2 - distance[..., 0] ** 2) / (2 * apart)
        image = self._grey[cell] - 60 * (self._has_vesicles[cell] & (clouds(small, 2, rng) > 1))
        inside = np.minimum(self._radius[cell] - distance[..., 0], to_membrane - 4).clip(0, 2) / 2
        image += inside * (95 + 20 * clouds(small, 2, rng) - image)
        image *= 1 - 0.72 * np.exp(-((to_membrane / 1.9) ** 2))
        image += 6 * self._cloud(150.0, places, depth) + 6 * self._cloud(500.0, places, depth)
        whole = cv2.resize(
            image.astype(np.float32), None, None, _DRAWN_STEP, _DRAWN_STEP, cv2.INTER_CUBIC
        )[: shape[0], : shape[1]]
        return whole + 9 * clouds(shape, 3, rng) + 6 * clouds(shape, 9, rng)
