"""What the pixels say about brightness, in a few numbers for each overlap and each tile."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask

from .fields import TERMS, factor_of, terms_on_grid

SURVEY_SIDE = 16
"""A whole tile is averaged over so many cells a side, which resolve every term of a field."""
_LEAST_KNOWN = 0.6
"""A tile with a smaller share of usable cells says too little about the fields."""
_LEAST_TILES = 3
"""Fewer tiles cannot tell what they share from what their specimen shows."""
_CAUTION = 4.0
"""A factor on the standard error of a median of tiles, as neighbours show related tissue."""
_LEAST_ERROR = 2e-3
"""Of the usual level. Even identical tiles do not overrule their overlaps."""
_RIDGE = 1e-2
"""In cells: keeps the terms that a tile's mask leaves open at 0."""
MAD_TO_SIGMA = 1.4826
"""The standard deviation of a normal distribution, over its median absolute deviation."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Sightings:
    """Small cells of the specimen, each of which two images show.

    Attributes
    ----------
    pairs : (P, 2) array
        The images of each overlap.
    pair : (S,) array
        The overlap of each cell, ascending.
    values : (S, 2) array
        Its mean grey value in each image.
    shares : (S, 2, 2) array
        Where it lies in each, as x and y shares of the raw width and height.
    """

    pairs: Indices
    pair: Indices
    values: Floats
    shares: Floats

    def without(self, images: Mask) -> Sightings:
        """Drop the cells of the images of an ``(n,)`` mask."""
        keep = images[self.pairs].sum(1)[self.pair] == 0
        return Sightings(
            pairs=self.pairs,
            pair=self.pair[keep],
            values=self.values[keep],
            shares=self.shares[keep],
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey:
    """Some whole tiles of one camera.

    Overlaps cannot see a shading that repeats with the step of the stage, nor tell a tilt from a
    ramp of gains. But tissue averages out over tiles, so what they all share is the camera's.

    Attributes
    ----------
    values : (T, SURVEY_SIDE²) array
        Mean grey values, and 0 where a cell is unknown.
    level : (T,) array
        The mean of the known cells.
    fitters : (T, TERMS, SURVEY_SIDE²) array
        These give the coefficients of the field that is nearest to a tile's known cells.
    """

    values: Floats
    level: Floats
    fitters: Floats

    @classmethod
    def of(cls, maps: Floats) -> Survey | None:
        """Take ``(T, SURVEY_SIDE²)`` values, NaN where unknown. None if too few are of use."""
        maps = maps[np.isfinite(maps).mean(1) >= _LEAST_KNOWN]
        if len(maps) < _LEAST_TILES:
            return None
        terms = np.column_stack([np.ones(SURVEY_SIDE**2), _terms()])
        known = terms.T * np.isfinite(maps)[:, None]
        ridge = np.diag(np.append(0, np.full(TERMS, _RIDGE)))
        fitters = np.linalg.solve(known @ terms + ridge, known)[:, 1:]
        return cls(values=np.nan_to_num(maps), level=np.nanmean(maps, axis=1), fitters=fitters)

    def unevenness(self, fields: Floats, zero: float) -> tuple[Floats, Floats]:
        """Give the field that the tiles still share under a shading and a lift, and its error."""
        shading, lift = fields
        corrected = (self.values - zero) * factor_of(_terms() @ shading) + _terms() @ lift
        each = np.einsum("tkc,tc->tk", self.fitters, corrected)
        shared = np.median(each, axis=0)
        spread = MAD_TO_SIGMA * np.median(abs(each - shared), axis=0)
        spread = np.maximum(spread, np.median(spread))  # That of a few tiles may be 0 by chance.
        return shared, np.hypot(_CAUTION * spread / np.sqrt(len(each)), _LEAST_ERROR)


def _terms() -> Floats:
    return terms_on_grid(SURVEY_SIDE).reshape(-1, TERMS)
