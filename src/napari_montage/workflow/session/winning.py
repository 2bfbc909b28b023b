"""Say which tile is drawn where tiles overlap. That moves no tile, so the solution stays."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from napari_montage.core.records.brightness import image_id
from napari_montage.core.records.project import Project


def on_top(project: Project, ids: Iterable[str]) -> Project:
    """Let some tiles win their overlaps: each is drawn whole, over its neighbours, in any blend.

    Parameters
    ----------
    project
        Its solution is kept.
    ids
        The topmost first. They all go above the tiles that an earlier call has named. The id
        that a cut tile had stands for all its parts.

    Returns
    -------
    Project
        With these ids at the start of ``winners``.

    Examples
    --------
    >>> import napari_montage as nm
    >>> project = nm.load("sample_data/section/tiles.json")
    >>> nm.on_top(nm.on_top(project, ["r0_c0"]), ["r1_c1"]).winners
    ('r1_c1', 'r0_c0')
    """
    names, tiles = [ids] if isinstance(ids, str) else list(ids), project.tiles
    wholes = {image_id(tiles, row) for row in range(len(tiles))}
    tiles.rows(name for name in names if name not in wholes)  # Which refuses an unknown id.
    return replace(project, winners=tuple(dict.fromkeys((*names, *project.winners))))


def not_on_top(project: Project, ids: Iterable[str]) -> Project:
    """Let the blend decide about some tiles again, and about the other parts of their images."""
    names, tiles = set(ids), project.tiles
    names |= {image_id(tiles, tiles.row_of[name]) for name in names if name in tiles.row_of}
    return replace(project, winners=tuple(name for name in project.winners if name not in names))
