"""Solutions over the whole useful range of λ, and smooth interpolation between them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.quality.measures import Quality

from .choose_lambda import LAM_DECADES
from .tile_solver import Solver

_PER_DECADE = 2
"""The exact solves for each factor of ten in λ. A cubic spline fills in between them."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Curve:
    """Statistics of exact solves, one value for each of L values of λ.

    Attributes
    ----------
    keep_scale
        Whether these solves keep scale. If not, they are the estimator of Khairy et al.
    lam : (L,) array
        Ascending.
    mean_residual_px : (L,) array
        The mean gap between the ends of a match, in pixels at the mean scale.
    mean_area, min_area, max_area : (L,) arrays
        Of the tiles' area ratios; 1 is undeformed.
    area_deviation : (L,) array
        The mean distance of an area ratio from their mean.
    worst_shear : (L,) array
        The greatest ratio of singular values in any tile; 1 is undeformed.
    """

    keep_scale: bool
    lam: Floats
    mean_residual_px: Floats
    mean_area: Floats
    min_area: Floats
    max_area: Floats
    area_deviation: Floats
    worst_shear: Floats


def lam_grid(solver: Solver) -> Floats:
    """Space λ by half decades, from where it stops mattering to where the prior has won."""
    natural_lam = solver.system(keep_scale=solver.project.settings.keep_scale).natural_lam
    first, last = (round(math.log10(natural_lam)) + decade for decade in LAM_DECADES)
    return 10.0 ** (np.arange(first * _PER_DECADE, last * _PER_DECADE + 1) / _PER_DECADE)


class Sweep:
    """One estimator, solved along a grid of λ. Run `steps` to its end before using the rest."""

    def __init__(self, solver: Solver, *, keep_scale: bool, grid: Floats) -> None:
        self._solver, self._keep_scale, self._grid = solver, keep_scale, grid
        self._statistics: list[dict[str, float]] = []
        self._samples: list[Floats] = []
        """For each λ, in one vector: the mean residual, each tile's, and all coefficients."""
        self._spline: Any = None

    @property
    def done(self) -> bool:
        """Whether every λ has been solved."""
        return self._spline is not None

    def steps(self) -> Iterator[float]:
        """Solve the remaining λ, yielding the share done. It can be left and called again."""
        from scipy.interpolate import make_interp_spline  # Slow to import.

        solver = self._solver
        for lam in self._grid[len(self._samples) :]:
            transforms, _ = solver.transforms(solver.system(keep_scale=self._keep_scale), lam)
            quality = solver.quality(transforms)
            self._statistics.append(statistics_of(quality))
            residuals = np.append(quality.mean_residual_px, quality.tile_residual_px)
            self._samples.append(np.append(residuals, transforms.coefficients))
            yield len(self._samples) / len(self._grid)
        if not self.done:
            self._spline = make_interp_spline(np.log(self._grid), np.array(self._samples), k=3)

    def curve(self) -> Curve:
        """Tabulate the statistics."""
        rows = self._statistics
        columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        return Curve(keep_scale=self._keep_scale, lam=self._grid, **columns)

    def preview(self, lam: float) -> tuple[Transforms, Quality]:
        """Interpolate the solution and its statistics. Any thread may call this."""
        tiles = len(self._solver.project.tiles)
        sample = self._spline(np.log(np.clip(lam, self._grid[0], self._grid[-1])))
        residuals = np.maximum(sample[: 1 + tiles], 0.0)  # A spline may overshoot.
        transforms = Transforms(sample[1 + tiles :].reshape(tiles, -1, 2))
        shape = self._solver.deformation(transforms)
        return transforms, Quality(
            deformation=shape, mean_residual_px=float(residuals[0]), tile_residual_px=residuals[1:]
        )


def statistics_of(quality: Quality) -> dict[str, float]:
    """Sum up one solve, under the names that `Curve` and the report share."""
    shape = quality.deformation
    return {
        "mean_residual_px": quality.mean_residual_px,
        "mean_area": shape.mean_area,
        "min_area": float(shape.areas.min()),
        "max_area": float(shape.areas.max()),
        "area_deviation": shape.mean_deviation,
        "worst_shear": shape.worst_shear,
    }
