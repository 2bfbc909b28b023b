"""Follow the long, smooth valleys of a relief. All lengths are in its pixels."""

from __future__ import annotations

import cv2
import numpy as np

from napari_montage.core.arrays import Complexes, Floats

from .relief import CELL, Relief, cells_of

SIGHT, STRIDE = 16, 5
"""A walker looks so far ahead, and then goes so far."""
_FLANKS = (3.5, 6.5)
"""How far to each side the banks are sought. A wider valley belongs to a coarser relief."""
_ACROSS = np.array([0, *_FLANKS, *np.negative(_FLANKS)])
_RULER = np.linspace(0, SIGHT, 9) + 1j * _ACROSS[:, None]
"""The places that judge a stretch: along its floor, and along two banks on each side."""
_HEADINGS = np.exp(1j * np.linspace(0, np.pi, 24, endpoint=False))
_TURNS = np.radians(np.linspace(-7.5, 7.5, 7))
_COST_OF_TURNING = 3.0
"""Depth for each radian, which keeps a walker from following a membrane that crosses its way."""
_LEAST_DEPTH = 0.4
"""A stretch that is less deep, in units of the tissue's contrast, counts against the valley."""
_PATIENCE = 2.0
"""A walker turns back once it has lost so much of the depth that it has summed up."""
_MOST_CELLS, _MOST_WALKERS = 2000, 200
_RIDGE_SIGMA = 1.5


def valleys(relief: Relief) -> list[tuple[Complexes, float]]:
    """Give the course of each valley with its summed depth, the deepest first. Many coincide."""
    places, headings = _starts(relief)
    if not (number := len(places)):
        return []
    courses, sums = _walk(relief, np.tile(places, 2), np.concatenate([headings, -headings]))
    both = sums[:number] + sums[number:]
    return [
        (np.concatenate([courses[k + number][:0:-1], courses[k]]), float(both[k]))
        for k in np.argsort(-both, kind="stable")
    ]


def _depths(relief: Relief, places: Complexes, headings: Complexes) -> Floats:
    """Say how far the floor of each stretch lies below its lower bank, less its unevenness."""
    places, headings = np.broadcast_arrays(places, headings)
    # The ruler's axes come first, since sums along a short last axis are slow.
    heights = relief.at(places.ravel() + _RULER[..., None] * headings.ravel())
    means = heights.mean(1)
    bank = np.minimum(means[1:3].max(0), means[3:].max(0))
    # Below a bank that is brighter than the tissue, ordinary tissue would be a valley.
    return (np.minimum(bank, 0.5) - means[0] - 2 * heights[0].std(0)).reshape(places.shape)


def _starts(relief: Relief) -> tuple[Complexes, Complexes]:
    """Take the most sunken pixel of each cell, and keep those through which a deep stretch runs."""
    smooth = cv2.GaussianBlur(relief.heights, (0, 0), _RIDGE_SIGMA)
    sunken = cells_of(cv2.blur(smooth, (CELL + 1, CELL + 1)) - 2 * smooth)
    row, column = np.indices(sunken.shape[:2]) * CELL + np.divmod(sunken.argmax(-1), CELL)
    places = (column + 1j * row).ravel()[np.argsort(-sunken.max(-1).ravel())[:_MOST_CELLS]]
    depths = _depths(relief, places[:, None] - _HEADINGS * SIGHT / 2, _HEADINGS)
    best = np.argsort(-depths.max(1))[:_MOST_WALKERS]
    best = best[depths[best].max(1) > 2 * _LEAST_DEPTH]
    return places[best], _HEADINGS[depths[best].argmax(1)]


def _walk(relief: Relief, places: Complexes, headings: Complexes) -> tuple[list[Complexes], Floats]:
    """Let all walkers go on at once. Each course ends where its sum was greatest."""
    trail, walking = [places.copy()], np.arange(len(places))
    sums, best, ends = np.zeros(len(places)), np.zeros(len(places)), np.zeros(len(places), int)
    for stride in range(1, sum(relief.heights.shape) // STRIDE):
        choices = headings[walking, None] * np.exp(1j * _TURNS)
        depths = _depths(relief, places[walking, None], choices) - _COST_OF_TURNING * abs(_TURNS)
        # Blind walkers go straight on, or they would swerve from every edge of the data.
        sees = relief.has(places[walking, None] + SIGHT * choices).all(1)
        chosen = np.arange(len(walking)), np.where(sees, depths.argmax(1), len(_TURNS) // 2)
        headings[walking] = choices[chosen]
        places[walking] += STRIDE * headings[walking]
        trail.append(places.copy())
        sums[walking] += depths[chosen] - _LEAST_DEPTH
        ends[sums > best] = stride
        best = np.maximum(best, sums)
        if not len(walking := walking[sums[walking] > best[walking] - _PATIENCE]):
            break
    return [course[: end + 1] for course, end in zip(np.transpose(trail), ends, strict=True)], best
