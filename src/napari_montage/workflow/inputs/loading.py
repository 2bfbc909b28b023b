"""From files and URLs to a project."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import MontageError, Progress, count, silent
from napari_montage.core.layout.sections import Sections
from napari_montage.core.records.project import Project
from napari_montage.core.records.settings import Reading, Recipe
from napari_montage.formats.base.registry import Format, Holds
from napari_montage.formats.base.urls import is_url, public
from napari_montage.formats.folders.folder import IMAGE_SUFFIXES
from napari_montage.formats.known import FOLDER
from napari_montage.formats.project.project_file import read_project
from napari_montage.formats.recognise import aligned_folder, read_matches, recognise
from napari_montage.formats.renderws.service import Collection, Stack
from napari_montage.images.files.header import is_mrc
from napari_montage.images.files.locate import locate
from napari_montage.workflow.matching import with_axes_of_images
from napari_montage.workflow.omissions import with_omissions

from .accounting import with_sections_only
from .building import UNKNOWN_SIZE, project_of
from .inside.looking import Found, look_inside
from .listed import Lister
from .matched import whole_name, with_found_matches, with_matches
from .options import recipe_of, with_recipe
from .picture import with_settled_picture

StrPath = str | os.PathLike[str]
_REACH_QUANTILE = 0.999
"""A tile is taken to reach as far as its matches do, but for a few wild ones."""
SIZE_IS_UNKNOWN = "is unknown, and taken as"
"""Stands in the note on tiles whose size was guessed."""
GUESSED_SIZE = "for want of images and matches"
"""Ends the note on tiles whose size nothing tells."""


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """What to open: the paths or URLs that `load` takes, and the sections to keep.

    Attributes
    ----------
    matches_follow
        Whether the caller has matches of its own, so that none in a folder are wanted.
    """

    tiles: StrPath
    matches: StrPath | None = None
    images: StrPath | None = None
    transforms: StrPath | None = None
    sections: Sections | None = None
    matches_follow: bool = False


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
        A folder, in which the position file, the matches and the images are looked for; a tile
        file in any known format; a project file; or the URL of a Render stack.
    matches
        Render point matches, a table of them, a folder of such files, or the URL of a match
        collection. They replace those of a project file, or those found in a folder.
    images
        A folder in which to look for images whose paths are stale.
    transforms
        A file of the shared transforms that a list of Render tile specs refers to.
    z
        The sections to keep: a number, several, or a text such as ``"1,4,7:9"``.
    **reading
        ``columns``, ``overlap``, ``order``, ``pattern``, ``axes``, ``frame``, ``crop``,
        ``invert``, ``padding``, ``pixel_size``, ``channel`` and ``plane``, as ``docs/reference.md``
        describes them.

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
    kind = None if is_url(tiles) else recognise(Path(tiles))
    if kind is not None and kind.holds is Holds.PROJECT:
        project = read_project(Path(tiles))
        project = project if images is None else with_image_folder(project, images)
        project, found = with_recipe(project, choose(recipe_of(project))), None
    else:
        found = _found(wanted, kind, recipe.reading, progress)
        project, size = project_of(found.listing, recipe)
        read = (found.listing.path if is_url(tiles) else tiles, *found.files, transforms)
        files = tuple(whole_name(file) for file in read if file is not None)
        project = replace(project, provenance=replace(project.provenance, files=files))
    chosen = np.ones(len(project.tiles), bool)
    if sections is not None:
        chosen = sections.among(project.tiles.z, public(tiles))
    if matches is not None and not is_url(matches):
        progress("Reading matches", 0.3)
        is_part = is_url(tiles) and sections is not None
        project = with_matches(project, read_matches(Path(matches)), chosen, is_part=is_part)
    elif found is not None and found.matches:
        progress("Reading matches", 0.3)
        project = with_found_matches(project, found, chosen, Path(tiles))
    if not chosen.all():
        project = with_sections_only(project, chosen)
        size = None if size is None else size[chosen]
    if matches is not None and is_url(matches):  # Only the chosen sections are asked for.
        project = with_match_file(project, matches, progress)
    project = project if size is None else with_estimated_sizes(project, size)
    if not (len(project.matches) or wanted.matches_follow):  # Given matches need no pixels.
        project = with_settled_picture(project)
    is_newly_matched = matches is not None or (found is not None and len(project.matches))
    return with_axes_of_images(project, progress) if is_newly_matched else project


def _found(wanted: Wanted, kind: Format | None, reading: Reading, progress: Progress) -> Found:
    """List the tiles of a URL or a file, or those that a folder turns out to hold."""
    lister = Lister(
        reading=reading,
        images=None if wanted.images is None else _folder(wanted.images),
        transforms=None if wanted.transforms is None else Path(wanted.transforms),
        progress=progress,
    )
    if kind is FOLDER:
        has_matches = wanted.matches is not None or wanted.matches_follow
        return look_inside(Path(wanted.tiles), lister, has_matches=has_matches)
    if is_url(wanted.tiles):
        stack = Stack(os.fspath(wanted.tiles))
        listing = lister.located(stack.tiles(stack.chosen(wanted.sections), progress))
    else:
        listing = lister.read(Path(wanted.tiles), kind)
    return Found(listing=lister.settled(listing))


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
        guess, basis = np.full(2, UNKNOWN_SIZE), GUESSED_SIZE
    note = (
        f"The size of {count(int(unknown.sum()), 'tile')} {SIZE_IS_UNKNOWN} "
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
        return with_matches(project, read_matches(Path(path)), every, is_part=False)
    collection = Collection(os.fspath(path))
    project = with_matches(project, collection.among(groups, progress), every, is_part=False)
    return with_omissions(project, *collection.left_out(groups))
