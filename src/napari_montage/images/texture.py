"""Choose the channel and the plane that are best to match: those with the most texture."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from napari_montage.core.arrays import Floats
from napari_montage.core.errors import MontageError
from napari_montage.core.records.layers import Choice
from napari_montage.core.records.tile_images import Imaging, TileImage
from napari_montage.core.records.tiles import Origin, Tiles
from napari_montage.images.sources.pictures import picture_of

from .pixels import Pixels

_TILES, _PLANES = 5, 9
"""At most so many, evenly spread, are compared."""
_SIDE = 1024
"""So many pixels a side are taken from the middle of a tile, clear of any data bar or padding."""
_PATCHES = 4
"""Along each side. They are scored apart, so that texture all over beats one bright speck."""
_CONTRAST_SHARE = 0.05
"""This share of an image's variance counts as noise, so that a clean blur does not win."""
_CHOSEN: WeakKeyDictionary[Origin, dict[Imaging, Imaging]] = WeakKeyDictionary()
"""By the origin of the tiles, which dies with the project."""
_LOCK = threading.Lock()


class Texture(NamedTuple):
    """How much there is to match.

    Attributes
    ----------
    detail
        The amplitude of what is no noise, in grey values. It compares the planes of one channel.
    clarity
        The same over the noise. It compares channels, whose gains differ.
    """

    detail: float
    clarity: float


def settled_imaging(tiles: Tiles) -> Imaging:
    """Replace ``"auto"`` by the most textured channel or plane. The same tiles give the same."""
    imaging = tiles.imaging
    if imaging.layer is not None or "auto" not in (imaging.channel, imaging.plane):
        return imaging
    with _LOCK:
        known = _CHOSEN.setdefault(tiles.origin, {})
        if imaging not in known:
            known[imaging] = _most_textured(tiles)
        return known[imaging]


def _most_textured(tiles: Tiles) -> Imaging:
    imaging, layers = tiles.imaging, tiles.imaging.layers
    found = [image for image in tiles.images if image.found]
    sample = [found[k] for k in _spread(len(found), _TILES)]
    channels: Sequence[Choice] = range(layers.channels)
    # Of planes that are as good, the first in this order wins: the one nearest to the middle.
    planes: Sequence[Choice] = sorted(
        _spread(layers.planes, _PLANES), key=lambda plane: abs(2 * plane + 1 - layers.planes)
    )
    sharpest: list[tuple[Imaging, Texture]] = []
    for channel in channels if imaging.channel == "auto" else [imaging.channel]:
        options = (
            replace(imaging, channel=channel, plane=plane)
            for plane in (planes if imaging.plane == "auto" else [imaging.plane])
        )
        scored = ((option, _score(sample, option)) for option in options)
        sharpest.append(max(scored, key=lambda each: each[1].detail))
    return max(sharpest, key=lambda each: each[1].clarity)[0]


def _spread(total: int, most: int) -> list[int]:
    """Pick the middles of equal parts of a range."""
    number = min(total, most)
    return [(2 * part + 1) * total // (2 * number) for part in range(number)]


def _score(sample: Sequence[TileImage], imaging: Imaging) -> Texture:
    total = np.zeros(2)
    for image in sample:
        with suppress(MontageError):  # A broken image is named when it is matched or drawn.
            source = picture_of(image, imaging)
            margins = {side: max((side - _SIDE) // 2, side // 8) for side in source.shape}
            rows, columns = (slice(margins[side], side - margins[side]) for side in source.shape)
            total += texture_of(source.read(0, image.channel, (rows, columns)))
    return Texture(*total)


def texture_of(pixels: Pixels) -> Texture:
    """Measure the fine detail of an image. Noise alone scores near 0.

    Two interleaved samples of an image share its detail, but not its noise.
    """
    values = np.nan_to_num(pixels.astype(float), posinf=0, neginf=0)
    values = values.mean(2) if values.ndim == 3 else values
    rows, columns = (side // (8 * _PATCHES) * 8 * _PATCHES for side in values.shape)
    if not (rows and columns and (contrast := values.var())):
        return Texture(0.0, 0.0)
    first, second = (_detail(values[k:rows:2, k:columns:2]) for k in (0, 1))
    noise = np.mean((first - second) ** 2) / 2
    shared = (first * second).reshape(_PATCHES, -1, _PATCHES, first.shape[1] // _PATCHES)
    power = shared.mean((1, 3))
    detail = float(np.mean(np.sign(power) * np.sqrt(abs(power))))
    return Texture(detail, detail / np.sqrt(noise + _CONTRAST_SHARE * contrast))


def _detail(values: Floats) -> Floats:
    """Average 2 × 2 pixels, and take off the mean of each 4 × 4."""

    def halved(each: Floats) -> Floats:
        return each.reshape(len(each) // 2, 2, -1, 2).mean((1, 3))

    fine = halved(values)
    return fine - halved(fine).repeat(2, 0).repeat(2, 1)
