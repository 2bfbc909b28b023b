"""OME-Zarr images as tiles: a folder of them, or one group that holds them."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from napari_montage.core.errors import MontageError, count
from napari_montage.core.records.ledger import Kind, Omission, some_names
from napari_montage.core.records.tile_images import TileImage
from napari_montage.formats.base.listing import TileList, name_by_file
from napari_montage.formats.base.registry import Handlers, TileRequest
from napari_montage.formats.base.units import nanometres
from napari_montage.formats.ours import is_mosaic
from napari_montage.formats.positions.ome import NoPositions, PlacedImage, add_placed
from napari_montage.formats.probe import Probe
from napari_montage.images.files.header import naming_faults
from napari_montage.images.files.ngff import Multiscale, is_group, is_zarr, multiscale_of
from napari_montage.images.sources.ome_zarr import ZarrSource

from .folder import IMAGE_SUFFIXES, by_names
from .names import natural, section_numbers

_DEEPEST = 3
"""Groups within groups are followed so far: a plate has rows, wells and fields."""
_UNUSED_AXES: dict[str, tuple[Kind, str]] = {
    "c": ("channel", "channel"),
    "z": ("plane", "plane"),
    "t": ("plane", "time point"),
}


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
    )


def _unused(lengths: dict[str, dict[str, int]]) -> Iterator[Omission]:
    """Account for all but the first of each axis. ``lengths`` has those of each image."""
    for axis, (kind, noun) in _UNUSED_AXES.items():
        more = {name: own[axis] - 1 for name, own in lengths.items() if own.get(axis, 1) > 1}
        if number := sum(more.values()):
            text = (
                f"No tile uses {count(number, noun)} of {count(len(more), 'image')}: "
                f"{some_names(list(more))}. Only the first {noun} of an image is read."
            )
            yield Omission(kind=kind, number=number, text=text, names=tuple(more))


def _read(request: TileRequest) -> TileList:
    folder, images, lengths = request.path, [], {}
    for path in _images_in(folder):
        if (image := multiscale_of(path)) is None:
            raise MontageError(f"{path}: it has no OME-Zarr metadata; the copy may be incomplete.")
        with naming_faults(str(path), "its finest array is missing, or does not fit its axes"):
            source = ZarrSource(str(path))
        name = path.relative_to(folder).as_posix()
        images.append(_placed(name, image, source))
        lengths[name] = source.lengths
    listing = TileList(path=folder, format="ome")
    try:
        add_placed(listing, images)
        has_places = not request.reading.columns
    except NoPositions:
        has_places = False
    if not has_places:
        listing = by_names(folder, list(lengths))
        listing.pixel_size_nm = images[0].pixel_nm[0] or None
    _number_groups(listing)
    listing.omissions += _unused(lengths)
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
