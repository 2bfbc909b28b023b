"""Match two overviews at any rotation.

A *relation* here is the ``(3, 2)`` affine from the world of one section to that of the other.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import cv2
import numpy as np
from numpy.typing import NDArray

from napari_montage.core.arrays import Floats
from napari_montage.core.geometry.affines import carried, undone
from napari_montage.core.geometry.polynomials import monomials
from napari_montage.drawing.scene import Window
from napari_montage.matching.signal.tile_signal import Raster

from .flow import Flow
from .likeness import locate, locate_with_echo
from .overview import Overview
from .turning import turned_guesses

_SEARCH_SIDES = (48, 96, 192, 384)
"""The sizes at which all angles are tried, until one gives a match."""
_LEAST_SIDE, _FIRST_PATCHES_SIDE = 48, 96
_REACH = 8
_TOLERANCE = 2.0
"""A patch agrees with its neighbours within so many pixels of its level."""
_WARP_NODES = 16
_MOST_PATCHES = 200
_LEAST_PATCHES = 8
_LEAST_PATCH_SCORE = 2.5
_LEAST_SCORE = 8.0
"""By how many standard deviations the whole common area must correlate better than chance."""
_FAINT_SCORE = 6.0
"""Of wrong guesses on real sections, about one in a hundred scores higher."""
_CHANCE_SCORE, _MOST_ECHO = 6.0, 0.3
"""An echo beyond this score, and this share of the match's own, is no accident."""
_MOST_STRAIN = 0.2
"""Cutting does not stretch one section against the next by more."""
_STILL_GOOD = 0.6
"""A finer level replaces a coarser one if it keeps so much of its share of agreeing patches."""
_ENOUGH_SIDE, _WARPED_PX = 300, 0.5
"""From this size on, no finer level is tried if the patches miss their affine by so many of the
level's pixels: the warp between the sections then limits the affine, and not the measuring."""


@dataclass(frozen=True, eq=False)
class _Candidate:
    """The ``(n, 2)`` ends of the patches that agree, and the best score of the common area."""

    p: Floats
    q: Floats
    score: float


def match_overviews(
    a: Overview, b: Overview, *, thorough: bool = True
) -> tuple[Floats, Floats] | None:
    """Find ``(n, 2)`` world points of a, and the same places in b.

    None means that the two do not show the same tissue beyond doubt. A search that is not
    thorough tries the angles only at small sizes, and so fails ten times as fast.
    """
    found = _candidates(a, b, _SEARCH_SIDES if thorough else _SEARCH_SIDES[:2])
    return next(((each.p, each.q) for each in found if each.score >= _LEAST_SCORE), None)


def match_faintly(a: Overview, b: Overview) -> tuple[Floats, Floats] | None:
    """Give the best match that is unlikely to be chance. It needs another that bears it out."""
    best = max(_candidates(a, b, _SEARCH_SIDES[:3]), key=lambda each: each.score, default=None)
    return (best.p, best.q) if best is not None and best.score >= _FAINT_SCORE else None


def _candidates(a: Overview, b: Overview, sides: tuple[int, ...]) -> Iterator[_Candidate]:
    """Follow up the likeliest angles at each of some sizes."""
    if _side(a) > _side(b):
        yield from (replace(each, p=each.q, q=each.p) for each in _candidates(b, a, sides))
        return
    finest = max(a.step, b.step)
    if _side(a) < _LEAST_SIDE * finest:
        return
    usual = max(_side(a) / _FIRST_PATCHES_SIDE, finest)
    for step in dict.fromkeys(max(_side(a) / side, finest) for side in sides):
        for rank, guess in enumerate(turned_guesses(a.texture(step), b.texture(step))):
            # The angle may show only in fine detail, and the likeness best in coarse.
            for start in (step, usual) if step < usual and not rank else (min(step, usual),):
                steps = np.geomspace(start, finest, int(np.log2(start / finest) + 1.7)).tolist()
                levels = ((a.texture(each), b.texture(each)) for each in steps)
                if (found := _refine(levels, guess)) is not None:
                    yield found


def _side(overview: Overview) -> float:
    """Give the side of a square as large as the data, in world pixels."""
    return float(np.sqrt(np.count_nonzero(overview.valid))) * overview.step


