"""The part of a Render tile spec that names its image, mask and intensity range."""

from __future__ import annotations

import json
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from urllib.parse import parse_qsl

from napari_montage.core.errors import MontageError, count
from napari_montage.core.records.ledger import Omission, some_names
from napari_montage.core.records.tile_images import MASK_RECIPE, Cutout, TileImage
from napari_montage.formats.base.files import MAX_COORDINATE
from napari_montage.formats.base.json_text import decode
from napari_montage.formats.base.listing import ListedTile, TileList
from napari_montage.images.files.header import MRC_SUFFIXES, stack_position
from napari_montage.images.files.locate import Finder, path_of

from .mask_files import ENDING, read_layers
from .transforms import Node

_TIFF_STACK = "IMAGEJ_TIFF_STACK"
_SLICE = "imageSliceNumber"
_DATASET_LOADERS = ("H5_SLICE", "N5_SLICE")
_CUTOUT_KEYS = {"x": "x", "y": "y", "z": "z", "w": "width", "h": "height"}
_DEFAULT_LIMITS = {"minIntensity": 0.0, "maxIntensity": 255.0}


def number_in(spec: Node, key: str) -> float:
    """Read a finite number of a spec, or raise `ValueError`."""
    try:
        value = float(spec[key])
    except (KeyError, TypeError, ValueError, OverflowError):
        value = math.nan
    if not abs(value) <= MAX_COORDINATE:
        raise ValueError(f"its {key} is {spec.get(key, 'missing')!r:.40}, not a usable number")
    return value


def _channels(spec: Node) -> list[Node]:
    """List the parts of a spec that hold an image and its range: its channels, or else itself."""
    channels = spec.get("channels")
    listed = [c for c in channels if isinstance(c, dict)] if isinstance(channels, list) else []
    return listed or [spec]


def _full_level(spec: Node) -> Node:
    """Find the full-size level of the first channel. It is empty if there is none."""
    return _full_level_of(_channels(spec)[0])


def _full_level_of(channel: Node) -> Node:
    levels = channel.get("mipmapLevels")
    level = levels.get("0") if isinstance(levels, dict) else None
    return level if isinstance(level, dict) and isinstance(level.get("imageUrl"), str) else {}


def image_of(spec: Node) -> TileImage:
    """Read where the pixels and the mask of a tile spec are.

    A fault here is left to `finish_images`: a project, whose specs are parsed again for their
    lenses alone, must open whatever they say of images.
    """
    try:
        return _image_of(spec)
    except ValueError:
        return TileImage()


def image_path_in(record: str) -> str:
    """Read the path of the image from the JSON of a tile spec."""
    return image_of(decode(record)).path


def _image_of(spec: Node) -> TileImage:
    if not (level := _full_level(spec)):
        return TileImage()
    path, page, cutout = _source(level, "image")
    mask, mask_page, mask_cutout = _source(level, "mask")
    return TileImage(
        path=path,
        page=page,
        cutout=cutout,
        sliced=level.get(_SLICE) is not None,
        mask=mask,
        mask_page=mask_page,
        mask_cutout=mask_cutout,
        limits=_limits(_channels(spec)[0]),
    )


def _limits(channel: Node) -> tuple[float, float] | None:
    """Read the intensity range, if either end is stated. A channel inherits none from its tile."""
    if channel.keys().isdisjoint(_DEFAULT_LIMITS):
        return None
    stated = {
        key: number_in(channel, key) for key in _DEFAULT_LIMITS if channel.get(key) is not None
    }
    low, high = (_DEFAULT_LIMITS | stated).values()
    return (low, high) if stated else None


def _source(level: Node, role: str) -> tuple[str, int, Cutout | None]:
    """Read the path, the page and the cutout of the ``"image"`` or the ``"mask"``."""
    if not isinstance(url := level.get(f"{role}Url"), str):
        return "", 0, None
    if level.get(f"{role}LoaderType") in _DATASET_LOADERS:
        place, _, query = url.partition("?")
        return path_of(re.sub("^n5:", "file:", place)).rstrip("/"), 0, _cutout(query, role)
    if level.get(key := f"{role}SliceNumber") is None:
        return path_of(url), 0, None
    least = 0 if role == "image" else 1  # See `_mend_slices`.
    if (number := number_in(level, key)) < least or not number.is_integer():
        raise ValueError(f"its {key} is {number:g}, but Render counts slices 1, 2, 3 and so on")
    return path_of(url), max(int(number) - 1, 0), None


