"""Choose the pairs of a section, try its stage axes, and match many pairs on threads."""

from __future__ import annotations

import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask, z_curve
from napari_montage.core.errors import Progress
from napari_montage.core.geometry.affines import chained, undone
from napari_montage.core.geometry.overlaps import SEAM_LENGTH, find_overlaps
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.layout import graph
from napari_montage.core.layout.stage_axes import reoriented
from napari_montage.core.machine import one_blas_thread
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.settings import AXES
from napari_montage.core.records.tiles import Tiles
from napari_montage.images.pool import in_threads
from napari_montage.matching.signal.tile_signal import Signals

from .pair import Found, match_pair

_TRIALS = 6
"""Seams of each direction on which a choice of axes is tried."""


def default_search(tiles: Tiles) -> float:
    """Allow each of two tiles 160 px or more, but stay well within a small tile.

    A folder's overlap is only the user's guess, so it gets a quarter of a tile.
    """
    side = float(np.median(tiles.size.min(1)))
    return min(max(320.0, (0.25 if tiles.origin.format == "folder" else 0.1) * side), 0.4 * side)


def neighbours(
    tiles: Tiles, transforms: Transforms, among: Mask, search: float
) -> tuple[Indices, Floats]:
    """List the pairs that overlap or may, and how much of a tile they share along x and y."""
    found = find_overlaps(tiles, transforms, among, search)
    share = (found.high - found.low) / (2 * tiles.halves[found.pairs].min(1))
    plausible = share.max(1) > 0
    return found.pairs[plausible], share[plausible]


class Matcher:
    """Matches pairs of the tiles that have images.

    Parameters
    ----------
    signals
        Those of an earlier matcher of these tiles, to read no image again.

    Attributes
    ----------
    signals
        The tiles' pixels, which are read once for as long as memory holds them.
    faults
        Why the image of a tile could not be read, by row.
    omissions
        What else of a tile could not be used, by row.
    """

    def __init__(
        self, tiles: Tiles, among: Mask, progress: Progress, signals: Signals | None = None
    ) -> None:
        self._tiles, self._among, self._progress = tiles, among, progress
        self.signals = signals or Signals(tiles, np.flatnonzero(among), progress)
        self.faults = self.signals.store.faults
        self.omissions = self.signals.store.omissions
        self._known: dict[tuple[int, int, float, bytes], Found] = {}

    def match(
        self, pairs: Indices, transforms: Transforms, search: float, features: Mask, step: str
    ) -> list[Found | None]:
        """Match pairs from where some transforms put them; by features too where a mask says.

        Parameters
        ----------
        pairs : (P, 2) array
            Rows of tiles.
        search
            How far a pair may lie from there, in pixels.
        features : (P,) array
            Where to try key points if correlation fails.
        step
            The name under which progress is reported.
        """
        flat = transforms.linearised(self._tiles.centres)
        relations = chained(flat.coefficients[pairs[:, 0]], undone(flat.coefficients[pairs[:, 1]]))

        def work(k: int) -> Found | None:
            first, second = pairs[k].tolist()
            if (key := (first, second, search, relations[k].tobytes())) not in self._known:
                a, b = self.signals.get(first), self.signals.get(second)
                if (
                    a
                    and b
                    and (found := match_pair(a, b, relations[k], search, features=features[k]))
                ):
                    self._known[key] = found  # The seams on which the axes are tried come again.
            return self._known.get(key)

        order = self.by_locality(pairs, flat).tolist()
        with one_blas_thread():
            found = dict(zip(order, in_threads(work, order, self._progress, step), strict=True))
        return [found[k] for k in range(len(pairs))]

    def best_axes(self, stage: Transforms, present: str, search: float, *, features: bool) -> str:
        """Choose the axes under which most trial seams match.

        A wrong choice can match the seams of one direction at most, so one that matches in
        both ends the search. Short of that, turned tiles can fit other axes by chance, so the
        present ones get a second try, with ``features``.
        """
        best, most = present, 0
        for axes in dict.fromkeys((present, *AXES)):
            matched, is_sure = self._try(reoriented(self._tiles, stage, present, axes), search)
            if is_sure:
                return axes
            if matched > most:
                best, most = axes, matched
        if features and best != present and self._try(stage, search, features=features)[0] > most:
            return present
        return best

    def _try(self, stage: Transforms, search: float, *, features: bool = False) -> tuple[int, bool]:
        """Count the trial seams that match, and tell whether they do in every direction."""
        pairs, share = neighbours(self._tiles, stage, self._among, search)
        sides = [
            np.flatnonzero((share.argmax(1) == k) & (share.max(1) > SEAM_LENGTH)) for k in (0, 1)
        ]
        trials = [np.random.default_rng(0).permutation(s)[:_TRIALS] for s in sides if len(s)]
        scores = [self._count(pairs[trial], stage, search, features=features) for trial in trials]
        is_strip = len(trials) == 1 and len(pairs) < self._among.sum()
        enough = all(s >= min(2, len(t)) for s, t in zip(scores, trials, strict=True))
        return sum(scores), enough and (len(trials) == 2 or is_strip)

    def _count(self, pairs: Indices, stage: Transforms, search: float, *, features: bool) -> int:
        """Count the trial seams that match, stopping once two have."""
        matched = 0
        for some in np.array_split(pairs, (len(pairs) + 1) // 2):
            by_features = np.full(len(some), features)
            found = self.match(some, stage, search, by_features, "Trying the stage axes")
            if (matched := matched + sum(map(_is_sure, found))) >= 2:
                break
        return matched

    def by_locality(self, pairs: Indices, transforms: Transforms) -> Indices:
        """Order pairs along a Z curve, so that a tile is still in memory for its next pair."""
        at = transforms.apply_each(self._tiles.centres)[pairs].mean(1)
        keys = z_curve(at, float(np.median(self._tiles.size)))
        return np.lexsort((keys, self._tiles.z[pairs[:, 0]]))


def _is_sure(found: Found | None) -> bool:
    return found is not None and not found.ambiguous


def without_needless_doubts(
    number: int, known: Indices, pairs: Indices, found: list[Found | None], seams: Mask
) -> list[Found | None]:
    """Keep ambiguous matches only along ``seams``, and where nothing else joins their tiles.

    What else may join them are the sure matches, and the ``known`` pairs.
    """
    if not any(each is not None and each.ambiguous for each in found):
        return found
    sure = np.concatenate([known, pairs[[_is_sure(each) for each in found]]])
    group = graph.components(number, sure)
    needed = (group[pairs[:, 0]] != group[pairs[:, 1]]) & seams
    return [f if _is_sure(f) or need else None for f, need in zip(found, needed, strict=True)]


def merged(old: Matches, keep: Mask, pairs: Indices, found: list[Found | None]) -> Matches:
    """Join some of the old matches with those found."""
    new = [(pair, each) for pair, each in zip(pairs, found, strict=True) if each is not None]
    ends = np.concatenate(
        [old.pairs[old.pair[keep]], *(np.tile(pair, (len(each.p), 1)) for pair, each in new)]
    )
    p, q, weight = (
        np.concatenate(
            [getattr(old, name)[keep], *(getattr(each, name).round(3) for _, each in new)]
        )
        for name in ("p", "q", "weight")
    )
    status = np.pad(old.status[keep], (0, len(p) - keep.sum()))
    return Matches.grouped(ends[:, 0], ends[:, 1], p, q, weight, status=status)
