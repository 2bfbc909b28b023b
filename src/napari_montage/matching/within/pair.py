"""Match two tiles: take a rough guess, then confirm and refine it with small patches.

All work is in the frame of the first tile. A *relation* is the ``(3, 2)`` affine from that
frame to the second tile's.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from statistics import median

import cv2
import numpy as np

from napari_montage.core.arrays import Floats, Indices
from napari_montage.core.geometry.affines import IDENTITY, carried
from napari_montage.drawing.scene import Window
from napari_montage.matching.signal.correlate import Signal
from napari_montage.matching.signal.patches import Shape, locate_patches, patch_band
from napari_montage.matching.signal.repeats import without_repeats
from napari_montage.matching.signal.tile_signal import TileSignal

from .agreement import Found as Found
from .agreement import along_a_bend, on_a_shift, on_a_similarity
from .guesses import LEAST_WIDTH, Shifts, at_a_glance, box_in_first, by_correlation, by_features

_PATCHES = ((64, 0.3), (96, 0.17))
"""Side and least peak: for tissue, then for resin."""
_SIGMA_PX = 1.2
"""Finer detail is mostly noise."""
_MOST_PATCHES = 72
"""In one overlap. More cost time and add little to a fit."""
_FIRST_SLACK, _SECOND_SLACK = 0.012, 0.004
"""Radians that patches allow for: about a guess, and about the fit to a first round of them."""
_MOST_REACH_PX = 64
"""A patch that is sought further than its own side finds chance likenesses."""
_COINCIDENT_PX = 8
"""Tiles that seem to lie nearer than this on each other have matched on the camera's pattern."""
_OTHER_OFFSET_PX = 4
"""Two results nearer than this are the same one."""
_GOOD_SHARE = 0.75
"""If so many of the patches agree, larger ones are not tried."""
_CHANCE_PEAK = 16
"""A patch's correlation times the root of its area must exceed this, as chance seldom does."""
_INDEPENDENT_STEP = 4
"""A guess from pixels less shrunk than this has seen the patches' own detail. Chance that made the
guess then makes a few of them agree too, so faint ones are no proof."""
_MOST_RIVAL = 0.85
"""A second peak with this share of the first makes a patch ambiguous."""


def match_pair(
    a: TileSignal, b: TileSignal, relation: Floats, search: float, *, features: bool
) -> Found | None:
    """Match near an expected relation. A guess counts only if patches, each on its own, agree.

    Parameters
    ----------
    relation : (3, 2) array
        The expected affine from a's tile frame to b's.
    search
        How far it may be off, in pixels.
    features
        Whether to try key points, which find any angle, if correlation fails.
    """
    plain = at_a_glance(a, b, relation, search)
    if plain is not None and (found := next(_confirmed(a, b, relation, [plain]), None)):
        return found
    shifts = by_correlation(a, b, relation, search)
    guesses = _guesses(a, b, relation, search if features else None, shifts)
    if shifts is None or not (rivals := shifts.rivals()):
        return next(_confirmed(a, b, relation, guesses), None)
    unique = by_correlation(a, b, relation, search, aperiodic=True)
    if unique is not None and (guess := unique.unrivalled()) is not None:
        # Lines leave a patch free to slide along them, unless they are taken out of it too.
        both = chain(
            *(_confirmed(a, b, relation, [guess], aperiodic=each) for each in (False, True))
        )
        if found := max(both, key=lambda each: len(each.p), default=None):
            return found
    nearest, highest = (next(_confirmed(a, b, relation, g), None) for g in (rivals[:1], guesses))
    if highest is None or (nearest is not None and _fits_alike(nearest, highest)):
        return None if nearest is None else replace(nearest, ambiguous=True)
    others = _confirmed(a, b, relation, rivals[1:])
    return replace(highest, ambiguous=any(_fits_alike(other, highest) for other in others))


def _guesses(
    a: TileSignal, b: TileSignal, relation: Floats, search: float | None, shifts: Shifts | None
) -> Iterator[Floats]:
    """Yield the peaks of the correlation and then, given a search radius, the features' guess."""
    if shifts is not None:
        yield from shifts.significant()
    if search is not None and (guess := by_features(a, b, relation, search)) is not None:
        yield guess


def _confirmed(
    a: TileSignal,
    b: TileSignal,
    relation: Floats,
    guesses: Iterable[Floats],
    *,
    aperiodic: bool = False,
) -> Iterator[Found]:
    expected = np.linalg.norm(carried(relation, a.box.mean(0)) - a.box.mean(0))
    for guess in guesses:
        # Tiles that seem to coincide show the same camera, not the same tissue.
        if np.linalg.norm(carried(guess, a.box) - a.box, axis=1).max() < min(
            _COINCIDENT_PX, expected / 4
        ):
            continue
        if (found := _confirm(a, b, guess, aperiodic=aperiodic)) is not None:
            yield found


def _fits_alike(rival: Found, found: Found) -> bool:
    """Say whether a rival lies at another offset, and its patches agree at least half as well."""
    apart = np.median(rival.q - rival.p, axis=0) - np.median(found.q - found.p, axis=0)
    return bool(
        abs(apart).max() > _OTHER_OFFSET_PX and rival.weight.mean() > found.weight.mean() / 2
    )


