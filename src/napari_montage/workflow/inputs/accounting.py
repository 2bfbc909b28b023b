"""Enter into the ledger the sections and the matches that loading leaves out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from napari_montage.core.arrays import Indices, Mask
from napari_montage.core.errors import count
from napari_montage.core.layout.sections import listed, name_of, part_of
from napari_montage.core.records.ledger import Omission, entered, some_names
from napari_montage.core.records.project import Project
from napari_montage.formats.base.listing import MatchList


def with_sections_only(project: Project, chosen: Mask) -> Project:
    """Keep the ``(N,)`` chosen tiles. The others' files stay known as inputs."""
    part, tiles = part_of(project, np.flatnonzero(chosen)), project.tiles
    sections = np.unique(tiles.z[~chosen]).tolist()
    omission = Omission(
        kind="section",
        number=len(sections),
        text=f"Left out {count(len(sections), 'section')}, as asked: {listed(sections)}.",
        names=tuple(map(name_of, sections)),
        asked=True,
    )
    images = (tiles.images[row] for row in np.flatnonzero(~chosen).tolist())
    files = [file for image in images for file in image.files]
    provenance = replace(
        part.provenance,
        omissions=entered(part.provenance.omissions, omission),
        other_inputs=tuple(dict.fromkeys((*part.provenance.other_inputs, *files))),
    )
    return replace(part, provenance=provenance)


def skipped_matches(
    project: Project, listing: MatchList, rows: Indices, chosen: Mask, *, is_part: bool
) -> list[Omission]:
    """Account for the matches that name a tile which is not loaded.

    Those of other sections are no loss: the user chose the sections, if only by the tile file.

    Parameters
    ----------
    rows : (R, 2) array
        The two tiles of each run of the listing; −1 is unknown.
    chosen : (N,) array
        The tiles that will be kept.
    is_part
        Whether the user's choice of sections has already kept tiles from being loaded.
    """
    counts = np.array(listing.counts, np.intp)
    skipped = (rows < 0).any(1) & (counts > 0)
    if not skipped.any():
        return []
    names = np.array(listing.names, object)
    ids, groups = names[:, :2], names[:, 2:]
    kept = (rows >= 0) & chosen[rows]
    if len(set(groups.flat)) > 1:
        own = {*groups[kept], *np.array(project.tiles.groups, object)[chosen]}
        near = np.vectorize(own.__contains__, [bool])(groups)
    else:  # The groups tell nothing, so a section is what hangs together.
        near = _linked(ids, kept) & (not is_part)
    lost = (rows < 0) & near & skipped[:, None]
    omissions = []
    if number := int(counts[lost.any(1)].sum()):
        unknown = tuple(dict.fromkeys(ids[lost]))
        text = (
            f"Left out {count(number, 'match')} to {count(len(unknown), 'tile')} that the tile "
            f"file lacks: {some_names(unknown)}. Add the tiles, or remove their matches."
        )
        omissions.append(Omission(kind="match", number=number, text=text, names=unknown))
    if number := int(counts[skipped & ~lost.any(1)].sum()):
        text = f"Left out {count(number, 'match')} to sections that are not loaded."
        omissions.append(Omission(kind="match", number=number, text=text, asked=True))
    return omissions


def _linked(ids: np.ndarray, kept: Mask) -> Mask:
    """Mask the ``(R, 2)`` ends of runs that a chain of matches joins to a kept end."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    number = {name: k for k, name in enumerate(dict.fromkeys(ids.flat))}
    ends = np.array([number[name] for name in ids.flat]).reshape(-1, 2)
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), (len(number),) * 2)
    group = connected_components(graph, directed=False)[1][ends]
    return np.isin(group, group[kept])
