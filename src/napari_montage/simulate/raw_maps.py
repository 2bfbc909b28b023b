"""The recipe of a section of raw tiles, and the true map of each tile.

Points are ``x + iy`` in pixels, and the first pixel of an image lies at 0::

    raw pixels → scan → lens → the tile's own warp, and its tear → affine → tissue
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_montage.core.arrays import Complexes, Floats, as_complex
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.records.project import Project

from .section import Grid, make_section

_WAVES, _MOST_PERIODS = 6, 1.2
"""A tile's warp is a sum of so many standing waves, of at most so many periods a side."""
_AXIS_OFF = 0.06
"""The optical axis lies up to this share of a side from the centre of the image."""
_OPTICS, _WARPS = 1, 2
"""Separate streams of random numbers, so that one fault does not change with another."""


@dataclass(frozen=True, kw_only=True)
class Tear:
    """A line across one tile, beyond which the tissue has slipped.

    Attributes
    ----------
    through
        Two points of the line, as shares of the width and the height. What lies to the right, on
        the way from the first to the second, has slipped: by default the lower half.
    slip_px
        How far, along x and y. A slip along the line is a tear, and one across it hides a strip
        of tissue, as a fold does.
    """

    tile: str
    through: tuple[tuple[float, float], tuple[float, float]] = ((0.0, 0.5), (1.0, 0.5))
    slip_px: tuple[float, float] = (25.0, 0.0)


@dataclass(frozen=True, kw_only=True)
class RawRecipe:
    """A section as an imperfect microscope images it. By default nothing is bent.

    Attributes
    ----------
    grid
        The tiles, their overlap, and the errors of their affines.
    lens_px
        How far the lens moves the corners: outwards on the tissue if positive, and inwards if
        negative. A spiral of a quarter to a half of that comes with it.
    scan_px
        How far the beam is off at the start of each line. It settles within a sixth of the line.
    warp_px
        The RMS length of each tile's own smooth warp.
    noise
        In grey values. The tissue's spread is about 35.
    vignette
        The share of the light that is lost at the corners.
    cameras
        How many take turns, like the squares of a chessboard. Each has its own lens and scan.
    camera_seed, seed
        The first decides the cameras, and the second all else.
    """

    grid: Grid = Grid()
    lens_px: float = 0.0
    scan_px: float = 0.0
    warp_px: float = 0.0
    noise: float = 4.0
    vignette: float = 0.1
    cameras: int = 1
    camera_seed: int = 0
    seed: int = 0
    tears: tuple[Tear, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Optics:
    """What one camera does to all its images.

    Attributes
    ----------
    axis, radius_px
        The centre of the lens, and half the diagonal of the image.
    third, fifth
        The terms of these orders at that radius, in pixels: radial + i · spiral.
    scan_px, settling_px
        The error of the beam at the start of a line, and the length on which it fades.
    """

    axis: complex
    radius_px: float
    third: complex
    fifth: complex
    scan_px: float
    settling_px: float

    def __call__(self, x: Floats, y: Floats) -> Complexes:
        """Bend raw pixels. The scan coils settle like a critically damped spring."""
        time = x / self.settling_px
        scanned = x - self.scan_px * (1 + time) * np.exp(-time) + 1j * y
        ray = (scanned - self.axis) / self.radius_px
        square = ray.real**2 + ray.imag**2
        return scanned + ray * (square * (self.third + self.fifth * square))


@dataclass(frozen=True, eq=False, kw_only=True)
class RawTruth:
    """Where each pixel of N tiles lies on the tissue.

    Attributes
    ----------
    optics
        Those of each tile's camera.
    affines
        The last link of each map.
    wave_numbers, wave_phases : (N, waves, 2) arrays
        Along x and y, in radians a pixel and in radians.
    wave_heights : (N, waves) array
        The displacement at the crest of each wave.
    """

    recipe: RawRecipe
    ids: tuple[str, ...]
    optics: tuple[Optics, ...]
    affines: Transforms
    wave_numbers: Floats
    wave_phases: Floats
    wave_heights: Complexes

    def on_tissue(self, row: int, x: Floats, y: Floats) -> Complexes:
        """Map raw pixels of one tile to the tissue. ``x`` and ``y`` broadcast together."""
        numbers, phases = self.wave_numbers[row], self.wave_phases[row]
        along_x = np.cos(x[..., None] * numbers[:, 0] + phases[:, 0]) * self.wave_heights[row]
        along_y = np.cos(y[..., None] * numbers[:, 1] + phases[:, 1])
        bent = self.optics[row](x, y) + np.einsum("...k,...k", along_x, along_y, optimize=True)
        for tear in self.recipe.tears:
            if tear.tile == self.ids[row]:
                start, end = as_complex(np.multiply(tear.through, self.recipe.grid.size))
                has_slipped = ((x + 1j * y - start) / (end - start)).imag > 0
                bent = bent + has_slipped * complex(*tear.slip_px)
        shift, x_axis, y_axis = as_complex(self.affines.coefficients[row])
        return shift + x_axis * bent.real + y_axis * bent.imag


def plan_raw_section(recipe: RawRecipe) -> tuple[Project, RawTruth]:
    """Draw the truth, and the stage positions in a project whose tiles have no images yet."""
    grid = recipe.grid
    project, affines = make_section(grid, np.random.default_rng(recipe.seed))
    project.tiles.rows(tear.tile for tear in recipe.tears)  # Refuses an unknown id.
    cameras = [_optics(recipe, number) for number in range(recipe.cameras)]
    rng, shape = np.random.default_rng([recipe.seed, _WARPS]), (len(affines), _WAVES, 2)
    heights = as_complex(rng.standard_normal(shape))
    # The product of two cosines has an RMS of a half.
    heights *= 2 * recipe.warp_px / np.linalg.norm(heights, axis=1, keepdims=True)
    return project, RawTruth(
        recipe=recipe,
        ids=project.tiles.ids,
        optics=tuple(cameras[number] for number in camera_numbers(recipe)),
        affines=affines,
        wave_numbers=2 * np.pi * rng.uniform(0.2, _MOST_PERIODS, shape) / grid.size,
        wave_phases=rng.uniform(0, 2 * np.pi, shape),
        wave_heights=heights,
    )


def camera_numbers(recipe: RawRecipe) -> list[int]:
    """Say which camera takes each tile."""
    rows, columns = range(recipe.grid.rows), range(recipe.grid.columns)
    return [(row + column) % recipe.cameras for row in rows for column in columns]


def _optics(recipe: RawRecipe, camera: int) -> Optics:
    rng = np.random.default_rng([recipe.camera_seed, _OPTICS, camera])
    size = np.array(recipe.grid.size, float)
    spiral, share_of_fifth = rng.choice([-1, 1]) * rng.uniform(0.25, 0.5), rng.uniform(0.05, 0.2)
    return Optics(
        axis=complex(*size * (0.5 + rng.uniform(-_AXIS_OFF, _AXIS_OFF, 2))),
        radius_px=float(np.hypot(*size)) / 2,
        third=recipe.lens_px * complex(1 - share_of_fifth, spiral),
        fifth=complex(recipe.lens_px * share_of_fifth),
        scan_px=recipe.scan_px,
        settling_px=size[0] * rng.uniform(0.022, 0.03),
    )