def _cutout(query: str, role: str) -> Cutout:
    values = dict(parse_qsl(query))
    with suppress(KeyError, ValueError):
        numbers = {name: int(values[key]) for key, name in _CUTOUT_KEYS.items() if key in values}
        return Cutout(dataset=values["dataSet"], **numbers)
    raise ValueError(
        f"its {role}Url ends in {'?' + query!r:.80}, not in '?dataSet=' and a name, followed by "
        "whole numbers for any of &x=, &y=, &z=, &w= and &h="
    )


def finish_images(listing: TileList) -> None:
    """Settle what only all the specs of a file together can tell, and enter what is left out."""
    _check_imageless(listing)
    _mend_slices(listing)
    _restore_paint_and_parts(listing)
    if any(tile.image.limits for tile in listing.tiles):
        for tile in listing.tiles:
            if tile.image.path and tile.image.limits is None:
                tile.image = replace(tile.image, limits=_limits(_DEFAULT_LIMITS))
    _enter_channels(listing)
    if filtered := sum(_has_filter(tile.record) for tile in listing.tiles):
        listing.notes.append(
            f"The filterSpec of {count(filtered, 'tile')} is kept, but not applied in drawing."
        )


def _check_imageless(listing: TileList) -> None:
    """Say why specs that name an image have given none."""
    tiles = [tile for tile in listing.tiles if not tile.image.path and '"imageUrl"' in tile.record]
    for tile in tiles:
        try:
            _image_of(decode(tile.record))
        except ValueError as error:
            raise MontageError(f"{listing.path}, tile {tile.id!r}: {error}.") from None
    if tiles:
        listing.notes.append(
            f"There is no image at mipmap level 0 for {count(len(tiles), 'tile')}: "
            f"{some_names([tile.id for tile in tiles])}. Smaller levels are not drawn."
        )


def _restore_paint_and_parts(listing: TileList) -> None:
    """Take apart the masks that were written for painted and cut tiles.

    Where the input's own mask is no longer to be had, the combined one stands in for it.
    """
    finder = Finder([listing.path.parent] if isinstance(listing.path, Path) else [])
    for tile in listing.tiles:
        if not (tile.image.mask.endswith(ENDING) and (file := finder.find(tile.image.mask))):
            continue
        if (layers := read_layers(Path(file[0]), tile.id)) is None:
            continue
        listing.other_inputs.append(file[0])
        spec = decode(tile.record)
        _put_mask_keys(spec, layers.own_keys)
        own = image_of(spec)
        is_there = own.mask.startswith(MASK_RECIPE) or (own.mask and finder.find(own.mask))
        if not layers.has_own or (layers.own_keys and is_there):
            tile.image, tile.record = own, json.dumps(spec)
        else:
            tile.image = replace(tile.image, mask=file[0])
        tile.image = replace(tile.image, paint=layers.paint, part=layers.part)


def _has_filter(record: str) -> bool:
    return '"filterSpec"' in record and bool(_channels(decode(record))[0].get("filterSpec"))


def _enter_channels(listing: TileList) -> None:
    further = [
        str(channel.get("name") or f"channel {number}")
        for tile in listing.tiles
        if '"channels"' in tile.record
        for number, channel in enumerate(_channels(decode(tile.record))[1:], 2)
    ]
    if names := tuple(dict.fromkeys(further)):
        text = (
            f"Only the first channel of each tile spec is matched and drawn, which leaves out "
            f"{count(len(names), 'channel')}: {some_names(names)}. Saved tile specs keep them all."
        )
        listing.omissions.append(
            Omission(kind="channel", number=len(names), text=text, names=names)
        )


