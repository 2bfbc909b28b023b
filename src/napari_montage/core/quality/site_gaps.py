"""The gaps of the seams' sites in the world. After an edit only the changed ones are worked out."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from operator import is_

import numpy as np

from napari_montage.core.arrays import (
    Complexes,
    Floats,
    Indices,
    Mask,
    Numbers,
    as_complex,
    changed,
    equal_runs,
    mean_by,
)
from napari_montage.core.geometry.tile_maps import CoordinateFrame, TileMaps, to_tile_frame
from napari_montage.core.records.seams import SeamSites, Sight, Sites
from napari_montage.core.records.tiles import Tiles

_STRETCH_SITES = 3
"""The worst stretch of a seam is the gap that so many of its sites reach, so no stray decides."""
_LEAST_LOST, _LOST_SHARE = 8, 0.3
"""A seam is torn if so many of its sites, and this share of those with texture, are lost."""
_BY_OVERLAP = ("median", "worst", "worst_at", "amid")


class SiteGaps:
    """How far apart some maps put the sites, in world pixels. Places are ``x + iy``.

    Parameters
    ----------
    earlier
        The gaps of another snapshot. Overlaps with the same sites and maps are taken from there.

    Attributes
    ----------
    sites
        Those of the maps' tiles. The ``(P,)`` arrays follow their overlaps.
    every, found, lost : (P,) arrays
        How many sites each overlap has, and how many of them are found and lost.
    median, worst, worst_at : (P,) arrays
        The median gap of each overlap, that of its worst stretch, and where that lies.
    amid : (P,) array
        The middle of its lost sites if it is torn, and else of all.
    site_px : (F,) array
        The gap of each found site.
    """

    def __init__(self, seams: SeamSites, maps: TileMaps, earlier: SiteGaps | None = None) -> None:
        self.sites, self.maps = seams.among(maps.tiles), maps
        self.every = self.sites.count()
        self.found, self.lost = self.sites.count(Sight.FOUND), self.sites.count(Sight.LOST)
        length = len(self.every)
        self.median, self.worst = np.zeros((2, length))
        self.worst_at, self.amid = np.zeros((2, length), complex)
        was = np.full(length, -1) if earlier is None else self._same_in(earlier)
        self.site_px: Floats = self._work_out(np.flatnonzero(was < 0))
        if earlier is not None and (was >= 0).any():
            self._take_over(earlier, was)

    @property
    def is_measured(self) -> Mask:
        """Which overlaps have so many found sites that the stretch is no better than the median."""
        return self.found >= 2 * _STRETCH_SITES - 1

    @property
    def is_torn(self) -> Mask:
        """Which have too many lost sites."""
        return (self.lost >= _LEAST_LOST) & (self.lost > _LOST_SHARE * (self.found + self.lost))

    def sites_of(self, chosen: Indices) -> tuple[Indices, Numbers, Complexes, Complexes]:
        """Give the overlap among the ``chosen``, `Sight`, place and gap of their sites."""
        seams, tiles = self.sites, self.maps.tiles
        is_all = np.array_equal(chosen, np.arange(len(self.every)))
        sites = _all_in_frames(seams, tiles) if is_all else _in_frames(seams, tiles, chosen)
        at, other = (
            as_complex(
                self.maps.forward(tile.repeat(self.every[chosen]), end, CoordinateFrame.LAST)
            )
            for tile, end in zip(seams.pairs[chosen].T, (sites.p, sites.q), strict=True)
        )
        return sites.pair, sites.sight, at, at - other

    def _work_out(self, chosen: Indices) -> Floats:
        """Fill in the figures of some overlaps, and give the gaps of their found sites."""
        overlap, sight, at, gap = self.sites_of(chosen)
        is_found, is_lost = sight == Sight.FOUND, sight == Sight.LOST
        amid = mean_by(overlap, at, len(chosen), is_lost | ~self.is_torn[chosen][overlap])
        self.amid[chosen] = self.worst_at[chosen] = amid
        at, size, is_measured = at[is_found], abs(gap)[is_found], self.is_measured
        for runs, own in equal_runs(overlap[is_found], len(chosen)):
            if is_measured[(some := chosen[runs])[0]]:
                ranked = np.take_along_axis(own, size[own].argsort(1, kind="stable"), 1)
                middle, stretch = ranked[:, (own.shape[1] - 1) // 2], ranked[:, -_STRETCH_SITES]
                self.median[some], self.worst[some] = size[middle], size[stretch]
                self.worst_at[some] = at[stretch]
        return size

    def _same_in(self, earlier: SiteGaps) -> Indices:
        """Give each overlap its number in earlier gaps, or −1 if its sites or its maps differ."""
        old, new = earlier.sites, self.sites
        pairs = rows_alike(earlier.maps, self.maps)[new.pairs]
        if old is new:
            return np.where((pairs == old.pairs).all(1), np.arange(len(pairs)), -1)
        old_keys, keys = (each[:, 0] << 32 | each[:, 1] for each in (old.pairs, pairs))
        _, among_old, among_new = np.intersect1d(old_keys, keys, return_indices=True)
        is_same = np.fromiter(map(is_, old.blocks[among_old], new.blocks[among_new]), bool)
        return changed(np.full(len(pairs), -1), among_new[is_same], among_old[is_same])

    def _take_over(self, earlier: SiteGaps, was: Indices) -> None:
        """Complete what was worked out by the overlaps that have an earlier number."""
        is_known = was >= 0
        for name in _BY_OVERLAP:
            getattr(self, name)[is_known] = getattr(earlier, name)[was[is_known]]
        site_px, firsts = np.empty(self.found.sum()), np.cumsum(self.found) - self.found
        site_px[_ranges(firsts[~is_known], self.found[~is_known])] = self.site_px
        for then, now in _runs(was, earlier.found, self.found):
            site_px[now] = earlier.site_px[then]
        self.site_px = site_px


def rows_alike(old: TileMaps, new: TileMaps) -> Indices:
    """Give each tile its row among earlier maps, or −1 unless its map is known to be the same."""
    before, now = old.tiles, new.tiles
    has_sections = before is not now and (before.section_fields or now.section_fields)
    if (
        before.lenses is not now.lenses
        or has_sections
        or old.transforms.terms != new.transforms.terms
    ):
        return np.full(len(now), -1)
    was = np.arange(len(now))
    if before.ids != now.ids:
        was = np.array([before.row_of.get(name, -1) for name in now.ids])
    is_alike = (old.transforms.coefficients[was] == new.transforms.coefficients).all((1, 2))
    is_alike &= before.lens_index[was] == now.lens_index
    if before.elastic is not now.elastic:
        fields, others = (tiles.elastic or (None,) * len(tiles) for tiles in (before, now))
        is_alike &= [fields[row] is other for row, other in zip(was.tolist(), others, strict=True)]
    return np.where(is_alike, was, -1)


def _in_frames(seams: SeamSites, tiles: Tiles, chosen: Indices | slice) -> Sites:
    """Give the sites of some overlaps, with p and q in the frames of their tiles."""
    sites = seams.sites(chosen)
    if not tiles.has_warps:
        return sites
    owners = zip(seams.pairs[chosen][sites.pair].T, (sites.p, sites.q), strict=True)
    p, q = (to_tile_frame(tiles, tile, end, CoordinateFrame.RAW) for tile, end in owners)
    return replace(sites, p=p, q=q)


@lru_cache(1)  # They do not change with λ.
def _all_in_frames(seams: SeamSites, tiles: Tiles) -> Sites:
    return _in_frames(seams, tiles, slice(None))


def _ranges(firsts: Indices, lengths: Indices) -> Indices:
    """Join the ranges that begin at some numbers."""
    return np.arange(lengths.sum()) + (firsts - np.cumsum(lengths) + lengths).repeat(lengths)


def _runs(was: Indices, old: Indices, new: Indices) -> Iterator[tuple[slice, slice]]:
    """Yield the sites, then and now, of each run of overlaps that followed each other before too.

    ``old`` and ``new`` count the sites of each overlap.
    """
    known = np.flatnonzero(was >= 0)
    breaks = np.flatnonzero((np.diff(known) > 1) | (np.diff(was[known]) != 1)) + 1
    then, now = (np.append(0, np.cumsum(counts)) for counts in (old, new))
    for run in np.split(known, breaks) if len(known) else ():
        first, last = run[0], run[-1]
        yield (
            slice(then[was[first]], then[was[last] + 1]),
            slice(now[first], now[last + 1]),
        )
