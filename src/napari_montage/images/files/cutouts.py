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


def cutout_size(path: str, cutout: Cutout) -> tuple[int, int]:
    """Give width and height."""
    with _dataset(path, cutout.dataset) as dataset:
        *_, rows, columns = _index(cutout, dataset.shape)
    return columns.stop - columns.start, rows.stop - rows.start


def read_cutout(path: str, cutout: Cutout) -> NDArray[Any]:
    """Read ``(rows, columns)``.

    Render takes signed 16-bit data for the raw signal of a FIB-SEM, and shows 32,768 minus it.
    The intensity range of a tile spec refers to those values, so we do the same.
    """
    with _dataset(path, cutout.dataset) as dataset:
        pixels = np.asarray(dataset[_index(cutout, dataset.shape)])
    if pixels.dtype.str[1:] == "i2":
        return (32_768 - pixels.astype(np.int32)).clip(max=65_535).astype(np.uint16)
    return pixels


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


def _index(cutout: Cutout, shape: tuple[int, ...]) -> tuple[Any, ...]:
    """Give the index of the rectangle in a ``(y, x)`` or ``(z, y, x)`` dataset."""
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
    return (z, slice(top, bottom), slice(left, right))[-len(shape) :]
