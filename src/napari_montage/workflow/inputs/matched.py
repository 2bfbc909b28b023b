"""Join matches to the tiles of a project, by their ids."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask, as_complex
from napari_montage.core.errors import MontageError
from napari_montage.core.geometry.frames import from_frame
from napari_montage.core.records.ledger import some_names
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Project
from napari_montage.core.records.tiles import Tiles
from napari_montage.formats.base.listing import MatchList
from napari_montage.formats.base.urls import is_url, public
from napari_montage.formats.renderws.service import Collection

from .accounting import skipped_matches
from .inside.joining import joined_matches
from .inside.looking import Found
from .options import restaged

_NAMES_SHOWN = 6
"""So many groups are named in a message."""


def whole_name(source: str | os.PathLike[str]) -> str:
    """Give an absolute path, or a URL without its login."""
    return public(source) if is_url(source) else os.path.abspath(source)


def with_found_matches(project: Project, found: Found, chosen: Mask, root: Path) -> Project:
    """Take the first set of matches that fits. With images there, none of them is needed."""
    has_images = project.tiles.has_images
    notes, is_taken = [], False
    for files, sections in found.matches:
        names = some_names([file.relative_to(root).as_posix() for file in files])
        if is_taken:
            notes.append(f"Not used: the matches in {names}. To use them, name them.")
            continue
        try:
            matched = with_matches(project, joined_matches(files, sections), chosen, is_part=False)
        except MontageError as error:
            notes.append(f"Passed over some matches. {error}")
            continue
        z, number = np.unique(project.tiles.z[chosen], return_counts=True)
        if has_images and not np.isin(z[number > 1], matched.tiles.z[matched.matches.pairs]).all():
            notes.append(f"Passed over the matches in {names}, as some sections have none.")
        else:
            project, is_taken = matched, True
            notes.append(f"Read the matches from {names}.")
    provenance = replace(project.provenance, notes=(*project.provenance.notes, *notes))
    return replace(project, provenance=provenance)


def with_matches(project: Project, listing: MatchList, chosen: Mask, *, is_part: bool) -> Project:
    """Join matches to tiles. The last two arguments are those of `skipped_matches`."""
    tiles, values = project.tiles, listing.values()
    p_run, q_run = (_rows(tiles, listing, end) for end in (0, 1))
    counts = np.array(listing.counts, np.intp)
    loaded = (p_run >= 0) & (q_run >= 0)
    if (same := loaded & (p_run == q_run) & (counts > 0)).any():
        raise MontageError(f"{listing.place(int(same.argmax()))}: a tile is matched to itself.")
    values = values[:, loaded.repeat(counts)]
    if not values[4].any() and len(np.unique(tiles.z)) < len(tiles):
        raise MontageError(f"{listing.path}: no usable match: {_why_none(tiles, listing, values)}.")
    p_tile, q_tile = (run[loaded].repeat(counts[loaded]) for run in (p_run, q_run))
    matches = Matches.grouped(p_tile, q_tile, values[:2].T, values[2:4].T, values[4])
    ledger = [omission for omission in project.provenance.omissions if omission.kind != "match"]
    is_part |= any(omission.kind == "section" and omission.asked for omission in ledger)
    ledger += skipped_matches(
        project, listing, np.column_stack([p_run, q_run]), chosen, is_part=is_part
    )
    provenance = replace(
        project.provenance,
        files=(*project.provenance.files, whole_name(listing.path)),
        other_inputs=(*project.provenance.other_inputs, *map(whole_name, listing.files)),
        omissions=tuple(ledger),
        skipped_matches=int(counts[~loaded].sum()),
    )
    matches = from_frame(tiles, matches, provenance.reading.frame)
    if provenance.layout == "unknown":  # A solve must not hold tiles to where they were put down.
        project = restaged(
            project, project.stage.moved(1, -as_complex(project.stage.coefficients[:, 0]))
        )
    return replace(project, matches=matches, provenance=provenance, solution=None)


def _rows(tiles: Tiles, listing: MatchList, end: int) -> Indices:
    """Look up one end of each run; −1 is unknown. Ids that repeat by section go as ``id.z``."""
    row_of = tiles.row_of
    rows = np.array([row_of.get(names[end], -1) for names in listing.names], np.intp)
    for run in np.flatnonzero(rows < 0).tolist():
        name, group = listing.names[run][end], listing.names[run][2 + end]
        rows[run] = row_of.get(f"{name}.{group}", row_of.get(f"{name}.{group}.0", -1))
    return rows


def _some(names: Sequence[str]) -> str:
    shown = ", ".join(map(repr, names[:_NAMES_SHOWN])) or "none"
    return f"{shown}, …" if len(names) > _NAMES_SHOWN else shown


def _why_none(tiles: Tiles, listing: MatchList, values: Floats) -> str:
    if not listing.names and is_url(listing.path):
        ours, theirs = sorted(set(tiles.groups)), Collection(str(listing.path)).groups()
        return (
            f"the collection has none within the tiles' groups, {_some(ours)}. "
            f"Its own groups are {_some(theirs)}"
        )
    if not sum(listing.counts):
        return "the file holds none"
    if values.size:
        return "all weights are 0"
    p_id, q_id = listing.names[0][:2]
    return (
        f"the tile ids are unknown. The first pair joins {p_id!r} and {q_id!r}, "
        f"while the first tile is {tiles.ids[0]!r}"
    )
