"""Guess roughly how two tiles lie to each other, by correlation or by features.

All work is in the frame of the first tile. A *relation* is the ``(3, 2)`` affine from that
frame to the second tile's.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from napari_montage.core.arrays import Floats, Indices
from napari_montage.core.geometry.affines import IDENTITY, carried, from_matrix, to_matrix
from napari_montage.drawing.scene import Window
from napari_montage.matching.signal.correlate import Signal, masked_correlation
from napari_montage.matching.signal.raster import Raster
from napari_montage.matching.signal.repeats import PEAK_RADIUS, strong_peaks
from napari_montage.matching.signal.tile_signal import TileSignal

LEAST_WIDTH = 6
"""Of an overlap, in pixels."""
_TURNED = 0.2
"""Radians between two tiles, from which on the direction to the neighbour means nothing."""
_SIGNIFICANT, _CERTAIN = 3.5, 6
"""Heights of a peak over the scatter of all scores: worth trying, and beyond chance."""
_NEAR_RIVAL = 0.6
"""A second peak with this share of the highest leaves the choice between them open."""
_NEAR_STEPS = 3
"""Coarse pixels by which the peak of a glance may miss the true one."""
_LEAST_PIXELS = 200
"""Coarse pixels in common. Fewer correlate by chance."""
_LEAST_FEATURES, _LEAST_AGREEING = 8, 5
"""Key points in a tile, and pairs of them that agree. Any two pairs fit some similarity."""
_FEATURE_RATIO = 0.85
"""Lowe's test: the best partner of a key point must be so much nearer than the next."""
_MOST_SCALE = 1.25
"""Tiles of a section differ less in scale than this from what is expected."""


def box_in_first(b: TileSignal, relation: Floats) -> Floats:
    """Give the least and greatest corner of the second tile's data in the first tile's frame."""
    (x0, y0), (x1, y1) = b.box
    corners = np.array([[x0, y0], [x1, y0], [x0, y1], [x1, y1]])
    back = carried(from_matrix(cv2.invertAffineTransform(to_matrix(relation))), corners)
    return np.array([back.min(0), back.max(0)])


@dataclass(frozen=True, eq=False, kw_only=True)
class Shifts:
    """The coarse correlation at every shift from an expected relation.

    Attributes
    ----------
    correlation, score : (rows, columns) array
        The coefficient, and that times the root of the number of coarse pixels behind it.
    x, y
        The shift, in pixels, of each column and row.
    """

    correlation: Signal
    score: Signal
    x: Floats
    y: Floats
    expected: Floats

    def _at(self, row: int, column: int) -> Floats:
        shift = np.array([self.x[column], self.y[row]])
        return np.vstack([carried(self.expected, shift), self.expected[1:]])

    def _highest(self) -> Iterator[tuple[float, Floats]]:
        """Yield peak after peak: its height over the scatter of all scores, and its relation."""
        score = self.score.copy()
        number = cv2.countNonZero(score)
        noise = cv2.norm(score) / number**0.5 if number else np.inf
        while True:
            _, height, _, (x, y) = cv2.minMaxLoc(score)
            yield height / noise, self._at(y, x)
            top, left = max(y - PEAK_RADIUS, 0), max(x - PEAK_RADIUS, 0)
            score[top : y + PEAK_RADIUS + 1, left : x + PEAK_RADIUS + 1] = 0

    def best(self) -> Floats:
        """Give the relation at the highest score."""
        return next(self._highest())[1]

    def significant(self) -> Iterator[Floats]:
        """Yield the relations at up to three peaks that stand out, highest first."""
        for _, (height, relation) in zip(range(3), self._highest(), strict=False):
            if height < _SIGNIFICANT:
                return
            yield relation

    def unrivalled(self) -> Floats | None:
        """Give the relation at the highest peak, if no other comes near it."""
        peaks = self._highest()
        (height, relation), (rival, _) = next(peaks), next(peaks)
        return relation if height > _CERTAIN and rival < _NEAR_RIVAL * height else None

    def rivals(self) -> list[Floats]:
        """Give the relations at several real peaks, the expected one first; none for just one."""
        peaks: Indices = strong_peaks(self.score, self.correlation)
        order = np.argsort(np.hypot(self.x[peaks[:, 1]], self.y[peaks[:, 0]]))
        return [self._at(*peak) for peak in peaks[order[:5]]] if len(peaks) > 1 else []


