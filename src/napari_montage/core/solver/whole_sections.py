"""Move large things as wholes: the montages of a rough alignment, and the slabs of a fine one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask, as_complex, as_points, sum_by
from napari_montage.core.geometry.affines import (
    IDENTITY,
    best_affines,
    chained,
    identities,
)
from napari_montage.core.geometry.lenses import Lens, Polynomial
from napari_montage.core.geometry.polynomials import Transforms
from napari_montage.core.linalg.backends import Backend
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Controls, Project
from napari_montage.core.records.settings import Settings
from napari_montage.core.records.tile_images import TileImage
from napari_montage.core.records.tiles import Origin, Tiles

from .tile_solver import Solver


def plain_tiles(z: Floats, boxes: Floats) -> Tiles:
    """Make nameless tiles from their ``(N, 2, 2)`` least and greatest corners, for a solver."""
    corners, lens_index = np.unique(as_complex(boxes[:, 0]), return_inverse=True)
    lenses = [Lens(steps=(Polynomial(np.vstack([at, IDENTITY[1:]])),)) for at in as_points(corners)]
    none = ("",) * len(z)
    return Tiles(
        ids=none,
        z=z,
        size=boxes[:, 1] - boxes[:, 0],
        groups=none,
        images=(TileImage(),) * len(z),
        lenses=tuple(lenses) if corners.any() else (Lens(),),
        lens_index=lens_index,
        origin=Origin(format="plain", records=none),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Placing:
    """The outcome for B bodies.

    Attributes
    ----------
    affines : (B, 3, 2) array
    group : (B,) array
        As in `Solution`.
    trusted : (P, 2) array
        The pairs of bodies whose matches were used.
    undecided : (U, 2) array
        The pairs that contradict each other, where no loop shows which is right.
    """

    affines: Floats
    group: Indices
    trusted: Indices
    precision: float
    undecided: Indices


def place_bodies(
    z: Floats,
    boxes: Floats,
    matches: Matches,
    frozen: Mask,
    settings: Settings,
    *,
    backend: Backend,
) -> Placing:
    """Solve with each body as one tile.

    A group without a frozen body keeps its total area, and the pose of its first body.

    Parameters
    ----------
    z, frozen : (B,) array
        The section of each body, and whether it stays where it is.
    boxes : (B, 2, 2) array
        The least and greatest corner of each body, in its own pixels.
    matches
        Between bodies, with each end in the pixels of its body.
    """
    tiles, stage = plain_tiles(z, boxes), Transforms(identities(len(z)))
    if not len(matches):
        lone = np.full(len(z), -1)
        return Placing(
            affines=stage.coefficients.copy(),
            group=lone,
            trusted=matches.pairs,
            precision=0.0,
            undecided=matches.pairs,
        )
    none = np.zeros(len(z), bool)
    area = tiles.size.prod(1)  # So that the mean strain is none over the tissue, not over bodies.
    controls = Controls(
        anchor=stage,
        frozen=frozen,
        placed=none,
        outside=none,
        excluded=none,
        stiffness=area / area.mean(),
    )
    project = Project(tiles, stage, matches, controls, settings)
    solution = Solver(project, backend).solve(settings.lam, keep_scale=settings.keep_scale)
    affines, group = solution.transforms.coefficients.copy(), solution.group
    corners = solution.transforms.apply_each(tiles.corners)
    for label in np.setdiff1d(group[group >= 0], group[frozen]):
        members = np.flatnonzero(group == label)
        # Strains that average to nothing still lose area, by their square.
        ratio = np.average(abs(solution.quality.deformation.area[members]), weights=area[members])
        first, scale = members[:1], max(ratio, 1e-6) ** -0.5
        (back,) = best_affines(0 * first, scale * corners[first], tiles.corners[first], rigid=True)
        affines[members] = chained(scale * affines[members], back)
    affines[group < 0] = IDENTITY
    in_use = sum_by(matches.pair, solution.used, len(matches.pairs)) > 0
    undecided = matches.pairs[solution.verdict.undecided]
    return Placing(
        affines=affines,
        group=group,
        trusted=matches.pairs[in_use],
        precision=solution.precision,
        undecided=undecided,
    )
