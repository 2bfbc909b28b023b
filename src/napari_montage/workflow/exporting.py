"""Export the mosaic of a section."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.arrays import Mask
from ..core.errors import MontageError, Progress, count, silent
from ..core.overlaps import find_overlaps
from ..core.project import Project
from .loading import StrPath
from .saving import check_target

MOSAIC_SUFFIXES = (".tif", ".tiff", ".zarr", ".png")
_MOST_EMPTINESS = 30_000
"""A canvas so many times larger than its tiles, none of which overlap, is taken for a mistake."""
_MOST_PIXELS = 1e13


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
        The section, if there are several.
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
    z: float | None,
    overwrite: bool,
    progress: Progress,
) -> list[str]:
    """Do what `render` does, with progress."""
    from ..formats.mosaic_files import write_mosaic  # These load OpenCV.
    from ..rendering.mosaic import Mosaic, whole_window
    from ..rendering.scene import Scene, Window

    target, tiles = check_target(project, path, MOSAIC_SUFFIXES, overwrite), project.tiles
    chosen = _section(project, z)
    scene = Scene(
        tiles,
        project.solution.transforms if project.solution else project.stage,
        np.flatnonzero(chosen),
    )
    whole = whole_window(scene)
    x, y, width, height = (0, 0, whole.width, whole.height) if region is None else region
    if not (np.isfinite([x, y, width, height]).all() and min(width, height) > 0):
        raise MontageError(
            f"The region is {width:g} × {height:g} px at {x:g}, {y:g}; it needs a size above 0."
        )
    empty = width * height > _MOST_EMPTINESS * (tiles.size.prod(1) * scene.scales**2)[chosen].sum()
    if region is None and empty and not len(find_overlaps(tiles, scene.transforms, chosen).pairs):
        raise MontageError(
            f"Nothing overlaps, and the mosaic would be {width:,} × {height:,} px, "
            "nearly all empty. The positions may be in a wrong unit; they must be in pixels."
        )
    low = np.array([whole.x + x, whole.y + y]) - 0.5
    window = Window.around(low, low + (width, height), 1 / project.rendering.scale)
    if window.width * window.height > _MOST_PIXELS:
        raise MontageError(
            f"{window.width:,} × {window.height:,} px is over 10 terapixels; choose a region."
        )
    mosaic = Mosaic(scene, window, project.rendering, progress)
    write_mosaic(target, mosaic.canvas, mosaic.pour, progress)
    missing = [
        tiles.images[row].path for row in scene.visible(window) if not tiles.images[row].found
    ]
    faults = [
        *(f"{name}: the image was not found." for name in missing),
        *mosaic.store.faults.values(),
    ]
    lines = [f"The mosaic is {window.width:,} × {window.height:,} px of {mosaic.canvas.dtype}."]
    return lines + ([f"Left out {count(len(faults), 'tile')}:", *faults] if faults else [])


def _section(project: Project, z: float | None) -> Mask:
    present = ~project.controls.excluded
    sections = np.unique(project.tiles.z[present])
    if z is None and len(sections) == 1:
        return present
    if z is None or z not in sections:
        names = ", ".join(f"{each:g}" for each in sections[:12]) + ", …" * (len(sections) > 12)
        raise MontageError(f"Choose a section (--z) among {names}.")
    return present & (project.tiles.z == z)
