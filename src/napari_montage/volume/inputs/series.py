"""Sort the entries of a folder into the sections of a series, and name the data that is left."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from napari_montage.core.errors import MontageError, count
from napari_montage.core.records.ledger import Omission, some_names
from napari_montage.core.records.settings import Reading
from napari_montage.formats.base.files import cause
from napari_montage.formats.base.registry import Format, Handlers, Holds
from napari_montage.formats.folders.folder import IMAGE_SUFFIXES, MRC_SUFFIXES
from napari_montage.formats.folders.names import natural
from napari_montage.formats.known import FOLDER, MRC_MONTAGE, OTHER_JSON, SERIALEM_STACK
from napari_montage.formats.microscopes.known import MICROSCOPES
from napari_montage.formats.ours import is_mosaic, is_ours
from napari_montage.formats.recognise import holds_matches, recognise
from napari_montage.volume.runner.store import Store
from napari_montage.workflow.inputs.inside.looking import candidates_in, may_hold_tiles
from napari_montage.workflow.inputs.inside.tree import Tree, is_derived_name, walk

NOT_USED = "Not used:"
"""Begins the note on data that is not taken."""
_IMAGE = Format(title="Image", holds=Holds.TILES, code=Handlers())
"""Stands for a file that is a tile, or whose tiles another file lists."""


@dataclass(frozen=True, kw_only=True)
class Series:
    """What a path holds.

    Attributes
    ----------
    taken
        The files and folders to read, each with the name that its number comes from.
    folders
        Folders of images beside tile files. They are sections only if no file speaks for them.
    kinds
        The format of every entry, where it has one; `_IMAGE` for an image.
    mixed
        Whether both files and folders are taken.
    """

    taken: dict[Path, str]
    folders: list[Path] = field(default_factory=list)
    kinds: dict[Path, Format | None] = field(default_factory=dict)
    mixed: bool = False


def _entries(folder: Path) -> list[Path]:
    try:
        names = sorted(os.listdir(folder), key=natural)
    except OSError as error:
        raise MontageError(f"{folder}: cannot be read: {cause(error)}.") from None
    return [folder / name for name in names if not name.startswith(".")]


def images_in(folder: Path) -> list[Path]:
    """List the images that lie directly in a folder."""
    return [path for path in _entries(folder) if path.suffix.lower() in IMAGE_SUFFIXES]


def _kind(path: Path) -> Format | None:
    suffix, kind = path.suffix.lower(), None
    if suffix not in IMAGE_SUFFIXES or suffix in MRC_SUFFIXES:  # These may be whole montages.
        with suppress(MontageError):
            kind = recognise(path)
    return _IMAGE if suffix in IMAGE_SUFFIXES and kind is not MRC_MONTAGE else kind


def _kinds(folder: Path) -> dict[Path, Format | None]:
    """Recognise the entries of a folder, but for aligned volumes and exported mosaics."""
    kinds = {path: _kind(path) for path in _entries(folder)}
    return {
        path: kind
        for path, kind in kinds.items()
        if not (kind is FOLDER and (Store(path).is_prepared or is_mosaic(path)))
    }


def _stem(path: Path) -> str:
    """Give a name without its endings: ``s01`` of ``s01.mrc.mdoc``."""
    return re.sub(r"(\.[^\W\d]\w*)+$", "", path.name).casefold()


def _shape(path: Path) -> str:
    return re.sub(r"\d+", "#", _stem(path))


def _named(paths: Iterable[Path]) -> dict[Path, str]:
    return {path: path.name for path in paths}


def _with_damaged(kinds: dict[Path, Format | None], wanted: Callable[[Format], bool]) -> list[Path]:
    """Pick files by kind, and the unrecognised ones that end like them: they may be damaged."""
    suffixes = {path.suffix for path, kind in kinds.items() if kind is not None and wanted(kind)}
    suffixes = suffixes or {".json"}
    return [p for p, kind in kinds.items() if (wanted(kind) if kind else p.suffix in suffixes)]


def _is_tiles(kind: Format | None) -> bool:
    """Say whether a format is that of a file with tiles: a list, a project or an image."""
    return kind is not None and kind is not FOLDER and kind.holds in (Holds.TILES, Holds.PROJECT)


def _may_be_matches(kind: Format) -> bool:
    return kind.holds is Holds.MATCHES or kind is OTHER_JSON


def _preferring(files: list[Path], is_preferred: Callable[[Path], bool]) -> list[Path]:
    """Drop the files that have the name of a preferred one, but for its endings."""
    stems = {_stem(file) for file in files if is_preferred(file)}
    return [file for file in files if is_preferred(file) or _stem(file) not in stems]


def tile_series(path: Path, reading: Reading) -> Series:
    """List the files or folders that hold a section each, or else the path, to be read whole."""
    whole = Series(taken=_named([path]))
    if recognise(path) is not FOLDER or re.search(r"[/\\]", reading.pattern):
        return whole
    kinds = _kinds(path)
    files = _with_damaged(
        kinds, lambda kind: _is_tiles(kind) and kind not in (_IMAGE, SERIALEM_STACK)
    )
    # A project stands for the tile file of its name, and a piece list for its stack.
    files = _preferring(
        files, lambda file: (kind := kinds[file]) is not None and kind.holds is Holds.PROJECT
    )
    files = _preferring(files, lambda file: kinds[file] is not MRC_MONTAGE)
    files = _preferring(files, lambda file: not is_derived_name(file.name))
    sizes = {p: len(images_in(p)) for p, kind in kinds.items() if kind is FOLDER}
    folders = [folder for folder, images in sizes.items() if images]
    loose = sum(kind is _IMAGE for kind in kinds.values())
    stacks = len(files) > 1 and all(kind and kind.is_stack for kind in map(kinds.get, files))
    # A few overviews, or a mosaic of each section, do not make a series a folder of tiles.
    nested = len(folders) > 1 and sum(sizes.values()) - max(sizes.values()) >= loose
    if _is_one_acquisition(files, folders, kinds):
        return whole
    if not files and loose < 2:
        deeper = _deeper_sections(path, [folder for folder in sizes if folder not in folders])
        if len(deeper) > len(folders):
            return Series(taken=_named(deeper), kinds=kinds)
        if len(folders) < 2 or _has_acquisition_beside(path, folders):
            return whole
    if not ((files or folders) and (stacks or nested or loose < 2)):
        return Series(taken=_named([path]), kinds=kinds) if loose > 1 and not files else whole
    return Series(taken=_named(files or folders), folders=folders if files else [], kinds=kinds)


def _is_one_acquisition(
    files: list[Path], folders: list[Path], kinds: dict[Path, Format | None]
) -> bool:
    """Say whether the files in a folder are one position file, and what was made of it."""
    own = [file for file in files if not is_derived_name(file.name) and not is_ours(file)]
    if len(own) != 1 or len({tuple(re.findall(r"\d+", file.name)) for file in files}) > 1:
        return False
    is_saved = any((kind := kinds[file]) and kind.holds is Holds.PROJECT for file in files)
    return not is_saved and len(set(map(_shape, folders))) == len(folders)


def _has_acquisition_beside(root: Path, folders: list[Path]) -> bool:
    """Say whether a microscope's own list lies outside some folders, and so knows better."""
    lists = (own[0] for own, kind in candidates_in(walk(root)).tiles if kind in MICROSCOPES)
    return any(set(file.parents).isdisjoint(folders) for file in lists)


