"""How far apart the seams are in the pixels, under any transforms."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum
from functools import lru_cache
from weakref import WeakValueDictionary

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, Indices, Mask, as_points
from napari_montage.core.geometry.polynomials import Transforms, cross
from napari_montage.core.geometry.tile_maps import TileMaps
from napari_montage.core.records.project import Project
from napari_montage.core.records.seams import SeamSites, Sight
from napari_montage.core.records.tiles import Tiles

from .site_gaps import SiteGaps, rows_alike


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
    """

    pairs: Indices
    state: tuple[SeamState, ...]
    median_px: Floats
    worst_px: Floats
    worst_at: Floats
    is_measured: Mask
    share_measured: Floats
    share_lost: Floats
    _gaps: SiteGaps
    _overlaps: Indices  # The number of each in `_gaps`.
    _per_px: float
    _quantiles: dict[float, float] = field(default_factory=dict)

    @property
    def site_gap_px(self) -> Floats:
        """The ``(F,)`` lengths of the found sites' gaps."""
        gaps = self._gaps
        if gaps.found[self._overlaps].sum() == len(gaps.site_px):
            return gaps.site_px * self._per_px
        is_judged = np.isin(np.arange(len(gaps.found)), self._overlaps)
        return gaps.site_px[is_judged.repeat(gaps.found)] * self._per_px

    def sites_of(self, seams: Indices) -> list[tuple[Complexes, Complexes]]:
        """Give the places and the gaps of the found sites of some seams, as ``x + iy``."""
        chosen = self._overlaps[seams]
        _, sight, at, gap = self._gaps.sites_of(chosen)
        ends, is_found = np.cumsum(self._gaps.found[chosen]), sight == Sight.FOUND
        places, gaps = (np.split(each[is_found], ends)[:-1] for each in (at, gap * self._per_px))
        return list(zip(places, gaps, strict=True))

    def medians_by_tile(self) -> Floats:
        """Give the ``(N,)`` upper median of the gaps on each tile's seams, or NaN."""
        medians = np.full(len(self._gaps.maps.tiles), np.nan)
        seams = np.split(self.site_gap_px, np.cumsum(self._gaps.found[self._overlaps]))
        around: dict[int, list[Floats]] = {}
        for pair, gaps in zip(self.pairs.tolist(), seams[:-1], strict=True):
            for row in pair if len(gaps) else ():
                around.setdefault(row, []).append(gaps)
        for row, gaps in zip(around, map(np.concatenate, around.values()), strict=True):
            medians[row] = np.partition(gaps, len(gaps) // 2)[len(gaps) // 2]
        return medians

    def quantile_px(self, share: float) -> float | None:
        """Give a quantile of the gaps of all found sites, or None if there is none."""
        if share not in self._quantiles and len(gaps := self.site_gap_px):
            # One pivot is several times as quick as the four of `np.quantile`.
            place = share * (len(gaps) - 1)
            gaps.partition(below := int(place))
            low, high = gaps[below], gaps[min(below + 1, len(gaps) - 1) :].min()
            self._quantiles[share] = float(low + (place - below) * (high - low))
        return self._quantiles.get(share)


_IN_USE: WeakValueDictionary[tuple[object, ...], SeamErrors] = WeakValueDictionary()
"""The errors that somebody holds, by what they judge. Those of the next edit start from them."""


def seam_errors(project: Project, transforms: Transforms) -> SeamErrors | None:
    """Judge transforms by the project's sites. None means that no pixels were read."""
    if project.seams is None:
        return None
    excluded, tolerance_px = project.controls.excluded.tobytes(), project.settings.tolerance
    facts = (project.seams, project.tiles, transforms, excluded, tolerance_px)
    errors = _IN_USE[facts] = _IN_USE.get(facts) or _errors(*facts)
    return errors


@lru_cache(1)  # The finders, the report and the summary all ask.
def _errors(
    seams: SeamSites, tiles: Tiles, transforms: Transforms, excluded: bytes, tolerance_px: float
) -> SeamErrors:
    maps = TileMaps(tiles=tiles, transforms=transforms)
    gaps = SiteGaps(seams, maps, _most_alike(maps))
    is_left_out = np.frombuffer(excluded, bool)[gaps.sites.pairs].any(1)
    kept = np.flatnonzero((gaps.every > 0) & ~is_left_out)
    area = abs(cross(*transforms.axes(np.arange(len(tiles)), tiles.centres)))
    per_px = 1 / max(float(np.sqrt(np.median(area))), 1e-12)
    is_off = gaps.worst * per_px > tolerance_px
    states = np.array([SeamState.OFF, SeamState.TORN, SeamState.GOOD, SeamState.UNMEASURED], object)
    choice = np.select([is_off, gaps.is_torn, gaps.is_measured], [0, 1, 2], 3)
    return SeamErrors(
        pairs=gaps.sites.pairs[kept],
        state=tuple(states[choice[kept]].tolist()),
        median_px=gaps.median[kept] * per_px,
        worst_px=gaps.worst[kept] * per_px,
        worst_at=as_points(np.where(gaps.is_torn & ~is_off, gaps.amid, gaps.worst_at)[kept]),
        is_measured=gaps.is_measured[kept],
        share_measured=gaps.found[kept] / gaps.every[kept],
        share_lost=gaps.lost[kept] / gaps.every[kept],
        _gaps=gaps,
        _overlaps=kept,
        _per_px=per_px,
    )


def _most_alike(maps: TileMaps) -> SiteGaps | None:
    """Choose, among the gaps in use, those with the most overlaps whose tiles lie as these do."""

    def shared(gaps: SiteGaps) -> int:
        is_alike = np.isin(np.arange(len(gaps.maps.tiles)), rows_alike(gaps.maps, maps))
        return int(is_alike[gaps.sites.pairs].all(1).sum())

    in_use = (reference() for reference in _IN_USE.valuerefs())  # Other threads may add some.
    return max((errors._gaps for errors in in_use if errors), key=shared, default=None)
