"""From files and URLs to a project."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_montage.core.arrays import Floats, Indices, Mask, as_complex
from napari_montage.core.errors import MontageError, Progress, count, silent
from napari_montage.core.geometry.frames import from_frame
from napari_montage.core.layout.sections import Sections
from napari_montage.core.records.matches import Matches
from napari_montage.core.records.project import Controls, Project, Provenance
from napari_montage.core.records.settings import Reading, Recipe
from napari_montage.core.records.tile_images import Imaging, TileImage
from napari_montage.core.records.tiles import Origin, Tiles
from napari_montage.formats.base.listing import MatchList, TileList, index_lenses
from napari_montage.formats.base.registry import Holds, TileRequest
from napari_montage.formats.base.units import MAX_PIXEL_NM
from napari_montage.formats.base.urls import is_url, public
from napari_montage.formats.folders.folder import IMAGE_SUFFIXES
from napari_montage.formats.folders.grid import NeedsColumns, gap_notes, grid_positions, layout_of
from napari_montage.formats.positions.heights import settle_sections
from napari_montage.formats.positions.stretching import stretch_by_lenses
from napari_montage.formats.project.project_file import read_project
from napari_montage.formats.recognise import aligned_folder, read_matches, read_tiles, recognise
from napari_montage.formats.renderws.service import Collection, Stack
from napari_montage.images.files.contents import unused_contents
from napari_montage.images.files.header import is_mrc
from napari_montage.images.files.locate import locate
from napari_montage.images.sources.opening import size_of
from napari_montage.workflow.matching import with_axes_of_images
from napari_montage.workflow.omissions import with_omissions

from .accounting import skipped_matches, with_sections_only
from .options import recipe_of, with_recipe

StrPath = str | os.PathLike[str]
_UNKNOWN_SIZE = 1024.0
"""The side, in pixels, of a tile of which nothing tells the size."""
_REACH_QUANTILE = 0.999
"""A tile is taken to reach as far as its matches do, but for a few wild ones."""
_SIZES_PER_REPORT = 256
"""Progress is reported after so many images, since a report can cost more than a header."""
_NAMES_SHOWN = 6
"""So many groups are named in a message."""
_FILES_INSPECTED = 32
"""Opening looks for unused planes and channels in so many files; an export looks in all."""
GUESSED_SIZE = "for want of images and matches"
"""Ends the note on tiles whose size nothing tells."""


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """What to open: the paths or URLs that `load` takes, and the sections to keep."""

    tiles: StrPath
    matches: StrPath | None = None
    images: StrPath | None = None
    transforms: StrPath | None = None
    sections: Sections | None = None


def load(
    tiles: StrPath,
    matches: StrPath | None = None,
    *,
    images: StrPath | None = None,
    transforms: StrPath | None = None,
    z: str | float | Iterable[float] | None = None,
    **reading: Any,
) -> Project:
    """Read tiles and point matches, or a saved project.

    Parameters
    ----------
    tiles
        A folder of images, a tile file in any known format, a project file, or the URL of a
        Render stack.
    matches
        Render point matches, a table of them, a folder of such files, or the URL of a match
        collection. They replace those of a project file.
    images
        A folder in which to look for images whose paths are stale.
    transforms
        A file of the shared transforms that a list of Render tile specs refers to.
    z
        The sections to keep: a number, several, or a text such as ``"1,4,7:9"``.
    **reading
        ``columns``, ``overlap``, ``order``, ``axes``, ``frame``, ``crop``, ``invert``,
        ``padding`` and ``pixel_size``, as ``docs/reference.md`` describes them.

    Returns
    -------
    Project
        The tiles where the input puts them, and the matches. Only a saved project is solved.

    Raises
    ------
    MontageError
        If an input is unreadable or wrong.

    Examples
    --------
    >>> import napari_montage as nm
    >>> project = nm.load("sample_data/section/tiles.json", "sample_data/section/matches.json")
    >>> len(project.tiles)
    20
    >>> nm.load("sample_data/section/images", overlap=10).tiles.ids[:2]
    ('r0_c0', 'r0_c1')
    """

    def choose(recipe: Recipe) -> Recipe:
        return replace(recipe, reading=replace(recipe.reading, **reading))

    if isinstance(z, Iterable) and not isinstance(z, str):
        z = ",".join(map(str, z))
    sections = None if z is None else Sections.parse(z)
    wanted = Wanted(
        tiles=tiles, matches=matches, images=images, transforms=transforms, sections=sections
    )
    return open_files(wanted, choose, silent)


def open_files(wanted: Wanted, choose: Callable[[Recipe], Recipe], progress: Progress) -> Project:
    """Do what `load` does. ``choose`` changes the default options, or a project file's own."""
    tiles, matches, images = wanted.tiles, wanted.matches, wanted.images
    transforms, sections = wanted.transforms, wanted.sections
    recipe, size = choose(Recipe()), None
    if is_url(transforms):
        raise MontageError(f"{public(transforms)}: shared transforms must be in a file.")
    if is_url(matches):
        Collection(str(matches))  # A mistyped URL fails before the tiles are read.
    progress("Reading tiles", 0.0)
    found = None if is_url(tiles) else recognise(Path(tiles))
    if found is not None and found.holds is Holds.PROJECT:
        project = read_project(Path(tiles))
        project = project if images is None else with_image_folder(project, images)
        recipe = choose(recipe_of(project))
    else:
        shared = None if transforms is None else Path(transforms)
        if is_url(tiles):
            stack = Stack(os.fspath(tiles))
            listing = stack.tiles(stack.chosen(sections), progress)
        else:
            request = TileRequest(path=Path(tiles), reading=recipe.reading, transforms=shared)
            listing = read_tiles(found, request)
        project, size = _from_listing(listing, images, recipe.reading, progress)
        files = tuple(_whole_name(file) for file in (listing.path, shared) if file is not None)
        project = replace(project, provenance=replace(project.provenance, files=files))
    project = with_recipe(project, recipe)
    chosen = np.ones(len(project.tiles), bool)
    if sections is not None:
        chosen = sections.among(project.tiles.z, public(tiles))
    if matches is not None and not is_url(matches):
        progress("Reading matches", 0.3)
        is_part = is_url(tiles) and sections is not None
        project = _with_matches(project, read_matches(Path(matches)), chosen, is_part=is_part)
    if not chosen.all():
        project = with_sections_only(project, chosen)
        size = None if size is None else size[chosen]
    if matches is not None and is_url(matches):  # Only the chosen sections are asked for.
        project = with_match_file(project, matches, progress)
    project = project if size is None else with_estimated_sizes(project, size)
    return project if matches is None else with_axes_of_images(project, progress)