def _deeper_sections(root: Path, folders: list[Path]) -> list[Path]:
    """Pick the largest series of folders that have their tiles in subfolders, if there is one."""
    series = (own for own in Tree(root=root).families(folders) if len(own) > 1)
    return max((own for own in series if may_hold_tiles(own[0])), key=len, default=[])


def with_folders(series: Series, homes: Sequence[Collection[str]], sections: int) -> Series:
    """Add the folders that are sections of their own, once the files have been read.

    Parameters
    ----------
    homes
        For each file, the real paths of the folders in which its images were found.
    sections
        How many the files hold.
    """
    by_path = {os.path.realpath(folder): folder for folder in series.folders}
    by_stem = {_stem(folder): folder for folder in series.folders}
    used = {
        file: [by_path[home] for home in own if home in by_path]
        for file, own in zip(series.taken, homes, strict=True)
    }
    spoken_for = {folder for own in used.values() for folder in own}
    spoken_for |= {by_stem[_stem(file)] for file in used if _stem(file) in by_stem}
    shapes = {_shape(path) for path in (*used, *spoken_for)}
    free = [folder for folder in series.folders if folder not in spoken_for]
    if not (free := [f for f in free if len(free) > sections or _shape(f) in shapes]):
        return series
    taken, shapes = _named(free), {_shape(folder) for folder in free}
    for (file, own), found in zip(used.items(), homes, strict=True):
        if not found and _stem(file) in by_stem:  # It could not be matched without its images.
            taken |= _named([by_stem[_stem(file)]])
        elif own or _shape(file) in shapes:
            taken[file] = own[0].name if len(own) == 1 else file.name
    in_order = sorted(taken.items(), key=lambda item: natural(item[1]))
    return replace(series, taken=dict(in_order), mixed=True)


