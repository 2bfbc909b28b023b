"""How far apart the seams are in the pixels, under any transforms."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property, lru_cache

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, Indices, Mask, as_points
from napari_montage.core.geometry.polynomials import Transforms, cross
from napari_montage.core.records.project import Project
from napari_montage.core.records.seams import SeamSites
from napari_montage.core.records.tiles import Tiles

from .site_gaps import SiteGaps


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
    site_pair, site_at, site_gap : (F,), (F, 2) and (F,) arrays
        The overlap and the place of each found site, and its gap as ``x + iy``.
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

    @cached_property
    def site_gap_px(self) -> Floats:
        """The ``(F,)`` lengths of the sites' gaps."""
        return np.abs(self.site_gap)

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
    sites = _site_gaps(seams, tiles, excluded)
    gaps = sites.under(transforms)
    area = abs(cross(*transforms.axes(np.arange(len(tiles)), tiles.centres)))
    per_px = 1 / max(float(np.sqrt(np.median(area))), 1e-12)
    is_off = gaps.worst * per_px > tolerance_px
    states = (SeamState.OFF, SeamState.TORN, SeamState.GOOD, SeamState.UNMEASURED)
    choice = np.select([is_off, sites.is_torn, sites.is_measured], [0, 1, 2], 3)
    return SeamErrors(
        pairs=sites.pairs,
        state=tuple(states[k] for k in choice.tolist()),
        median_px=gaps.median * per_px,
        worst_px=gaps.worst * per_px,
        worst_at=as_points(np.where(sites.is_torn & ~is_off, gaps.amid, gaps.worst_at)),
        is_measured=sites.is_measured,
        share_measured=sites.share_measured,
        share_lost=sites.share_lost,
        site_pair=sites.site_pair,
        site_at=as_points(gaps.site_at),
        site_gap=gaps.site_gap * per_px,
    )


@lru_cache(1)  # It does not change with λ, or with an edit of the matches.
def _site_gaps(seams: SeamSites, tiles: Tiles, excluded: bytes) -> SiteGaps:
    return SiteGaps(seams, tiles, np.frombuffer(excluded, bool))
