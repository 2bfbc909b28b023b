"""How far apart the seams are in the pixels, under any transforms."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from functools import lru_cache

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, Indices, Mask, as_complex, sum_by
from napari_montage.core.geometry.polynomials import Transforms, cross
from napari_montage.core.geometry.tile_maps import CoordinateFrame, TileMaps, to_tile_frame
from napari_montage.core.records.project import Project
from napari_montage.core.records.seams import SeamSites, Sight
from napari_montage.core.records.tiles import Tiles

_STRETCH_SITES = 3
"""The worst stretch of a seam is the gap that so many of its sites reach, so no stray decides."""
_LEAST_LOST, _LOST_SHARE = 8, 0.3
"""A seam is torn if so many of its sites, and this share of those with texture, are lost."""


class SeamState(StrEnum):
    """What the pixels say of a seam."""

    GOOD = "good"
    OFF = "off"
    """Its worst stretch is beyond the tolerance."""
    TORN = "torn"
    """Both tiles show tissue there, and much of it is not the same."""
    UNMEASURED = "nothing to measure"


@dataclass(frozen=True, eq=False, kw_only=True)
class SeamErrors:
    """Gaps in pixels, at the tiles' mean scale. Places are ``(x, y)`` in the world.

    Attributes
    ----------
    pairs : (P, 2) array
        The rows of the tiles of each overlap that was examined.
    state
        The `SeamState` of each.
    median_px, worst_px : (P,) arrays
        The median gap, and that of the worst stretch. Both are 0 where `is_measured` is not set.
    worst_at : (P, 2) array
        Where that stretch lies. For a torn seam it is amid its lost sites, and for an
        unmeasured one amid all.
    is_measured : (P,) array
        Whether enough sites were found for a figure.
    share_measured, share_lost : (P,) arrays
        The shares of the overlap whose sites are found, and lost.
    site_pair, site_at, site_gap, site_gap_px : (F,), (F, 2), (F,) and (F,) arrays
        The overlap and the place of each found site, its gap as ``x + iy``, and the length of that.
    """

    pairs: Indices
    state: tuple[SeamState, ...]
    median_px: Floats
    worst_px: Floats
    worst_at: Floats
    is_measured: Mask
    share_measured: Floats
    share_lost: Floats
    site_pair: Indices
    site_at: Floats
    site_gap: Complexes
    site_gap_px: Floats

    def quantile_px(self, share: float) -> float | None:
        """Give a quantile of the gaps of all found sites, or None if there is none."""
        return float(np.quantile(self.site_gap_px, share)) if len(self.site_gap_px) else None


def seam_errors(project: Project, transforms: Transforms) -> SeamErrors | None:
    """Judge transforms by the project's sites. None means that no pixels were read."""
    if project.seams is None:
        return None
    return _errors(
        project.seams,
        project.tiles,
        transforms,
        project.controls.excluded.tobytes(),
        project.settings.tolerance,
    )


@lru_cache(1)  # The finders, the report and the summary all ask.
def _errors(
    seams: SeamSites, tiles: Tiles, transforms: Transforms, excluded: bytes, tolerance_px: float
) -> SeamErrors:
    sites, p, q = _in_tile_frames(seams, tiles, excluded)
    maps, (a, b), length = (
        TileMaps(tiles=tiles, transforms=transforms),
        sites.pairs[sites.pair].T,
        len(sites.pairs),
    )
    at, other = maps.forward(a, p, CoordinateFrame.LAST), maps.forward(b, q, CoordinateFrame.LAST)
    found, lost = sites.sight == Sight.FOUND, sites.sight == Sight.LOST
    area = abs(cross(*transforms.axes(np.arange(len(tiles)), tiles.centres)))
    vectors = as_complex(at - other)[found] / max(float(np.sqrt(np.median(area))), 1e-12)
    pair, gap = sites.pair[found], abs(vectors)

    number, missing = sites.count(Sight.FOUND), sites.count(Sight.LOST)
    every = np.bincount(sites.pair, minlength=length)
    is_measured = number >= 2 * _STRETCH_SITES - 1  # So that stretch is no better than the median.
    is_torn = (missing >= _LEAST_LOST) & (missing > _LOST_SHARE * (number + missing))
    order, ends = np.lexsort((gap, pair)), np.cumsum(number)[is_measured]
    middle = order[ends - number[is_measured] // 2 - 1]
    stretch = order[ends - _STRETCH_SITES]
    median_px, worst_px = np.zeros((2, length))
    median_px[is_measured] = gap[middle]
    worst_px[is_measured] = gap[stretch]

    amid = np.where(is_torn[sites.pair], lost, True)
    total = np.maximum(sum_by(sites.pair, amid, length), 1)
    worst_at = np.stack([sum_by(sites.pair, v * amid, length) / total for v in at.T], axis=1)
    is_off = worst_px > tolerance_px
    shown = (is_off | ~is_torn)[is_measured]
    worst_at[np.flatnonzero(is_measured)[shown]] = at[found][stretch[shown]]
    states = (SeamState.OFF, SeamState.TORN, SeamState.GOOD, SeamState.UNMEASURED)
    choice = np.select([is_off, is_torn, is_measured], [0, 1, 2], 3)
    return SeamErrors(
        pairs=sites.pairs,
        state=tuple(states[k] for k in choice.tolist()),
        median_px=median_px,
        worst_px=worst_px,
        worst_at=worst_at,
        is_measured=is_measured,
        share_measured=number / np.maximum(every, 1),
        share_lost=missing / np.maximum(every, 1),
        site_pair=pair,
        site_at=at[found],
        site_gap=vectors,
        site_gap_px=gap,
    )


@lru_cache(1)  # It does not change with λ.
def _in_tile_frames(
    seams: SeamSites, tiles: Tiles, excluded: bytes
) -> tuple[SeamSites, Floats, Floats]:
    """Pick the overlaps that have sites and both tiles, and give their ends in the tile frames."""
    sites = seams.among(tiles)
    has_sites = np.bincount(sites.pair, minlength=len(sites.pairs)) > 0
    sites = sites.only(has_sites & ~np.frombuffer(excluded, bool)[sites.pairs].any(1))
    ends = np.stack([sites.p, sites.q], axis=1)
    ends = to_tile_frame(tiles, sites.pairs[sites.pair], ends, CoordinateFrame.RAW)
    return sites, ends[:, 0], ends[:, 1]
