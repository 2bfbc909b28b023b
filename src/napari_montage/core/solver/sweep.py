"""Solutions over the whole useful range of λ, and smooth interpolation between them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_montage.core.arrays import Floats, Mask
from napari_montage.core.errors import Progress, silent
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.quality.measures import Deformation, Quality
from napari_montage.core.quality.safe_range import safe_among
from napari_montage.core.records.project import Project
from napari_montage.core.records.solution import Solution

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
    worst_shear, mean_shear : (L,) arrays
        Of the tiles' ratios of singular values; 1 is undeformed.
    worst_area_change, mean_area_change : (L,) arrays
        Of the distances of the tiles' area ratios from 1.
    safe : (L,) array
        Where λ neither deforms the tiles nor leaves seams open beyond the limits of the verdict.
    """

    keep_scale: bool
    lam: Floats
    mean_residual_px: Floats
    mean_area: Floats
    min_area: Floats
    max_area: Floats
    area_deviation: Floats
    worst_shear: Floats
    mean_shear: Floats
    worst_area_change: Floats
    mean_area_change: Floats
    safe: Mask

    @classmethod
    def of(
        cls,
        lam: Floats,
        solves: Sequence[tuple[Deformation, float]],
        safe: Mask,
        *,
        keep_scale: bool,
    ) -> Curve:
        """Tabulate the deformation and the residual of a solve at each λ."""
        rows = [figures_of(*each) for each in solves]
        columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        return cls(keep_scale=keep_scale, lam=lam, safe=safe, **columns)

    def safe_ranges(self) -> list[tuple[float, float]]:
        """Give the least and the greatest λ of each run of safe ones."""
        edges = np.flatnonzero(np.diff(self.safe, prepend=False, append=False)).reshape(-1, 2)
        return [(float(self.lam[first]), float(self.lam[end - 1])) for first, end in edges]


def lam_grid(solver: Solver) -> Floats:
    """Space λ by half decades, from where it stops mattering to where the prior has won."""
    natural_lam = solver.system(keep_scale=solver.project.settings.keep_scale).natural_lam
    first, last = (round(math.log10(natural_lam)) + decade for decade in LAM_DECADES)
    return 10.0 ** (np.arange(first * _PER_DECADE, last * _PER_DECADE + 1) / _PER_DECADE)


class Interpolated:
    """Named arrays that are known at some stiffnesses, as cubic splines in the logarithm."""

    def __init__(self, grid: Floats, samples: Sequence[Mapping[str, Floats]]) -> None:
        from scipy.interpolate import make_interp_spline  # Slow to import.

        self._range, self._shapes = grid[[0, -1]], {k: v.shape for k, v in samples[0].items()}
        self._ends = np.cumsum([math.prod(shape) for shape in self._shapes.values()])[:-1]
        rows = [np.concatenate([each[name].ravel() for name in self._shapes]) for each in samples]
        self._spline = make_interp_spline(np.log(grid), np.array(rows), k=3)

    def __call__(self, stiffness: float) -> dict[str, Floats]:
        """Give the arrays at one stiffness. Beyond the grid, those at its end hold."""
        parts = np.split(self._spline(np.log(np.clip(stiffness, *self._range))), self._ends)
        named = zip(self._shapes.items(), parts, strict=True)
        return {name: part.reshape(shape) for (name, shape), part in named}


class Sweep:
    """One estimator, solved along a grid of λ. Run `steps` to its end before using the rest."""

    def __init__(self, solver: Solver, *, keep_scale: bool, grid: Floats) -> None:
        self._solver, self.keep_scale, self._grid = solver, keep_scale, grid
        self._solutions: list[Solution] = []
        self._between: Interpolated | None = None

    @property
    def done(self) -> bool:
        """Whether every λ has been solved."""
        return self._between is not None

    def steps(self) -> Iterator[float]:
        """Solve the remaining λ, yielding the share done. It can be left and called again."""
        for lam in self._grid[len(self._solutions) :].tolist():
            self._solutions.append(self._solver.solve(lam, keep_scale=self.keep_scale))
            yield len(self._solutions) / len(self._grid)
        if not self.done:
            self._between = Interpolated(self._grid, [sample_of(s) for s in self._solutions])

    def curve(self, project: Project, progress: Progress = silent) -> Curve:
        """Tabulate the solves. ``project`` is the solver's, with the seams as now known."""
        project = replace(project, settings=replace(project.settings, keep_scale=self.keep_scale))
        safe = safe_among([(project, each) for each in self._solutions], progress)
        figures = [(s.quality.deformation, s.quality.mean_residual_px) for s in self._solutions]
        return Curve.of(self._grid, figures, safe, keep_scale=self.keep_scale)

    def preview(self, lam: float) -> tuple[Transforms, Quality]:
        """Interpolate the solution and its statistics. Any thread may call this."""
        assert self._between is not None
        return solved_as(self._between(lam), self._solver)


def sample_of(solution: Solution) -> dict[str, Floats]:
    """Pick what is interpolated of a solution."""
    return {
        "coefficients": solution.transforms.coefficients,
        "residual": np.array(solution.quality.mean_residual_px),
        "tile residuals": solution.quality.tile_residual_px,
    }


def solved_as(sample: Mapping[str, Floats], solver: Solver) -> tuple[Transforms, Quality]:
    """Undo `sample_of`, for the tiles of a solver."""
    transforms = Transforms(sample["coefficients"])
    return transforms, Quality(
        deformation=solver.deformation(transforms),
        mean_residual_px=max(float(sample["residual"]), 0.0),  # A spline may overshoot.
        tile_residual_px=sample["tile residuals"].clip(0),
    )


def figures_of(shape: Deformation, residual_px: float) -> dict[str, float]:
    """Sum up one solve, under the names of `Curve`."""
    change = abs(shape.areas - 1)
    return {
        **_statistics(shape, residual_px),
        "mean_shear": float(shape.shear[shape.counted].mean()),
        "mean_area_change": float(change.mean()),
        "worst_area_change": float(change.max()),
    }


def statistics_of(quality: Quality) -> dict[str, float]:
    """Sum up one solve, under the names that `Curve` and the report share."""
    return _statistics(quality.deformation, quality.mean_residual_px)


def _statistics(shape: Deformation, residual_px: float) -> dict[str, float]:
    return {
        "mean_residual_px": residual_px,
        "mean_area": shape.mean_area,
        "min_area": float(shape.areas.min()),
        "max_area": float(shape.areas.max()),
        "area_deviation": shape.mean_deviation,
        "worst_shear": shape.worst_shear,
    }
