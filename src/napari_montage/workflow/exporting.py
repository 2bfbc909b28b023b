"""Export the mosaic of a section, or the sections of a project as a volume."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..core.arrays import Mask
from ..core.errors import MontageError, Progress, count, silent
from ..core.overlaps import find_overlaps
from ..core.project import Project
from ..core.sections import Sections, listed
from .loading import StrPath
from .saving import check_target

MOSAIC_SUFFIXES = (".tif", ".tiff", ".zarr", ".png")
_MOST_EMPTINESS = 30_000
"""A canvas so many times larger than its tiles, none of which overlap, is taken for a mistake."""


def render(
    project: Project,
    path: StrPath,
    *,
    scale: float | None = None,
    region: Sequence[float] | None = None,
    z: float | None = None,
    blend: str | None = None,
    flat_field: bool | None = None,
    match_brightness: bool | None = None,
    overwrite: bool = False,
) -> list[str]:
    """Write the mosaic of the solution or, if there is none, of the input transforms.

    Options that are not given are the project's own: full scale, feathered, uncorrected.

    Parameters
    ----------
    path
        Ends in ``.ome.tif``, ``.ome.zarr`` or ``.png``.
    region
        x, y, width and height, in pixels of the whole mosaic at full scale.
    z
        The section. Without it, several sections go into an ``.ome.zarr`` as a volume.
    blend
        ``"feather"`` or ``"hard"``.

    Returns
    -------
    list of str
        The size of the mosaic, then a line for each image that had to be left out.
    """
    given = {
        "scale": scale,
        "blend": blend,
        "flat_field": flat_field,
        "match_brightness": match_brightness,
    }
    changes: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    return export(
        replace(project, rendering=replace(project.rendering, **changes)),
        path,
        region,
        z,
        overwrite,
        silent,
    )


def export(
    project: Project,
    path: StrPath,
    region: Sequence[float] | None,
    z: float | Sections | None,
    overwrite: bool,
    progress: Progress,
    thickness_nm: float | None = None,
) -> list[str]:
    """Do what `render` does, with progress."""
    from ..formats.mosaic_files import write_mosaic  # These load OpenCV.
    from ..rendering.mosaic import Mosaic, whole_window
    from ..rendering.scene import Scene
    from .stacking import Plane, export_planes, left_out, window_in

    target, tiles = check_target(project, path, MOSAIC_SUFFIXES, overwrite), project.tiles
    chosen = _chosen(project, z, target.suffix.lower() == ".zarr")
    scene = Scene(
        tiles,
        project.solution.transforms if project.solution else project.stage,
        np.flatnonzero(chosen),
    )
    whole = whole_window(scene)
    width, height = whole.width, whole.height
    empty = width * height > _MOST_EMPTINESS * (tiles.size.prod(1) * scene.scales**2)[chosen].sum()
    if region is None and empty and not len(find_overlaps(tiles, scene.transforms, chosen).pairs):
        raise MontageError(
            f"Nothing overlaps, and the mosaic would be {width:,} × {height:,} px, "
            "nearly all empty. The positions may be in a wrong unit; they must be in pixels."
        )
    if len(sections := np.unique(tiles.z[chosen]).tolist()) > 1:
        planes = [
            Plane(at, partial(replace, scene, rows=np.flatnonzero(chosen & (tiles.z == at))))
            for at in sections
        ]
        bounds, options = scene.bounds(), project.rendering
        return export_planes(target, planes, bounds, options, region, thickness_nm, progress)
    window = window_in(whole, region, project.rendering.scale)
    mosaic = Mosaic(scene, window, project.rendering, progress)
    write_mosaic(target, mosaic.canvas, mosaic.pour, progress)
    faults = left_out(mosaic, scene, window)
    lines = [f"The mosaic is {window.width:,} × {window.height:,} px of {mosaic.canvas.dtype}."]
    return lines + ([f"Left out {count(len(faults), 'tile')}:", *faults] if faults else [])


def _chosen(project: Project, z: float | Sections | None, several: bool) -> Mask:
    present, every = ~project.controls.excluded, project.tiles.z
    if z is not None:
        sections = z if isinstance(z, Sections) else Sections.parse(z)
        present[present] = sections.among(every[present], "Choose a section (--z)")
    if np.ptp(every[present]) and not several:
        there = listed(np.unique(every[present]).tolist())
        raise MontageError(f"Choose a section (--z) among {there}; only .ome.zarr holds several.")
    return present
