"""Find the layout of one section: shortlist, join, fill the free places, and check."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_montage.core.arrays import Floats, Indices
from napari_montage.core.errors import Progress
from napari_montage.core.geometry.affines import IDENTITY
from napari_montage.core.layout import graph
from napari_montage.images.pool import in_threads
from napari_montage.matching.signal.tile_signal import Signals, TileSignal
from napari_montage.matching.within.pair import match_pair

from .assembly import Assembly, Link
from .free_places import FreePlaces
from .growth import Verify, grow, without_disputed
from .shortlist import Candidates, shortlist
from .spots import Spots, spots_of
from .steps import corner_steps, side_steps

_CLEAR_VOTES = 12
"""Chance heaps up to about ten. Candidates with fewer are tried only when all else has been."""
_FAINT = 2
"""Of those, so many are tried for each tile that is not joined. Few are true, and all cost time."""
_SEARCH = 0.25
"""Of a tile's side. An offset is known far better, but only a wide search shows a repeat."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    """The tiles of a section whose images could be read, and how they lie.

    Attributes
    ----------
    rows : (n,) array
    at : (n, 2) array
        The origin of each tile's frame, in pixels of a frame that only its group shares.
    links : (L, 2) array
        The rows of the pairs that hold the groups together.
    overlaps : (L,) array
        The width of each link's overlap, as a share of a tile.
    """

    rows: Indices
    at: Floats
    links: Indices
    overlaps: Floats


def find_layout(signals: Signals, rows: Indices, progress: Progress) -> Layout | None:
    """Lay out some tiles of one section. None means that fewer than two show anything."""
    size = signals.tiles.size[rows].min(1)
    by_usualness = rows[np.argsort(abs(size - np.median(size)), kind="stable")]
    if (usual := next(filter(None, map(signals.get, by_usualness.tolist())), None)) is None:
        return None
    pixel_px = usual.coarse.step

    def describe(row: int) -> Spots | None:
        return spots_of(signal, pixel_px) if (signal := signals.get(row)) else None

    described = in_threads(describe, rows.tolist(), progress, "Describing tiles")
    spots = {
        row: each for row, each in zip(rows, described, strict=True) if each and len(each.points)
    }
    if len(spots) < 2:
        return None
    rows = np.array(list(spots))
    assembly = Assembly(np.array([each.box for each in spots.values()]))
    side = float(assembly.size.min())
    candidates = shortlist(list(spots.values()), side, progress)
    del spots

    def signal_of(tile: int) -> TileSignal | None:
        return signals.get(int(rows[tile]))

    verify = partial(_verified, signals, rows, _SEARCH * side, progress)
    places = FreePlaces(signal_of, len(rows), pixel_px, progress)
    assembly = _assembled(assembly, candidates, places, verify)
    links = np.array([link.pair for link in assembly.links], np.intp).reshape(-1, 2)
    shares = 1 - abs(assembly.at[links[:, 1]] - assembly.at[links[:, 0]]) / assembly.size
    return Layout(rows=rows, at=assembly.at, links=rows[links], overlaps=shares.min(1))


def _assembled(
    assembly: Assembly, candidates: Candidates, places: FreePlaces, verify: Verify
) -> Assembly:
    """Join by the surest evidence first, and go back to it whenever a weaker kind has helped."""
    is_clear = candidates.scores >= _CLEAR_VOTES
    clear, faint = (candidates.only(np.flatnonzero(each)) for each in (is_clear, ~is_clear))
    grow(assembly, clear, verify)
    untried = [faint.only(np.flatnonzero(assembly.apart(faint.pairs))).best_of_each_tile(_FAINT)]
    sources: tuple[Callable[[], Candidates], ...] = (
        lambda: places.candidates(assembly, side_steps(assembly)),
        lambda: places.candidates(assembly, corner_steps(assembly)),
        lambda: untried.pop() if untried else Candidates.none(),
    )
    while not assembly.is_whole:
        assembly.close_loops(clear)
        if not any(grow(assembly, source(), verify) for source in sources):
            break
    assembly.close_loops(clear)
    assembly = without_disputed(assembly, clear, verify)
    assembly.close_loops(clear)
    return assembly


def _verified(
    signals: Signals, rows: Indices, search: float, progress: Progress, candidates: Candidates
) -> list[Link | None]:
    """Match each candidate near its offset."""

    def work(k: int) -> Link | None:
        first, second = candidates.pairs[k].tolist()
        a, b = signals.get(int(rows[first])), signals.get(int(rows[second]))
        relation = np.vstack([-candidates.offsets[k], IDENTITY[1:]])
        found = match_pair(a, b, relation, search, features=False) if a and b else None
        if found is None:
            return None
        return Link(pair=(first, second), found=found, score=candidates.scores[k])

    order = graph.edges_by_locality(len(rows), candidates.pairs).tolist()
    links = dict(zip(order, in_threads(work, order, progress, "Joining tiles"), strict=True))
    return [links[k] for k in range(len(order))]
