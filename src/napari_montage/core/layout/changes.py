"""Compare two snapshots of a project: which rows are which, and which tiles an edit is about."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_montage.core.arrays import Indices, Mask, as_complex, changed
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Project
from napari_montage.core.records.tiles import Tiles

from . import graph


@dataclass(frozen=True, eq=False, kw_only=True)
class Changes:
    """How a project differs from an earlier one. The arrays are in the rows of the later.

    Attributes
    ----------
    tile_was : (N,) array
        The earlier row of each tile. A new part has that of its image, and so has a joined tile.
    pair_was : (P,) array
        The earlier row of each pair whose matches are all as they were, and −1 for the others.
    match_was : (M,) array
        The earlier row of each match with the same two ends, or −1.
    edited, near : (N,) arrays
        The tiles that the change is about; and those with all that have or had a pair with them,
        or whose fields were fitted anew for it.
    """

    tile_was: Indices
    pair_was: Indices
    match_was: Indices
    edited: Mask
    near: Mask

    @classmethod
    def between(cls, old: Project, new: Project) -> Changes | None:
        """Compare them. None means that the later has other tiles, or other stage positions."""
        tile_was = earlier_rows(old.tiles, new.tiles)
        if (tile_was < 0).any() or _differ(
            old.stage.coefficients, new.stage.coefficients, tile_was
        ).any():
            return None
        number = len(new.tiles)
        row_now = np.full(len(old.tiles), -1)
        row_now[tile_was[::-1]] = np.arange(number)[::-1]  # Of several parts, the first.
        old_pairs = row_now[old.matches.pairs]
        pair_was, match_was = _earlier_matches(old.matches, old_pairs, new.matches)
        gone = np.delete(old_pairs, pair_was[pair_was >= 0], axis=0)
        touched = np.unique(np.vstack([new.matches.pairs[pair_was < 0], gone]), axis=0)
        edges = np.vstack([new.matches.pairs, gone])
        touched, edges = (pairs[pairs.min(1) >= 0] for pairs in (touched, edges))

        edited, refitted = (
            _decided_anew(old, new, tile_was),
            _refitted(old.tiles, new.tiles, tile_was),
        )
        # What changes in the pairs of those, or of an edited tile's neighbours, only follows.
        explained = (graph.around(edited, edges) | refitted)[touched].any(1)
        edited |= _centres_of(number, touched[~explained])
        return cls(
            tile_was=tile_was,
            pair_was=pair_was,
            match_was=match_was,
            edited=edited,
            near=graph.around(edited, edges) | refitted,
        )


def earlier_rows(old: Tiles, new: Tiles) -> Indices:
    """Give each tile the row that it had, through cuts and joins, or −1."""
    if old.ids == new.ids:
        return np.arange(len(new))
    rows = {image.part.whole: row for row, image in enumerate(old.images) if image.part}
    rows |= old.row_of
    wholes = (image.part.whole if image.part else "" for image in new.images)
    return np.array(
        [rows.get(name, rows.get(whole, -1)) for name, whole in zip(new.ids, wholes, strict=True)]
    )


def _differ(old: NDArray[Any], new: NDArray[Any], was: Indices) -> Mask:
    """Mask the rows of an array that are not what the rows ``was`` of an earlier one held."""
    if old is new and np.array_equal(was, np.arange(len(new))):
        return np.zeros(len(new), bool)
    if old.shape[1:] != new.shape[1:]:
        return np.ones(len(new), bool)
    unequal = old.take(was, axis=0) != new
    return unequal.any(tuple(range(1, new.ndim)))


def _decided_anew(old: Project, new: Project, was: Indices) -> Mask:
    """Mask the tiles with another state, image, paint or cut, and the held ones that were moved."""
    before, now = old.controls, new.controls
    edited = np.zeros(len(was), bool)
    for name in ("frozen", "placed", "excluded", "stiffness"):
        edited |= _differ(getattr(before, name), getattr(now, name), was)
    anchors = before.anchor.padded(now.anchor.terms), now.anchor.padded(before.anchor.terms)
    edited |= (now.frozen | now.placed) & _differ(*anchors, was)
    if new.tiles.images is not old.tiles.images:
        for row, image in enumerate(new.tiles.images):
            other = old.tiles.images[was[row]]
            # An image that has only been found in another folder is the same image.
            edited[row] |= image is not other and (
                (image.part, image.paint) != (other.part, other.paint)
                or (image.replaced and image != other)
            )
    return edited


def _refitted(old: Tiles, new: Tiles, was: Indices) -> Mask:
    """Mask the tiles that have another elastic field."""
    if old.elastic is new.elastic:
        return np.zeros(len(new), bool)
    before, now = (tiles.elastic or (None,) * len(tiles) for tiles in (old, new))
    return np.array(
        [field is not before[row] for field, row in zip(now, was.tolist(), strict=True)]
    )


def _centres_of(tiles: int, pairs: Indices) -> Mask:
    """Mask the end of each pair that more of them share, or both ends if neither has more.

    So a tile that was matched again is the edited one, and its neighbours are not.
    """
    shared = graph.degrees(tiles, pairs)[pairs]
    return changed(np.zeros(tiles, bool), pairs[shared >= shared[:, ::-1]], True)


def _earlier_matches(old: Matches, old_pairs: Indices, new: Matches) -> tuple[Indices, Indices]:
    """Give `Changes.pair_was` and `Changes.match_was`. ``old_pairs`` are in the later rows."""
    pair_was = _found_in(*(pairs[:, 0] << 32 | pairs[:, 1] for pairs in (old_pairs, new.pairs)))
    if not len(old):
        return pair_was, np.full(len(new), -1)
    old_starts, starts = (m.pair.searchsorted(np.arange(len(m.pairs) + 1)) for m in (old, new))
    pair_was[np.diff(old_starts)[pair_was] != np.diff(starts)] = -1
    match_was = np.arange(len(new)) + (old_starts[pair_was] - starts[:-1])[new.pair]
    match_was = match_was.clip(0, len(old) - 1)
    for before, now in (
        (as_complex(old.p), as_complex(new.p)),
        (as_complex(old.q), as_complex(new.q)),
        (old.weight, new.weight),
        (old.status, new.status),
    ):
        pair_was[new.pair[_differ(before, now, match_was)]] = -1

    rows = np.flatnonzero((pair_was < 0)[new.pair])
    is_gone = changed(np.ones(len(old.pairs), bool), pair_was[pair_was >= 0], False)
    old_rows = np.flatnonzero(is_gone[old.pair])
    match_was[rows] = np.append(old_rows, -1)[_found_in(_ends(old, old_rows), _ends(new, rows))]
    return pair_was, match_was


def _ends(matches: Matches, rows: Indices) -> NDArray[np.void]:
    """Key some matches by their two ends, in either order, since a cut may swap them."""
    ends = np.column_stack([as_complex(matches.p)[rows], as_complex(matches.q)[rows]])
    return np.sort(ends, axis=1).view(f"V{2 * ends.itemsize}")[:, 0]


def _found_in(known: NDArray[Any], keys: NDArray[Any]) -> Indices:
    """Give the place of each key among some others, or −1."""
    _, among_known, among_keys = np.intersect1d(known, keys, return_indices=True)
    return changed(np.full(len(keys), -1), among_keys, among_known)
