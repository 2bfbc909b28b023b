"""Judge the relation between two sections as a whole: whether it is fixed, and whether it is true.

A relation is the affine that carries one montage into the other.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from napari_montage.core.arrays import Floats, as_complex
from napari_montage.core.geometry.polynomials import monomials
from napari_montage.core.solver.whole_sections import best_affines

from .stray_matches import LEAST_CHECKED

_MOST_COUNTED = 100
"""Matches near each other share the tissue's own warp, so more of them average out no further."""
_MOST_GAIN = 3.0
"""An affine is fixed if it errs at no corner by more than so many times the error of a match."""
_OPEN_SHARE, _OPEN_FACTOR = (0.03, 0.15), 5.0
"""A loop is open by so many times the lower quartile, kept between these shares of a section."""
_ROUGHER = 2.0
"""Of two suspects, one whose matches scatter so many times more is taken to be the false one."""

Triangle = tuple[int, int, int]


def pins_down(points: Floats, box: Floats) -> bool:
    """Say whether matches fix an affine all over a body. Few, collinear or huddled ones do not.

    Parameters
    ----------
    points : (M, 2) array
        The ends of the matches in the body.
    box : (2, 2) array
        Its least and greatest corner.
    """
    if len(points) < LEAST_CHECKED:
        return False
    variances, axes = np.linalg.eigh(np.cov(points.T, bias=True))
    corners = np.array([[x, y] for x in box[:, 0] for y in box[:, 1]]) - points.mean(0)
    leverage = 1 + ((corners @ axes) ** 2 / np.maximum(variances, 1e-12)).sum(1).max()
    return bool(leverage / min(len(points), _MOST_COUNTED) <= _MOST_GAIN**2)


@dataclass(frozen=True, eq=False)
class Relation:
    """Matches from body a to body b, which has the greater number.

    Attributes
    ----------
    p, q : (M, 2) arrays
        Their ends in the two montages.
    affine : (3, 2) array
        The best map from p to q.
    """

    a: int
    b: int
    p: Floats
    q: Floats
    affine: Floats

    @classmethod
    def fit(cls, a: int, b: int, p: Floats, q: Floats) -> Relation:
        """Find the affine."""
        return cls(a, b, p, q, best_affines(np.zeros(1, np.intp), p[None], q[None])[0])

    def apply(self, points: Floats) -> Floats:
        """Carry ``(n, 2)`` points from a to b."""
        return monomials(points, 3) @ self.affine

    def roughness(self) -> float:
        """Give the median gap that the affine leaves, in pixels; for a mirror image, infinity."""
        if np.linalg.det(self.affine[1:]) <= 0:
            return np.inf
        return float(np.median(abs(as_complex(self.apply(self.p) - self.q))))


def contradicted(relations: list[Relation], boxes: Floats) -> tuple[list[int], list[int]]:
    """Find the fewest relations without which every loop of three bodies closes.

    Going round a loop needs no solve, so a relation that is wrong by any angle cannot drag the
    true ones with it.

    Parameters
    ----------
    boxes : (B, 2, 2) array
        The least and greatest corner of each body.

    Returns
    -------
    false, undecided
        Places in the list. The undecided are those false ones for which another would do as well.
    """
    loops = _triangles(relations)
    if not loops:
        return [], []
    gaps = np.array([_opening([relations[k] for k in loop], boxes) for loop in loops])
    limit = np.clip(_OPEN_FACTOR * np.quantile(gaps, 0.25, method="lower"), *_OPEN_SHARE)
    cleared = {k for loop, gap in zip(loops, gaps, strict=True) if gap <= limit for k in loop}
    suspects: dict[int, set[Triangle]] = defaultdict(set)
    for loop in (loop for loop, gap in zip(loops, gaps, strict=True) if gap > limit):
        for k in set(loop) - cleared:
            suspects[k].add(loop)
    false, undecided = [], []
    while suspects:
        explained = max(suspects.values(), key=len)
        rivals = [k for k, own in suspects.items() if own == explained]
        culprit, certain = _least_likely([relations[k] for k in rivals], boxes)
        false.append(rivals[culprit])
        undecided += [rivals[culprit]] * (not certain)
        suspects = {k: left for k, own in suspects.items() if (left := own - explained)}
    return false, undecided


def _triangles(relations: list[Relation]) -> list[Triangle]:
    """List the places of the relations a to b, b to c and a to c."""
    onward: dict[int, dict[int, int]] = defaultdict(dict)
    for k, relation in enumerate(relations):
        onward[relation.a][relation.b] = k
    return [
        (first, second, onward[relation.a][c])
        for first, relation in enumerate(relations)
        for c, second in onward[relation.b].items()
        if c in onward[relation.a]
    ]


def _opening(loop: list[Relation], boxes: Floats) -> float:
    """Measure how far two steps end from the direct one, as a share of the last body's side."""
    first, second, direct = loop
    gaps = as_complex(second.apply(first.apply(direct.p)) - direct.apply(direct.p))
    return float(abs(gaps).mean() / np.ptp(boxes[direct.b], axis=0).mean())


def _least_likely(rivals: list[Relation], boxes: Floats) -> tuple[int, bool]:
    """Pick among relations that loops cannot tell apart, and say whether their matches can.

    If not, sections are expected to lie roughly on each other.
    """
    roughness = np.array([each.roughness() for each in rivals])
    worst = int(roughness.argmax())
    if (roughness[worst] > _ROUGHER * np.delete(roughness, worst) + 0.5).all():
        return worst, True
    middles = boxes.mean(1)
    offsets = [np.linalg.norm(each.apply(middles[[each.a]]) - middles[each.b]) for each in rivals]
    return int(np.argmax(offsets)), False