def _confirm(a: TileSignal, b: TileSignal, guess: Floats, *, aperiodic: bool) -> Found | None:
    """Match patches. If they show the guess to be turned or stretched, match them again."""
    step = max(a.coarse.step, b.coarse.step)
    if (first := _match_patches(a, b, guess, step, _FIRST_SLACK, aperiodic=aperiodic)) is None:
        return None
    found, fit = first
    if abs(fit[1:] - guess[1:]).max() > _FIRST_SLACK / 2:
        return (_match_patches(a, b, fit, step, _SECOND_SLACK, aperiodic=aperiodic) or first)[0]
    return found


def _match_patches(
    a: TileSignal, b: TileSignal, relation: Floats, step: float, slack: float, *, aperiodic: bool
) -> tuple[Found, Floats] | None:
    """Give the patches that agree, and their similarity. ``slack`` is the angle to allow for."""
    theirs = box_in_first(b, relation)
    low, high = np.maximum(a.box[0], theirs[0]), np.minimum(a.box[1], theirs[1])
    if (high - low).min() < LEAST_WIDTH:
        return None
    reach = int(min(4 + step + slack * (high - low).max() / 2, _MOST_REACH_PX))
    window = Window.around(np.floor(low + 0.5) - 0.5 - reach, high + reach, 1.0)
    (first, first_valid), (second, second_valid) = (
        a.full.draw(IDENTITY, window),
        b.full.draw(relation, window, cv2.INTER_CUBIC),
    )
    first = patch_band(first_valid, _SIGMA_PX)(first, float(a.gain))
    second = patch_band(second_valid, _SIGMA_PX)(second, float(b.gain))
    if aperiodic:
        first, second = without_repeats(first), without_repeats(second)
    both = first_valid & second_valid
    both[:reach] = both[-reach:] = both[:, :reach] = both[:, -reach:] = 0
    best = looser = None
    looser_tests = (along_a_bend, on_a_shift) if step >= _INDEPENDENT_STEP else (along_a_bend,)
    for side, least in _PATCHES:
        boxes, shape = _patch_boxes(both, side)
        if not len(boxes):
            continue
        centres, shifts, height = _located(first, second, boxes, shape, reach=reach, least=least)
        p = centres + (window.x, window.y)
        q = carried(relation, p + shifts)
        agreed = on_a_similarity(p, q, height, relation, laid=len(boxes))
        for test in looser_tests if agreed is None else ():
            looser = looser or test(p, q, height, relation, laid=len(boxes))
        if agreed is not None and len(agreed[0].p) >= _GOOD_SHARE * len(boxes):
            return agreed
        if agreed is not None and (best is None or len(agreed[0].p) * 2 >= len(best[0].p)):
            best = agreed
    return best or looser


def _patch_boxes(both: np.ndarray, side: int) -> tuple[Indices, Shape]:
    """Lay patches over an overlap; in a narrow one they are oblong.

    Returns their ``(n, 2)`` corners as ``(x, y)``, and the rows and columns of each.
    """
    x, y, width, height = cv2.boundingRect(both)
    if width > height:
        corners, (along, across) = _patch_boxes(cv2.transpose(both), side)
        return corners[:, ::-1], (across, along)
    wide = (both[y : y + height : 4].sum(1, np.int32) // 255).tolist()
    if not any(wide) or (usual := int(median(filter(None, wide)))) < LEAST_WIDTH:
        return np.zeros((0, 2), np.intp), (side, side)
    side = int(min(max((usual * height / 8) ** 0.5, side * 0.3), side))
    across = min(side, max(usual - 4, usual * 3 // 4))
    along = int(min(side * side / across, max(height / 4, side), height))
    boxes = []
    for top in _spread(y + 2, y + height - along - 2, max(int(height / along + 0.4), 1)):
        whole = np.minimum.reduce(both[top : top + along : 3]).nonzero()[0]
        if len(whole) >= across:
            number, spare = int(len(whole) / across + 0.25), len(whole) - across
            lefts = _spread(min(2, spare // 2), max(spare - 2, spare // 2), number)
            boxes += [(whole.item(left), top) for left in (lefts if number > 1 else [spare // 2])]
    if len(boxes) > _MOST_PATCHES:
        boxes = [boxes[k] for k in _spread(0, len(boxes) - 1, _MOST_PATCHES)]
    return np.array(boxes, np.intp).reshape(-1, 2), (along, across)


def _spread(first: int, last: int, number: int) -> list[int]:
    """Give so many whole numbers, evenly from the first to the last."""
    span, steps = last - first, max(number - 1, 1)
    return [first + span * k // steps for k in range(number)]


def _located(
    first: Signal, second: Signal, corners: Indices, shape: Shape, *, reach: int, least: float
) -> tuple[Floats, Floats, Floats]:
    """Seek patches. Give the centres, the shifts and the heights of those with a clear peak."""
    size = np.array(shape[::-1])
    corners = corners[((corners >= reach) & (corners + size + reach <= second.shape[::-1])).all(1)]
    if not len(corners):
        return np.zeros((0, 2)), np.zeros((0, 2)), np.zeros(0)
    shift, height, rival = locate_patches(first, second, corners, shape, reach)
    # Chance alone gives a small patch a higher peak.
    clear = (height >= max(least, _CHANCE_PEAK / np.sqrt(size.prod()))) & (rival <= _MOST_RIVAL)
    return corners[clear] + (size - 1) / 2, shift[clear], height[clear]