def _whole_name(source: Path | str) -> str:
    return public(source) if is_url(source) else os.path.abspath(source)


def open_for_preview(
    wanted: Wanted, choose: Callable[[Recipe], Recipe], progress: Progress
) -> Project:
    """Do what `open_files` does, but guess a grid if need be: a viewer shows it at once."""
    try:
        return open_files(wanted, choose, progress)
    except NeedsColumns as error:
        recipe, columns = choose(Recipe()), int(np.ceil(np.sqrt(error.number)))
    square = replace(recipe, reading=replace(recipe.reading, columns=columns))
    project = open_files(wanted, lambda _: square, progress)
    notes = (*project.provenance.notes, "The grid was guessed. Check the columns and the order.")
    return replace(project, provenance=replace(project.provenance, notes=notes))


def _from_listing(
    listing: TileList, images: StrPath | None, reading: Reading, progress: Progress
) -> tuple[Project, Floats]:
    """Make a project with default options but for the grid. Unknown sizes are given as NaN."""
    stage, folders = listing.stage(), [] if images is None else [_folder(images)]
    if isinstance(listing.path, Path):
        folders.append(listing.path if listing.path.is_dir() else listing.path.parent)
    found = locate([tile.image for tile in listing.tiles], folders)
    size, pixel_size = _sizes(listing, found, progress), listing.pixel_size_nm
    pixel_size = pixel_size if pixel_size and 0 < pixel_size < MAX_PIXEL_NM else None
    known = size[~np.isnan(size[:, 0])]
    if listing.z_is_height:
        settle_sections(listing, stage, np.median(known, axis=0) if len(known) else None)
    if listing.format == "ome":
        stretch_by_lenses(listing)
        stage = listing.stage()
    lenses, lens_index = index_lenses([tile.lens for tile in listing.tiles])
    cameras = tuple(tile.camera for tile in listing.tiles)
    tiles = Tiles(
        ids=tuple(tile.id for tile in listing.tiles),
        z=np.array([tile.z for tile in listing.tiles]),
        size=np.where(
            np.isnan(size), np.median(known, axis=0) if len(known) else _UNKNOWN_SIZE, size
        ),
        groups=tuple(tile.group or str(tile.z) for tile in listing.tiles),
        images=found,
        lenses=lenses,
        lens_index=lens_index,
        origin=Origin(
            format=listing.format,
            records=tuple(t.record for t in listing.tiles),
            shared=listing.shared,
            envelope=listing.envelope,
        ),
        imaging=Imaging(pixel_size_nm=pixel_size),
        cameras=cameras if any(cameras) else (),
    )
    grid = Reading(columns=reading.columns, overlap=reading.overlap, order=reading.order)
    layout = "given"
    if listing.format == "folder":
        layout = layout_of(tiles.origin.records, tiles.z, grid)
        stage = stage.moved(
            1, as_complex(grid_positions(tiles.origin.records, tiles.z, tiles.size, grid))
        )
        listing.notes += gap_notes(tiles.origin.records, tiles.z, grid)
    provenance = Provenance(
        reading=grid,
        layout=layout,
        pixel_size_nm=pixel_size,
        notes=tuple(listing.notes),
        omissions=(*listing.omissions, *unused_contents(found, _FILES_INSPECTED)),
        other_inputs=tuple(listing.other_inputs),
    )
    return Project(tiles, stage, Matches.none(), Controls.free(stage), provenance=provenance), size


