"""List what a folder and its subfolders hold, within bounds, and sort it by name."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from napari_montage.core.errors import MontageError
from napari_montage.formats.base.files import cause
from napari_montage.formats.base.registry import Format, Holds
from napari_montage.formats.folders.folder import IMAGE_SUFFIXES, MRC_SUFFIXES
from napari_montage.formats.folders.names import natural
from napari_montage.formats.known import FOLDER, FORMATS
from napari_montage.formats.recognise import NOT_READ, recognise
from napari_montage.images.files.ngff import is_zarr

DEEPEST = 4
"""Enough for a project, its layers, a section and its images."""
MOST_FOLDERS, MOST_ENTRIES = 20_000, 500_000
"""A level of subfolders that goes beyond either is not looked at, so that a look takes seconds."""
_LATER_WORDS = re.compile(
    r"register|registration|montage|solved|stitched|aligned|correct|optimi[sz]|publish|truth|result|final|refined"
    r"|global.positions|trakem|backup|copy|(?<![a-z])(old|bak)(?![a-z])"
)
"""These mark what a program or a person has made of the acquisition's own file."""
_SIDE_WORDS = re.compile(r"overview|thumb|preview|mask|mipmap|snapshot|(?<![a-z])ov(?![a-z])")
"""These mark images that accompany the tiles."""
_FIRST_WORDS = re.compile(r"acqui|stage|raw|nominal|original")


@dataclass(kw_only=True)
class Tree:
    """What lies in and beneath a folder, but for hidden things, Zarr images and aligned volumes.

    Attributes
    ----------
    images
        The paths of its images, for each folder that has any.
    files
        Those that end as files of tiles or of matches do.
    claimed
        The subfolders that some format reads as a whole, such as an acquisition's.
    not_read
        Images of formats that are known and not read.
    is_cut
        Whether there are subfolders beyond the bounds.
    """

    root: Path
    images: dict[Path, list[str]] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)
    claimed: list[Path] = field(default_factory=list)
    not_read: list[Path] = field(default_factory=list)
    is_cut: bool = False

    def name_of(self, path: Path) -> str:
        """Spell a path from the root, for a message."""
        name = self.root.resolve().name if path == self.root else os.path.relpath(path, self.root)
        return Path(name).as_posix().encode(errors="backslashreplace").decode()

    def shape_of(self, path: Path) -> str:
        """Blank out the numbers of a path from the root. The sections of a series are alike."""
        return re.sub(r"\d+", "#", path.relative_to(self.root).as_posix().casefold())

    def families(self, paths: Iterable[Path]) -> list[list[Path]]:
        """Group paths that differ by their numbers alone, each group in natural order."""
        groups = defaultdict(list)
        for path in sorted(paths, key=lambda path: natural(str(path))):
            groups[self.shape_of(path)].append(path)
        return list(groups.values())

    def is_secondary(self, path: Path) -> bool:
        """Say whether a name speaks of something derived from the tiles, or beside them."""
        shape = self.shape_of(path)
        is_derived = is_derived_name(shape) and not _FIRST_WORDS.search(shape)
        return is_derived or self.is_aside(path)

    def is_aside(self, path: Path) -> bool:
        """Say whether a name speaks of overviews, masks or the like."""
        return bool(_SIDE_WORDS.search(self.shape_of(path)))

    def rank(self, path: Path) -> tuple[bool, int, bool, bool, int]:
        """Sort so that what is most likely the acquisition's own comes first."""
        shape = self.shape_of(path)
        is_stack = shape.endswith(MRC_SUFFIXES)  # The file beside it says more.
        is_plain = not _FIRST_WORDS.search(shape)
        return self.is_secondary(path), shape.count("/"), is_plain, is_stack, len(shape)


def is_derived_name(name: str) -> bool:
    """Say whether a file's name speaks of a result, as ``layout_montage.txt`` does."""
    return bool(_LATER_WORDS.search(name.casefold()))


def format_of(path: Path) -> Format | None:
    """Do what `recognise` does, but give None for what cannot be read."""
    with suppress(MontageError):
        return recognise(path)
    return None


def walk(root: Path, *, claiming: bool = True) -> Tree:
    """List a folder level by level. Without ``claiming``, acquisitions are plain folders."""
    tree, level, seen, entries = Tree(root=root), [root], {os.path.realpath(root)}, 0
    formats = FORMATS.built_in  # Those of other packages are slow to look up.
    kinds = (each for each in formats if each.holds in (Holds.TILES, Holds.MATCHES))
    endings = {ending for each in kinds for ending in each.suffixes} | {".pl", *MRC_SUFFIXES}
    suffixes = tuple(ending for ending in endings if not ending.endswith((".tif", ".tiff")))
    for depth in range(DEEPEST + 1):
        listed = {}
        for folder in level:
            listed[folder] = _entries(folder, is_root=not depth)
            entries += len(listed[folder]) if depth else 0
            if entries > MOST_ENTRIES or len(seen) > MOST_FOLDERS and depth:
                tree.is_cut = True  # Half a level would be half a series.
                return tree
        below = [sub for f, own in listed.items() for sub in _enter(tree, f, own, suffixes)]
        level = []
        for family in tree.families(below):
            if claiming and format_of(family[0]) not in (FOLDER, None):
                tree.claimed += family
                continue
            for folder in family:
                if (real := os.path.realpath(folder)) not in seen and not _is_closed(folder):
                    seen.add(real)
                    level.append(folder)
    tree.is_cut = bool(level)
    return tree


def _entries(folder: Path, *, is_root: bool) -> list[os.DirEntry[str]]:
    try:
        return [entry for entry in os.scandir(folder) if not entry.name.startswith((".", "__"))]
    except OSError as error:
        if is_root:
            raise MontageError(f"{folder}: cannot be read: {cause(error)}.") from None
        return []


def _enter(
    tree: Tree, folder: Path, entries: list[os.DirEntry[str]], suffixes: tuple[str, ...]
) -> list[Path]:
    """Add the files of a folder to a tree, and give its subfolders."""
    below = []
    for entry in entries:
        name = entry.name.lower()
        if name.endswith(IMAGE_SUFFIXES):
            tree.images.setdefault(folder, []).append(entry.path)
        elif os.path.isdir(entry):
            below.append(folder / entry.name)
            continue
        if name.endswith(suffixes) and entry.is_file():
            tree.files.append(folder / entry.name)
        elif name.endswith(tuple(NOT_READ)):
            tree.not_read.append(folder / entry.name)
    return below


def _is_closed(folder: Path) -> bool:
    """Say whether a folder holds chunks, or an alignment of ours, finished or not."""
    marks = ("attributes.json", "work/done")
    with suppress(OSError):
        return is_zarr(folder) or any((folder / mark).exists() for mark in marks)
    return True
