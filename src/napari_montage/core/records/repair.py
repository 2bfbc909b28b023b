"""What a review leaves in a project: the repair under way, and the problems that were checked."""

from __future__ import annotations

from dataclasses import dataclass

from napari_montage.core.arrays import Floats, Mask, lock
from napari_montage.core.geometry.polynomials import Transforms

from .solution import Verdict


@dataclass(frozen=True, eq=False, kw_only=True)
class Repair:
    """The solution before an edit by hand, in the rows of the project after it.

    A solve of that project moves only the `free` tiles. It is a function of the project alone,
    so the places are the same after saving, after undo and redo, and without a viewer.

    Attributes
    ----------
    basis
        The `Project.basis` that it was made for. A project with another one drops it.
    lam, start, prior, nominal_area
        The λ, transforms, prior and ``(N,)`` nominal areas of that solution.
    edited, free : (N,) arrays
        The tiles that the edit is about, and those with their neighbours.
    verdict
        What the filter had found. It has found nothing in matches that are new.
    sound : (M,) array
        The matches that the filter had passed beyond dispute.
    steady : (P,) array
        The pairs that were in use, and are as they were.
    """

    basis: tuple[object, ...]
    lam: float | None
    start: Transforms
    prior: Transforms
    nominal_area: Floats
    edited: Mask
    free: Mask
    verdict: Verdict
    sound: Mask
    steady: Mask

    def __post_init__(self) -> None:
        lock(self)


@dataclass(frozen=True, kw_only=True)
class CheckedProblem:
    """A problem that the user has looked at, as it was then. That mends nothing.

    Attributes
    ----------
    kind, severity, size
        As in `Problem`.
    tiles
        The ids of its tiles, sorted.
    """

    kind: str
    tiles: tuple[str, ...]
    severity: int
    size: float
