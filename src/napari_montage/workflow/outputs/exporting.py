"""Export the mosaic of a section, or the sections of a project as a volume."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_montage.core.arrays import Indices, Mask
from napari_montage.core.errors import MontageError, Progress, silent
from napari_montage.core.geometry.overlaps import find_overlaps
from napari_montage.core.layout.sections import Sections, listed
from napari_montage.core.records.ledger import Omission
from napari_montage.core.records.project import Project
from napari_montage.formats.base.registry import Holds
from napari_montage.formats.known import FORMATS
from napari_montage.formats.renderws.resolution import nanometres_per_z
from napari_montage.formats.renderws.tile_specs import as_stated
from napari_montage.images.files.contents import unused_contents
from napari_montage.workflow.reporting import doubts_of

from .drawn import Drawn
from .guard import StrPath
from .saving import check_target

MOSAIC_SUFFIXES = FORMATS.suffixes_to_save(Holds.MOSAIC)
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
    project
        Its tiles must have images.
    path
        Ends in ``.ome.tif``, ``.ome.zarr`` or ``.png``.
    scale
        Pixels of the mosaic for each pixel of the world; 0.25 gives a quarter of the width.
    region
        x, y, width and height, in pixels of the whole mosaic at full scale.
    z
        The section. Without it, several sections go into an ``.ome.zarr`` as a volume.
    blend
        ``"feather"`` or ``"hard"``.
    flat_field
        Whether to take out the shading that all tiles share.
    match_brightness
        Whether to level the tiles' brightness and contrast by their overlaps.
    overwrite
        Whether an input, or a file that this package did not write, may be replaced.

    Returns
    -------
    list of str
        The size of the mosaic, then a line for all that was left out. If anything speaks
        against the mosaic, the last line begins with ``Do not trust``.

    Examples
    --------
    >>> import tempfile
    >>> import napari_montage as nm
    >>> project = nm.load("sample_data/section/tiles.json")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     lines = nm.render(project, f"{folder}/mosaic.png", region=(0, 0, 400, 200), scale=0.5)
    >>> lines[0]
    'The mosaic is 200 × 100 px of uint8.'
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
        overwrite=overwrite,
        progress=silent,
    )


def export(
    project: Project,
    path: StrPath,
    region: Sequence[float] | None,
    z: float | Sections | None,
    *,
    overwrite: bool,
    progress: Progress,
    thickness_nm: float | None = None,
) -> list[str]:
    """Do what `render` does, with progress."""
    drawn = draw(
        project, path, region, z, overwrite=overwrite, progress=progress, thickness_nm=thickness_nm
    )
    return drawn.lines(doubts_of(project))


def draw(
    project: Project,
    path: StrPath,
    region: Sequence[float] | None,
    z: float | Sections | None,
    *,
    overwrite: bool,
    progress: Progress,
    thickness_nm: float | None = None,
) -> Drawn:
    """Write the mosaic, and account for what it lacks."""
    from napari_montage.drawing.mosaic import Mosaic, whole_window
    from napari_montage.drawing.scene import Scene
    from napari_montage.formats.mosaics.writing import write_mosaic  # These load OpenCV.

    from .stacking import Plane, draw_planes, place_of, window_in

    target, tiles = check_target(project, path, MOSAIC_SUFFIXES, overwrite=overwrite), project.tiles
    chosen = _chosen(project, z, several=target.suffix.lower() == ".zarr")
    if project.solution is None:
        tiles, transforms = as_stated(tiles, project.stage)
    else:
        transforms = project.solution.transforms
    scene = Scene(tiles=tiles, transforms=transforms, rows=np.flatnonzero(chosen))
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
        drawn = draw_planes(
            target,
            planes,
            bounds,
            options,
            region,
            thickness_nm=thickness_nm,
            progress=progress,
            nm_per_z=nanometres_per_z(tiles.origin),
        )
        drawn.omissions += _unused_contents(project, scene.rows)
        return drawn
    window = window_in(whole, region, project.rendering.scale)
    mosaic = Mosaic(scene, window, project.rendering, progress)
    write_mosaic(target, mosaic.canvas, place_of(window), mosaic.stream, progress)
    drawn = Drawn(
        size=f"The mosaic is {window.width:,} × {window.height:,} px of {mosaic.canvas.dtype}."
    )
    drawn.enter(mosaic.store, scene.visible(window))
    drawn.omissions += _unused_contents(project, scene.visible(window))
    return drawn


def _unused_contents(project: Project, rows: Indices) -> list[Omission]:
    """Look into every file that was drawn. Loading looks into a sample only."""
    images, known = project.tiles.images, {each.kind for each in project.provenance.omissions}
    if "section" in known or project.provenance.in_volume:
        known.add("plane")  # The other planes of a file may belong to the other sections.
    paths = {images[row].path for row in rows}
    found = unused_contents([image for image in images if image.path in paths])
    return [omission for omission in found if omission.kind not in known]


def _chosen(project: Project, z: float | Sections | None, *, several: bool) -> Mask:
    present, every = ~project.controls.excluded, project.tiles.z
    if z is not None:
        sections = z if isinstance(z, Sections) else Sections.parse(z)
        present[present] = sections.among(every[present], "Choose a section (--z)")
    if np.ptp(every[present]) and not several:
        there = listed(np.unique(every[present]).tolist())
        raise MontageError(f"Choose a section (--z) among {there}; only .ome.zarr holds several.")
    return present
