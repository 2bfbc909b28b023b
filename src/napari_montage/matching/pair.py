"""Match two tiles: find their offset coarsely, then confirm and refine it with small patches.

All work is in the frame of the first tile. A *relation* is the ``(2, 3)`` affine from that
frame to the second tile's.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from ..core.arrays import Floats, as_complex
from ..rendering.scene import Window
from .correlate import Signal, band_pass, find_peak, masked_correlation
from .signals import TileSignal

_SAME = np.eye(2, 3)
_PATCHES = ((64, 0.3), (96, 0.17))
"""Side and least peak: for tissue, then for resin."""
_MOST_PATCHES = 72
_LEAST_WIDTH = 6
_TURNED = 0.2
"""Radians between two tiles, from which on the direction to the neighbour means nothing."""


@dataclass(frozen=True, eq=False)
class Found:
    """The ``(n, 2)`` ends in the two tiles' frames, and a weight from 0 to 1 for each."""

    p: Floats
    q: Floats
    weight: Floats


def match_pair(
    a: TileSignal, b: TileSignal, relation: Floats, search: float, features: bool
) -> Found | None:
    """Match near an expected relation. A guess counts only if patches, each on its own, agree."""
    expected = np.linalg.norm(_apply(relation, a.box.mean(0)) - a.box.mean(0))
    for guess in _guesses(a, b, relation, search, features):
        # Tiles that seem to coincide show the same camera, not the same tissue.
        if np.linalg.norm(_apply(guess, a.box) - a.box, axis=1).max() < min(8, expected / 4):
            continue
        if (found := _confirm(a, b, guess)) is not None:
            return found
    return None


def _apply(affine: Floats, points: Floats) -> Floats:
    return points @ affine[:, :2].T + affine[:, 2]


def _box_of_b(b: TileSignal, relation: Floats) -> Floats:
    (x0, y0), (x1, y1) = b.box
    corners = np.array([[x0, y0], [x1, y0], [x0, y1], [x1, y1]])
    back = _apply(np.asarray(cv2.invertAffineTransform(relation), float), corners)
    return np.array([back.min(0), back.max(0)])


def _guesses(
    a: TileSignal, b: TileSignal, relation: Floats, search: float, features: bool
) -> Iterator[Floats]:
    yield from _by_correlation(a, b, relation, search)
    if features and (guess := _by_features(a, b, relation, search)) is not None:
        yield guess


def _by_correlation(
    a: TileSignal, b: TileSignal, relation: Floats, search: float
) -> Iterator[Floats]:
    """Yield the shifts at the most significant peaks of the coarse correlation."""
    theirs, step = _box_of_b(b, relation), max(a.coarse.step, b.coarse.step)
    boxes = [
        (np.maximum(own[0], other[0] - search), np.minimum(own[1], other[1] + search))
        for own, other in ((a.box, theirs), (theirs, a.box))
    ]
    if any((high - low).min() < _LEAST_WIDTH for low, high in boxes):
        return
    own, other = (
        Window.around(np.floor(low / step) * step - 0.5, high, step) for low, high in boxes
    )
    apart = np.array([other.x - own.x, other.y - own.y])
    dx, dy = np.arange(1 - own.width, other.width), np.arange(1 - own.height, other.height)
    dx, dy = (d[abs(d * step + gap) <= search] for d, gap in zip((dx, dy), apart, strict=True))
    if not (len(dx) and len(dy)):
        return
    surface, number = masked_correlation(
        *a.coarse.sample(_SAME, own), *b.coarse.sample(relation, other), dy, dx
    )
    score = (surface * np.sqrt(np.maximum(number, 0)) * (number >= 200)).astype(np.float32)
    noise = float(np.sqrt(np.mean(score[score != 0] ** 2))) if score.any() else np.inf
    for _ in range(3):
        _, height, _, (x, y) = cv2.minMaxLoc(score)
        if height < 3.5 * noise:
            return
        shift = np.array([dx[x], dy[y]]) * step + apart
        yield np.column_stack([relation[:, :2], _apply(relation, shift)])
        score[max(y - 6, 0) : y + 7, max(x - 6, 0) : x + 7] = 0