def _refine(levels: Iterable[tuple[Raster, Raster]], relation: Floats) -> _Candidate | None:
    """Follow a guess from coarse to fine, and keep the finest patches of which most still agree."""
    best, best_share, score = None, 0.0, 0.0
    for k, (a, b) in enumerate(levels):
        if best is not None and score < _LEAST_SCORE:
            score = max(score, _score_when_bent(a, b, relation, *best))
        p, q, share = _match_patches(a, b, relation)
        if len(p) < _LEAST_PATCHES or share < _STILL_GOOD * best_share:
            if k:
                break
            continue
        relation = np.asarray(np.linalg.lstsq(monomials(p, 3), q, rcond=None)[0], float)
        if abs(np.log(np.linalg.svd(relation[1:])[1] + 1e-9)).max() > _MOST_STRAIN:
            return None
        whole, echo = locate_with_echo(np.asarray(a.pixels), _under(a, b, relation), _REACH)
        if whole is not None:
            # What fits as well a tile further on is a trace of the camera. Only a coarser level
            # that had none can then stand.
            if echo > max(_CHANCE_SCORE, _MOST_ECHO * whole.score):
                best = best if score >= _LEAST_SCORE else None
                break
            score = max(score, whole.score if whole.score > 2 * echo else 0.0)
        best, best_share = (p, q), max(share, best_share)
        miss = np.median(np.linalg.norm(carried(relation, p) - q, axis=1)) / a.step
        is_large = np.count_nonzero(a.valid) >= _ENOUGH_SIDE**2
        if score >= _LEAST_SCORE and is_large and miss > _WARPED_PX:
            break
    return None if best is None else _Candidate(*best, score)


def _score_when_bent(a: Raster, b: Raster, relation: Floats, p: Floats, q: Floats) -> float:
    """Correlate the common area under the warp that the patches of a coarser level have found.

    Across a fold or a strong warp, no one affine brings enough of it together.
    """
    second = _under(a, b, relation)
    size = second.shape[::-1]
    nodes = (np.indices((_WARP_NODES, _WARP_NODES)).T + 0.5) / _WARP_NODES * size - 0.5
    shifts = (carried(undone(relation), q) - p) / a.step
    flow = Flow((p - a.origin) / a.step + _REACH, shifts, 2 * _TOLERANCE)
    warp = flow.at(nodes.reshape(-1, 2))[0].reshape(nodes.shape).astype(np.float32)
    bent = cv2.remap(second, cv2.resize(warp, size), None, cv2.INTER_LINEAR | cv2.WARP_RELATIVE_MAP)
    whole, echo = locate_with_echo(np.asarray(a.pixels), np.asarray(bent, np.float32), _REACH)
    return whole.score if whole is not None and whole.score > 2 * echo else 0.0


def _under(a: Raster, b: Raster, relation: Floats) -> NDArray[np.float32]:
    """Draw b onto the pixels of a, and a reach beyond them."""
    (rows, columns), (x, y) = a.pixels.shape, a.origin - _REACH * a.step
    pixels, valid = b.sample(
        relation,
        Window(x=x, y=y, step=a.step, width=columns + 2 * _REACH, height=rows + 2 * _REACH),
    )
    return pixels * (valid > 0)


def _match_patches(a: Raster, b: Raster, relation: Floats) -> tuple[Floats, Floats, float]:
    """Give the ends of the patches that agree, and their share of all that were sought."""
    second = _under(a, b, relation)
    both = (a.valid > 0) & (second[_REACH:-_REACH, _REACH:-_REACH] != 0)
    half = int(np.clip(np.sqrt(both.sum()) / 8, 16, 64))
    apart = max(int(np.sqrt(both.sum() / _MOST_PATCHES)) + 1, half * 3 // 4)
    sites = np.argwhere(both[apart // 2 :: apart, apart // 2 :: apart]) * apart + apart // 2
    sites = sites[np.linspace(0, len(sites) - 1, min(len(sites), _MOST_PATCHES)).astype(int)]
    first, second, side = np.pad(a.pixels, half), np.pad(second, half), 2 * half
    hits = []
    for y, x in sites.tolist():
        around = second[y : y + side + 2 * _REACH, x : x + side + 2 * _REACH]
        hit = locate(first[y : y + side, x : x + side], around, _REACH)
        if hit is not None and hit.score >= _LEAST_PATCH_SCORE:
            hits.append((x - half + hit.x, y - half + hit.y, hit.dx, hit.dy))
    at, shifts = np.hsplit(np.array(hits).reshape(-1, 4), 2)
    agree = Flow(at, shifts, _TOLERANCE).agreeing()
    p = a.origin + at[agree] * a.step
    q = carried(relation, p + shifts[agree] * a.step)
    return p, q, len(p) / max(len(sites), 1)
