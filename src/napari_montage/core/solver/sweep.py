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

from .tile_solver import Solver

_PER_DECADE = 2


@dataclass(frozen=True, eq=False)
class Curve:
    """Statistics of exact solves, one value for each λ."""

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
    middle = round(math.log10(solver.system(solver.project.settings.keep_scale).natural_lam))
    return 10.0 ** (
        np.arange((middle - 8) * _PER_DECADE, (middle + 2) * _PER_DECADE + 1) / _PER_DECADE
    )


class Sweep:
    """One estimator, solved along a grid of λ. Run `steps` to its end before using the rest."""

    def __init__(self, solver: Solver, keep_scale: bool, grid: Floats) -> None:
        self._solver, self._keep_scale, self._grid = solver, keep_scale, grid
        self._statistics: list[list[float]] = []
        self._samples: list[Floats] = []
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
            transforms, _ = solver.transforms(solver.system(self._keep_scale), lam)
            quality = solver.quality(transforms)
            shape, residual = quality.deformation, quality.mean_residual_px
            low, high = shape.areas.min(), shape.areas.max()
            self._statistics.append(
                [residual, shape.mean_area, low, high, shape.mean_deviation, shape.worst_shear]
            )
            parts = [
                np.array([residual]),
                quality.tile_residual_px,
                transforms.coefficients.ravel(),
            ]
            self._samples.append(np.concatenate(parts))
            yield len(self._samples) / len(self._grid)
        if not self.done:
            self._spline = make_interp_spline(np.log(self._grid), np.array(self._samples), k=3)

    def curve(self) -> Curve:
        """Tabulate the statistics."""
        return Curve(self._keep_scale, self._grid, *np.array(self._statistics).T)

    def preview(self, lam: float) -> tuple[Transforms, Quality]:
        """Interpolate the solution and its statistics. Any thread may call this."""
        number = len(self._solver.project.tiles)
        values = self._spline(np.log(np.clip(lam, self._grid[0], self._grid[-1])))
        transforms = Transforms(values[1 + number :].reshape(number, -1, 2))
        shape = self._solver.deformation(transforms)
        residuals = np.maximum(values[: 1 + number], 0.0)
        return transforms, Quality(shape, float(residuals[0]), residuals[1:])
