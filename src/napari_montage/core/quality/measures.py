"""Residuals and deformation of a set of transforms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, Mask, sum_by
from napari_montage.core.geometry.polynomials import Transforms, cross
from napari_montage.core.geometry.tile_maps import CoordinateFrame, TileMaps
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.tiles import Tiles

SHRUNK_AREA = 0.995
"""A section whose mean area ratio is below this counts as shrunk."""

# Five Gauss-Lobatto nodes a side: they integrate a cubic's Jacobian exactly, and they
# include the corners, where a fold begins.
_NODES = np.array([-1.0, -((3 / 7) ** 0.5), 0.0, (3 / 7) ** 0.5, 1.0])
_SHARES = np.array([9.0, 49.0, 64.0, 49.0, 9.0]) / 180


@dataclass(frozen=True, eq=False, kw_only=True)
class Deformation:
    """How each tile's shape has changed. All arrays are ``(N,)``.

    Attributes
    ----------
    area
        Area after the transform over area before; 1 is undeformed.
    shear
        The greater singular value over the lesser, at the tile's worst place; 1 is undeformed.
    folded
        Whether any part of the tile is turned over.
    counted
        The tiles that enter the summaries.
    central_area
        The area ratio at the tile's centre. It differs from `area` under a polynomial only.
    """

    area: Floats
    shear: Floats
    folded: Mask
    counted: Mask
    central_area: Floats

    @property
    def has_shrunk(self) -> bool:
        """Whether the section has lost area. Undoing a lens costs some, but none at the centre."""
        return max(self.mean_area, float(self.central_area[self.counted].mean())) < SHRUNK_AREA

    @property
    def areas(self) -> Floats:
        """The area ratios of the counted tiles."""
        return self.area[self.counted]

    @property
    def mean_area(self) -> float:
        """The mean area ratio."""
        return float(self.areas.mean())

    @property
    def mean_deviation(self) -> float:
        """The mean distance of an area ratio from the mean."""
        return float(abs(self.areas - self.mean_area).mean())

    @property
    def worst_shear(self) -> float:
        """The greatest ratio of singular values."""
        return float(self.shear[self.counted].max())

    @property
    def scale(self) -> float:
        """The mean linear scale. Residuals are divided by it, so that shrinking buys nothing."""
        return max(float(np.sqrt(abs(self.areas).mean())), 1e-12)


@dataclass(frozen=True, eq=False, kw_only=True)
class Quality:
    """Deformation, and residuals in pixels at the mean scale, over the matches in use."""

    deformation: Deformation
    mean_residual_px: float
    tile_residual_px: Floats


def deformation(
    tiles: Tiles, transforms: Transforms, nominal_area: Floats, counted: Mask
) -> Deformation:
    """Measure area, shear and folds, from the tile frame to the world.

    Parameters
    ----------
    nominal_area : (N,) array
        The area ratio of an undeformed tile, as in `Solution`.
    counted : (N,) array
        The tiles that enter the summaries.
    """
    maps = TileMaps(tiles=tiles, transforms=transforms)
    is_even = transforms.terms == 3 and not tiles.section_fields
    nodes, shares = (np.zeros(1), np.ones(1)) if is_even else (_NODES, _SHARES)
    offsets = np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2)
    points = tiles.centres[:, None] + offsets * tiles.halves[:, None]
    along_x, along_y = maps.jacobian(np.arange(len(tiles))[:, None], points, CoordinateFrame.LAST)
    local_area = cross(along_x, along_y) / nominal_area[:, None]
    return Deformation(
        area=local_area @ np.outer(shares, shares).ravel(),
        shear=shear_of(along_x, along_y).max(1),
        folded=local_area.min(1) <= 0,
        counted=counted,
        central_area=local_area[:, len(offsets) // 2],
    )


def shear_of(along_x: Complexes, along_y: Complexes) -> Floats:
    """Give the ratio of singular values of the maps that turn the unit steps into these."""
    turning, flipping = abs(along_x - 1j * along_y), abs(along_x + 1j * along_y)
    return (turning + flipping) / np.maximum(abs(turning - flipping), 1e-12)


def measure(matches: Matches, used: Mask, transforms: Transforms, shape: Deformation) -> Quality:
    """Measure the residuals of ``(M,)`` used matches, once the deformation is known."""
    residual = abs(matches.gaps(transforms)) * used / shape.scale
    by_pair = np.stack([sum_by(matches.pair, v, len(matches.pairs)) for v in (residual, used)])
    total, number = (sum_by(matches.pairs, v.repeat(2), len(transforms)) for v in by_pair)
    return Quality(
        deformation=shape,
        mean_residual_px=float(residual.sum() / max(used.sum(), 1)),
        tile_residual_px=total / np.maximum(number, 1),
    )
