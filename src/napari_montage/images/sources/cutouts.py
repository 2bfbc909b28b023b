"""Tiles that are a rectangle of an HDF5 or N5 dataset, read as Render's slice loaders read them."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_montage.core.errors import MontageError
from napari_montage.core.records.tile_images import Cutout
from napari_montage.images.pixels import pixel_type

from .protocol import Area, BaseSource

_SIGNAL_ZERO = 32_768
"""Render takes signed 16-bit data for the raw signal of a FIB-SEM, and shows this minus it.

The intensity range of a tile spec refers to those values, so we do the same.
"""


class CutoutSource(BaseSource):
    """A rectangle of one plane of a dataset. Only the window that is asked for is read."""

    usual_fault = "it is damaged, or its compression is not supported"

    def __init__(self, path: str, cutout: Cutout) -> None:
        self.name, self._dataset = path, cutout.dataset
        with _dataset(path, cutout.dataset) as dataset:
            self._plane, self._rows, self._columns = _extent(cutout, dataset.shape)
            # TensorStore wraps the types of NumPy in a class of its own.
            stored = np.dtype(getattr(dataset.dtype, "numpy_dtype", dataset.dtype))
        self._is_signal = stored.str[1:] == "i2"
        self.shape = len(self._rows), len(self._columns)
        self.dtype = np.dtype(np.uint16) if self._is_signal else pixel_type(stored)

    def _values(self, level: int, window: Area, *, grey: bool) -> NDArray[Any]:
        rows, columns = self._rows[window[0]], self._columns[window[1]]
        index = (*self._plane, slice(rows.start, rows.stop), slice(columns.start, columns.stop))
        with _dataset(self.name, self._dataset) as dataset:
            values = np.asarray(dataset[index])
        if self._is_signal:
            shown = _SIGNAL_ZERO - values.astype(np.int32)
            return shown.clip(max=np.iinfo(np.uint16).max).astype(np.uint16)
        return values


@contextmanager
def _dataset(path: str, name: str) -> Iterator[Any]:
    """Open a dataset with x as its last axis. An N5 container is a folder, an HDF5 one a file."""
    if os.path.isdir(path):
        import tensorstore

        folder = os.path.abspath(os.path.join(path, name.strip("/")))
        if not os.path.isfile(os.path.join(folder, "attributes.json")):
            raise MontageError(f"it has no dataset {name!r}")
        spec = {"driver": "n5", "kvstore": {"driver": "file", "path": folder}}
        yield tensorstore.open(spec, read=True).result().T
    else:
        import h5py

        with h5py.File(path, "r", locking=False) as file:
            if not isinstance(dataset := file.get(name), h5py.Dataset):
                raise MontageError(f"it has no dataset {name!r}")
            yield dataset


def _extent(cutout: Cutout, shape: tuple[int, ...]) -> tuple[tuple[int, ...], range, range]:
    """Give the plane, if the dataset is ``(z, y, x)`` and not ``(y, x)``, the rows and columns."""
    name, extent = f"its dataset {cutout.dataset!r}", " × ".join(map(str, shape[::-1]))
    if len(shape) not in (2, 3):
        raise MontageError(f"{name} is {extent}, which is neither an image nor a stack")
    depth, height, width = (1, *shape)[-3:]
    if cutout.z is None and depth > 1:
        raise MontageError(f"{name} has {depth:,} planes, and the URL gives no z")
    left, top, z = cutout.x, cutout.y, cutout.z or 0
    right = width if cutout.width is None else left + cutout.width
    bottom = height if cutout.height is None else top + cutout.height
    if not (0 <= left < right <= width and 0 <= top < bottom <= height and 0 <= z < depth):
        raise MontageError(
            f"{name} is {extent}, and the tile is at x {left} to {right}, y {top} to {bottom}, "
            f"z {z}"
        )
    return (z,) if len(shape) == 3 else (), range(top, bottom), range(left, right)
