"""What a solve returns."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask, lock
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.quality.measures import Quality


@dataclass(frozen=True, eq=False, kw_only=True)
class Verdict:
    """What the filter found. It marks matches and deletes none.

    Attributes
    ----------
    outlier : (M,) array
        Stray matches, and the matches of false pairs.
    stray : (M,) array
        Those that disagree with the rest of their own pair.
    undecided : (P,) array
        Pairs in a dispute that no loop settles, so that the expected position did.
    """

    outlier: Mask
    stray: Mask
    undecided: Mask

    def __post_init__(self) -> None:
        lock(self)

    @classmethod
    def clean(cls, matches: int, pairs: int) -> Verdict:
        """Find no fault."""
        return cls(
            outlier=np.zeros(matches, bool),
            stray=np.zeros(matches, bool),
            undecided=np.zeros(pairs, bool),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """The exact result of one solve.

    Attributes
    ----------
    transforms, prior
        The result, and what λ held it to.
    lam
        The λ that was used; None where the model has none.
    backend
        What factorised; empty if the transforms were only checked, and not solved.
    precision
        ``‖Kx − b‖ / ‖b‖`` of the last linear solve.
    used : (M,) array
        The matches that took part.
    group : (N,) array
        The connected group of each tile, the largest being 0. Unconnected tiles have −1.
    nominal_area : (N,) array
        The area ratio of an undeformed tile: 1, times the square of a differing
        magnification, and negative for a mirrored tile.
    seconds
        The time that each step took.
    """

    transforms: Transforms
    prior: Transforms
    lam: float | None
    backend: str
    precision: float
    used: Mask
    verdict: Verdict
    group: Indices
    nominal_area: Floats
    quality: Quality
    seconds: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        lock(self)