def _by_features(a: TileSignal, b: TileSignal, relation: Floats, search: float) -> Floats | None:
    """Find a similarity at any angle, among those that leave the second tile near its place."""
    (p, p_codes), (q, q_codes) = a.features, b.features
    if min(len(p), len(q)) < 8:
        return None
    nearest = cv2.BFMatcher().knnMatch(p_codes, q_codes, 2)
    pairs = np.array(
        [(m.queryIdx, m.trainIdx) for m, n in nearest if m.distance < 0.85 * n.distance]
    ).reshape(-1, 2)
    p, q = p[pairs[:, 0].astype(int)], q[pairs[:, 1].astype(int)]
    moved = np.linalg.norm(p - q, axis=1) > 3 * a.coarse.step  # The rest is dust on the camera.
    if moved.sum() < 5:
        return None
    guess, agree = cv2.estimateAffinePartial2D(
        p[moved], q[moved], ransacReprojThreshold=2 * a.coarse.step, maxIters=20_000
    )
    if guess is None or agree.sum() < 5:
        return None
    change = complex(*guess[:, 0]) / complex(*relation[:, 0])
    guess = np.asarray(guess, float)
    seen, expected = (_box_of_b(b, each).mean(0) - a.box.mean(0) for each in (guess, relation))
    turn, drift = abs(np.angle(change)), abs(seen - expected).max()
    if turn > _TURNED:  # It may be the first tile that is turned, and then only distance tells.
        drift = abs(np.linalg.norm(seen) - np.linalg.norm(expected))
    allowance = min(turn, _TURNED) * np.linalg.norm(b.box[1] - b.box[0]) / 2
    return guess if 0.8 < abs(change) < 1.25 and drift <= search + allowance else None


def _confirm(a: TileSignal, b: TileSignal, guess: Floats) -> Found | None:
    """Match patches. If they show the guess to be turned or stretched, match them again."""
    step = max(a.coarse.step, b.coarse.step)
    if (first := _match_patches(a, b, guess, step, 0.012)) is None:
        return None
    found, fit = first
    if abs(fit[:, :2] - guess[:, :2]).max() > 0.006:
        return (_match_patches(a, b, fit, step, 0.004) or first)[0]
    return found


def _match_patches(
    a: TileSignal, b: TileSignal, relation: Floats, step: float, slack: float
) -> tuple[Found, Floats] | None:
    """Give the patches that agree, and their similarity. ``slack`` is the angle to allow for."""
    theirs = _box_of_b(b, relation)
    low, high = np.maximum(a.box[0], theirs[0]), np.minimum(a.box[1], theirs[1])
    if (high - low).min() < _LEAST_WIDTH:
        return None
    reach = int(min(4 + step + slack * (high - low).max() / 2, 64))
    window = Window.around(np.floor(low + 0.5) - 0.5 - reach, high + reach, 1.0)
    (first, first_valid), (second, second_valid) = (
        a.full.sample(_SAME, window),
        b.full.sample(relation, window, cv2.INTER_CUBIC),
    )
    first, second = (
        band_pass(first * a.gain, first_valid, 1.2, 12),
        band_pass(second * b.gain, second_valid, 1.2, 12),
    )
    both = np.pad((first_valid & second_valid)[reach:-reach, reach:-reach], reach)
    best = None
    for side, least in _PATCHES:
        boxes = _patch_boxes(both, side)
        peaks = np.array(
            [v for box in boxes if (v := _locate(first, second, box, reach, least))]
        ).reshape(-1, 5)
        p = peaks[:, :2] + (window.x, window.y)
        agreed = _consensus(p, _apply(relation, p + peaks[:, 2:4]), peaks[:, 4], relation)
        if agreed is not None and len(agreed[0].p) >= 0.75 * len(boxes):
            return agreed
        if agreed is not None and (best is None or len(agreed[0].p) * 2 >= len(best[0].p)):
            best = agreed
    return best


def _patch_boxes(both: np.ndarray, side: int) -> list[tuple[int, int, int, int]]:
    """Lay ``(x, y, width, height)`` patches over an overlap; in a narrow one they are oblong."""
    x, y, width, height = cv2.boundingRect(both)
    if width > height:
        return [(y, x, h, w) for x, y, w, h in _patch_boxes(np.ascontiguousarray(both.T), side)]
    wide = np.count_nonzero(both[y : y + height : 4], axis=1)
    if not wide.any() or (usual := int(np.median(wide[wide > 0]))) < _LEAST_WIDTH:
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
    if peak is None or peak.height < max(least, 16 / np.sqrt(width * height)) or peak.rival > 0.85:
        return None
    return (x + (width - 1) / 2, y + (height - 1) / 2, *(peak.at - reach), peak.height)


def _consensus(
    p: Floats, q: Floats, height: Floats, relation: Floats
) -> tuple[Found, Floats] | None:
    """Keep the patches that one similarity explains, if they are enough to rule out chance."""
    if len(p) < 3:
        return None
    tolerance = 1.0 + 0.0015 * np.ptp(p, axis=0).max()
    fit, mask = cv2.estimateAffinePartial2D(_apply(relation, p), q, ransacReprojThreshold=tolerance)
    if fit is None or abs(as_complex(fit[:, 0]) - 1) > 0.08:
        return None
    agree = mask.ravel() > 0
    if agree.sum() < max(3 if height[agree].min() > 0.5 else 4, 0.5 * len(p)):
        return None
    combined = np.asarray(fit, float) @ np.vstack([relation, (0, 0, 1)])
    return Found(p[agree], q[agree], np.minimum(height[agree], 1) ** 2), combined
