"""Find the planes, channels and masks that came with the images and that no tile uses."""

from __future__ import annotations

import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from napari_montage.core.errors import count
from napari_montage.core.records.ledger import Omission, some_names
from napari_montage.core.records.tile_images import TileImage
from napari_montage.images.masking.masks import check_mask

from .header import open_image
from .mrc import Stack
from .tiff import channels_read, frame_in, has_second_page, open_tiff, samples_of

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage

_ALPHAS_SAMPLED = 4
"""An alpha channel must be decoded to see whether it is opaque, so a sample has few of them."""
_PAGES_INSPECTED = 64
"""Beyond so many unused pages of a file, the others are counted without being parsed."""
_PROPORTION_TOLERANCE = 0.1
"""A copy keeps the proportions of its tile, but for rounding and a data bar."""
_LARGEST_LEVEL, _LARGEST_THUMBNAIL = 0.5, 0.25
"""The most that a copy measures, as a share of its tile's sides: in proportion, and out of it."""

Cause = Literal["channel", "alpha", "plane", "slice"]
_TEXTS: dict[Cause, str] = {
    "channel": "A tile has only the channels that most tiles have, and a tile spec only one. To "
    "stitch the others, save them as files of their own.",
    "alpha": "Alpha is not read, so transparent pixels are drawn like the others.",
    "plane": "A tile is one series, with the planes and time points that most tiles have; of an "
    "MRC file or a tile spec, one frame. To stitch the others, save each as a file of its own.",
    "slice": "The tile specs name other slices.",
}
_NOUNS: dict[Cause, str] = {
    "channel": "channel",
    "alpha": "alpha channel",
    "plane": "plane",
    "slice": "plane",
}


@dataclass
class _Budget:
    """How many more alpha channels may be decoded."""

    alphas: float

    def take(self) -> bool:
        self.alphas -= 1
        return self.alphas >= 0


def unused_contents(images: Sequence[TileImage], most_files: int | None = None) -> list[Omission]:
    """Compare the headers of the files, or of an even sample of so many, with what is read.

    Give all tiles of the input: a page that none of ``images`` uses counts as left out. Missing
    masks are sought among all tiles, whatever the sample. This never raises.
    """
    users: dict[str, list[TileImage]] = defaultdict(list)
    for image in images:
        if image.found and image.path and image.cutout is None:
            users[image.path].append(image)
    paths = list(users)
    if most_files is not None and most_files < len(paths):
        paths = [paths[k] for k in np.linspace(0, len(paths) - 1, most_files).round().astype(int)]
    budget = _Budget(math.inf if most_files is None else _ALPHAS_SAMPLED)
    unused: dict[Cause, dict[str, int]] = defaultdict(dict)
    for path in paths:
        with suppress(Exception):  # A file that cannot be read is listed when its tile is.
            for cause, number in _unused_in(path, users[path], budget):
                if number > 0:
                    unused[cause][path] = unused[cause].get(path, 0) + number
    sampled = len(paths) < len(users)
    entries = [
        _entry(cause, numbers, sampled=sampled or (cause == "alpha" and budget.alphas < 0))
        for cause, numbers in unused.items()
    ]
    return entries + missing_masks(images)


def missing_masks(images: Sequence[TileImage]) -> list[Omission]:
    """Name the masks that cannot be had, of the tiles whose image can."""
    in_use = (image for image in images if image.found and image.mask_array is None)
    masks = [image.mask for image in in_use if image.mask]
    missing = dict.fromkeys(mask for mask in dict.fromkeys(masks) if not check_mask(mask))
    if not missing:
        return []
    tiles = sum(mask in missing for mask in masks)
    text = (
        f"{count(len(missing), 'mask')} of {count(tiles, 'tile')} cannot be found or understood: "
        f"{some_names(list(missing))}. A tile is drawn and matched whole without its mask."
    )
    return [Omission(kind="mask", number=len(missing), text=text, names=tuple(missing))]


def _entry(cause: Cause, numbers: dict[str, int], *, sampled: bool) -> Omission:
    total, names = sum(numbers.values()), [os.path.basename(path) for path in numbers]
    bound = "at least " if sampled else ""
    text = (
        f"No tile uses {bound}{count(total, _NOUNS[cause])} of "
        f"{count(len(names), 'file')}: {some_names(names)}. {_TEXTS[cause]}"
    )
    return Omission(
        kind="channel" if cause in ("channel", "alpha") else "plane",
        number=total,
        text=text,
        names=tuple(numbers),
        asked=cause == "slice",
    )


