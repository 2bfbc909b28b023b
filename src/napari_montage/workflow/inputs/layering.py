"""Find the time points, channels and planes of listed tiles, and settle which all of them share."""

from __future__ import annotations

import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from napari_montage.core.errors import MontageError, count
from napari_montage.core.records.layers import Layers
from napari_montage.core.records.ledger import Kind, Omission, some_names
from napari_montage.core.records.tile_images import TileImage
from napari_montage.formats.base.listing import ListedTile, TileList
from napari_montage.formats.folders.names import natural
from napari_montage.formats.stacks.in_files import Inspector, may_hold_layers
from napari_montage.formats.stacks.stack import MAX_LAYERS, FileGrid, Stack, joined

_FILES_SAMPLED = 32
"""If so many files have one layer each, no others are opened. An export checks them all."""
_OF_ONE_FRAME = ("render", "serialem", "imod")
"""Formats that say themselves which frame a tile is."""


@dataclass(frozen=True, kw_only=True)
class Layered:
    """The images of some tiles, with their frames, and what they share.

    Attributes
    ----------
    pixel_nm
        The width and height of a pixel, if the images' own metadata state them.
    """

    images: tuple[TileImage, ...]
    layers: Layers = Layers()
    pixel_nm: tuple[float, float] | None = None
    omissions: tuple[Omission, ...] = ()


def layers_in(listing: TileList) -> Layered:
    """Look into the images of a listing, which must have been located."""
    tiles, images = listing.tiles, tuple(tile.image for tile in listing.tiles)
    if listing.format in _OF_ONE_FRAME:
        return Layered(images=images)
    unknown = [tile.image for tile in tiles if tile.image.found and tile.stack is None]
    paths = list(dict.fromkeys(image.path for image in unknown))
    rows = np.linspace(0, len(paths) - 1, min(_FILES_SAMPLED, len(paths))).round().astype(int)
    is_stated = any(t.fellows or (t.stack and not t.stack.layers.is_single) for t in tiles)
    if not (is_stated or any(may_hold_layers(paths[row]) for row in rows)):
        tiffs = [image for image in unknown[:1] if image.path.lower().endswith((".tif", ".tiff"))]
        first = next(iter(stacks_of(tiffs).values()), tiles[0].stack)
        if first is None or not first.layers.is_single:
            return Layered(images=images)
        return Layered(images=images, layers=first.layers, pixel_nm=first.pixel_nm)
    found = shared_layers([tile.id for tile in tiles], images, _stacks(tiles))
    return _staggered(found, tiles) if found.layers.planes > 1 else found


def stacks_of(images: Sequence[TileImage], own: set[str] | None = None) -> dict[TileImage, Stack]:
    """Read the layers of some files' images. ``own`` are the paths that tiles are named after."""
    by_file, stacks = defaultdict(list), dict[TileImage, Stack]()
    for image in images:
        by_file[image.path].append(image)
    for path, users in by_file.items():
        with suppress(MontageError):  # A file that fails is named when it is read.
            stacks |= zip(users, Inspector(path, own or set()).stacks(users), strict=True)
    return stacks


def _stacks(tiles: Sequence[ListedTile]) -> list[Stack | None]:
    """Give each tile's layers, in all its files. A missing one is taken to be like the others."""
    files = [tile.files for tile in tiles]
    unknown = [image for own in files for image, stack in own.values() if stack is None]
    read = stacks_of([image for image in unknown if image.found], {t.image.path for t in tiles})
    plain = Counter(stack for stack in read.values() if stack.page is None)
    usual = max(plain, key=plain.__getitem__, default=Stack())
    keys = {key for own in files for key in own}
    grid = FileGrid(
        times=sorted({key.time for key in keys}),
        channels=sorted({key.channel for key in keys}, key=natural),
        planes=sorted({key.plane for key in keys}),
    )
    stacks: list[Stack | None] = []
    for own in files:
        known = {key: stack or read.get(image) for key, (image, stack) in own.items()}
        like = next(filter(None, known.values()), None)  # It stands in for one that fails.
        if len(keys) == 1:
            stacks.append(like or (usual if plain else None))
        else:
            each = {key: (own[key][0], known[key] or like or usual) for key in own}
            stacks.append(joined(each, grid))
    return stacks


