"""The pixels of all tiles, read on demand and kept under a memory limit."""

from __future__ import annotations

import threading
from dataclasses import replace
from functools import partial

import numpy as np
from cachetools import LRUCache

from napari_montage.core.records.ledger import Kind, Omission
from napari_montage.core.records.tiles import Tiles
from napari_montage.images.masking.cameras import CameraSurvey
from napari_montage.images.masking.common_black import remembered_black

from .greys import StatedRange
from .plane import Plane, PlaneOptions, read_plane, reason_of
from .texture import settled_imaging
from .thumbnails import LONGEST_SIDE, Thumbnails

DEFAULT_LIMIT_MB = 768
"""Room for some fifty tiles of 4,000 px a side, and little enough for a laptop."""

_Planes = LRUCache[tuple[int, int], Plane]
"""Planes by row and level."""


def _cache(limit_bytes: int) -> _Planes:
    """Make a cache that keeps even a plane beyond its limit, though nothing beside it."""
    room = max(limit_bytes, 1)
    return LRUCache(room, getsizeof=lambda plane: min(plane.nbytes, room))


class ImageStore:
    """A least-recently-used cache of planes. Any thread may use it.

    A tile is asked for by its row in ``tiles``, and level ``l`` shrinks it by ``2 ** l``.

    Parameters
    ----------
    limit_mb
        The memory for planes, in MiB.
    thumbnails
        Whether to keep the small levels of files on disk, for the next opening.
    grey
        Whether the planes are for matching: in one channel, and with the values of their files.
    rims
        Whether planes say which real pixels are masked beside padding.
    stated
        The range that the limits of each tile are stretched to, if not the one of these tiles.

    Attributes
    ----------
    faults
        Why the image of a tile could not be read, by row. Such a tile is not tried again.
    omissions
        What is left out of the tiles that were asked for, by row: each fault, a missing image,
        a mask that failed.
    padded
        The rows of the tiles that were read and of which some pixels are taken for padding.
    bytes_a_pixel
        The most that a pixel and its mask have taken so far.
    """

    def __init__(
        self,
        tiles: Tiles,
        limit_mb: float = DEFAULT_LIMIT_MB,
        *,
        grey: bool = False,
        thumbnails: bool = False,
        rims: bool = False,
        stated: StatedRange | None = None,
    ) -> None:
        self.tiles = tiles
        self.limit_bytes = int(limit_mb * 2**20)
        self.bytes_a_pixel = 2
        self.faults: dict[int, str] = {}
        self.omissions: dict[int, Omission] = {}
        self.padded: set[int] = set()
        self.stated = None if grey else stated or StatedRange.of(tiles)
        self._grey, self._rims = grey, rims
        self._cameras = CameraSurvey(tiles)
        self._thumbnails = thumbnails
        small = np.ceil(np.log2(tiles.size.max(1) / LONGEST_SIDE)).clip(0)
        self._thumbnail_level: list[int] = small.astype(int).tolist()
        self._planes = _cache(self.limit_bytes)
        self._levels: dict[int, set[int]] = {}  # By row, all that were read, even if dropped since.
        self._lock = threading.Lock()
        self._reading: dict[tuple[int, int], threading.Lock] = {}

    @property
    def used_bytes(self) -> int:
        """The memory that the cached planes take, up to the limit."""
        return int(self._planes.currsize)

    def name_of(self, row: int) -> str:
        """Give what a message calls a tile's image: its path, or else the id of the tile."""
        return self.tiles.images[row].path or self.tiles.ids[row]

    def has_image(self, row: int) -> bool:
        """Say whether a tile has an image that has not failed, and reaches the layer's plane."""
        image, layer = self.tiles.images[row], self.tiles.imaging.layer
        is_beyond = layer and image.frames and layer.plane not in image.frames.planes
        return image.found and row not in self.faults and not is_beyond

    def peek(self, row: int, level: int) -> tuple[Plane | None, bool]:
        """Give the cached plane nearest to a level, and whether it is of that level."""
        with self._lock:
            if not (levels := self._levels.get(row)):
                return None, False
            if (row, level) in self._planes:
                return self._planes[row, level], True
            if not (cached := [own for own in levels if (row, own) in self._planes]):
                return None, False
            nearest = min(cached, key=lambda own: (abs(own - level), own))
            return self._planes[row, nearest], False

    def get(self, row: int, level: int) -> Plane | None:
        """Give a plane, reading it if need be. None means that the tile has no usable image."""
        if not (image := self.tiles.images[row]).found:
            self.enter(row, "tile", f"{self.name_of(row)}: the image was not found.")
        with self._lock:
            reading = self._reading.setdefault((row, level), threading.Lock())
        try:
            with reading:  # Two threads that want one plane read it once.
                plane, exact = self.peek(row, level)
                if not exact and self.has_image(row):
                    plane = self._read(row, level)
                    self._keep(row, level, plane)
                return plane if self.has_image(row) else None
        except Exception as error:  # noqa: BLE001 - Whatever a decoder raises, the rest goes on.
            reason = reason_of(error, image.path or "its array")
            self.faults[row] = reason if image.path else f"Tile {self.tiles.ids[row]}, {reason}"
            self.enter(row, "tile", self.faults[row])
            return None
        finally:
            with self._lock:
                self._reading.pop((row, level), None)

    def enter(self, row: int, kind: Kind, text: str, *, asked: bool = False) -> None:
        """Enter what is left out of a tile. A second cause joins the first."""
        with self._lock:
            if (earlier := self.omissions.get(row)) is None:
                names = (self.tiles.ids[row],)
                self.omissions[row] = Omission(
                    kind=kind, number=1, text=text, names=names, asked=asked
                )
            elif text not in earlier.text:
                self.omissions[row] = replace(
                    earlier, text=f"{earlier.text} {text}", asked=asked and earlier.asked
                )

    def take(self, row: int, level: int) -> Plane | None:
        """Give a plane like `get`, and forget it: the caller will keep what it needs."""
        plane = self.get(row, level)
        with self._lock:
            self._planes.pop((row, level), None)
        return plane

    def inherit(self, earlier: ImageStore) -> None:
        """Take over the planes of tiles whose image is the same in an earlier store."""
        old, new = earlier.tiles, self.tiles
        if old.imaging == new.imaging and earlier.stated == self.stated:
            with earlier._lock:
                planes = list(earlier._planes.items())
            for (row, level), plane in planes:
                now = new.row_of.get(old.ids[row])
                if now is not None and old.images[row] is new.images[now]:
                    self._keep(now, level, plane)
                    self._account_for(now, plane)

    def set_limit(self, limit_mb: float) -> None:
        """Change the memory limit, in MiB."""
        with self._lock:
            self.limit_bytes = int(limit_mb * 2**20)
            earlier, self._planes = self._planes, _cache(self.limit_bytes)
            while earlier:
                key, plane = earlier.popitem()  # The oldest first, which keeps their order.
                self._planes[key] = plane

    def _read(self, row: int, level: int) -> Plane:
        image, (width, height) = self.tiles.images[row], self.tiles.size[row].tolist()
        small, imaging = self._thumbnail_level[row], settled_imaging(self.tiles)
        options = PlaneOptions(
            cameras=partial(self._cameras.around, row), black=partial(remembered_black, self.tiles)
        )
        read = partial(read_plane, image.unmasked(), (width, height), imaging)
        if not self._thumbnails or level < small or small == 0:
            plane = read(level, replace(options, grey=self._grey, with_rim=self._rims))
        else:
            read_small = partial(read, small, options)
            thumbnail = Thumbnails(imaging).of(image.unmasked(), (width, height), read_small)
            plane = thumbnail.shrunk(2 ** (level - small))
        plane = plane.masked_by_hand(image)  # Last, so that an edit spoils no thumbnail.
        self._account_for(row, plane)
        if level == 0 and plane.valid is not None and not (plane.padded or plane.valid.any()):
            name = self.name_of(row)
            text = f"{name}: no pixel is left once its crop, its mask and NaN are taken off."
            self.enter(row, "tile", text, asked=image.has_mask or image.is_masked_by_hand)
        return (
            self.stated.apply(plane, image.limits, invert=imaging.invert) if self.stated else plane
        )

    def _account_for(self, row: int, plane: Plane) -> None:
        if plane.padded:
            self.padded.add(row)
        if plane.mask_fault:
            text = f"Tile {self.tiles.ids[row]} is used without its mask. {plane.mask_fault}"
            self.enter(row, "mask", text)

    def _keep(self, row: int, level: int, plane: Plane) -> None:
        with self._lock:
            if (row, level) not in self._planes:
                self._planes[row, level] = plane
                self._levels.setdefault(row, set()).add(level)
                self.bytes_a_pixel = max(self.bytes_a_pixel, plane.pixels[0, 0].nbytes + 1)
