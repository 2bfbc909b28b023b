"""Judge the relation between two sections as a whole: whether it is fixed, and whether it is true.

A *body* is a montage, or an island of one, that moves as a whole. A *relation* is the affine
that carries one body into another.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from itertools import chain, compress

import numpy as np

from napari_montage.core.arrays import Floats, as_complex
from napari_montage.core.geometry.affines import best_affines
from napari_montage.core.geometry.polynomials import monomials

from .stray_matches import LEAST_CHECKED

_MOST_COUNTED = 100
"""Matches near each other share the tissue's own warp, so more of them average out no further."""
_MOST_GAIN = 3.0
"""An affine is fixed if it errs at no corner by more than so many times the error of a match."""
_OPEN_SHARE, _OPEN_FACTOR = (0.03, 0.15), 5.0
"""A loop is open by so many times the lower quartile, kept between these shares of a section."""
_ROUGHER = 2.0
"""Of two suspects, one whose matches scatter so many times more is taken to be the false one."""
_ROUGHER_BY_PX = 0.5
"""It must also scatter by this much more, so that two nearly exact fits are not told apart."""
_LEAST_VARIANCE = 1e-12
"""Keeps the leverage of collinear matches finite."""

Triangle = tuple[int, int, int]
"""The places in a list of the relations a to b, b to c and a to c."""


def pins_down(points: Floats, box: Floats) -> bool:
    """Say whether matches fix an affine all over a body. Few, collinear or huddled ones do not.

    Parameters
    ----------
    points : (M, 2) array
        The ends of the matches, in the pixels of the body's montage.
    box : (2, 2) array
        Its least and greatest corner.
    """
    if len(points) < LEAST_CHECKED:
        return False
    variances, axes = np.linalg.eigh(np.cov(points.T, bias=True))
    corners = np.array([[x, y] for x in box[:, 0] for y in box[:, 1]]) - points.mean(0)
    # The variance of a least-squares affine at a point, over that of one match, is (1 + d²) / M,
    # where d is the point's Mahalanobis distance from the matches.
    squared_distances = ((corners @ axes) ** 2 / np.maximum(variances, _LEAST_VARIANCE)).sum(1)
    worst_variance = (1 + squared_distances.max()) / min(len(points), _MOST_COUNTED)
    return bool(worst_variance <= _MOST_GAIN**2)


@dataclass(frozen=True, eq=False, kw_only=True)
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
        return cls(
            a=a, b=b, p=p, q=q, affine=best_affines(np.zeros(1, np.intp), p[None], q[None])[0]
        )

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
    suspects = _suspects(relations, boxes)
    false, undecided = [], []
    while suspects:  # Greedily: first the relation that explains the most open loops.
        explained = max(suspects.values(), key=len)
        rivals = [k for k, loops in suspects.items() if loops == explained]
        culprit, is_certain = _least_likely([relations[k] for k in rivals], boxes)
        false.append(rivals[culprit])
        if not is_certain:
            undecided.append(rivals[culprit])
        suspects = {k: loops - explained for k, loops in suspects.items() if loops - explained}
    return false, undecided


def _suspects(relations: list[Relation], boxes: Floats) -> dict[int, set[Triangle]]:
    """Give the open loops of each relation that lies on some, and on no closed one."""
    loops = _triangles(relations)
    if not loops:
        return {}
    gaps = np.array([_opening([relations[k] for k in loop], boxes) for loop in loops])
    lower_quartile = np.quantile(gaps, 0.25, method="lower")
    limit = np.clip(_OPEN_FACTOR * lower_quartile, *_OPEN_SHARE)
    cleared = set(chain.from_iterable(compress(loops, gaps <= limit)))
    suspects: dict[int, set[Triangle]] = defaultdict(set)
    for loop in compress(loops, gaps > limit):
        for k in set(loop) - cleared:
            suspects[k].add(loop)
    return suspects


def _triangles(relations: list[Relation]) -> list[Triangle]:
    """List the loops of three bodies."""
    onward: dict[int, dict[int, int]] = defaultdict(dict)
    for k, relation in enumerate(relations):
        onward[relation.a][relation.b] = k
    loops = []
    for a_to_b, relation in enumerate(relations):
        from_a, from_b = onward[relation.a], onward[relation.b]
        loops += [(a_to_b, from_b[c], from_a[c]) for c in from_b if c in from_a]
    return loops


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
    if (roughness[worst] > _ROUGHER * np.delete(roughness, worst) + _ROUGHER_BY_PX).all():
        return worst, True
    middles = boxes.mean(1)
    offsets = [np.linalg.norm(each.apply(middles[[each.a]]) - middles[each.b]) for each in rivals]
    return int(np.argmax(offsets)), False
