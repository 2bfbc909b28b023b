"""Read from the header of an image which layers it holds."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_montage.core.errors import MontageError
from napari_montage.core.records.layers import AXES, Colour, Frames
from napari_montage.core.records.tile_images import TileImage
from napari_montage.formats.base.units import nanometres, seconds
from napari_montage.formats.positions.ome_files import FileSet
from napari_montage.images.files.header import naming_faults, open_image
from napari_montage.images.files.tiff import channels_read, frame_in, has_second_page, open_tiff
from napari_montage.images.sources.opening import source_of

from .in_ome import ome_stack
from .stack import Facts, Stack, stack_of

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage

_STATES_SEVERAL = re.compile(r"""\bSize[CZT]=["'](?!1["'])|BinaryOnly|\bimages=|"truncated\"""")
"""In the description of an OME, ImageJ or tifffile image whose layers are not just its pages."""
_LARGEST_PIXEL_UNIT_NM = 1e6
"""ImageJ gives a resolution in inches or centimetres to images that have none but a printer's."""


def may_hold_layers(path: str) -> bool:
    """Tell cheaply whether a file is a TIFF that is worth a closer look. This never raises."""
    with suppress(Exception), open_image(path) as (file, kind):
        if kind == "tiff":
            with open_tiff(file) as tiff:
                first = tiff.pages.first
                is_stated = bool(_STATES_SEVERAL.search(first.description))
                return has_second_page(file) or first.samplesperpixel > 1 or is_stated
    return False


class Inspector:
    """Reads the layers of one file's images.

    Parameters
    ----------
    tile_files
        The files of all tiles. No tile takes layers from another's.
    """

    def __init__(self, path: str, tile_files: set[str]) -> None:
        self._path, self._tile_files = path, tile_files

    def stacks(self, images: list[TileImage]) -> list[Stack]:
        """Describe each of the tiles that the file holds. A damaged file raises `MontageError`."""
        with naming_faults(self._path, "it is damaged"), open_image(self._path) as (file, kind):
            if kind == "tiff":
                with open_tiff(file, is_ome=False) as tiff:
                    return [self._stack(tiff, image, images) for image in images]
        source = source_of(images[0])
        is_rgb = source.channels > 1 and source.is_colour
        return [stack_of(Frames(), Facts(), is_rgb=is_rgb)] * len(images)

    def _stack(self, tiff: TiffFile, image: TileImage, fellows: list[TileImage]) -> Stack:
        is_paged = any(each.page for each in fellows)
        has_series = any(each.series for each in fellows)
        if not is_paged and "<OME" in tiff.pages.first.description:
            if len(self._ome) > 1 or (self._ome and not has_series):
                return self._ome[image.series]
            is_paged = bool(self._ome)
        frame = frame_in(tiff, image.page, image.series)
        if is_paged or (has_series and len(tiff.series) == 1):  # Its frames are tiles.
            return _within(frame, Frames(), Facts())
        series = tiff.series[image.series]
        axes, shape = series.get_axes(False), series.get_shape(False)
        frames = _frames(axes, shape, frame.size)
        if frames.number == 1 and not has_series:
            frames = Frames(axes="z", lengths=(_pages_alike(tiff),))
        is_named = frames.shape[1] == 1 and series.sizes.get("channel", 1) > 1
        stack = _within(frame, frames, _imagej_facts(tiff, frames), are_channels=is_named)
        return replace(stack, pixel_nm=_imagej_pixel(tiff))

    @cached_property
    def _ome(self) -> list[Stack]:
        """The images that have a frame in this file; none if one reaches into another tile's."""
        path = Path(self._path)
        file_set = FileSet(path.parent)
        with suppress(MontageError, ValueError):  # The pages still count without their XML.
            if (root := file_set.document(path)) is not None:
                files = file_set.files_of(root, path)
                every = enumerate(root.findall("{*}Image/{*}Pixels"))
                stacks = (ome_stack(pixels, files, path.name, number) for number, pixels in every)
                own = [stack for stack in stacks if stack.page is not None]
                others = {str(path.parent / r.file) for s in own for r in s.frames.runs if r.file}
                return [] if others & self._tile_files else own
        return []


def _frames(axes: str, shape: tuple[int, ...], frame_size: int) -> Frames:
    """Take the axes of a series that lie outside its frames. One without a meaning is planes."""
    outer, left = [], int(np.prod(shape)) // frame_size
    for axis, length in zip(axes.lower(), shape, strict=True):
        if left > 1 < length:
            outer.append((axis if axis in AXES else "z", length))
            left //= length
    return Frames(axes="".join(axis for axis, _ in outer), lengths=tuple(n for _, n in outer))


def _pages_alike(tiff: TiffFile) -> int:
    """Count the first pages that are like the first. Some writers make a series of each."""
    first, number = tiff.pages.first, 0
    for page in tiff.pages:
        if (page.shape, page.dtype) != (first.shape, first.dtype) or page.aspage().is_mask:
            break
        number += 1
    return number


def _within(frame: TiffPage, frames: Frames, facts: Facts, *, are_channels: bool = False) -> Stack:
    """Add the samples of a frame: RGB, or channels. Alpha is none."""
    from tifffile import EXTRASAMPLE

    if channels_read(frame) == 3 and not are_channels:
        return stack_of(frames, facts, is_rgb=True)
    alphas = 0 if are_channels else sum(e != EXTRASAMPLE.UNSPECIFIED for e in frame.extrasamples)
    return stack_of(replace(frames, samples=frame.samplesperpixel - alphas), facts)


def _imagej_unit(metadata: dict[str, Any], key: str) -> float:
    """Give the length of an axis's unit in nm, or 0. ImageJ escapes the micro sign."""
    unit = str(metadata.get(key, metadata.get("unit", ""))).replace("\\u00B5", "µ")
    length = nanometres(unit) or 0.0
    return length if length <= _LARGEST_PIXEL_UNIT_NM else 0.0


def _imagej_facts(tiff: TiffFile, frames: Frames) -> Facts:
    """Read the labels and lookup tables of a hyperstack, whose channels count fastest."""
    metadata, channels = tiff.imagej_metadata or {}, frames.shape[1]
    labels, tables = metadata.get("Labels"), metadata.get("LUTs")
    names = [label.split("\n")[0] for label in labels] if isinstance(labels, list) else []
    are_channels = channels > 1 and len(set(names)) == channels  # Else they label the planes.
    colours: list[Colour | None] = []
    for table in tables if isinstance(tables, list) else ():
        red, green, blue = table[:, -1].tolist()
        colours.append((red, green, blue))
    return Facts(
        names=names[:channels] if are_channels else (),
        colours=colours,
        plane_step_nm=float(metadata.get("spacing", 1)) * _imagej_unit(metadata, "zunit"),
        time_step_s=float(metadata.get("finterval", 0)) * seconds(str(metadata.get("tunit", "s"))),
    )


def _imagej_pixel(tiff: TiffFile) -> tuple[float, float] | None:
    metadata, (across, down) = tiff.imagej_metadata or {}, tiff.pages.first.resolution
    wide, high = _imagej_unit(metadata, "unit"), _imagej_unit(metadata, "yunit")
    return (wide / across, high / down) if min(wide, high, across, down) > 0 else None
