"""What a microscope has put into the images besides the picture: tags, and a data bar."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_montage.core.errors import MontageError
from napari_montage.core.records.tile_images import TileImage
from napari_montage.core.records.tiles import Tiles
from napari_montage.images.files.data_bar import bar_height
from napari_montage.images.files.header import naming_faults
from napari_montage.images.files.sem_tags import SemTags, sem_tags
from napari_montage.images.sources.opening import source_of

Crop = tuple[int, int, int, int]
NO_CROP: Crop = (0, 0, 0, 0)
CROPPED = "Cropped a data bar"
"""Begins the note on it."""
_SAMPLED = 5
"""The tiles of a set are made alike, so a few of them speak for all."""
_GLANCED = 2
"""If so few of them share no bar, the rest are not read."""
_MOST_PIXELS = 50e6
"""Larger images come from mapping software, which draws no bar, and are slow to decode."""
_PLAIN = (".png", ".jpg", ".jpeg", ".bmp")


def _sample(images: Sequence[TileImage]) -> list[TileImage]:
    files = [image for image in images if image.found and image.path and image.cutout is None]
    rows = np.linspace(0, len(files) - 1, min(_SAMPLED, len(files))).round().astype(int)
    return [files[row] for row in rows]


def _tags(sample: Sequence[TileImage]) -> list[SemTags]:
    return [tags for image in sample if (tags := sem_tags(image.path))]


def tagged_pixel_size(images: Sequence[TileImage]) -> float | None:
    """Give the pixel size in nm that most of the images' tags state, if any do."""
    sizes = Counter(tags.pixel_nm for tags in _tags(_sample(images)) if tags.pixel_nm)
    return next((size for size, number in sizes.items() if 2 * number > sizes.total()), None)


def data_bar(tiles: Tiles) -> tuple[Crop, str]:
    """Give the margins that a data bar takes, if there is one, and what shows it."""
    size = Counter(map(tuple, tiles.size.tolist())).most_common(1)[0][0]
    sample = _sample([tiles.images[row] for row in np.flatnonzero((tiles.size == size).all(1))])
    tags = _tags(sample)
    if stated := [own.bar_px for own in tags if own.bar_px is not None]:
        return (0, 0, 0, max(stated)), "the images' tags"
    # One image cannot show that its lettering is no specimen, unless an SEM has signed it.
    if size[0] * size[1] > _MOST_PIXELS or len(sample) < (1 if tags else 2):
        return NO_CROP, ""
    with suppress(MontageError):  # An image that fails is named when it is matched or drawn.
        pixels: list[NDArray[Any]] = []
        for image in sample:
            pixels.append(_grey(image))
            if pixels[-1].shape != pixels[0].shape:
                return NO_CROP, ""
            # Most images end at the first. The ragged edge of padding ends at the second.
            if len(pixels) <= _GLANCED and not any(_bars(pixels)):
                return NO_CROP, ""
        if tags or not _are_copies(pixels):
            top, bottom = _bars(pixels)
            return (0, top, 0, bottom), "the pixels"
    return NO_CROP, ""


def _bars(pixels: list[NDArray[Any]]) -> Iterator[int]:
    """Yield the height of a bar at the top, and then at the bottom."""
    yield bar_height([each[::-1] for each in pixels])
    yield bar_height(pixels)


def _are_copies(pixels: list[NDArray[Any]]) -> bool:
    return all(np.array_equal(pixels[0], each) for each in pixels[1:])


def _grey(image: TileImage) -> NDArray[Any]:
    """Read without OpenCV, which a solve with given matches does not wait for."""
    if not image.path.lower().endswith(_PLAIN):
        return source_of(image).read(0, image.channel or 0)
    from PIL import Image

    with naming_faults(image.path, "it is damaged"), Image.open(image.path) as file:
        is_grey = file.mode == "L" or file.mode.startswith("I")
        return np.asarray(file if is_grey else file.convert("L"))


def crop_note(crop: Crop, witness: str) -> str:
    """Say what was cropped, on whose word, and how to keep it."""
    sides = zip(crop, ("left", "top", "right", "bottom"), strict=True)
    margins = " and ".join(f"{margin} px at the {side}" for margin, side in sides if margin)
    return f"{CROPPED}, found in {witness}: {margins}. To keep it, give --crop 0 0 0 0."
