"""What undoes the shading of the cameras, and the exposure of each tile."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_montage.core.arrays import Floats, Indices, lock
from napari_montage.core.brightness.fields import TERMS

from .settings import Rendering
from .tiles import Tiles


def image_id(tiles: Tiles, row: int) -> str:
    """Give the id that a tile had before any cut. Its parts share it, and so their brightness."""
    part = tiles.images[row].part
    return tiles.ids[row] if part is None else part.whole


def channel_of(tiles: Tiles) -> int:
    """Give the number of the channel that tiles read, or −1 for a projection of several."""
    imaging = tiles.imaging
    if imaging.layer is not None:
        return imaging.layer.channel
    if isinstance(imaging.channel, int):
        return imaging.channel
    return -1 if imaging.layers.channels > 1 else 0


def asked_of(tiles: Tiles, options: Rendering) -> str:
    """Spell the options that a `Brightness` depends on. Empty if they ask for none."""
    if not (options.flat_field or options.match_brightness):
        return ""
    imaging = tiles.imaging
    parts = (options.flat_field, options.match_brightness, imaging.invert, imaging.padding)
    return " ".join(map(str, (*parts, *imaging.crop)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Brightness:
    """The corrections of one channel of one section. All its planes and time points share them.

    A grey value ``v`` is drawn as ``zero + (v − zero + offset) · gain · exp(shading) + lift``.
    Images are named by id, so the record stays true when tiles are dropped, cut or reordered.

    Attributes
    ----------
    asked
        The options that it answers, as `asked_of` spells them.
    channel
        As `channel_of` numbers it.
    ids
        The images, as `image_id` names them.
    centres : (n, 2) array
        Where they lay in the world when they were measured.
    zero
        The grey value that a gain leaves as it is.
    gain, offset : (n,) array
        Of each image. The offset is in grey values.
    camera : (n,) array
        The row of each image in `shading` and `lift`.
    shading, lift : (cameras, K) array
        Smooth fields over a raw tile, in the terms of ``core.brightness.fields``. The lift is in
        grey values. K is 0 if there is no flat field.
    """

    asked: str
    channel: int
    ids: tuple[str, ...]
    centres: Floats
    zero: float
    gain: Floats
    offset: Floats
    camera: Indices
    shading: Floats
    lift: Floats

    def __post_init__(self) -> None:
        images = len(self.ids)
        shapes = [column.shape for column in (self.gain, self.offset, self.camera)]
        if shapes != [(images,)] * 3 or self.centres.shape != (images, 2):
            raise ValueError("columns of brightness of unequal length")
        if self.shading.shape[1:] not in ((0,), (TERMS,)) or self.shading.shape != self.lift.shape:
            raise ValueError("shading or lift of a wrong shape")
        if not (np.isfinite(self.zero) and self.gain.min() > 0):
            raise ValueError("a zero that is not finite, or a gain that is not positive")
        if not 0 <= self.camera.min() <= self.camera.max() < len(self.shading):
            raise ValueError("brightness names a camera that is not there")
        lock(self)

    @cached_property
    def place_of(self) -> dict[str, int]:
        """The place of each id in the columns."""
        return {name: place for place, name in enumerate(self.ids)}

    def places(self, tiles: Tiles, rows: Indices) -> Indices:
        """Give the place of some tiles in the columns, or −1."""
        names = (image_id(tiles, row) for row in rows.tolist())
        return np.array([self.place_of.get(name, -1) for name in names], np.intp)


def covering(
    records: Iterable[Brightness], tiles: Tiles, rows: Indices, channel: int
) -> Brightness | None:
    """Find the record of a channel that knows all of some tiles."""
    if not len(rows):
        return None
    first = image_id(tiles, int(rows[0]))
    near = (each for each in records if each.channel == channel and first in each.place_of)
    return next((each for each in near if each.places(tiles, rows).min() >= 0), None)
