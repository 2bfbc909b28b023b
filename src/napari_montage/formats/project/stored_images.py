"""The images of tiles in a project: files by their paths, and all else as arrays."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import fields
from operator import attrgetter
from pathlib import Path

import msgspec
import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import MontageError
from napari_montage.core.records.tile_images import MASK_RECIPE, HeldArray, TileImage
from napari_montage.formats.base.files import relative
from napari_montage.formats.base.urls import is_url
from napari_montage.images.files.locate import locate

from .archive import column, index_column
from .versions import Document, NamedArrays

MAX_PIXEL_BYTES = 2 * 2**30
"""The most that images and masks in arrays may take: saving and opening hold them all in memory."""
_HELD = ("array", "mask_array")
_STORED_APART = ("path", "found", "mask", "limits", "channel", *_HELD)
_DEFAULTS = {f.name: f.default for f in fields(TileImage) if f.name not in _STORED_APART}
"""The fields that an entry holds as they are, unless they have their default."""
_values_of, _DEFAULT_VALUES = attrgetter(*_DEFAULTS), tuple(_DEFAULTS.values())


def both_ways(path: str, folder: Path) -> list[str]:
    """Spell a path relative to the project, and absolute: either may be the one that survives."""
    return [path] if is_url(path) else [relative(path, folder), path]


def either_way(paths: list[str], folder: Path) -> tuple[str, bool]:
    """Undo `both_ways`: give the first spelling that exists, or the last, and whether one does."""
    if not paths[0]:
        return "", False
    for path in paths:
        if os.path.exists(candidate := os.path.normpath(os.path.join(folder, path))):
            return candidate, True
    return paths[-1], False


def image_entry(image: TileImage, folder: Path) -> Document:
    """Say which files a tile's image and mask are, and where in them it lies."""
    has_file = image.found and image.path
    has_mask_file = image.found and image.mask and not image.mask.startswith(MASK_RECIPE)
    entry = {
        "path": both_ways(image.path, folder) if has_file else [image.path],
        "mask": both_ways(image.mask, folder) if has_mask_file else [image.mask],
    }
    if (values := _values_of(image)) != _DEFAULT_VALUES:
        for (name, default), value in zip(_DEFAULTS.items(), values, strict=True):
            if value != default:
                entry[name] = msgspec.to_builtins(value)
    return entry


def limits_column(limits: Iterable[Sequence[float] | None]) -> Floats:
    """Give the ``(N, 2)`` black and white of each tile; NaN where none is stated."""
    return np.array([pair or (math.nan, math.nan) for pair in limits], float)


def image_arrays(images: Sequence[TileImage]) -> NamedArrays:
    """Give the intensity model, the channels, and the pixels that are in no file."""
    channels = [-1 if image.channel is None else image.channel for image in images]
    arrays: NamedArrays = {
        "images/limits": limits_column(image.limits for image in images),
        "images/channel": np.array(channels, np.intp),
    }
    numbers: dict[HeldArray, int] = {}
    for name in _HELD:
        held = (getattr(image, name) for image in images)
        index = [-1 if each is None else numbers.setdefault(each, len(numbers)) for each in held]
        arrays[f"images/{name}"] = np.array(index, np.intp)
    size = sum(math.prod(each.values.shape) * each.values.dtype.itemsize for each in numbers)
    if size > MAX_PIXEL_BYTES:
        raise MontageError(
            f"the images and masks that are arrays take {size / 2**30:.1f} GB, and a project holds "
            f"at most {MAX_PIXEL_BYTES >> 30} GB of them. Save them as files, and open those."
        )
    for each, number in numbers.items():
        arrays[f"pixels/{number}"] = np.asarray(each.values[...])
        if each.axes:
            arrays[f"pixel_axes/{number}"] = np.frombuffer(each.axes.encode(), np.uint8)
    return arrays


def read_images(
    entries: list[Document], arrays: NamedArrays, folder: Path
) -> tuple[TileImage, ...]:
    """Undo `image_entry` and `image_arrays`, and look for the files that have moved."""
    number = len(entries)
    limits = arrays["images/limits"].tolist()
    channels = column(arrays, "images/channel", np.intp, number).tolist()
    held = _held_arrays(arrays)
    allowed = range(-1, len(held))
    pixels, masks = (index_column(arrays, f"images/{k}", number, allowed).tolist() for k in _HELD)
    for entry, pair, channel, array, mask in zip(
        entries, limits, channels, pixels, masks, strict=True
    ):
        entry["path"], found = either_way(entry["path"], folder)
        entry["found"] = found or array >= 0
        entry["mask"], _ = either_way(entry["mask"], folder)
        entry["limits"] = None if math.isnan(pair[0]) else pair
        entry["channel"] = None if channel < 0 else channel
        entry["array"], entry["mask_array"] = held.get(array), held.get(mask)
    return locate(msgspec.convert(entries, list[TileImage]), [folder])


def _held_arrays(arrays: NamedArrays) -> dict[int, HeldArray]:
    held = {}
    for number in range(sum(name.startswith("pixels/") for name in arrays)):
        values = arrays[f"pixels/{number}"]
        name = f"pixel_axes/{number}"
        axes = arrays[name].tobytes().decode() if name in arrays else ""
        dimensions = (len(axes),) if axes else (2, 3)
        if values.ndim not in dimensions or not values.size or values.dtype.kind not in "buif":
            raise ValueError(f"pixels/{number} is not an image")
        held[number] = HeldArray(values=values, axes=axes)
    return held