def _unused_in(path: str, users: list[TileImage], budget: _Budget) -> Iterator[tuple[Cause, int]]:
    planes: Cause = "slice" if all(image.sliced for image in users) else "plane"
    with open_image(path) as (file, kind):
        if isinstance(kind, Stack):
            used = {image.page + image.series for image in users}
            yield planes, kind.frames - sum(frame < kind.frames for frame in used)
        elif kind == "tiff":
            yield from _unused_in_tiff(file, users, planes, budget)
        elif kind != "jpeg":
            from PIL import Image, PngImagePlugin

            # Image.open would warn of a large tile.
            with PngImagePlugin.PngImageFile(file) if kind == "png" else Image.open(file) as image:
                yield planes, getattr(image, "n_frames", 1) - 1
                if image.has_transparency_data and budget.take():
                    import cv2  # Solving with given matches does without it.

                    file.seek(0)
                    data = np.frombuffer(file.read(), np.uint8)
                    pixels: Any = cv2.imdecode(data, cv2.IMREAD_UNCHANGED)
                    yield "alpha", pixels.shape[2:] == (4,) and not _is_opaque(pixels[..., 3])


def _is_opaque(alpha: NDArray[Any]) -> bool:
    return bool((alpha == (np.iinfo(alpha.dtype).max if alpha.dtype.kind in "ui" else 1)).all())


def _unused_in_tiff(
    file: IO[bytes], users: list[TileImage], planes: Cause, budget: _Budget
) -> Iterator[tuple[Cause, int]]:
    from tifffile import EXTRASAMPLE

    # The series of an OME-TIFF file take in all files of its set, which is slow.
    options = {} if any(image.series for image in users) else {"is_ome": False}
    with open_tiff(file, **options) as tiff:
        used = {}
        for image in users:
            with suppress(Exception):  # A tile whose frame is lacking is listed when it is read.
                frame = frame_in(tiff, image.page, image.series)
                used[frame.index] = frame
        for frame in used.values():
            extra = frame.samplesperpixel - channels_read(frame)
            if any(image.frames and image.frames.samples > 1 for image in users):
                extra = 0
            if extra == 1 and set(frame.extrasamples) - {EXTRASAMPLE.UNSPECIFIED}:
                yield "alpha", budget.take() and not _is_opaque(samples_of(frame)[..., -1])
            else:
                yield "channel", extra
            yield planes, frame.imagedepth - 1
        if has_second_page(file):
            pages = _unused_pages(tiff, used)
        else:  # ImageJ gives a stack of over 4 GB one directory.
            pages = tiff.series[0].size // tiff.pages.first.size - 1
        pages -= sum(image.frames.in_own_file - 1 for image in _distinct(users) if image.frames)
        if pages > 0:
            channels = min(pages, len(used) * (_channel_pages(tiff) - 1))
            yield "channel", channels
            yield planes, pages - channels


def _distinct(users: list[TileImage]) -> list[TileImage]:
    """Give one of the parts of each tile that was cut."""
    return list({(image.page, image.series): image for image in users}.values())


def _unused_pages(tiff: TiffFile, used: dict[int, TiffPage]) -> int:
    """Count the pages that are neither used, nor a pyramid level or thumbnail."""
    others = [index for index in range(len(tiff.pages)) if index not in used]
    tile = next(iter(used.values()))
    return len(others) - sum(
        _is_small_copy(tiff.pages[index].aspage(), tile) for index in others[:_PAGES_INSPECTED]
    )


def _is_small_copy(page: TiffPage, tile: TiffPage) -> bool:
    """Not every microscope marks its thumbnails, so their size speaks too."""
    across = (page.imagewidth - 1) / tile.imagewidth
    down = (page.imagelength - 1) / tile.imagelength
    in_proportion = math.isclose(across, down, rel_tol=_PROPORTION_TOLERANCE)
    largest = _LARGEST_LEVEL if in_proportion else _LARGEST_THUMBNAIL
    return page.is_reduced or max(across, down) <= largest


def _channel_pages(tiff: TiffFile) -> int:
    """Say over how many pages the channels of one plane are spread."""
    first = tiff.pages.first
    if stated := re.search(r"""\bSizeC=["'](\d+)""", first.description):  # OME-XML
        return max(int(stated[1]) // first.samplesperpixel, 1)
    series = tiff.series[0]
    channels = dict(zip(series.axes, series.shape, strict=True)).get("C", 1)
    return max(channels // first.samplesperpixel, 1)