def by_correlation(
    a: TileSignal, b: TileSignal, relation: Floats, search: float, *, aperiodic: bool = False
) -> Shifts | None:
    """Correlate the coarse signals, or what does not repeat in them, within a search radius."""
    rasters = (a.aperiodic, b.aperiodic) if aperiodic else (a.coarse, b.coarse)
    return _correlated(a, b, rasters, relation, search)


def at_a_glance(a: TileSignal, b: TileSignal, relation: Floats, search: float) -> Floats | None:
    """Correlate a quarter of the coarse pixels, and give the peak if it leaves no doubt.

    That settles most overlaps of tissue. Only near that peak are all coarse pixels correlated.
    """
    far = _correlated(a, b, (a.glance, b.glance), relation, search)
    if far is None or (rough := far.unrivalled()) is None or far.rivals():
        return None
    near = by_correlation(a, b, rough, _NEAR_STEPS * max(a.coarse.step, b.coarse.step))
    return None if near is None else near.best()


def _correlated(
    a: TileSignal, b: TileSignal, rasters: tuple[Raster, Raster], relation: Floats, search: float
) -> Shifts | None:
    first, second = rasters
    theirs, step = box_in_first(b, relation), max(first.step, second.step)
    boxes = [
        (np.maximum(own[0], other[0] - search), np.minimum(own[1], other[1] + search))
        for own, other in ((a.box, theirs), (theirs, a.box))
    ]
    if any((high - low).min() < LEAST_WIDTH for low, high in boxes):
        return None
    own, other = (
        Window.around(np.floor(low / step) * step - 0.5, high, step) for low, high in boxes
    )
    apart = np.array([other.x - own.x, other.y - own.y])
    dx, dy = np.arange(1 - own.width, other.width), np.arange(1 - own.height, other.height)
    dx, dy = (d[abs(d * step + gap) <= search] for d, gap in zip((dx, dy), apart, strict=True))
    if not (len(dx) and len(dy)):
        return None
    surface, number = masked_correlation(
        *first.sample(IDENTITY, own), *second.sample(relation, other), dy=dy, dx=dx
    )
    number = number * np.float32((step / max(a.coarse.step, b.coarse.step)) ** 2)
    _, counted = cv2.threshold(number, _LEAST_PIXELS - 0.5, 0, cv2.THRESH_TOZERO)
    score = surface * np.sqrt(counted, dtype=np.float32)
    return Shifts(
        correlation=surface,
        score=score,
        x=dx * step + apart[0],
        y=dy * step + apart[1],
        expected=relation,
    )


def by_features(a: TileSignal, b: TileSignal, relation: Floats, search: float) -> Floats | None:
    """Find a similarity at any angle, among those that leave the second tile near its place."""
    (p, p_codes), (q, q_codes) = a.features, b.features
    if min(len(p), len(q)) < _LEAST_FEATURES:
        return None
    nearest = cv2.BFMatcher().knnMatch(p_codes, q_codes, 2)
    pairs = np.array(
        [(m.queryIdx, m.trainIdx) for m, n in nearest if m.distance < _FEATURE_RATIO * n.distance]
    ).reshape(-1, 2)
    p, q = p[pairs[:, 0].astype(int)], q[pairs[:, 1].astype(int)]
    moved = np.linalg.norm(p - q, axis=1) > 3 * a.coarse.step  # The rest is dust on the camera.
    if moved.sum() < _LEAST_AGREEING:
        return None
    matrix, agree = cv2.estimateAffinePartial2D(
        p[moved], q[moved], ransacReprojThreshold=2 * a.coarse.step, maxIters=20_000
    )
    if matrix is None or agree.sum() < _LEAST_AGREEING:
        return None
    guess = from_matrix(matrix)
    change = complex(*guess[1]) / complex(*relation[1])
    seen, expected = (box_in_first(b, each).mean(0) - a.box.mean(0) for each in (guess, relation))
    turn, drift = abs(np.angle(change)), abs(seen - expected).max()
    if turn > _TURNED:  # It may be the first tile that is turned, and then only distance tells.
        drift = abs(np.linalg.norm(seen) - np.linalg.norm(expected))
    allowance = min(turn, _TURNED) * np.linalg.norm(b.box[1] - b.box[0]) / 2
    is_to_scale = 1 / _MOST_SCALE < abs(change) < _MOST_SCALE
    return guess if is_to_scale and drift <= search + allowance else None
