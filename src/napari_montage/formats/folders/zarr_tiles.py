"""OME-Zarr images as tiles: a folder of them, or one group that holds them."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

from napari_montage.core.errors import MontageError
from napari_montage.core.records.layers import Frames
from napari_montage.core.records.tile_images import TileImage
from napari_montage.formats.base.listing import TileList, name_by_file
from napari_montage.formats.base.registry import Handlers, TileRequest
from napari_montage.formats.base.units import nanometres, seconds
from napari_montage.formats.ours import is_mosaic
from napari_montage.formats.positions.ome import NoPositions, PlacedImage, add_placed
from napari_montage.formats.probe import Probe
from napari_montage.formats.stacks.stack import Facts, Stack, stack_of
from napari_montage.images.files.header import naming_faults
from napari_montage.images.files.ngff import Multiscale, is_group, is_zarr, multiscale_of
from napari_montage.images.sources.ome_zarr import ZarrSource

from .folder import IMAGE_SUFFIXES, by_names
from .names import natural, section_numbers

_DEEPEST = 3
"""Groups within groups are followed so far: a plate has rows, wells and fields."""


def _images_in(folder: Path, depth: int = _DEEPEST) -> Iterator[Path]:
    """Yield the images beneath a folder, but no exports. A damaged one is yielded too."""
    in_group = is_zarr(folder)
    names = (e.name for e in os.scandir(folder) if e.name[0] != "." and e.is_dir())
    for name in sorted(names, key=natural):
        child, is_named = folder / name, name.lower().endswith(".zarr")
        if not (is_named or in_group) or is_mosaic(child):
            continue
        try:
            is_image = multiscale_of(child) is not None or (is_named and not is_zarr(child))
        except MontageError:
            is_image = True
        if is_image:
            yield child
        elif in_group and depth > 1 and is_group(child):
            yield from _images_in(child, depth - 1)


def _holds_tiles(probe: Probe) -> bool:
    """Claim a folder of several images, unless it has more in plain files."""
    with suppress(OSError, MontageError):
        if probe.is_folder and multiscale_of(probe.path) is None:
            plain = sum(name.lower().endswith(IMAGE_SUFFIXES) for name in os.listdir(probe.path))
            enough = max(plain + 1, 2)
            return len(list(islice(_images_in(probe.path), enough))) == enough
    return False


def _placed(name: str, image: Multiscale, source: ZarrSource) -> PlacedImage:
    scale, at = (dict(zip(image.axes, v, strict=True)) for v in (image.scale, image.translation))
    units = dict(zip(image.axes, image.units, strict=True))
    lengths = {axis: nanometres(units[axis]) if units.get(axis) else 0.0 for axis in "xyz"}
    if unknown := [units[axis] for axis, length in lengths.items() if length is None]:
        raise MontageError(f"{source.name}: the unit {unknown[0]!r} is unknown.")
    wide, high = (float(scale[axis] * (lengths[axis] or 0.0)) for axis in "xy")
    return PlacedImage(
        name=name,
        image=TileImage(path=name),
        x=float(at["x"] / scale["x"]),
        y=float(at["y"] / scale["y"]),
        height_nm=float(at["z"] * (lengths["z"] or 1.0)) if "z" in at else None,
        size=(source.shape[1], source.shape[0]),
        pixel_nm=(wide, high),
        unitless=False,
        stack=replace(_stack(image, source), pixel_nm=(wide, high) if wide and high else None),
    )


def _stack(image: Multiscale, source: ZarrSource) -> Stack:
    """Describe the frames as `ZarrSource` counts them. An axis without a meaning is planes."""
    outer = {axis: n for axis, n in source.lengths.items() if axis not in "cyx"}
    axes = "".join("t" if axis == "t" else "z" for axis in outer)
    scale, units = (dict(zip(image.axes, v, strict=True)) for v in (image.scale, image.units))
    facts = Facts(
        names=image.names,
        colours=image.colours,
        plane_step_nm=float(scale.get("z", 0)) * (nanometres(units.get("z", "")) or 0.0),
        time_step_s=float(scale.get("t", 0)) * seconds(units.get("t", "")),
    )
    frames = Frames(axes=axes, lengths=tuple(outer.values()), samples=source.channels)
    with naming_faults(source.name, "it is damaged"):
        return stack_of(frames, facts)


def _read(request: TileRequest) -> TileList:
    folder, images = request.path, []
    for path in _images_in(folder):
        if (image := multiscale_of(path)) is None:
            raise MontageError(f"{path}: it has no OME-Zarr metadata; the copy may be incomplete.")
        with naming_faults(str(path), "its finest array is missing, or does not fit its axes"):
            source = ZarrSource(str(path))
        name = path.relative_to(folder).as_posix()
        images.append(_placed(name, image, source))
    listing = TileList(path=folder, format="ome")
    try:
        add_placed(listing, images)
        has_places = not request.reading.columns
    except NoPositions:
        has_places = False
    if not has_places:
        listing = by_names(folder, [each.name for each in images], [each.stack for each in images])
        listing.pixel_size_nm = images[0].pixel_nm[0] or None
    _number_groups(listing)
    return name_by_file(listing)


def _number_groups(listing: TileList) -> None:
    """Take the groups that hold the images for sections, if nothing else tells any."""
    groups = [tile.image.path.rpartition("/")[0] for tile in listing.tiles]
    distinct = list(dict.fromkeys(groups))
    if 1 < len(distinct) < len(groups) and len({tile.z for tile in listing.tiles}) == 1:
        numbers = dict(zip(distinct, section_numbers(distinct), strict=True))
        for tile, group in zip(listing.tiles, groups, strict=True):
            tile.z = numbers[group]


ZARR_TILES = Handlers(recognises=_holds_tiles, read_tiles=_read)
