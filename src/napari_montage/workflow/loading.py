"""From files to a project."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.arrays import Floats, Indices
from ..core.errors import MontageError, Progress, count, silent
from ..core.matches import Matches
from ..core.project import Controls, Project, Provenance
from ..core.tiles import Origin, TileImage, Tiles
from ..formats.layout import read_layout
from ..formats.listing import MatchList, TileList, index_lenses
from ..formats.point_matches import read_match_table, read_render_matches
from ..formats.project_file import read_project
from ..formats.recognise import recognise
from ..formats.render_tiles import read_render_tiles
from ..images.header import image_size
from ..images.locate import locate
from .frames import check_frame, from_frame

StrPath = str | os.PathLike[str]
_MATCH_FORMATS = ("render matches", "match table")
_UNKNOWN_SIZE = 1024.0


def load(
    tiles: StrPath,
    matches: StrPath | None = None,
    *,
    images: StrPath | None = None,
    transforms: StrPath | None = None,
    frame: str = "last",
) -> Project:
    """Read tiles and point matches, or a saved project.

    Parameters
    ----------
    tiles
        A tile file in any known format, or a project file.
    matches
        Render point matches, or a table of them. They replace those of a project file.
    images
        A folder in which to look for images whose paths are stale.
    transforms
        A file of the shared transforms that a list of Render tile specs refers to.
    frame
        Where the matches lie: before the ``"last"`` transform of each tile, after the one
        labelled ``"lens"``, or in ``"raw"`` pixels.

    Raises
    ------
    MontageError
        If a file is unreadable or wrong.
    """
    return open_files(tiles, matches, images, transforms, frame, silent)


def open_files(
    tiles: StrPath,
    matches: StrPath | None,
    images: StrPath | None,
    transforms: StrPath | None,
    frame: str,
    progress: Progress,
) -> Project:
    """Do what `load` does, with progress."""
    check_frame(frame)
    path = Path(tiles)
    progress("Reading tiles", 0.0)
    if (kind := recognise(path)) == "project":
        project = read_project(path)
        project = project if images is None else with_image_folder(project, images)
        return (
            project
            if matches is None
            else with_matches(project, _read_matches(Path(matches)), frame)
        )
    listing = _read_tiles(path, kind, None if transforms is None else Path(transforms))
    stage = listing.stage()
    folders = [path.parent] if images is None else [_folder(images), path.parent]
    found = locate([tile.image for tile in listing.tiles], folders)
    progress("Reading matches", 0.3)
    match_list = None if matches is None else _read_matches(Path(matches))
    lenses, lens_index = index_lenses([tile.lens for tile in listing.tiles])
    records = tuple(tile.record for tile in listing.tiles)
    size = _sizes(listing, found, progress)
    known = Tiles(
        ids=tuple(tile.id for tile in listing.tiles),
        z=np.array([tile.z for tile in listing.tiles]),
        size=np.nan_to_num(size, nan=_UNKNOWN_SIZE),
        groups=tuple(tile.group or str(tile.z) for tile in listing.tiles),
        images=found,
        lenses=lenses,
        lens_index=lens_index,
        origin=Origin(listing.format, records, listing.shared, listing.envelope),
    )
    files = tuple(os.path.abspath(file) for file in (path, transforms) if file is not None)
    provenance = Provenance(files, frame, notes=tuple(listing.notes))
    project = Project(known, stage, Matches.none(), Controls.free(stage), provenance=provenance)
    if match_list is not None:
        project = with_matches(project, match_list, frame)
    return _with_estimated_sizes(project, size)


def sort_files(paths: Sequence[StrPath]) -> tuple[Path | None, Path | None]:
    """Tell which of some dropped files holds the tiles, and which the matches."""
    roles: dict[bool, list[Path]] = {False: [], True: []}
    for path in map(Path, paths):
        roles[recognise(path) in _MATCH_FORMATS].append(path)
    for same in roles.values():
        if len(same) > 1:
            raise MontageError(f"{same[0]} and {same[1]}: open one tile file and one match file.")
    return next(iter(roles[False]), None), next(iter(roles[True]), None)


def _folder(path: StrPath) -> Path:
    if not os.path.isdir(path):
        raise MontageError(f"{os.fspath(path)}: there is no such folder of images.")
    return Path(path)


def _read_tiles(path: Path, kind: str | None, transforms: Path | None) -> TileList:
    if kind in _MATCH_FORMATS:
        raise MontageError(f"{path}: this file holds point matches; the tiles come first.")
    if kind in ("render tiles", "json"):
        return read_render_tiles(path, transforms)
    if kind == "layout":
        return read_layout(path)
    raise MontageError(f"{path}: this is no tile file that napari-montage knows.")


def _read_matches(path: Path) -> MatchList:
    kind = recognise(path)
    if kind in ("render matches", "json"):
        return read_render_matches(path)
    if kind in ("match table", None):
        return read_match_table(path)
    raise MontageError(f"{path}: this file holds tiles, not point matches.")


def _sizes(listing: TileList, images: Sequence[TileImage], progress: Progress) -> Floats:
    """Take each size from the tile file, else from the image, else leave it NaN."""
    size = np.array([tile.size or (np.nan, np.nan) for tile in listing.tiles], float)
    faults = []
    for row in np.flatnonzero(np.isnan(size[:, 0])).tolist():
        if images[row].found:
            if row % 256 == 0:
                progress("Reading image sizes", row / len(size))
            try:
                size[row] = image_size(images[row].path, images[row].page)
            except MontageError as error:
                faults.append(str(error))
    if faults:
        more = f" So do {len(faults) - 1:,} more." if len(faults) > 1 else ""
        listing.notes.append(f"An image fails. {faults[0]}{more}")
    return size


def _with_estimated_sizes(project: Project, size: Floats) -> Project:
    unknown, matches = np.isnan(size[:, 0]), project.matches
    if not unknown.any():
        return project
    if not unknown.all():
        guess, basis = np.median(size[~unknown], axis=0), "like the others"
    elif len(matches):
        reach = np.quantile(np.concatenate([matches.p, matches.q]), 0.999, axis=0, method="higher")
        guess, basis = np.maximum(np.ceil(reach), 1), "from the reach of the matches"
    else:
        guess, basis = np.full(2, _UNKNOWN_SIZE), "for want of images and matches"
    note = (
        f"The size of {count(int(unknown.sum()), 'tile')} is unknown, and taken as "
        f"{guess[0]:g} × {guess[1]:g} px {basis}."
    )
    return replace(
        project,
        tiles=replace(project.tiles, size=np.where(unknown[:, None], guess, size)),
        provenance=replace(project.provenance, notes=(*project.provenance.notes, note)),
    )


def with_image_folder(project: Project, folder: StrPath) -> Project:
    """Look for the missing images in a folder."""
    images = locate(project.tiles.images, [_folder(folder)])
    return replace(project, tiles=replace(project.tiles, images=images))


def with_match_file(project: Project, path: StrPath, frame: str) -> Project:
    """Replace the matches of a project by those of a file."""
    return with_matches(project, _read_matches(Path(path)), frame)


def with_matches(project: Project, listing: MatchList, frame: str) -> Project:
    """Join matches to the tiles by id. Those of other tiles are counted and skipped."""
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
    provenance = replace(
        project.provenance,
        files=(*project.provenance.files, os.path.abspath(listing.path)),
        frame=frame,
        skipped_matches=int(counts[~loaded].sum()),
    )
    matches = from_frame(tiles, matches, frame)
    return replace(project, matches=matches, provenance=provenance, solution=None)


def _rows(tiles: Tiles, listing: MatchList, end: int) -> Indices:
    """Look up one end of each run; −1 is unknown. Ids that repeat by section go as ``id.z``."""
    row_of = tiles.row_of
    rows = np.array([row_of.get(names[end], -1) for names in listing.names], np.intp)
    for run in np.flatnonzero(rows < 0).tolist():
        name, group = listing.names[run][end], listing.names[run][2 + end]
        rows[run] = row_of.get(f"{name}.{group}", row_of.get(f"{name}.{group}.0", -1))
    return rows


def _why_none(tiles: Tiles, listing: MatchList, values: Floats) -> str:
    if not sum(listing.counts):
        return "the file holds none"
    if values.size:
        return "all weights are 0"
    p_id, q_id = listing.names[0][:2]
    return (
        f"the tile ids are unknown. The first pair joins {p_id!r} and {q_id!r}, "
        f"while the first tile is {tiles.ids[0]!r}"
    )
