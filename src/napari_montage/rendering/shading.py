"""Corrections of brightness: the shading that all tiles share, and a level for each tile."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from ..core.arrays import Floats, Indices
from ..core.backends import choose_backend
from ..core.errors import MontageError, Progress
from ..core.lens import grid
from ..core.overlaps import find_overlaps
from ..core.pattern import Pattern
from ..core.transforms import monomials
from ..images.decode import to_grey
from ..images.pool import in_threads
from ..images.store import ImageStore
from .scene import Scene, Window
from .warp import Patch, patches

_FIELD_SIDE = 48
_FIELD_TERMS = 15
"""A polynomial of degree 4: smooth enough that no tissue gets into it."""
_MOST_TILES = 256
_SMALL_SIDE = 256


@dataclass(frozen=True, eq=False)
class Shading:
    """A tile is drawn as ``pixels · field · gain + offset``. The field spans each raw tile."""

    field: NDArray[np.float32] | None = None
    gain: Floats | None = None
    offset: Floats | None = None

    @property
    def is_none(self) -> bool:
        """Whether pixels stay as they are."""
        return self.field is None and self.gain is None

    def apply(self, patch: Patch, pixels: NDArray[np.float32]) -> NDArray[np.float32]:
        """Correct a patch's pixels in place."""
        if self.field is not None:
            factor = patch.stretched(self.field)
            pixels *= factor if pixels.ndim == 2 else factor[..., None]
        if self.gain is not None and self.offset is not None:
            pixels *= np.float32(self.gain[patch.row])
            pixels += np.float32(self.offset[patch.row])
        return pixels


def _small_level(store: ImageStore, row: int) -> int:
    return max(int(np.log2(store.tiles.size[row].max() / _SMALL_SIDE)), 0)


def flat_field(store: ImageStore, rows: Indices, progress: Progress) -> NDArray[np.float32]:
    """Estimate the factor that undoes the shading: the median over tiles, smoothed."""

    def relative(row: int) -> NDArray[np.float32]:
        size = (_FIELD_SIDE, _FIELD_SIDE)
        if (plane := store.get(row, _small_level(store, row))) is None:
            return np.full(size, np.nan, np.float32)
        small = cv2.resize(
            to_grey(plane.pixels).astype(np.float32), size, interpolation=cv2.INTER_AREA
        )
        if plane.valid is not None:
            small[cv2.resize(plane.valid, size, interpolation=cv2.INTER_AREA) < 255] = np.nan
        level = np.nanmedian(small) if np.isfinite(small).any() else 0
        return (small / level if level > 0 else small * np.nan).astype(np.float32)

    chosen = rows[:: len(rows) // _MOST_TILES + 1].tolist()
    stack = np.array(
        list(in_threads(relative, chosen, progress, "Estimating the flat field"))
    ).reshape(len(chosen), -1)
    known = np.isfinite(stack).sum(0) >= max(np.isfinite(stack).sum(0).max() / 2, 2)
    if known.sum() < 4 * _FIELD_TERMS:
        raise MontageError("A flat field needs several tiles with grey values above zero.")
    terms = monomials(grid(np.full(2, 2.0), _FIELD_SIDE) - 1, _FIELD_TERMS)
    field = (
        terms @ np.linalg.lstsq(terms[known], np.nanmedian(stack[:, known], axis=0), rcond=None)[0]
    )
    field = field.clip(field[known].min(), field[known].max()) / field[known].mean()
    return (1 / field.clip(0.1)).reshape(_FIELD_SIDE, _FIELD_SIDE).astype(np.float32)


def matched_brightness(
    scene: Scene, store: ImageStore, shading: Shading, progress: Progress
) -> Shading:
    """Solve for a gain a tile, on the graph of overlaps; for an offset, if the data is signed."""
    present = np.isin(np.arange(len(scene.tiles)), scene.rows)
    pairs = find_overlaps(scene.tiles, scene.transforms, present).pairs

    def means(pair: Indices) -> tuple[float, float, float]:
        low, high = scene.boxes[pair, 0].max(0), scene.boxes[pair, 1].min(0)
        levels = np.array([_small_level(store, row) for row in pair])
        window = Window.around(low, high, 2.0 ** levels.max() * float(scene.scales[pair].max()))
        drawn = np.full((2, window.height, window.width), np.nan, np.float32)
        for patch in patches(scene, window, pair, levels, store.get):
            pixels = shading.apply(patch, to_grey(patch.pixels()).astype(np.float32))
            drawn[int(patch.row == pair[1])][patch.area] = np.where(patch.valid(), pixels, np.nan)
        both = drawn[:, np.isfinite(drawn).all(0)]
        return (
            (*both.mean(1).tolist(), both.shape[1] * window.step**2)
            if both.size
            else (1.0, 1.0, 0.0)
        )

    found = np.array(list(in_threads(means, list(pairs), progress, "Matching brightness"))).reshape(
        -1, 3
    )
    if not found[:, 2].any():
        return shading
    by_gain = bool((found[:, :2] > 0).all())
    gaps = np.diff(np.log(found[:, :2]) if by_gain else found[:, :2], axis=1)[:, 0]
    weight, sign = found[:, 2] / found[:, 2].max(), np.array([1.0, -1.0])
    pattern = Pattern(len(present), pairs, choose_backend())
    # The ridge keeps a slight bias at every seam from adding up across a large section.
    matrix = pattern.assemble(weight[:, None, None] * np.outer(sign, sign), ~present).plus(
        np.full((len(present), 1), 0.005)
    )
    level = matrix.solve(pattern.gather((weight * gaps)[:, None] * sign))[:, 0]
    return Shading(shading.field, np.exp(level * by_gain), level * (not by_gain))