def sort_files(paths: Sequence[StrPath]) -> dict[str, Path]:
    """Tell which of some dropped files holds the ``tiles``, the ``matches``, the ``settings``."""
    roles: dict[str, Path] = {}
    several_images = sum(Path(path).suffix.lower() in IMAGE_SUFFIXES for path in paths) > 1
    for path in map(Path, paths):
        if path.suffix.lower() in IMAGE_SUFFIXES and (
            several_images or (len(paths) > 1 and not _is_montage(path))
        ):
            role, path = "tiles", path.parent  # Several images stand for their folder.
        else:
            role = _role(path)
        if roles.setdefault(role, path) != path:
            raise MontageError(f"{roles[role]} and {path}: open one file of {role} at a time.")
    return roles


def _role(path: Path) -> str:
    found = None if aligned_folder(path) else recognise(path)
    if found is not None and found.holds in (Holds.MATCHES, Holds.SETTINGS):
        return found.holds.value
    return "tiles"


def _is_montage(image: Path) -> bool:
    return is_mrc(image) and recognise(image) is not None


def _folder(path: StrPath) -> Path:
    if not os.path.isdir(path):
        raise MontageError(f"{public(os.fspath(path))}: there is no such folder of images.")
    return Path(path)


def _sizes(listing: TileList, images: Sequence[TileImage], progress: Progress) -> Floats:
    """Take each size from the tile file, else from the image, else leave it NaN."""
    size = np.array([tile.size or (np.nan, np.nan) for tile in listing.tiles], float)
    faults = []
    for row in np.flatnonzero(np.isnan(size[:, 0])).tolist():
        if images[row].found:
            if row % _SIZES_PER_REPORT == 0:
                progress("Reading image sizes", row / len(size))
            try:
                size[row] = size_of(images[row])
            except MontageError as error:
                faults.append(str(error))
    if faults:
        more = f" So do {len(faults) - 1:,} more." if len(faults) > 1 else ""
        listing.notes.append(f"An image fails. {faults[0]}{more}")
    return size


def with_estimated_sizes(project: Project, size: Floats) -> Project:
    """Fill in the sizes that are NaN."""
    unknown, matches = np.isnan(size[:, 0]), project.matches
    if not unknown.any():
        return project
    if not unknown.all():
        guess, basis = np.median(size[~unknown], axis=0), "like the others"
    elif len(matches):
        points = np.concatenate([matches.p, matches.q])
        reach = np.quantile(points, _REACH_QUANTILE, axis=0, method="higher")
        guess, basis = np.maximum(np.ceil(reach), 1), "from the reach of the matches"
    else:
        guess, basis = np.full(2, _UNKNOWN_SIZE), GUESSED_SIZE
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


def with_match_file(project: Project, path: StrPath, progress: Progress = silent) -> Project:
    """Replace the matches by a file's or a URL's, joined by id. Others go into the ledger."""
    every, groups = np.ones(len(project.tiles), bool), project.tiles.groups
    if not is_url(path):
        return _with_matches(project, read_matches(Path(path)), every, is_part=False)
    collection = Collection(os.fspath(path))
    project = _with_matches(project, collection.among(groups, progress), every, is_part=False)
    return with_omissions(project, *collection.left_out(groups))


def _with_matches(project: Project, listing: MatchList, chosen: Mask, *, is_part: bool) -> Project:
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
        files=(*project.provenance.files, _whole_name(listing.path)),
        other_inputs=(*project.provenance.other_inputs, *map(_whole_name, listing.files)),
        omissions=tuple(ledger),
        skipped_matches=int(counts[~loaded].sum()),
    )
    matches = from_frame(tiles, matches, provenance.reading.frame)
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
