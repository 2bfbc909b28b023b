"""Find image files whose recorded paths have gone stale."""

from __future__ import annotations

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

from napari_montage.core.records.tile_images import MASK_RECIPE, TileImage

_WHOLE = 10_000
"""Stands for all the folders of a path, and is more than any path has."""


def path_of(url: str) -> str:
    """Turn ``file:/p``, ``file:///p`` or a bare path into a path. Other URLs stay as they are."""
    if url[:5].lower() != "file:":
        return url
    path = re.sub(r"^//(localhost)?(?=/)", "", unquote(url[5:], errors="surrogateescape"))
    return path[1:] if re.match(r"/[A-Za-z]:", path) else path


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


class Finder:
    """Looks for a path as it stands, then for ever shorter tails of it beneath some folders.

    Each folder is listed once, so thousands of tiles cost no more than a few system calls.
    Letter case and the spelling of accents may differ from the file system's.
    """

    def __init__(self, folders: Sequence[Path]) -> None:
        self._roots = [os.path.abspath(folder) for folder in folders]
        self._listings: dict[str, tuple[set[str], dict[str, str]]] = {}
        self._candidates: dict[str, list[tuple[str, int]]] = {}

    def find(self, path: str) -> tuple[str, int] | None:
        """Give the file, and how many folders of the path it is in, or `_WHOLE` for all."""
        folder, slash, name = path.replace("\\", "/").rpartition("/")
        for candidate, kept in self._folders(folder + slash):
            if found := self._child(candidate, name):
                return found, kept
        return None

    def _child(self, folder: str, name: str) -> str | None:
        if folder not in self._listings:
            try:
                names = os.listdir(folder)
            except (OSError, ValueError):
                names = []
            self._listings[folder] = set(names), {_folded(n): n for n in sorted(names)}
        exact, loose = self._listings[folder]
        match = name if name in exact else loose.get(_folded(name))
        return None if match is None else os.path.join(folder, match)

    def _descend(self, folder: str, parts: Sequence[str]) -> str | None:
        for part in parts:
            step = os.path.dirname(folder) if part == ".." else self._child(folder, part)
            if step is None:
                return None
            folder = step
        return folder

    def _folders(self, folder: str) -> list[tuple[str, int]]:
        if folder not in self._candidates:
            parts = [part for part in folder.split("/") if part not in ("", ".")]
            found = [(folder, _WHOLE)] if os.path.isabs(folder) and os.path.isdir(folder) else []
            for root in self._roots:
                for dropped in range(len(parts) + 1):
                    if place := self._descend(root, parts[dropped:]):
                        found.append((place, len(parts) - dropped if dropped else _WHOLE))
            self._candidates[folder] = found
        return self._candidates[folder]


def locate(images: Sequence[TileImage], folders: Sequence[Path]) -> tuple[TileImage, ...]:
    """Find the images and masks that are not found yet.

    Where dropping folders would give two different paths the same file, only a path that
    matches more closely than all the others gets it.
    """
    finder, lost = Finder(folders), [image for image in images if not image.found]
    files = _claimed(finder, (image.path for image in lost))
    masks = _claimed(
        finder, (i.mask for i in lost if i.path in files and not i.mask.startswith(MASK_RECIPE))
    )

    def found(image: TileImage) -> TileImage:
        path, mask = files[image.path], masks.get(image.mask, image.mask)
        if mask == path and image.mask != image.path:  # A lost mask that is named like its image.
            mask = image.mask
        return replace(image, path=path, found=True, mask=mask)

    return tuple(found(i) if not i.found and i.path in files else i for i in images)


def _claimed(finder: Finder, paths: Iterable[str]) -> dict[str, str]:
    """Give the file of each path that has one to itself."""
    claims: dict[str, list[tuple[int, str]]] = defaultdict(list)
    for path in dict.fromkeys(paths):
        if path and (hit := finder.find(path)):
            claims[hit[0]].append((hit[1], path))
    files = {}
    for file, claimants in claims.items():
        most = max(claimants)[0]
        closest = [path for kept, path in claimants if kept == most]
        if most == _WHOLE or len(closest) == 1:
            files.update(dict.fromkeys(closest, file))
    return files
