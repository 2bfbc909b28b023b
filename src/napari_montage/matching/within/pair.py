"""Match two tiles: take a rough guess, then confirm and refine it with small patches.

All work is in the frame of the first tile. A *relation* is the ``(3, 2)`` affine from that
frame to the second tile's.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import cv2
import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.geometry.affines import IDENTITY, carried
from napari_montage.drawing.scene import Window
from napari_montage.matching.signal.correlate import PATCH_BAND, Signal, band_pass, find_peak
from napari_montage.matching.signal.repeats import without_repeats
from napari_montage.matching.signal.tile_signal import TileSignal

from .agreement import Found as Found
from .agreement import along_a_bend, on_a_shift, on_a_similarity
from .guesses import LEAST_WIDTH, Shifts, box_in_first, by_correlation, by_features

_PATCHES = ((64, 0.3), (96, 0.17))
"""Side and least peak: for tissue, then for resin."""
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
        a.full.sample(IDENTITY, window),
        b.full.sample(relation, window, cv2.INTER_CUBIC),
    )
    first, second = (
        band_pass(first * a.gain, first_valid, *PATCH_BAND),
        band_pass(second * b.gain, second_valid, *PATCH_BAND),
    )
    if aperiodic:
        first, second = without_repeats(first), without_repeats(second)
    both = np.pad((first_valid & second_valid)[reach:-reach, reach:-reach], reach)
    best = looser = None
    looser_tests = (along_a_bend, on_a_shift) if step >= _INDEPENDENT_STEP else (along_a_bend,)
    for side, least in _PATCHES:
        boxes = _patch_boxes(both, side)
        peaks = np.array(
            [v for box in boxes if (v := _locate(first, second, box, reach, least))]
        ).reshape(-1, 5)
        p = peaks[:, :2] + (window.x, window.y)
        q, height = carried(relation, p + peaks[:, 2:4]), peaks[:, 4]
        agreed = on_a_similarity(p, q, height, relation, laid=len(boxes))
        for test in looser_tests if agreed is None else ():
            looser = looser or test(p, q, height, relation, laid=len(boxes))
        if agreed is not None and len(agreed[0].p) >= _GOOD_SHARE * len(boxes):
            return agreed
        if agreed is not None and (best is None or len(agreed[0].p) * 2 >= len(best[0].p)):
            best = agreed
    return best or looser


def _patch_boxes(both: np.ndarray, side: int) -> list[tuple[int, int, int, int]]:
    """Lay ``(x, y, width, height)`` patches over an overlap; in a narrow one they are oblong."""
    x, y, width, height = cv2.boundingRect(both)
    if width > height:
        return [(y, x, h, w) for x, y, w, h in _patch_boxes(np.ascontiguousarray(both.T), side)]
    wide = np.count_nonzero(both[y : y + height : 4], axis=1)
    if not wide.any() or (usual := int(np.median(wide[wide > 0]))) < LEAST_WIDTH:
        return []
    side = int(np.clip(np.sqrt(usual * height / 8), side * 0.3, side))
    across = min(side, max(usual - 4, usual * 3 // 4))
    along = int(min(side * side / across, max(height / 4, side), height))
    boxes = []
    for top in (
        np.linspace(y + 2, y + height - along - 2, max(int(height / along + 0.4), 1))
        .astype(int)
        .tolist()
    ):
        whole = np.flatnonzero(both[top : top + along : 3].all(0))
        if len(whole) >= across:
            number, spare = int(len(whole) / across + 0.25), len(whole) - across
            lefts = (
                np.linspace(min(2, spare // 2), max(spare - 2, spare // 2), number)
                if number > 1
                else [spare / 2]
            )
            boxes += [(int(whole[int(left)]), top, across, along) for left in lefts]
    if len(boxes) > _MOST_PATCHES:
        boxes = [boxes[k] for k in np.linspace(0, len(boxes) - 1, _MOST_PATCHES).astype(int)]
    return boxes


def _locate(
    first: Signal, second: Signal, box: tuple[int, int, int, int], reach: int, least: float
) -> tuple[float, ...] | None:
    """Seek one patch. Give its centre, its shift and the height of its peak."""
    x, y, width, height = box
    around = second[max(y - reach, 0) : y + height + reach, max(x - reach, 0) : x + width + reach]
    if around.shape != (height + 2 * reach, width + 2 * reach):
        return None
    surface = cv2.matchTemplate(around, first[y : y + height, x : x + width], cv2.TM_CCOEFF_NORMED)
    peak = find_peak(np.asarray(surface, np.float32), 5)
    # Chance alone gives a small patch a higher peak.
    if (
        peak is None
        or peak.height < max(least, _CHANCE_PEAK / np.sqrt(width * height))
        or peak.rival > _MOST_RIVAL
    ):
        return None
    return (x + (width - 1) / 2, y + (height - 1) / 2, *(peak.at - reach), peak.height)