def shared_layers(
    ids: Sequence[str], images: Sequence[TileImage], stacks: Sequence[Stack | None]
) -> Layered:
    """Take the layers that most tiles have, and enter the tiles that differ into the ledger."""
    known = {name: stack for name, stack in zip(ids, stacks, strict=True) if stack}
    if not known:
        return Layered(images=tuple(images))
    votes = Counter((stack.layers.shape, stack.layers.is_rgb) for stack in known.values())
    usual = max(votes, key=lambda kind: (votes[kind], kind))
    alike = [s for s in known.values() if (s.layers.shape, s.layers.is_rgb) == usual]
    layers = Counter(stack.layers for stack in alike).most_common(1)[0][0]
    if layers.is_single:  # Whatever else an image holds is found among its unused contents.
        return Layered(images=tuple(images), layers=layers, pixel_nm=alike[0].pixel_nm)
    _check_order(layers, known)
    framed = {
        name: stack.put_into(image) if stack else image
        for name, image, stack in zip(ids, images, stacks, strict=True)
    }
    return Layered(
        images=tuple(framed.values()),
        layers=layers,
        pixel_nm=alike[0].pixel_nm,
        omissions=tuple(_differing(layers, known, framed)),
    )


def _check_order(layers: Layers, stacks: dict[str, Stack]) -> None:
    """Refuse tiles whose channels would be mixed up."""
    usual = layers.names or ()
    for name, stack in stacks.items():
        own = stack.layers.names or ()
        if any(a != b and a in usual for a, b in zip(own, usual, strict=False)):
            raise MontageError(
                f"Tile {name} has the channels {', '.join(own)}, but most tiles have "
                f"{', '.join(usual)}. Save all with the same channels, in the same order."
            )


def _differing(
    layers: Layers, stacks: dict[str, Stack], images: dict[str, TileImage]
) -> Iterator[Omission]:
    more = [name for name, s in stacks.items() if np.greater(s.layers.shape, layers.shape).any()]
    fewer = [
        name
        for name, stack in stacks.items()
        if np.less(stack.layers.shape, layers.shape).any()
        or any(run.file is None for run in stack.frames.runs)
        or (images[name].found and not all(map(os.path.exists, images[name].files)))
    ]
    kind: Kind = "channel" if layers.channels > 1 else "plane"
    for names, fate in (
        (more, "What is beyond that is left out of"),
        (fewer, "Some of those are missing, and stay empty, in"),
    ):
        if names:
            tiles = f"{count(len(names), 'tile')}: {some_names(names)}"
            text = f"The tiles have {layers}. {fate} {tiles}."
            yield Omission(kind=kind, number=len(names), text=text, names=tuple(names))


def _staggered(found: Layered, tiles: Sequence[ListedTile]) -> Layered:
    """Shift the planes of each tile by the nearest whole number to what the list says."""
    lowest: dict[float, float] = {}
    for tile in tiles:
        lowest[tile.z] = min(lowest.get(tile.z, tile.first_plane), tile.first_plane)
    shifts = [round(tile.first_plane - lowest[tile.z]) for tile in tiles]
    if not any(shifts):
        return found
    if max(shifts) > MAX_LAYERS:
        raise MontageError(f"The tiles' z are up to {max(shifts):,} planes apart.")
    images = tuple(
        replace(image, frames=replace(image.frames, first_plane=shift)) if image.frames else image
        for image, shift in zip(found.images, shifts, strict=True)
    )
    layers = replace(found.layers, planes=found.layers.planes + max(shifts))
    return replace(found, images=images, layers=layers)


def with_own_layers(image: TileImage, layers: Layers) -> TileImage:
    """Prepare a file that is to replace the image of a tile. It must hold all the layers."""
    image = replace(image, frames=None)
    if layers.is_single:
        return image
    (stack,) = Inspector(image.path, set()).stacks([image])
    if stack.layers.shape != layers.shape:
        raise MontageError(f"{image.path}: it has {stack.layers}, but the tiles have {layers}.")
    _check_order(layers, {os.path.basename(image.path): stack})
    return stack.put_into(image)