def _mend_slices(listing: TileList) -> None:
    """Renumber the stacks whose slices the first release of napari-montage counted from 0."""
    stacks = {tile.image.path for tile in listing.tiles if tile.image.sliced}
    users: dict[str, list[tuple[ListedTile, Node]]] = defaultdict(list)
    for tile in listing.tiles:
        if tile.image.path in stacks:
            users[tile.image.path].append((tile, decode(tile.record)))
    specs = {path: [spec for _, spec in own] for path, own in users.items()}
    mended = [path for path in specs if _counts_from_zero(path, specs[path])]
    for path in mended:
        for tile, spec in users[path]:
            level = _full_level(spec)
            page = int(number_in(level, _SLICE)) if tile.image.sliced else 0
            level.pop("imageLoaderType", None)
            level |= _slice_keys(page, is_tiff=not path.lower().endswith(MRC_SUFFIXES))
            tile.image = replace(tile.image, page=page, sliced=True)
            tile.record = json.dumps(spec)
    if mended:
        listing.notes.append(
            f"The slices of {some_names([Path(path).name for path in mended])} are counted from "
            "0, as an earlier napari-montage counted. They are saved from 1, as Render counts."
        )


def _counts_from_zero(path: str, specs: list[Node]) -> bool:
    """Know such specs by marks that make no sense to Render, or by how they are written."""
    levels = [_full_level(spec) for spec in specs]
    slices = {number_in(level, _SLICE) for level in levels if level.get(_SLICE) is not None}
    as_tiff = any(level.get("imageLoaderType") == _TIFF_STACK for level in levels)
    return (
        0 in slices
        or (1 in slices and any(level.get(_SLICE) is None for level in levels))
        or (as_tiff and path.lower().endswith(MRC_SUFFIXES))
        or any(map(_is_of_first_release, specs))
    )


def _is_of_first_release(spec: Node) -> bool:
    """Know its order of keys, and its ids, which end in the slice number."""
    level = _full_level(spec)
    return (
        list(spec)[:6] == ["tileId", "z", "layout", "mipmapLevels", "transforms", "width"]
        and list(level) == ["imageUrl", "imageLoaderType", _SLICE]
        and str(spec["tileId"]).endswith(f"_{level[_SLICE]}")
    )


def _slice_keys(page: int, *, is_tiff: bool) -> Node:
    """Name a frame. Render has no loader for MRC, so for it there is the number alone.

    The order of the keys tells these specs from those of `_is_of_first_release`.
    """
    return {_SLICE: page + 1} | ({"imageLoaderType": _TIFF_STACK} if is_tiff else {})


def _level(image: TileImage) -> Node:
    level: Node = {"imageUrl": Path(image.path).as_uri() if image.found else image.path}
    name, page = image.path.lower(), image.page + image.series
    position = (page, name.endswith((".tif", ".tiff"))) if page else None
    if image.found and not name.endswith((".png", ".jpg", ".jpeg")):
        with suppress(MontageError):  # The solve is saved though an image has gone.
            position = stack_position(image)
    return level | (_slice_keys(position[0], is_tiff=position[1]) if position else {})


def put_image(spec: Node, image: TileImage) -> None:
    """Name another image in a spec, keeping its mask."""
    _channels(spec)[0]["mipmapLevels"] = {"0": _level(image) | mask_keys(spec)[0]}


def mask_keys(spec: Node) -> tuple[Node, ...]:
    """Give the keys that name the mask of each channel."""
    levels = map(_full_level_of, _channels(spec))
    return tuple({k: v for k, v in level.items() if k.startswith("mask")} for level in levels)


def put_mask(spec: Node, file: Path) -> None:
    """Name another mask for all channels of a spec."""
    _put_mask_keys(spec, [{"maskUrl": file.as_uri()}] * len(_channels(spec)))


def _put_mask_keys(spec: Node, masks: Sequence[Node]) -> None:
    """Undo `mask_keys`. Smaller levels are dropped, since Render would draw them unmasked."""
    for channel, mask in zip(_channels(spec), masks, strict=False):
        if level := _full_level_of(channel):
            image = {k: v for k, v in level.items() if not k.startswith("mask")}
            channel["mipmapLevels"] = {"0": image | mask}


def image_fields(image: TileImage) -> Node:
    """Give the keys that name an image in a new spec. An array has no name, so it gives none."""
    spec: Node = {}
    if image.path:
        spec["mipmapLevels"] = {"0": _level(image)}
        if image.mask.endswith(ENDING):
            put_mask(spec, Path(image.mask))
    if image.limits:
        spec["minIntensity"], spec["maxIntensity"] = image.limits
    return spec
