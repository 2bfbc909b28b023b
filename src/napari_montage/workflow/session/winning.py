"""Say which tile is drawn where tiles overlap. That moves no tile, so the solution stays."""

from __future__ import annotations

from collections.abc import Collection, Iterable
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
    winners = tuple(dict.fromkeys((*names, *project.winners)))
    return replace(project, winners=winners, behind=_without(project.behind, names))


def to_back(project: Project, ids: Iterable[str]) -> Project:
    """Let some tiles lose their overlaps: each is drawn only where no other tile is.

    The lowest comes first, and they all go beneath those that were sent back before.
    """
    names = list(ids)
    project.tiles.rows(names)  # Which refuses an unknown id.
    behind = tuple(dict.fromkeys((*names, *project.behind)))
    return replace(project, behind=behind, winners=_without(project.winners, names))


def not_on_top(project: Project, ids: Iterable[str]) -> Project:
    """Let the blend decide about some tiles again, and about the other parts of their images."""
    names, tiles = set(ids), project.tiles
    names |= {image_id(tiles, tiles.row_of[name]) for name in names if name in tiles.row_of}
    return replace(
        project, winners=_without(project.winners, names), behind=_without(project.behind, names)
    )


def _without(stack: tuple[str, ...], names: Collection[str]) -> tuple[str, ...]:
    return tuple(name for name in stack if name not in names)