def has_match_files(folder: str) -> bool:
    """Say whether files of matches lie directly in a folder, and none of them is our own output."""
    kinds = _kinds(Path(folder)) if os.path.isdir(folder) else {}
    files = [path for path, kind in kinds.items() if holds_matches(kind)]
    return bool(files) and not any(map(is_ours, files))


def match_series(path: Path) -> Series:
    """List a file of matches, or those in a folder."""
    if (kind := recognise(path)) is not FOLDER:
        if kind is not None and not _may_be_matches(kind):
            raise MontageError(f"{path}: this file holds no point matches.")
        return Series(taken=_named([path]))
    kinds = _kinds(path)
    if not (files := _with_damaged(kinds, _may_be_matches)):
        raise MontageError(f"{path}: the folder holds no files of point matches.")
    return Series(taken=_named(files), folders=[], kinds=kinds)


def _holds(folder: Path, wanted: Callable[[Path], bool]) -> bool:
    return any(wanted(path) for path in folder.rglob("[!.]*"))


def _has_tiles(path: Path, kind: Format | None) -> bool:
    if kind is FOLDER:
        return _holds(path, lambda each: _is_tiles(_kind(each)))
    return _is_tiles(kind) and kind is not SERIALEM_STACK


def _strays(series: Series) -> list[Path]:
    """List the entries that are named like those taken, but for a number that none of them has."""
    taken = [*series.taken, *map(Path, series.taken.values())]
    stems, shapes = set(map(_stem, taken)), set(map(_shape, taken))
    return [path for path in series.kinds if _shape(path) in shapes and _stem(path) not in stems]


def tiles_left(
    series: Series, homes: Collection[str], others: Collection[str]
) -> tuple[list[Omission], list[str]]:
    """Give the omission of what may be sections, and notes on other data that is not taken.

    Parameters
    ----------
    homes
        The real paths of the folders in which images were found.
    others
        Those of the other inputs, such as the matches.
    """
    in_use = {str(above) for home in homes for above in (Path(home), *Path(home).parents)}
    in_use |= set(others)
    stems, strays = set(map(_stem, series.taken)), set(_strays(series))
    one_folder = not series.taken.keys() <= series.kinds.keys()
    lost, spare = [], []
    for path, kind in series.kinds.items():
        if path in series.taken or os.path.realpath(path) in in_use:
            continue
        folder, has_twin = os.path.realpath(path.parent), _stem(path) in stems
        if holds_matches(kind):
            if folder not in others:
                spare.append(path)
        elif path in strays and not one_folder:
            lost.append(path)
        elif kind is _IMAGE:
            if folder not in homes and not has_twin:
                spare.append(path)
        elif _has_tiles(path, kind):
            harmless = has_twin or (one_folder and kind is not FOLDER)
            (spare if harmless else lost).append(path)
    notes = [f"{NOT_USED} {some_names([p.name for p in spare])}, in {p.parent}." for p in spare[:1]]
    return _omitted(lost, "a section"), notes


def matches_left(series: Series, others: Collection[str]) -> list[Omission]:
    """Give the omission of what may be matches. ``others`` are the real paths of other inputs."""
    lost = [path for path in _strays(series) if series.kinds[path] is None]
    folders = (path for path, kind in series.kinds.items() if kind is FOLDER)
    lost += [
        folder
        for folder in folders
        if os.path.realpath(folder) not in others
        and _holds(folder, lambda each: holds_matches(_kind(each)))
    ]
    return _omitted(lost, "matches")


def _omitted(paths: Sequence[Path], what: str) -> list[Omission]:
    if not paths:
        return []
    names = tuple(path.name for path in paths)
    text = (
        f"Left out {count(len(names), 'item')} of {paths[0].parent} that may hold {what}: "
        f"{some_names(names)}. Give each the form of the others, or move it away."
    )
    return [Omission(kind="file", number=len(names), text=text, names=names)]
