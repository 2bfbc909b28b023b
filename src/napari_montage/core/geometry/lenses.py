"""The fixed transforms that lead from a tile's raw pixels to the frame of its matches."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from napari_montage.core.arrays import Floats

from .polynomials import monomials

Warp = Callable[[Floats], Floats]
"""A map of ``(..., 2)`` points."""


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A polynomial of any degree, with ``(K, 2)`` coefficients in Render's order of terms."""

    coefficients: Floats

    def __call__(self, points: Floats) -> Floats:
        """Map points."""
        return monomials(points, len(self.coefficients)) @ self.coefficients


@dataclass(frozen=True, eq=False, kw_only=True)
class ThinPlateSpline:
    """An affine plus ``Σ weight · r² ln r`` over ``(L, 2)`` landmarks."""

    affine: Polynomial
    landmarks: Floats
    weights: Floats

    def __call__(self, points: Floats) -> Floats:
        """Map points."""
        flat = points.reshape(-1, 2)
        mapped = self.affine(flat)
        batch = max(1, 50_000 // max(len(self.landmarks), 1))  # It fits the processor's cache.
        for start in range(0, len(flat), batch):
            part = slice(start, start + batch)
            mapped[part] += spline_kernel(flat[part], self.landmarks) @ self.weights
        return mapped.reshape(points.shape)


def spline_kernel(points: Floats, landmarks: Floats) -> Floats:
    """Give ``r² ln r`` for the distances of ``(n, 2)`` points from ``(L, 2)`` landmarks."""
    from scipy.spatial.distance import cdist

    squared: Floats = cdist(points, landmarks, "sqeuclidean")
    squared += 1e-300
    kernel = np.log(squared)
    kernel *= squared
    kernel *= 0.5
    return kernel


@dataclass(frozen=True, eq=False, kw_only=True)
class Blend:
    """``(1 − share) · a + share · b``."""

    a: Warp
    b: Warp
    share: float

    def __call__(self, points: Floats) -> Floats:
        """Map points."""
        return (1 - self.share) * self.a(points) + self.share * self.b(points)


@dataclass(frozen=True, eq=False, kw_only=True)
class Lens:
    """Warps applied first to last.

    Attributes
    ----------
    steps
        The warps that can be evaluated.
    unknown
        Names of those that cannot. Solving does not need them; drawing leaves them out.
    after_label
        The steps that follow the last one labelled ``lens``; None if none is labelled.
    after_render
        The steps that follow the place where Render takes matches to lie; None if none does.
    given
        The lens that the input has, if our own correction follows it as the last step.
    """

    steps: tuple[Warp, ...] = ()
    unknown: tuple[str, ...] = ()
    after_label: Lens | None = None
    after_render: Lens | None = None
    given: Lens | None = None

    def __bool__(self) -> bool:
        return bool(self.steps or self.unknown)

    def __call__(self, points: Floats) -> Floats:
        """Map points."""
        for step in self.steps:
            points = step(points)
        return points

    def then(self, *warps: Warp) -> Lens:
        """Add steps at the end. The frames stay where they are."""
        label, render = self.after_label, self.after_render or Lens()
        return Lens(
            steps=(*self.steps, *warps),
            unknown=self.unknown,
            after_label=None
            if label is None
            else Lens(steps=(*label.steps, *warps), unknown=label.unknown),
            after_render=Lens(steps=(*render.steps, *warps), unknown=render.unknown),
        )

    @property
    def uncorrected(self) -> Lens:
        """The lens as the input has it."""
        return self if self.given is None else self.given

    @property
    def correction(self) -> Warp | None:
        """The step that was estimated, or taken from a lens file."""
        return None if self.given is None else self.steps[-1]

    def corrected(self, correction: Warp) -> Lens:
        """Follow the input's lens by a correction, in place of any earlier one."""
        return replace(self.uncorrected.then(correction), given=self.uncorrected)


def grid(size: Floats, per_side: int) -> Floats:
    """Spread points evenly over boxes from the origin to ``(..., 2)`` sizes: ``(..., n², 2)``."""
    steps = np.linspace(0.0, 1.0, per_side)
    return np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2) * size[..., None, :]
