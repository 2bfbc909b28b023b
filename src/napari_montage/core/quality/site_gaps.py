"""The gaps of the seams' sites in the world. After a repair only the moved ones are worked out."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from napari_montage.core.arrays import (
    Complexes,
    Floats,
    Indices,
    Mask,
    as_complex,
    changed,
    equal_runs,
    mean_by,
)
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.geometry.tile_maps import CoordinateFrame, TileMaps, to_tile_frame
from napari_montage.core.records.seams import SeamSites, Sight
from napari_montage.core.records.tiles import Tiles

_STRETCH_SITES = 3
"""The worst stretch of a seam is the gap that so many of its sites reach, so no stray decides."""
_LEAST_LOST, _LOST_SHARE = 8, 0.3
"""A seam is torn if so many of its sites, and this share of those with texture, are lost."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Gaps:
    """World pixels and places, the latter as ``x + iy``.

    Attributes
    ----------
    median, worst, worst_at : (P,) arrays
        The median gap of each overlap, that of its worst stretch, and where that lies.
    amid : (P,) array
        The middle of its lost sites if it is torn, and else of all.
    site_at, site_gap : (F,) arrays
        Of each found site.
    """

    median: Floats
    worst: Floats
    worst_at: Complexes
    amid: Complexes
    site_at: Complexes
    site_gap: Complexes


class SiteGaps:
    """The overlaps that have sites and both tiles, with all that does not depend on transforms.

    Attributes
    ----------
    pairs : (P, 2) array
    site_pair : (F,) array
        The overlap of each found site.
    is_measured, is_torn, share_measured, share_lost : (P,) arrays
        As in `SeamErrors`.
    """

    def __init__(self, seams: SeamSites, tiles: Tiles, excluded: Mask) -> None:
        sites = seams.among(tiles)
        has_sites = np.bincount(sites.pair, minlength=len(sites.pairs)) > 0
        self._sites = sites = sites.only(has_sites & ~excluded[sites.pairs].any(1))
        self._tiles, self.pairs = tiles, sites.pairs
        ends = np.stack([sites.p, sites.q], axis=1)
        self._ends = to_tile_frame(tiles, sites.pairs[sites.pair], ends, CoordinateFrame.RAW)
        self.site_pair = sites.pair[sites.sight == Sight.FOUND]
        found, lost = sites.count(Sight.FOUND), sites.count(Sight.LOST)
        every = np.bincount(sites.pair, minlength=len(self.pairs))
        # So that the stretch is no better than the median.
        self.is_measured = found >= 2 * _STRETCH_SITES - 1
        self.is_torn = (lost >= _LEAST_LOST) & (lost > _LOST_SHARE * (found + lost))
        self.share_measured, self.share_lost = found / every, lost / every
        self._latest: tuple[Transforms, Gaps] | None = None

    def under(self, transforms: Transforms) -> Gaps:
        """Give the gaps. Those between tiles that lie as they did last time are taken over."""
        latest, moved = self._latest, np.ones(len(self.pairs), bool)
        if latest is not None and latest[0].terms == transforms.terms:
            moved = (
                (latest[0].coefficients != transforms.coefficients).any((1, 2))[self.pairs].any(1)
            )
        gaps = self._of(np.flatnonzero(moved), transforms)
        if latest is not None and not moved.all():
            sites, patched = _rows_of(self.site_pair, np.flatnonzero(moved)), {}
            for name in (field.name for field in fields(Gaps)):
                rows = sites if name.startswith("site_") else moved
                patched[name] = changed(getattr(latest[1], name), rows, getattr(gaps, name))
            gaps = Gaps(**patched)
        self._latest = transforms, gaps
        return gaps

    def _of(self, chosen: Indices, transforms: Transforms) -> Gaps:
        """Work out the gaps of some overlaps, in ascending order."""
        sites, maps = self._sites, TileMaps(tiles=self._tiles, transforms=transforms)
        rows = _rows_of(sites.pair, chosen)
        overlap, sight = sites.pair[rows], sites.sight[rows]
        at, other = (
            as_complex(
                maps.forward(self.pairs[overlap, k], self._ends[rows, k], CoordinateFrame.LAST)
            )
            for k in (0, 1)
        )
        pair, found = np.searchsorted(chosen, overlap), sight == Sight.FOUND
        amid = mean_by(pair, at, len(chosen), ~self.is_torn[overlap] | (sight == Sight.LOST))
        at, gap = at[found], (at - other)[found]
        (median, worst), worst_at, size = np.zeros((2, len(chosen))), amid.copy(), abs(gap)
        for runs, own in equal_runs(pair[found], len(chosen)):
            if self.is_measured[chosen[runs[0]]]:
                ranked = np.take_along_axis(own, size[own].argsort(1, kind="stable"), 1)
                middle, stretch = ranked[:, (own.shape[1] - 1) // 2], ranked[:, -_STRETCH_SITES]
                median[runs], worst[runs], worst_at[runs] = size[middle], size[stretch], at[stretch]
        return Gaps(
            median=median, worst=worst, worst_at=worst_at, amid=amid, site_at=at, site_gap=gap
        )


def _rows_of(labels: Indices, chosen: Indices) -> Indices:
    """List the rows of sorted labels that have one of some labels, without reading them all."""
    first = labels.searchsorted(chosen)
    number = labels.searchsorted(chosen, "right") - first
    return np.arange(number.sum()) + (first - np.cumsum(number) + number).repeat(number)
