"""Account for what a folder holds besides the tiles that were read from it."""

from __future__ import annotations

import os
from collections.abc import Collection, Sequence
from pathlib import Path

from napari_montage.core.errors import count
from napari_montage.core.records.ledger import Omission, some_names
from napari_montage.formats.base.listing import TileList
from napari_montage.formats.folders.names import natural, shape_of
from napari_montage.formats.ours import is_our_picture

from .tree import Tree

_LIKE_A_SECTION = 0.5
"""A folder with this share of the images of the smallest one in use may be another section."""


def enter_leftovers(
    listing: TileList,
    tree: Tree,
    parts: Collection[Path],
    others: Sequence[Path],
    *,
    is_accounted: bool,
) -> None:
    """Enter into the ledger what may be tiles or sections, and name the rest in a note.

    Parameters
    ----------
    parts
        The files and folders that the listing was read from.
    others
        The files of tiles or matches that were not chosen.
    is_accounted
        Whether the reader has itself entered what it leaves out of each part.
    """
    shown = {path for tile in listing.tiles if tile.image.found for path in tile.paths}
    known = shown | {tile.image.mask for tile in listing.tiles} | set(listing.other_inputs)
    homes = {os.path.dirname(path) for path in shown}
    in_use = [folder for folder in tree.images if os.path.abspath(folder) in homes]
    if not is_accounted:
        _enter_unlisted(listing, tree, [f for f in in_use if f not in parts], known)
    touched = {os.path.dirname(path) for path in known}
    idle = [f for f in tree.images if os.path.abspath(f) not in touched and f != tree.root]
    is_whole = tree.root in in_use or (is_accounted and len(parts) == 1)
    lost = [] if is_whole else _like_sections(tree, idle, in_use)
    if lost:
        names = tuple(sorted(map(tree.name_of, lost), key=natural))
        text = (
            f"Left out {count(len(names), 'folder')} of images that may be sections: "
            f"{some_names(names)}. Give each the form of the others, or move it away."
        )
        listing.omissions.append(Omission(kind="file", number=len(names), text=text, names=names))
    files = [path for path in others if path not in parts and os.path.abspath(path) not in known]
    if spare := files + sorted(set(idle).difference(lost)):
        listing.notes.append(
            f"Not used: {some_names(list(map(tree.name_of, spare)))}. To use one, name it."
        )
    if tree.is_cut and tree.root not in in_use:
        listing.notes.append("The deepest subfolders are too deep or too many to be looked at.")


def _enter_unlisted(listing: TileList, tree: Tree, folders: list[Path], known: set[str]) -> None:
    """Enter the images that lie among the tiles and are named like them, but have no position."""
    unlisted = []
    for folder in folders:
        paths = set(map(os.path.abspath, tree.images[folder]))
        if left := paths - known:
            shapes = {shape_of(path) for path in paths & known}
            stems = {os.path.splitext(path)[0] for path in paths & known}
            alike = (
                p for p in left if shape_of(p) in shapes and os.path.splitext(p)[0] not in stems
            )
            unlisted += [Path(p) for p in sorted(alike, key=natural) if not is_our_picture(Path(p))]
    listing.add_unused(unlisted, "that the position file does not list")


def _like_sections(tree: Tree, idle: list[Path], in_use: list[Path]) -> list[Path]:
    if not in_use:
        return []
    shapes = set(map(tree.shape_of, in_use))
    least = max(2, _LIKE_A_SECTION * min(len(tree.images[folder]) for folder in in_use))
    return [
        folder
        for folder in idle
        if tree.shape_of(folder) in shapes
        or (len(tree.images[folder]) >= least and not tree.is_secondary(folder))
    ]
