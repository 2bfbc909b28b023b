"""Corrections of brightness: the shading that all tiles share, and a level for each tile."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from napari_montage.core.arrays import Floats, Indices, Mask
from napari_montage.core.errors import MontageError, Progress
from napari_montage.core.geometry.lenses import grid
from napari_montage.core.geometry.overlaps import find_overlaps
from napari_montage.core.geometry.polynomials import monomials
from napari_montage.core.linalg.backends import choose_backend
from napari_montage.core.linalg.block_matrix import SparsityPattern
from napari_montage.core.masks.parts import first_parts
from napari_montage.images.greys import values_of
from napari_montage.images.pixels import to_grey
from napari_montage.images.plane import Plane
from napari_montage.images.pool import in_threads
from napari_montage.images.store import ImageStore

from .scene import Scene, Window
from .warp import Patch, Source, patches

_FIELD_SIDE = 48
"""Shading is smooth, so a map of so many cells a side holds it."""
_FIELD_TERMS = 15
"""A polynomial of degree 4: smooth enough that no tissue gets into it."""
_CELLS_A_TERM = 4
"""A field is fitted only to so many known cells for each of its terms."""
_MOST_TILES = 256
"""The median of more tiles would be no steadier, only slower."""
_HALVINGS = 3
"""So many random splits of the tiles tell how much of a field is chance."""
_SMALL_SIDE = 256
"""Brightness is measured at the coarsest level that still has this side."""
_DETAIL = (5, 5)
"""Contrast is what differs from the mean of so many small pixels."""
_FULL_CELL, _HALF_CELL = 0.99, 0.5
"""The share of a cell that must count: all for data, half for lit pixels, which have gaps."""
_LEAST_FIELD = 0.1
"""No part of a tile is brightened more than tenfold, which would show only noise."""
_RIDGE = 0.005
"""Keeps a slight bias at every seam from adding up across a large section."""
_FAINT, _USUAL_PERCENTILE = 0.25, 75
"""An overlap weighs less if its values are below this share of that percentile of all."""
_MOST_NEGATIVE = 0.01
"""Data with a greater share of negative values are signed: their 0 does not mean darkness."""

Map = NDArray[np.float32]
"""``(_FIELD_SIDE, _FIELD_SIDE)`` values that span a raw tile; NaN where unknown."""


@dataclass(frozen=True, eq=False)
class FlatField:
    """``pixels · factor + lift`` undoes the shading. Only signed or inverted data need a lift."""

    factor: Map
    lift: Map | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Shading:
    """A tile is drawn as ``flattened pixels · gain + offset``, with its own gain and offset.

    Attributes
    ----------
    gain, offset : (N,) array or None
        By the row of the tile. The offset is in grey values.
    """

    field: FlatField | None = None
    gain: Floats | None = None
    offset: Floats | None = None

    @property
    def is_none(self) -> bool:
        """Whether pixels stay as they are."""
        return self.field is None and self.gain is None

    def apply(self, patch: Patch, pixels: NDArray[np.float32]) -> NDArray[np.float32]:
        """Correct a patch's pixels in place."""
        if self.field is not None:
            shape = pixels.shape[:2] + (1,) * (pixels.ndim - 2)
            pixels *= patch.stretched(self.field.factor).reshape(shape)
            if self.field.lift is not None:
                pixels += patch.stretched(self.field.lift).reshape(shape)
        if self.gain is not None and self.offset is not None:
            pixels *= np.float32(self.gain[patch.row])
            pixels += np.float32(self.offset[patch.row])
        return pixels


def _small_level(store: ImageStore, row: int) -> int:
    return max(int(np.log2(store.tiles.size[row].max() / _SMALL_SIDE)), 0)


