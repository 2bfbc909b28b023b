"""Draw the sections of an aligned volume."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..core.bodies import SAME
from ..core.errors import Progress
from ..core.lens import Lens, Polynomial, grid
from ..core.sections import Sections
from ..core.settings import Rendering
from ..core.transforms import Transforms, monomials
from ..rendering.scene import Scene
from ..workflow import loading
from ..workflow.exporting import MOSAIC_SUFFIXES
from ..workflow.saving import check_target
from ..workflow.stacking import Plane, export_planes
from .manifest import Section, read_volume
from .records import Placement
from .store import Store

_CLOSE_PX = 0.05
"""A cubic for each tile stands in for a field that it follows so closely, as it draws faster."""


def scene_of(store: Store, section: Section, images: Path | None = None) -> Scene:
    """Give a section as it lies in the volume, with its field."""
    project, placed = (
        store.project(section.montage.project),
        Placement.read(store, section.placement),
    )
    tiles = (project if images is None else loading.with_image_folder(project, images)).tiles
    rows, spline = np.flatnonzero(~project.controls.excluded), placed.spline
    if spline is None:
        return Scene(tiles, Transforms(placed.base), rows)
    points = tiles.through_lens(grid(np.ones(2), 7))
    world = placed.apply(np.arange(len(tiles))[:, None], points)
    columns = monomials(points, 10)
    unit = abs(columns).max(1, keepdims=True)
    cubics = Transforms(np.linalg.pinv(columns / unit) @ world / unit.transpose(0, 2, 1))
    if abs(cubics.apply_each(points) - world).max() < _CLOSE_PX:
        return Scene(tiles, cubics, rows)
    lenses = (
        Lens([*tiles.lens(k).steps, Polynomial(c), spline]) for k, c in enumerate(placed.base)
    )
    tiles = replace(tiles, lenses=tuple(lenses), lens_index=np.arange(len(tiles)))
    return Scene(tiles, Transforms(np.tile(SAME, (len(tiles), 1, 1))), rows)


def export_volume(
    folder: Path,
    target: Path,
    options: Rendering,
    sections: Sections | None,
    region: Sequence[float] | None,
    thickness_nm: float | None,
    images: Path | None,
    overwrite: bool,
    progress: Progress,
) -> list[str]:
    """Export some sections, or all, on the canvas of the whole volume."""
    store, every = Store(folder), read_volume(folder).sections
    boxes = np.array([section.figures.box for section in every if section.figures])
    if sections is not None:
        chosen = sections.among([section.z for section in every], folder)
        every = [section for section, keep in zip(every, chosen, strict=True) if keep]
    check_target(store.project(every[0].source), target, MOSAIC_SUFFIXES, overwrite)
    planes = [Plane(section.z, partial(scene_of, store, section, images)) for section in every]
    bounds = boxes[:, :2].min(0) - 0.5, boxes[:, 2:].max(0) - 0.5
    return export_planes(target, planes, bounds, options, region, thickness_nm, progress)
