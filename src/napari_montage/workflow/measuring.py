"""Measure the seams in the pixels, and keep that up to date as tiles move.

Like the matcher, the measurement loads OpenCV, and so is imported only where it is used.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from napari_montage.core.arrays import Indices, Mask, pairs_among
from napari_montage.core.errors import Progress
from napari_montage.core.geometry.overlaps import find_overlaps
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.geometry.tile_maps import TileMaps
from napari_montage.core.layout import graph
from napari_montage.core.machine import one_blas_thread
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Project
from napari_montage.core.records.seams import SeamSites, Sight, TileLooks

if TYPE_CHECKING:
    from napari_montage.matching.signal.tile_signal import Signals
    from napari_montage.matching.within.section import Matcher

_MOVED_PX = 3.0
"""An overlap whose tiles have moved less against each other would show what it showed before."""
_WELL_FOUND = 0.8
"""If this share of an overlap's sites is found, they serve wherever its tiles are moved."""
_LEFT: WeakKeyDictionary[Matches, Signals] = WeakKeyDictionary()
"""The images that the latest matching has left for a correction. They die with its matches."""


def readable(project: Project) -> Mask:
    """Mask the tiles that have an image and are not excluded."""
    return np.array([image.found for image in project.tiles.images]) & ~project.controls.excluded


def search_px(project: Project) -> float:
    """Say how far from where it is expected the matcher seeks an overlap."""
    from napari_montage.matching.within.section import default_search

    return project.matching.search or default_search(project.tiles)


def leave_images(project: Project, matcher: Matcher) -> None:
    """Keep the images from which a project's matches were found, for `matcher_of`."""
    _LEFT.clear()
    _LEFT[project.matches] = matcher.signals


def matcher_of(project: Project, progress: Progress) -> Matcher | None:
    """Make a matcher of the `readable` tiles, if there are any, with images left for it."""
    signals = _LEFT.pop(project.matches, None)
    if not (among := readable(project)).any():
        return None
    from napari_montage.matching.within.section import Matcher

    is_current = signals is not None and signals.tiles is project.tiles
    return Matcher(project.tiles, among, progress, signals if is_current else None)


def with_seams_measured(
    project: Project, transforms: Transforms, progress: Progress, matcher: Matcher | None = None
) -> Project:
    """Measure the overlaps under some transforms, as far as the project's sites do not yet.

    A project without sites gets them all. The solution stays as it is.

    Parameters
    ----------
    matcher
        One that has the images of these tiles in memory.
    """
    from napari_montage.matching.seams.section import measure_overlaps
    from napari_montage.matching.within.section import Matcher

    tiles, among = project.tiles, readable(project)
    maps = TileMaps(tiles=tiles, transforms=transforms)
    old = (project.seams or SeamSites.none(tiles.ids)).among(tiles)
    overlaps = find_overlaps(tiles, transforms, among).pairs
    old = _still_telling(old, overlaps, among)
    pairs = _due(old, maps, overlaps)
    unseen = among & ~tiles.named(project.looks.ids if project.looks else ())
    if not len(pairs) and not unseen.any():
        return project if project.seams is old else replace(project, seams=old)
    needed = unseen | (graph.degrees(len(tiles), pairs) > 0)
    matcher = matcher or Matcher(tiles, needed, progress)
    search = search_px(project)
    with one_blas_thread():
        new = measure_overlaps(matcher, maps, pairs, progress, held_out=True, search=search)
    looks = _with_looks(project, matcher, np.flatnonzero(unseen), progress)
    return replace(project, seams=_better_of(old, new), looks=looks)


def _still_telling(old: SeamSites, overlaps: Indices, among: Mask) -> SeamSites:
    """Forget the pairs that never showed the same tissue, once their tiles have parted."""
    is_torn = old.count(Sight.LOST) > old.count(Sight.FOUND)
    have_parted = among[old.pairs].all(1) & ~pairs_among(np.sort(old.pairs), overlaps)
    return old.only(~(is_torn & have_parted))


def _due(old: SeamSites, maps: TileMaps, pairs: Indices) -> Indices:
    """List the overlaps that are new, or that were poorly found and have moved since."""
    from napari_montage.matching.seams.section import offsets_of

    has_moved = abs(offsets_of(maps, old.pairs) - old.offsets).max(1, initial=0) > _MOVED_PX
    is_well_found = old.count(Sight.FOUND) > _WELL_FOUND * old.count()
    return pairs[~pairs_among(pairs, np.sort(old.pairs[is_well_found | ~has_moved]))]


def _better_of(old: SeamSites, new: SeamSites) -> SeamSites:
    """Keep, of each overlap, the measurement that found more: a tile dragged away shows little."""
    number = {(a, b): k for k, (a, b) in enumerate(np.sort(new.pairs).tolist())}
    rival = np.array([number.get((a, b), -1) for a, b in np.sort(old.pairs).tolist()], np.intp)
    has_rival = rival >= 0
    stays = ~has_rival
    stays[has_rival] = old.count(Sight.FOUND)[has_rival] > new.count(Sight.FOUND)[rival[has_rival]]
    comes = np.ones(len(new.pairs), bool)
    comes[rival[has_rival & stays]] = False
    offsets = old.offsets.copy()
    offsets[has_rival] = new.offsets[rival[has_rival]]  # So that this place is not tried again.
    return replace(old, offsets=offsets).only(stays).joined(new.only(comes))


def _with_looks(
    project: Project, matcher: Matcher, unseen: Indices, progress: Progress
) -> TileLooks | None:
    """Add the looks of some tiles, reading those that no overlap has needed."""
    from napari_montage.images.pool import in_threads

    signals, old = matcher.signals, project.looks
    unread = [row for row in unseen.tolist() if row not in signals.looks]
    for _ in in_threads(signals.raw, unread, progress, "Reading tiles"):
        pass
    rows = [row for row in unseen.tolist() if row in signals.looks]
    if not rows:
        return old
    ids = (*(old.ids if old else ()), *(project.tiles.ids[row] for row in rows))
    values = [*(old.values if old else ()), *(signals.looks[row] for row in rows)]
    return TileLooks(ids=ids, values=np.array(values))
