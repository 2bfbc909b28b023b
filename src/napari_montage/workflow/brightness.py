"""Estimate shading, gains and offsets once, and keep them in the project."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from napari_montage.core.arrays import Indices, Mask
from napari_montage.core.errors import Progress, silent
from napari_montage.core.geometry.tile_maps import TileMaps
from napari_montage.core.records.brightness import Brightness, asked_of, channel_of, covering
from napari_montage.core.records.project import Project
from napari_montage.formats.renderws.tile_specs import as_stated

_MOST_SLIP = 0.01
"""Of a tile's side. Neighbours that move further apart no longer pair the measured tissue."""
_NEIGHBOURS = 4
"""Each tile's motion is compared with that of so many others."""


def level(project: Project, *, flat_field: bool = True, match_brightness: bool = True) -> Project:
    """Estimate shading and exposure once, for every later picture and for the project file.

    Parameters
    ----------
    project
        Solve it first: the estimate compares the tiles where they overlap.
    flat_field
        Whether to take out the shading that the tiles of a camera share.
    match_brightness
        Whether to give each tile the gain and offset that make it agree with its neighbours.

    Returns
    -------
    Project
        With these two options in ``rendering``, and the estimates in ``brightness``.

    Examples
    --------
    >>> import napari_montage as nm
    >>> project = nm.load("sample_data/section/tiles.json", "sample_data/section/matches.json")
    >>> nm.level(nm.solve(project)).brightness[0].gain.shape
    (20,)
    """
    options = replace(project.rendering, flat_field=flat_field, match_brightness=match_brightness)
    return with_brightness(replace(project, rendering=options))


def with_brightness(
    project: Project, progress: Progress = silent, among: Mask | None = None
) -> Project:
    """Estimate the brightness that ``project.rendering`` asks for, where it is missing or stale.

    The solution stays. If nothing is due, the project itself is handed back. ``among`` masks the
    tiles whose sections are wanted. A section without a readable image gets no estimate.
    """
    due = list(_due(project, among))
    if not due:
        return project
    from napari_montage.drawing.blending.estimating import estimate_brightness
    from napari_montage.drawing.scene import Scene  # These load OpenCV.
    from napari_montage.drawing.usual import NothingToDraw

    if project.solution is None:
        tiles, transforms = as_stated(project.tiles, project.stage)
    else:
        tiles, transforms = project.tiles, project.solution.transforms
    records = project.asked_brightness
    for rows, channel in due:
        imaging = tiles.imaging if channel < 0 else replace(tiles.imaging, channel=channel)
        scene = Scene(tiles=replace(tiles, imaging=imaging), transforms=transforms, rows=rows)
        try:
            new = estimate_brightness(scene, project.rendering, progress)
        except NothingToDraw:
            continue
        others = (
            b for b in records if b.channel != channel or b.place_of.keys().isdisjoint(new.ids)
        )
        records = (*others, new)
    return replace(project, brightness=records)


def is_brightness_due(project: Project) -> bool:
    """Say, without reading a pixel, whether `with_brightness` has anything to do."""
    return next(_due(project, None), None) is not None


def _due(project: Project, among: Mask | None) -> Iterator[tuple[Indices, int]]:
    """Yield the rows of a section and a channel, for each estimate that has to be made."""
    tiles, records = project.tiles, project.asked_brightness
    if not asked_of(tiles, project.rendering):
        return
    present = ~project.controls.excluded
    wanted = present & [image.found for image in tiles.images]
    channels = sorted({channel_of(tiles), *range(tiles.imaging.layers.channels)})
    for z in np.unique(tiles.z[wanted if among is None else wanted & among]):
        rows = np.flatnonzero(present & (tiles.z == z))
        for channel in channels:
            known = covering(records, tiles, rows, channel)
            if known is None or _has_slipped(project, rows, known):
                yield rows, channel


def _has_slipped(project: Project, rows: Indices, known: Brightness) -> bool:
    """Say whether a solve has moved tiles against their neighbours since they were measured."""
    places, first = np.unique(known.places(project.tiles, rows), return_index=True)
    if project.solution is None or len(places) < 2:
        return False
    maps = TileMaps(tiles=project.tiles, transforms=project.solution.transforms)
    rows, before = rows[first], known.centres[places]
    motion = maps.centres(rows) - before
    near = KDTree(before).query(before, min(_NEIGHBOURS + 1, len(rows)))[1]
    slip = np.linalg.norm(motion[near] - motion[:, None], axis=2).max(1)
    sides = np.ptp(maps.corners(rows), axis=1).max(1)
    return bool((slip > _MOST_SLIP * sides).any())
