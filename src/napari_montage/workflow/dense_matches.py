"""Turn measured sites into matches: all of them for a correction, and fewer for the solver."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from napari_montage.core.arrays import Mask, as_complex, as_points, mean_by, pairs_among, sum_by
from napari_montage.core.correction.rewarping import uncorrected, with_corrections
from napari_montage.core.geometry.tile_maps import CoordinateFrame, to_tile_frame
from napari_montage.core.masks.parts import shown_matches
from napari_montage.core.records.matches import Matches, Status
from napari_montage.core.records.seams import SeamSites, Sight, cell_side
from napari_montage.core.records.tiles import Tiles

_BEST_PX = 0.015
"""No site is taken to be more precise: resampling alone errs by this much."""
_GIVEN_MATCH_PX = 0.3
"""The precision that is assumed of a usual match that was not measured densely."""
_MISFIT_PX = 0.15
"""What no model explains in real tiles. It keeps tissue from outweighing resin without bound."""
_LEAST_SITES = 6
"""Fewer found sites do not vouch for a pair."""
_POOLED_CELLS = 2
"""The solver gets one match for each square of so many cells a side."""


def found_in(seams: SeamSites, tiles: Tiles) -> Matches:
    """Give the found sites in the frames of the uncorrected tiles, weighted in px⁻²."""
    seams = seams.among(tiles)
    sites = seams.sites()
    found = (sites.sight == Sight.FOUND) & (seams.count(Sight.FOUND) >= _LEAST_SITES)[sites.pair]
    ends, plain = seams.pairs[sites.pair[found]].T, uncorrected(tiles)
    p, q = to_tile_frame(plain, ends, np.stack([sites.p, sites.q])[:, found], CoordinateFrame.RAW)
    return Matches.grouped(ends[0], ends[1], p, q, 1 / (1 / sites.weight[found] + _BEST_PX**2))


def completed(measured: Matches, others: Matches) -> Matches:
    """Add the other matches of the pairs that were not measured, weighted in px⁻² too."""
    others = replace(others, weight=others.weight / _usual_weight(others) / _GIVEN_MATCH_PX**2)
    return _joined(others, ~pairs_among(others.pairs, measured.pairs)[others.pair], measured)


def pooled(tiles: Tiles, measured: Matches, usual_weight: float = 1.0) -> Matches:
    """Average neighbouring matches, in the frames of some tiles, to which they are first carried.

    Averaging before a steep lens would make them wrong.
    """
    if not len(measured):
        return measured
    measured = with_corrections(tiles, measured)
    measured = replace(measured, weight=1 / (1 / measured.weight + _MISFIT_PX**2))
    squares = np.floor(measured.p / (_POOLED_CELLS * cell_side(tiles.size)))
    keys = np.column_stack([measured.pair, squares])
    _, first, label = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    p, q = (
        as_points(mean_by(label, as_complex(end), len(first), measured.weight))
        for end in (measured.p, measured.q)
    )
    weight = sum_by(label, measured.weight, len(first))
    weight = weight / np.median(weight) * usual_weight
    means = Matches.grouped(measured.p_tile[first], measured.q_tile[first], p, q, weight)
    return shown_matches(tiles, means)


def renewed(tiles: Tiles, given: Matches, measured: Matches) -> Matches:
    """Replace the automatic matches of the measured pairs, and carry all to the tiles' frames."""
    replaced = pairs_among(given.pairs, measured.pairs)[given.pair]
    stays = ~replaced | (given.status != Status.AUTOMATIC)
    new = pooled(tiles, measured, _usual_weight(given))
    return _joined(with_corrections(tiles, given), stays, new)


def _usual_weight(matches: Matches) -> float:
    return float(np.median(matches.weight[matches.weight > 0])) if matches.weight.any() else 1.0


def _joined(first: Matches, keep: Mask, second: Matches) -> Matches:
    names = ("p_tile", "q_tile", "p", "q", "weight", "status")
    *columns, status = (
        np.concatenate([getattr(first, n)[keep], getattr(second, n)]) for n in names
    )
    return Matches.grouped(*columns, status=status)