def flat_field(
    store: ImageStore, rows: Indices, progress: Progress, source: Source | None = None
) -> FlatField:
    """Estimate what undoes the shading: the median over tiles, smoothed.

    Where 0 means darkness, shading is a factor and shows in the brightness. In signed or inverted
    data, the factor shows only in the contrast, and the brightness is levelled apart from it.
    ``source`` gives the planes, if not the store itself.
    """

    def measure(row: int) -> _TileMaps | None:
        plane = (source or store.get)(row, _small_level(store, row))
        return None if plane is None else _maps_of(plane)

    chosen = rows[:: len(rows) // _MOST_TILES + 1].tolist()
    found = list(filter(None, in_threads(measure, chosen, progress, "Estimating the flat field")))
    negative = sum(tile.negative for tile in found) / max(len(found), 1)
    if negative <= _MOST_NEGATIVE and not store.tiles.imaging.invert:
        return FlatField(_undoing_factor([tile.lit for tile in found]))
    levels = [tile.level for tile in found if np.isfinite(tile.level).any()]
    middles = [float(np.nanmedian(level)) for level in levels]
    unevenness = _shared_field([level - mid for level, mid in zip(levels, middles, strict=True)])
    factor = _undoing_factor([tile.contrast for tile in found])
    middle = np.float32(np.median(middles))
    return FlatField(factor, middle - (middle + unevenness - unevenness.mean()) * factor)


@dataclass(frozen=True, eq=False, kw_only=True)
class _TileMaps:
    """A tile's brightness, that of what is not black, its contrast, and its share below 0."""

    level: Map
    lit: Map
    contrast: Map
    negative: float


def _maps_of(plane: Plane) -> _TileMaps:
    pixels = to_grey(plane.pixels).astype(np.float32)
    valid = np.ones(pixels.shape, bool) if plane.valid is None else plane.valid == 255
    inside = cv2.erode(valid.view(np.uint8), np.ones(_DETAIL, np.uint8)) > 0
    detail = abs(pixels - cv2.blur(pixels, _DETAIL))
    return _TileMaps(
        level=_averaged(pixels, valid, _FULL_CELL),
        lit=_averaged(pixels, valid & (pixels > 0), _HALF_CELL),
        contrast=_averaged(detail, inside, _FULL_CELL),
        negative=float((values_of([plane]) < 0).mean()),
    )


def _averaged(values: NDArray[np.float32], where: Mask, least_share: float) -> Map:
    total, share = (
        cv2.resize(each, (_FIELD_SIDE, _FIELD_SIDE), interpolation=cv2.INTER_AREA)
        for each in (values * where, where.astype(np.float32))
    )
    return np.asarray(total / np.where(share >= least_share, share, np.nan), np.float32)


def _undoing_factor(maps: list[Map]) -> Map:
    """Give the factor, about 1, that evens out what some maps of positive values share."""
    field = _shared_field([each / np.median(each[each > 0]) for each in maps if (each > 0).any()])
    return np.asarray(1 / (field / field.mean()).clip(_LEAST_FIELD), np.float32)


def _shared_field(maps: list[Map]) -> Map:
    """Fit a smooth field to the maps of some tiles, as far as it is not the specimen's.

    The fields of two halves of the tiles differ by what the specimen puts into them. A field that
    is no stronger than that difference is left flat.
    """
    stack = np.array(maps, np.float32).reshape(len(maps), _FIELD_SIDE**2)
    seen = np.isfinite(stack).sum(0)
    known = seen >= max(seen.max() / 2, 2)
    if known.sum() < _CELLS_A_TERM * _FIELD_TERMS:
        raise MontageError("A flat field needs several tiles that show something in the same part.")
    terms = monomials(grid(np.full(2, 2.0), _FIELD_SIDE) - 1, _FIELD_TERMS)

    def fit(some: NDArray[np.float32]) -> Floats:
        cells = known & np.isfinite(some).any(0)
        median = np.nanmedian(some[:, cells], axis=0)
        return np.asarray(terms @ np.linalg.lstsq(terms[cells], median, rcond=None)[0])

    field = fit(stack)
    field = field.clip(field[known].min(), field[known].max())
    halves = (np.random.default_rng(seed).permutation(stack) for seed in range(_HALVINGS))
    chance = np.mean([np.var((fit(s[::2]) - fit(s[1::2]))[known]) / 4 for s in halves])
    strength, middle = field[known].var(), field[known].mean()
    trust = 1 - (2 * chance / strength) ** 2 if strength > 2 * chance else 0.0
    return (middle + trust * (field - middle)).reshape(_FIELD_SIDE, -1).astype(np.float32)


def matched_brightness(
    scene: Scene,
    store: ImageStore,
    shading: Shading,
    progress: Progress,
    source: Source | None = None,
) -> Shading:
    """Solve for a gain a tile, on the graph of overlaps.

    Where 0 means darkness, the gains make the means agree. In signed or inverted data they make
    the contrasts agree, and an offset a tile does that for the means. The parts of a cut tile are
    corrected alike, so that no step shows at the cut.
    """
    present = np.isin(np.arange(len(scene.tiles)), scene.rows)
    pairs = find_overlaps(scene.tiles, scene.transforms, present).pairs

    def measure(pair: Indices) -> list[float]:
        """Give two means, two spreads, the area, and the share of negative values."""
        low, high = scene.boxes[pair, 0].max(0), scene.boxes[pair, 1].min(0)
        levels = np.array([_small_level(store, row) for row in pair])
        window = Window.around(low, high, 2.0 ** levels.max() * float(scene.scales[pair].max()))
        drawn = np.full((2, window.height, window.width), np.nan, np.float32)
        for patch in patches(scene, window, pair, levels, source or store.get):
            pixels = shading.apply(patch, to_grey(patch.pixels()).astype(np.float32))
            drawn[int(patch.row == pair[1])][patch.area] = np.where(patch.valid(), pixels, np.nan)
        both = drawn[:, np.isfinite(drawn).all(0)].astype(float)
        if not both.size:
            return [0.0] * 6
        return [*both.mean(1), *both.std(1), both.shape[1] * window.step**2, (both < 0).mean()]

    found = np.reshape(
        list(in_threads(measure, list(pairs), progress, "Matching brightness")), (-1, 6)
    )
    means, spreads, area, negative = found[:, :2], found[:, 2:4], found[:, 4], found[:, 5]
    if not area.any():
        return shading
    image = first_parts(scene.tiles)
    is_reversed = (image[pairs[:, 0]] > image[pairs[:, 1]])[:, None]
    pairs, means, spreads = (np.where(is_reversed, v[:, ::-1], v) for v in (pairs, means, spreads))
    distinct, link = np.unique(image[pairs], axis=0, return_inverse=True)
    held = ~np.isin(np.arange(len(present)), image[scene.rows])
    pattern, sign = SparsityPattern(len(present), distinct, choose_backend()), np.array([1.0, -1.0])

    def closing(values: Floats, weight: Floats) -> Floats:
        """Solve for what to add to each tile so that the ``(P, 2)`` values of each pair agree."""
        weight = weight / area.max()
        matrix = pattern.assemble(weight[:, None, None] * np.outer(sign, sign), held, link).plus(
            np.full((len(present), 1), _RIDGE)
        )
        pulls = pattern.gather(weight[:, None] * np.diff(values) * sign, link)
        return matrix.solve(pulls)[image, 0]

    def gains(values: Floats) -> Floats:
        """Make positive values agree. The ratio of two faint ones says little."""
        least = values.min(1).clip(0)
        if not least.any():
            return np.ones(len(present))
        faint = _FAINT * np.percentile(least[least > 0], _USUAL_PERCENTILE)
        weight = area * np.minimum(least / faint, 1) ** 2
        return np.exp(closing(np.log(np.where(least[:, None] > 0, values, 1.0)), weight))

    if np.average(negative, weights=area) <= _MOST_NEGATIVE and not scene.tiles.imaging.invert:
        return Shading(field=shading.field, gain=gains(means), offset=np.zeros(len(present)))
    gain, middle = gains(spreads), np.average(means.mean(1), weights=area)
    offset = closing((means - middle) * gain[pairs], area) + middle * (1 - gain)
    return Shading(field=shading.field, gain=gain, offset=offset)
