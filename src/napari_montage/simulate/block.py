"""A block of neuropil in three dimensions, and slices through it."""

from __future__ import annotations

import math

import cv2
import numpy as np
from scipy.spatial import KDTree

from napari_montage.core.arrays import Floats
from napari_montage.core.geometry.lenses import Warp

from .tissue import CYTOPLASM, Grey, clouds, grain, membrane_shade

_CELL_PX = 46.0
"""The distance between the seeds of the ordinary profiles."""
_BODY_PX = 420.0
"""The distance between cell bodies, which are far larger than the other profiles."""
_BORDER_PX = 2 * _CELL_PX
"""Seeds reach this far beyond the box, so that the cells at its faces are like the others."""
_DRAWN_STEP = 2
"""Cells are drawn at every other pixel, which is four times as fast."""
_BEND_X_PX, _BEND_Y_PX = 36.0, 40.0
"""The sizes of the clouds that bend the membranes, along x and along y."""
_PATCH_PX, _REGION_PX = 150.0, 500.0
"""The sizes of the clouds by which the stain varies."""


class Block:
    """Cells with membranes and mitochondria that fill a box. No direction is preferred.

    ``low`` and ``high`` are the box's least and greatest ``(x, y, depth)``, in pixels.
    """

    def __init__(self, low: Floats, high: Floats, rng: np.random.Generator) -> None:
        self._low, self._extent = low - _BORDER_PX, high - low + 2 * _BORDER_PX
        seeds, bodies = (self._scatter(apart, rng) for apart in (_CELL_PX, _BODY_PX))
        outside = KDTree(bodies).query(seeds)[0] > 0.25 * _BODY_PX
        self._seeds = np.vstack([seeds[outside], bodies])
        self._tree, number = KDTree(self._seeds), len(self._seeds)
        self._grey = rng.normal(CYTOPLASM, 13, number)
        has_mitochondrion = rng.random(number) < 0.3
        self._mitochondrion_px = np.where(has_mitochondrion, rng.uniform(9, 22, number), 0)
        self._has_vesicles = rng.random(number) < 0.3
        self._clouds = {
            size: rng.standard_normal((self._extent[::-1] / size).astype(int) + 3, np.float32)
            for size in (_BEND_X_PX, _BEND_Y_PX, _PATCH_PX, _REGION_PX)
        }

    def _scatter(self, apart: float, rng: np.random.Generator) -> Floats:
        """Strew ``(n, 3)`` points, one for each cube of side ``apart``."""
        number = int(self._extent.prod() / apart**3) + 1
        return self._low + self._extent * rng.random((number, 3))

    def _cloud(self, size: float, places: Floats, depth: float) -> Grey:
        """Sample smooth noise of about unit variance."""
        layer, share = divmod((depth - self._low[2]) / size, 1)
        below, above = self._clouds[size][int(layer) : int(layer) + 2]
        # The squares of these two weights sum to 1, which keeps the variance.
        mixed = np.cos(share * np.pi / 2) * below + np.sin(share * np.pi / 2) * above
        at = ((places - self._low[:2]) / size + 1).astype(np.float32)
        return np.asarray(cv2.remap(mixed.astype(np.float32), at, None, cv2.INTER_CUBIC))

    def cut(
        self, to_block: Warp, depth: float, shape: tuple[int, int], rng: np.random.Generator
    ) -> Grey:
        """Draw a slice, given the map from its pixels to the block.

        Vesicles, the ripple of the membranes and the grain are drawn anew for each slice.
        """
        small = (math.ceil(shape[0] / _DRAWN_STEP), math.ceil(shape[1] / _DRAWN_STEP))
        y, x = np.indices(small)
        pixels = (np.dstack([x, y]) + 0.5) * _DRAWN_STEP - 0.5
        image = self._draw(to_block(pixels), depth, rng).astype(np.float32)
        whole = cv2.resize(image, None, None, _DRAWN_STEP, _DRAWN_STEP, cv2.INTER_CUBIC)
        fine, coarse = grain(shape, rng)
        return whole[: shape[0], : shape[1]] + fine + coarse

    def _draw(self, places: Floats, depth: float, rng: np.random.Generator) -> Floats:
        """Give the grey values at ``(rows, columns, 2)`` places of the block, at one depth."""
        shape = (places.shape[0], places.shape[1])
        bends = [
            4 * self._cloud(size, places, depth) + 1.2 * clouds(shape, 5, rng)
            for size in (_BEND_X_PX, _BEND_Y_PX)
        ]
        bent = np.dstack([places + np.dstack(bends), np.full(shape, depth)])
        distance, nearest = self._tree.query(bent, k=2)
        cell, to_seed = nearest[..., 0], distance[..., 0]
        # The membrane is the plane halfway between the two nearest seeds.
        spacing = np.linalg.norm(self._seeds[cell] - self._seeds[nearest[..., 1]], axis=2)
        to_membrane = (distance[..., 1] ** 2 - to_seed**2) / (2 * spacing)

        is_vesicle = self._has_vesicles[cell] & (clouds(shape, 2, rng) > 1)
        image = self._grey[cell] - 60 * is_vesicle
        depth_inside = np.minimum(self._mitochondrion_px[cell] - to_seed, to_membrane - 4)
        mitochondrion = 95 + 20 * clouds(shape, 2, rng)
        image += depth_inside.clip(0, 2) / 2 * (mitochondrion - image)
        image *= membrane_shade(to_membrane)
        patches, regions = (self._cloud(size, places, depth) for size in (_PATCH_PX, _REGION_PX))
        return image + (6 * patches + 6 * regions)
