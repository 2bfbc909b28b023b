"""Planes in the one type that most tiles have."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice

import numpy as np

from napari_montage.core.errors import MontageError
from napari_montage.images.greys import Limits, PixelType, StatedRange, kind_of
from napari_montage.images.plane import Plane
from napari_montage.images.store import ImageStore

from .scene import Scene, Window

_VOTERS = 5
"""So many tiles decide on the type of the mosaic."""


class NothingToDraw(MontageError):
    """No tile in a window has an image that can be read."""


@dataclass(frozen=True)
class Greys:
    """What the values of a mosaic mean. The sections of a volume share it."""

    type: PixelType
    stated: StatedRange | None

    @classmethod
    def of(cls, scene: Scene, window: Window, store: ImageStore) -> Greys:
        """Read a few tiles from all over a window, until most of the voters agree."""
        rows = np.random.default_rng(0).permutation(scene.visible(window))
        levels = scene.levels(rows, window.step).tolist()
        sample: list[Plane] = []
        for plane in islice(filter(None, map(store.get, rows.tolist(), levels)), _VOTERS):
            sample.append(plane)
            if sum(kind_of(each) == kind_of(plane) for each in sample) > _VOTERS / 2:
                break
        if not sample:
            reason = next(iter(store.faults.values()), "")
            raise NothingToDraw(f"There is no image to draw in this region. {reason}".strip())
        return cls(PixelType.of_most(sample), store.stated)


class UsualPlanes:
    """A `Source` of planes in one type, which enters into its store what a conversion costs."""

    def __init__(self, store: ImageStore, usual: PixelType) -> None:
        self._store, self._usual = store, usual
        self._stretches: dict[int, tuple[Limits, Limits]] = {}

    def __call__(self, row: int, level: int) -> Plane | None:
        """Give the plane of a tile at a level."""
        store, usual = self._store, self._usual
        if (plane := store.get(row, level)) is None or usual.fits(plane):
            return plane
        dtype, name = plane.pixels.dtype, store.name_of(row)
        stretch = usual.stretch_for(plane, store.stated, invert=store.tiles.imaging.invert)
        source, target = self._stretches.setdefault(row, stretch)  # The same at every level.
        if source != target or not np.can_cast(dtype, usual.dtype):
            store.enter(
                row,
                "channel",
                f"{name}: its own values are not kept, as it is {dtype} and the mosaic is "
                f"{usual.dtype}. Its {source[0]:g} to {source[1]:g} are drawn as "
                f"{target[0]:g} to {target[1]:g}. Save all tiles in one bit depth.",
            )
        if plane.pixels.ndim == 3 and not usual.channels and np.ptp(plane.pixels, axis=2).any():
            store.enter(row, "channel", f"{name}: its colour is drawn as grey, like the rest.")
        return usual.convert(plane, source, target)
