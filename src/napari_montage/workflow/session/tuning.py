"""What a viewer shows while a stiffness is tuned, worked out without any viewer."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.quality.measures import Deformation
from napari_montage.core.records.project import Project
from napari_montage.core.records.tiles import Tiles
from napari_montage.core.solver.sweep import Curve

from .display import ShownSection, same_warps

Span = tuple[float, float]

DEFORMATIONS = ("worst area", "mean area", "worst shear", "mean shear")
_MARGIN = 0.08
"""An axis reaches beyond its curve by this share, so that a small edit stays in sight."""
_LEAST_PERCENT, _LEAST_PX = 0.01, 0.01
"""No axis spans less, lest it magnify the rounding errors of a perfect fit."""
_BINS = 25
_FINE_STEPS = 500
"""A drag along a curve chooses among so many points."""


def percent(ratio: Floats | float) -> Floats:
    """Express ratios as their change from 1, in percent."""
    return 100 * (np.asarray(ratio, float) - 1)


def deformations(figures: dict[str, Floats] | dict[str, float]) -> dict[str, Floats]:
    """Pick the four deformations, in percent, from the fields of a `Curve` or from `figures_of`."""
    areas = 1 + figures["worst_area_change"], 1 + figures["mean_area_change"]
    ratios = (*areas, figures["worst_shear"], figures["mean_shear"])
    return {name: percent(ratio) for name, ratio in zip(DEFORMATIONS, ratios, strict=True)}


def worst_deformation(curve: Curve) -> Floats:
    """Give the worse of area and shear at each stiffness, in percent."""
    return np.asarray(np.max(list(deformations(vars(curve)).values()), axis=0))


@dataclass(frozen=True, kw_only=True)
class Scales:
    """The spans of the axes: log₁₀ of the stiffness, residual in px, and the rest in percent."""

    exponent: Span
    residual: Span
    deformation: Span
    area: Span

    @classmethod
    def of(cls, curve: Curve) -> Scales:
        """Fit them to a curve. A collapsed tile, whose shear has no bound, counts as 100%."""
        low, high = np.log10(curve.lam[[0, -1]]).tolist()
        areas = percent(np.concatenate([curve.min_area, curve.max_area, [1]])).clip(-100, 100)
        worst = min(float(worst_deformation(curve).max()), 100.0)
        least_px, most_px = _around(curve.mean_residual_px, _LEAST_PX)
        return cls(
            exponent=(low, high),
            residual=(max(least_px, 0.0), most_px),
            deformation=(0.0, max(worst, _LEAST_PERCENT) * (1 + _MARGIN)),
            area=_around(areas, _LEAST_PERCENT),
        )

    def hold(self, shape: Deformation, residual_px: float) -> bool:
        """Say whether one solve lies within the axes."""
        areas, shear = (percent(v).clip(-100, 100) for v in (shape.areas, shape.worst_shear))
        return bool(
            self.residual[0] <= residual_px <= self.residual[1]
            and self.area[0] <= areas.min() <= areas.max() <= self.area[1]
            and shear <= self.deformation[1]
        )


def _around(values: Floats, least: float) -> Span:
    low, high = float(values.min()), float(values.max())
    margin = max(_MARGIN * (high - low), (least - (high - low)) / 2)
    return low - margin, high + margin


def area_histogram(shape: Deformation, span: Span) -> tuple[Floats, Floats]:
    """Count areas in fixed bins of percent. Those beyond count in the bin at that end.

    Returns
    -------
    edges : (B + 1,) array
    lengths : (B,) array
        The root of each bin's share: a scale that never changes, on which one tile still shows.
    """
    counts, edges = np.histogram(percent(shape.areas).clip(*span), _BINS, span)
    return edges, np.sqrt(counts / len(shape.areas))


def nearest_exponent(curve: Curve, point: tuple[float, float], pixel: tuple[float, float]) -> float:
    """Find log₁₀ of the stiffness whose worst deformation is drawn nearest to a point.

    The point, and the size of a pixel on the screen, are a residual in px and a percentage.
    """
    known = np.log10(curve.lam)
    fine = np.linspace(known[0], known[-1], _FINE_STEPS)
    x, y = (np.interp(fine, known, v) for v in (curve.mean_residual_px, worst_deformation(curve)))
    return float(fine[np.hypot((x - point[0]) / pixel[0], (y - point[1]) / pixel[1]).argmin()])


def looks_the_same(one: ShownSection, other: ShownSection) -> bool:
    """Say whether two frames draw the same tiles in the same places and order."""
    a, b = one.project, other.project
    return (
        (a.tiles.ids, a.winners, a.behind) == (b.tiles.ids, b.winners, b.behind)
        and same_warps(a.tiles, b.tiles)
        and np.array_equal(a.controls.excluded, b.controls.excluded)
        and np.array_equal(one.transforms.coefficients, other.transforms.coefficients)
    )


def with_images_of(project: Project, frame: ShownSection) -> ShownSection:
    """Give a frame of the same tiles the images and brightness of a project, as it is drawn."""
    tiles, old = project.tiles, frame.project.tiles
    if not same_warps(tiles, old):
        tiles = replace(tiles, lenses=old.lenses, lens_index=old.lens_index, elastic=old.elastic)
    drawn = replace(
        frame.project,
        tiles=tiles,
        seams=project.seams,
        brightness=project.brightness,
        rendering=project.rendering,
    )
    return replace(frame, project=drawn)


def as_before(before: ShownSection, now: ShownSection) -> ShownSection:
    """Show the tiles where they were. The parts of one that was cut since lie where it lay."""
    old, new = before.project.tiles, now.project.tiles
    if old.ids == new.ids:
        return with_images_of(now.project, before)
    row_of_whole = {whole: row for row, whole in enumerate(_wholes(old))}
    named = zip(new.ids, _wholes(new), strict=True)
    rows = [old.row_of.get(name, row_of_whole[whole]) for name, whole in named]
    return now.with_transforms(Transforms(before.transforms.coefficients[rows]))


def _wholes(tiles: Tiles) -> list[str]:
    named = zip(tiles.ids, tiles.images, strict=True)
    return [image.part.whole if image.part else name for name, image in named]
